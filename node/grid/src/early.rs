//! Replication messages that arrived before the metadata that they depend on.
//!
//! The sender would repeat them, but only after a few ticks. Holding them saves every move that pause.

use std::collections::VecDeque;

use firesteel_metadata::NodeId;
use firesteel_replication::Envelope;
use parking_lot::Mutex;

use crate::shard::Shard;
use crate::wire::Address;

/// Past this, messages are dropped.
const MAX_BYTES: usize = 16 << 20;

pub(crate) struct Held {
    pub from: NodeId,
    pub address: Address,
    pub envelope: Envelope<Shard>,
    /// The size of its frame.
    pub bytes: usize,
}

#[derive(Default)]
pub(crate) struct EarlyMessages(Mutex<(VecDeque<Held>, usize)>);

impl EarlyMessages {
    pub fn hold(&self, message: Held) {
        let (queue, bytes) = &mut *self.0.lock();
        if *bytes < MAX_BYTES {
            *bytes += message.bytes + size_of::<Held>();
            queue.push_back(message);
        }
    }

    pub fn take(&self) -> VecDeque<Held> {
        std::mem::take(&mut *self.0.lock()).0
    }
}

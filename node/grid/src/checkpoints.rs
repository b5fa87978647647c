//! A copy's digests at the checkpoints in its history.
//!
//! A checkpoint only takes snapshots. They are read a step at a time when the digests are asked for, since a partition
//! on disk may be large.

use std::collections::VecDeque;

use firesteel_storage::{Keyspace, Snapshot, Store};
use serde::{Deserialize, Serialize};

/// How many checkpoints wait to be fetched. More `verify` runs than this at one partition at once make one try again.
const MAX_CHECKPOINTS: usize = 4;
/// A checkpoint that nobody asks for is dropped after this many ticks, since it pins old entries.
const LIFE_TICKS: u32 = 100;
/// One step reads about this much, under the partition's lock.
const STEP_BYTES: usize = 1 << 20;

/// What one copy holds of one cache, whatever the order of its entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digest {
    pub entries: u64,
    pub hash: u64,
}

pub(crate) type Digests = Vec<(Keyspace, Digest)>;

/// It is part of the peer protocol.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Digesting {
    Done(Digests),
    AskAgain,
    /// The copy never got the checkpoint, has dropped it, or cannot be read.
    Failed,
}

#[derive(Default)]
pub(crate) struct Checkpoints(VecDeque<Checkpoint>);

struct Checkpoint {
    id: u64,
    parts: Vec<(Keyspace, Digest, Option<Snapshot>)>,
    idle_ticks: u32,
}

impl Checkpoints {
    pub fn take(&mut self, id: u64, store: &dyn Store) {
        let part = |(keyspace, _)| (keyspace, Digest::default(), Some(store.snapshot(keyspace)));
        self.0.truncate(MAX_CHECKPOINTS - 1);
        self.0.push_front(Checkpoint { id, parts: store.keyspaces().into_iter().map(part).collect(), idle_ticks: 0 });
    }

    pub fn step(&mut self, id: u64) -> Digesting {
        let index = self.0.iter().position(|checkpoint| checkpoint.id == id);
        let Some(mut checkpoint) = index.and_then(|index| self.0.remove(index)) else { return Digesting::Failed };
        let mut bytes = 0;
        for (_, digest, rest) in &mut checkpoint.parts {
            for entry in rest.iter_mut().flatten() {
                let Ok(entry) = entry else { return Digesting::Failed };
                *digest = Digest { entries: digest.entries + 1, hash: digest.hash.wrapping_add(entry.fingerprint()) };
                bytes += entry.bytes();
                if bytes >= STEP_BYTES {
                    self.0.push_front(Checkpoint { idle_ticks: 0, ..checkpoint });
                    return Digesting::AskAgain;
                }
            }
            *rest = None;
        }
        Digesting::Done(checkpoint.parts.into_iter().map(|(keyspace, digest, _)| (keyspace, digest)).collect())
    }

    pub fn tick(&mut self) {
        self.0.retain_mut(|checkpoint| {
            checkpoint.idle_ticks += 1;
            checkpoint.idle_ticks < LIFE_TICKS
        });
        self.0.shrink_to_fit();
    }
}

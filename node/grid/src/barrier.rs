//! Holding back what a crash could make untrue.
//!
//! A persistent store logs a change when it applies it, and the log is written a moment later, for many changes at once.
//! Until then no answer, read or acknowledgement may tell of that partition's content. Everything that waits here is
//! asked for again if it never comes, so past a limit it is simply dropped.

use std::collections::BTreeMap;
use std::sync::Arc;

use firesteel_metadata::NodeId;
use firesteel_replication::{Envelope, RequestId};
use firesteel_storage::{Disk, LogPosition};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::node::Node;
use crate::shard::Shard;
use crate::wire::{Address, Frame, Reply};

pub(crate) enum Outgoing {
    Reply(RequestId, Reply),
    Replicate(NodeId, Address, Box<Envelope<Shard>>),
}

impl Outgoing {
    fn bytes(&self) -> usize {
        size_of::<Self>() + if let Self::Reply(_, reply) = self { reply.bytes() } else { size_of::<Envelope<Shard>>() }
    }

    pub fn send(self, node: &Node) {
        match self {
            Self::Reply(request, reply) => node.reply(request, reply),
            Self::Replicate(to, address, envelope) => node.send(to, &Frame::Replicate { address, envelope: *envelope }),
        }
    }
}

pub(crate) struct Barrier {
    pub disk: Arc<Disk>,
    waiting: Mutex<Waiting>,
    advanced: Arc<Notify>,
    unsynced: Mutex<Vec<(LogPosition, Outgoing)>>,
    sync_wanted: Notify,
}

#[derive(Default)]
struct Waiting {
    /// By position, then in the order of arrival.
    queue: BTreeMap<(LogPosition, u64), Outgoing>,
    arrivals: u64,
    bytes: usize,
}

impl Barrier {
    pub fn new(disk: Arc<Disk>) -> Self {
        let advanced = Arc::new(Notify::new());
        let waker = advanced.clone();
        disk.on_durable(Box::new(move || waker.notify_one()));
        Self { disk, waiting: Mutex::default(), advanced, unsynced: Mutex::default(), sync_wanted: Notify::new() }
    }

    #[inline]
    pub fn has_passed(&self, position: LogPosition) -> bool {
        position <= self.disk.durable()
    }

    /// Sends it once the log is durable through `position`.
    pub fn send_after(&self, node: &Node, position: LogPosition, outgoing: Outgoing) {
        let mut waiting = self.waiting.lock();
        // Checked under the lock, so that the release which follows an advance finds it.
        if self.has_passed(position) {
            drop(waiting);
            outgoing.send(node);
        } else if waiting.bytes < node.config.queue_bytes {
            waiting.bytes += outgoing.bytes();
            waiting.arrivals += 1;
            let arrival = waiting.arrivals;
            waiting.queue.insert((position, arrival), outgoing);
        }
    }

    /// As [`Self::send_after`], and only after a sync, whatever the log's mode. A power cut may cost a log-only
    /// partition its last writes, but not all that a move has just brought here.
    pub fn send_after_sync(&self, position: LogPosition, outgoing: Outgoing) {
        self.unsynced.lock().push((position, outgoing));
        self.sync_wanted.notify_one();
    }

    fn take_released(&self) -> Vec<Outgoing> {
        let (mut waiting, mut released) = (self.waiting.lock(), Vec::new());
        while let Some(first) = waiting.queue.first_entry().filter(|first| self.has_passed(first.key().0)) {
            let outgoing = first.remove();
            waiting.bytes -= outgoing.bytes();
            released.push(outgoing);
        }
        released
    }
}

pub(crate) async fn release(node: Arc<Node>) {
    let Some(barrier) = &node.barrier else { return };
    loop {
        barrier.advanced.notified().await;
        barrier.take_released().into_iter().for_each(|outgoing| outgoing.send(&node));
    }
}

pub(crate) async fn sync_on_request(node: Arc<Node>) {
    let Some(barrier) = &node.barrier else { return };
    loop {
        barrier.sync_wanted.notified().await;
        let (unsynced, disk) = (std::mem::take(&mut *barrier.unsynced.lock()), barrier.disk.clone());
        let sync = firesteel_cluster::run_blocking(move || {
            disk.write_log();
            disk.sync_log();
        });
        // What was synced is all that counts, whatever became of the attempt.
        let _ = sync.await;
        let synced = unsynced.into_iter().filter(|(position, _)| *position <= barrier.disk.synced());
        synced.for_each(|(position, outgoing)| barrier.send_after(&node, position, outgoing));
    }
}

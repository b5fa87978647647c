//! The client's side of a request: find the primary, ask it, and try again while the partition changes hands.

use std::sync::atomic::Ordering;
use std::time::Duration;

use firesteel_metadata::NodeId;
use firesteel_replication::RequestId;
use tokio::time::{Instant, sleep};

use crate::calls::Call;
use crate::node::Node;
use crate::shard::Verdict;
use crate::view::OpenCache;
use crate::wire::{Address, Frame, Reply, Request};
use crate::{Error, Obstacle};

/// How long a request is retried. It outlasts the ten seconds for which a partition waits for a silent last copy.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// A node that is cut off from the majority gives up sooner, so that its clients can turn to another.
const MINORITY_TIMEOUT: Duration = Duration::from_secs(5);
/// Outlasts the making of a new link.
const NODE_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause after a refusal doubles from the first to the last. A handover takes a few milliseconds.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LAST_PAUSE: Duration = Duration::from_millis(32);
/// How long an attempt waits for its reply. Lost links and lost nodes end it sooner; this is for whatever they miss.
const PATIENCE_TICKS: u32 = 10;
/// Large values get a tick more, and a pause of a tick more, for each of these: sending them again is dear.
const BYTES_PER_TICK: usize = 4 << 20;

impl Node {
    /// Takes the request to its partition's primary. `cache` is the one that it is about, if any.
    pub(crate) async fn call_primary(&self, cache: Option<&OpenCache>, request: &Request) -> Result<Reply, Error> {
        let (call, started) = (self.calls.open(), Instant::now());
        let (partition, is_write) = (request.address.partition, request.task.is_write());
        let slack = (request.task.bytes() / BYTES_PER_TICK) as u32;
        let (mut pause, mut in_doubt) = (FIRST_PAUSE, false);
        loop {
            // An attempt that may have been applied is followed up even if the cluster has since become read-only.
            cache.map_or(Ok(()), |cache| cache.check(self, is_write && !in_doubt))?;
            let mut obstacle = match self.primary_of(request.address)? {
                Err(obstacle) => obstacle,
                Ok(primary) => match self.attempt(&call, primary, request, PATIENCE_TICKS + slack).await {
                    // If it is this node that lacks a majority, that is said below.
                    Some(Reply::Blocked(Obstacle::NoMajority)) => Obstacle::PrimaryCutOff,
                    Some(Reply::Blocked(obstacle)) => obstacle,
                    Some(Reply::Verdict(Verdict::OutOfMemory(node))) => {
                        return Err(Error::OutOfMemory(self.view.load().metadata.name_of(node)));
                    }
                    Some(Reply::Interrupted) | None => {
                        in_doubt = is_write;
                        Obstacle::NoAnswer
                    }
                    Some(reply) => return Ok(reply),
                },
            };
            let now = Instant::now();
            let cut_off = !self.cluster.has_majority_lease(now);
            if cut_off {
                obstacle = Obstacle::NoMajority;
            }
            if now - started >= if cut_off { MINORITY_TIMEOUT } else { REQUEST_TIMEOUT } {
                return Err(Error::Unavailable { partition, obstacle, in_doubt });
            }
            self.counters.retried.fetch_add(1, Ordering::Relaxed);
            Box::pin(sleep(pause + crate::housekeeping::TICK * slack)).await;
            pause = (pause * 2).min(LAST_PAUSE);
            // A process that was paused must not retry a request whose first answer has been forgotten.
            if started.elapsed() >= 2 * REQUEST_TIMEOUT {
                return Err(Error::Unavailable { partition, obstacle, in_doubt });
            }
        }
    }

    /// Asks one node, once.
    pub(crate) async fn call_node(&self, to: NodeId, request: &Request) -> Option<Reply> {
        self.attempt(&self.calls.open(), to, request, PATIENCE_TICKS).await
    }

    /// Asks one node, and again for a few seconds while it does not answer or is behind.
    pub(crate) async fn call_node_surely(&self, to: NodeId, request: &Request) -> Option<Reply> {
        let started = Instant::now();
        while started.elapsed() < NODE_TIMEOUT {
            match self.call_node(to, request).await {
                None | Some(Reply::Blocked(_) | Reply::Interrupted) => sleep(LAST_PAUSE).await,
                reply => return reply,
            }
        }
        None
    }

    async fn attempt(&self, call: &Call<'_>, to: NodeId, request: &Request, patience_ticks: u32) -> Option<Reply> {
        if !self.has_room_for(to, request.task.bytes()) {
            return Some(Reply::Blocked(Obstacle::Backlogged));
        }
        let reply = call.attempt(to, patience_ticks);
        if to != self.id {
            self.counters.forwarded.fetch_add(1, Ordering::Relaxed);
            self.send(to, &Frame::Call { number: call.number, request });
        } else if let Some(reply) = self.serve(RequestId { origin: self.id, number: call.number }, request) {
            return Some(reply);
        }
        reply.await.ok()
    }

    /// The outer error is final; the inner one may pass.
    fn primary_of(&self, address: Address) -> Result<Result<NodeId, Obstacle>, Error> {
        let view = self.view.load();
        let Some(table) = view.metadata.tables.get(&address.table) else { return Ok(Err(Obstacle::NotPrimary)) };
        let assignment = table.assignment(address.partition);
        match assignment.primary {
            Some(primary) => Ok(Ok(primary)),
            None if !table.shape.restarts_empty && view.metadata.roster().is_lost(assignment) => {
                Err(Error::Lost(address.partition))
            }
            None => Ok(Err(Obstacle::NoLiveCopy)),
        }
    }
}

impl Address {
    /// The error for a reply of a kind that the request cannot have, which only a faulty peer sends.
    pub(crate) fn wrong_reply(self) -> Error {
        Error::Unavailable { partition: self.partition, obstacle: Obstacle::NoAnswer, in_doubt: false }
    }
}

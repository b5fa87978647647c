//! The client's side of a request: find the primary, ask it, and try again while the partition changes hands.

use std::sync::atomic::Ordering;
use std::time::Duration;

use firesteel_metadata::{Epoch, NodeId};
use firesteel_replication::RequestId;
use tokio::time::{Instant, sleep};

use crate::calls::Call;
use crate::node::Node;
use crate::view::OpenCache;
use crate::wire::{Address, Frame, Reply, Request};
use crate::{Error, Obstacle};

/// How long a request is retried. It outlasts the ten seconds for which a partition waits for a silent last copy.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// A node that is cut off from the majority gives up sooner, so that its clients can turn to another.
const MINORITY_TIMEOUT: Duration = Duration::from_secs(5);
/// For this long after a persistent partition was lost, requests wait: its node is probably just restarting.
pub(crate) const RESTART_PATIENCE: Duration = Duration::from_secs(10);
/// Outlasts the making of a new link.
const NODE_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause after a refusal doubles from the first to the last. A handover takes a few milliseconds.
pub(crate) const FIRST_PAUSE: Duration = Duration::from_millis(1);
pub(crate) const LAST_PAUSE: Duration = Duration::from_millis(32);
/// How long an attempt waits for its reply. Lost links and lost nodes end it sooner; this is for whatever they miss.
const PATIENCE_TICKS: u32 = 10;
/// Large values get a tick more, and a pause of a tick more, for each of these: sending them again is dear.
const BYTES_PER_TICK: usize = 4 << 20;

/// Where to send a request, as far as this node knows.
struct Route {
    primary: Result<NodeId, Obstacle>,
    term: Epoch,
    recovered: Epoch,
}

impl Node {
    /// Takes the request to its partition's primary. `cache` is the one that it is about, if any.
    pub(crate) async fn call_primary(&self, cache: Option<&OpenCache>, request: &Request) -> Result<Reply, Error> {
        let (call, started) = (self.calls.open(), Instant::now());
        let (partition, is_write) = (request.address.partition, request.task.is_write());
        let slack = request.slack();
        // After an attempt that may have been applied: the partition's last recovery before it.
        let (mut pause, mut doubt) = (FIRST_PAUSE, None::<Epoch>);
        loop {
            // Such an attempt is followed up even if the cluster has since become read-only.
            let route = match cache {
                Some(cache) => cache.check(self, is_write && doubt.is_none()),
                None if self.is_retired(request.address) => Err(Error::Destroyed),
                None => Ok(()),
            };
            let route = route.and_then(|()| self.route(request.address)).map_err(|error| match error {
                Error::NoSuchCache(_) => error,
                _ if doubt.is_some() => Error::InDoubt(Box::new(error)),
                _ => error,
            })?;
            if doubt.is_some_and(|recovered| recovered != route.recovered) {
                return Err(Error::Unavailable { partition, obstacle: Obstacle::Recovered, in_doubt: true });
            }
            let mut obstacle = match route.primary {
                Err(obstacle) => obstacle,
                Ok(primary) => {
                    match self.attempt(&call, (primary, route.term), request, PATIENCE_TICKS + slack).await {
                        // If it is this node that lacks a majority, that is said below.
                        Some(Reply::Blocked(Obstacle::NoMajority)) => Obstacle::PrimaryCutOff,
                        // The caller queues for the lock, unless an earlier attempt may still be applied.
                        Some(Reply::Blocked(obstacle @ Obstacle::Locked)) if doubt.is_none() => {
                            return Err(Error::Unavailable { partition, obstacle, in_doubt: false });
                        }
                        Some(Reply::Blocked(obstacle)) => obstacle,
                        Some(Reply::Interrupted) | None => {
                            doubt = is_write.then_some(route.recovered);
                            Obstacle::NoAnswer
                        }
                        Some(reply) => return Ok(reply),
                    }
                }
            };
            let (now, in_doubt) = (Instant::now(), doubt.is_some());
            if let Some(refusal) = self.refusal_for(obstacle, request.address) {
                return Err(if in_doubt { Error::InDoubt(Box::new(refusal)) } else { refusal });
            }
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

    fn is_retired(&self, Address { table, .. }: Address) -> bool {
        let metadata = &self.view.load().metadata;
        table.0 <= metadata.version && !metadata.tables.contains_key(&table)
    }

    /// The error for an obstacle that waiting does not remove.
    fn refusal_for(&self, obstacle: Obstacle, address: Address) -> Option<Error> {
        let metadata = &self.view.load().metadata;
        match obstacle {
            Obstacle::MemoryFull(node) => {
                let region = metadata.tables.get(&address.table)?.region.to_string();
                Some(Error::OutOfMemory { node: metadata.name_of(node), region })
            }
            Obstacle::DiskFull(node) => Some(Error::DiskFull(metadata.name_of(node))),
            _ => None,
        }
    }

    /// Asks one node, once.
    pub(crate) async fn call_node(&self, to: NodeId, request: &Request) -> Option<Reply> {
        let term = self.term_of(request.address);
        self.attempt(&self.calls.open(), (to, term), request, PATIENCE_TICKS + request.slack()).await
    }

    /// Asks the partition's primary, once. None also if it has none.
    pub(crate) async fn call_primary_once(&self, request: &Request) -> Option<Reply> {
        self.call_node(self.route(request.address).ok()?.primary.ok()?, request).await
    }

    /// Sends the primary a request that may be lost, and does not wait for the reply.
    pub(crate) fn post(&self, request: &Request) {
        if let Ok(Route { primary: Ok(primary), term, .. }) = self.route(request.address) {
            self.dispatch(self.calls.open().number, (primary, term), request);
        }
    }

    /// The partition's term, as far as this node knows.
    pub(crate) fn term_of(&self, address: Address) -> Epoch {
        self.route(address).map(|route| route.term).unwrap_or_default()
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

    pub(crate) async fn attempt(
        &self,
        call: &Call<'_>,
        (to, term): (NodeId, Epoch),
        request: &Request,
        patience_ticks: u32,
    ) -> Option<Reply> {
        if !self.has_room_for(to, request.task.bytes()) {
            return Some(Reply::Blocked(Obstacle::Backlogged));
        }
        let reply = call.attempt(to, patience_ticks);
        if let Some(reply) = self.dispatch(call.number, (to, term), request) {
            return Some(reply);
        }
        reply.await.ok()
    }

    /// Returns the reply if this node has it at once.
    #[inline]
    fn dispatch(&self, number: u64, (to, term): (NodeId, Epoch), request: &Request) -> Option<Reply> {
        if to == self.id {
            return self.serve(RequestId { origin: self.id, number }, term, request);
        }
        self.counters.forwarded.fetch_add(1, Ordering::Relaxed);
        self.send(to, &Frame::Call { number, term, request });
        None
    }

    /// An error here is final; one in the route may pass.
    fn route(&self, address: Address) -> Result<Route, Error> {
        let (view, partition) = (self.view.load(), address.partition);
        let Some(table) = view.metadata.tables.get(&address.table) else {
            return Ok(Route { primary: Err(Obstacle::NotPrimary), term: Epoch(0), recovered: Epoch(0) });
        };
        let assignment = table.assignment(partition);
        let may_be_restarting = || view.tables[&address.table].lock(partition).term_began.elapsed() < RESTART_PATIENCE;
        let primary = match assignment.primary {
            Some(primary) if table.shape.persistent && primary != self.id && self.conditions.is_closing(primary) => {
                Err(Obstacle::NoLiveCopy)
            }
            Some(primary) => Ok(primary),
            None if table.shape.restarts_empty || !view.metadata.roster().is_lost(assignment) => {
                Err(Obstacle::NoLiveCopy)
            }
            None if assignment.holders().next().is_none() && !assignment.in_sync.is_empty() => {
                return Err(Error::Damaged(partition));
            }
            None if view.metadata.expects_offer(table, partition) && may_be_restarting() => Err(Obstacle::NoLiveCopy),
            None => {
                let awaited = view.metadata.awaited_for(assignment).into_iter().filter(|_| table.shape.persistent);
                return Err(Error::Lost { partition, awaited: awaited.map(String::from).collect() });
            }
        };
        Ok(Route { primary, term: assignment.term, recovered: assignment.recovered })
    }
}

impl Request {
    /// The ticks that its size adds to the wait for a reply.
    pub(crate) fn slack(&self) -> u32 {
        (self.task.bytes() / BYTES_PER_TICK) as u32
    }
}

impl Address {
    /// The error for a reply of a kind that the request cannot have, which only a faulty peer sends.
    pub(crate) fn wrong_reply(self) -> Error {
        Error::Unavailable { partition: self.partition, obstacle: Obstacle::NoAnswer, in_doubt: false }
    }
}

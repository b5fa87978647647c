//! Making a capture, and reading it from the nodes that keep it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{Epoch, MemberStatus, Metadata, NodeId, PartitionId, TableId};
use firesteel_storage::Keyspace;
use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use super::local::MAX_HOLD;
use super::{
    Answer, Capture, CaptureError, CaptureId, CapturePage, CapturePart, CaptureRefusal, CaptureReply, CaptureTask,
    HoldNumber, Slot, Step,
};
use crate::keyspaces::keyspace_of;
use crate::node::Node;
use crate::tx::TxId;
use crate::wire::{Reply, Request, Task};
use crate::{Error, Grid, Moment};

/// No further attempt begins after this. It outlasts a failover, and the wait for a silent last copy.
const PATIENCE: Duration = Duration::from_secs(60);
/// Between attempts writes run for at least this long, and for as long as the last attempt took.
const ATTEMPT_PAUSE: Duration = Duration::from_millis(500);
/// After a round that took nothing. A commit or a handover takes about as long.
const ROUND_PAUSE: Duration = Duration::from_millis(2);
/// Writes are not held on for partitions that stay out of reach for this long, as in a failover.
const MAX_STALL: Duration = Duration::from_secs(1);
/// A page may hold the largest entry, which a slow link would never deliver if it were asked for again every second.
const PAGE_PATIENCE_TICKS: u32 = 100;

impl Grid {
    /// Captures every cache. The caller [reads](Self::capture_page) each part, [renews](Self::renew_capture) those that
    /// wait, and [ends](Self::end_capture) the capture.
    pub async fn capture(&self, id: CaptureId) -> Result<Capture, CaptureError> {
        let (started, mut number) = (Instant::now(), 0);
        loop {
            let (attempt, began) = (Attempt { node: &self.node, id, number }, Instant::now());
            let error = match attempt.run().await {
                Ok(capture) => return Ok(capture),
                Err(error) => error,
            };
            self.end_capture(id).await;
            if !error.may_pass() {
                return Err(error);
            }
            let reason = if let CaptureError::Unsettled(reason) = error { reason } else { error.to_string() };
            if started.elapsed() >= PATIENCE {
                return Err(CaptureError::Unsettled(reason));
            }
            info!(reason, "a capture for a snapshot has to be tried again");
            sleep(began.elapsed().max(ATTEMPT_PAUSE)).await;
            number += 1;
        }
    }

    /// Pages are numbered from 0 and read in order. The latest may be asked for again, as after [`Error::NoAnswer`].
    pub async fn capture_page(&self, id: CaptureId, part: NodeId, number: u64) -> Result<CapturePage, CaptureError> {
        match ask(&self.node, part, id, Step::Page(number)).await? {
            Answer::Page(page) => Ok(page),
            _ => Err(no_answer(&self.node, part)),
        }
    }

    /// Keeps a part for another [lease](super::CAPTURE_LEASE).
    pub async fn renew_capture(&self, id: CaptureId, part: NodeId) -> Result<(), CaptureError> {
        ask(&self.node, part, id, Step::Renew).await.map(drop)
    }

    /// A node that does not hear of this drops its part when its lease ends.
    pub async fn end_capture(&self, id: CaptureId) {
        let metadata = self.metadata();
        join_all(metadata.live_members().map(|member| ask(&self.node, member.node_id(), id, Step::End))).await;
    }
}

impl CaptureError {
    fn may_pass(&self) -> bool {
        use CaptureRefusal::{CacheDestroyed, HoldEnded, Unknown};
        matches!(
            self,
            Self::Unsettled(_)
                | Self::Grid(Error::NoAnswer(_) | Error::NoQuorum(_))
                | Self::Refused { refusal: HoldEnded | CacheDestroyed | Unknown, .. }
        )
    }
}

struct Attempt<'a> {
    node: &'a Node,
    id: CaptureId,
    number: u32,
}

type Holds = Vec<(NodeId, HoldNumber)>;

impl Attempt<'_> {
    async fn run(&self) -> Result<Capture, CaptureError> {
        let before = self.confirmed_metadata().await?;
        // So that no write is held for an attempt that is bound to fail.
        by_primary(&before, &slots_of(&before))?;

        let began = Instant::now();
        let held = async {
            let holds = self.hold(&before).await?;
            // Only now: a cache that was created before the last hold began may have acknowledged writes.
            let metadata = self.confirmed_metadata().await?;
            let taken_at = Moment::now().wall;
            let committed = self.take(&holds, &metadata).await?;
            Ok::<_, CaptureError>((holds, metadata, taken_at, committed))
        };
        let (holds, metadata, taken_at, committed) = timeout(MAX_HOLD, held)
            .await
            .map_err(|_| CaptureError::Unsettled(format!("writes were held for {MAX_HOLD:?} in vain")))??;
        let step = |hold| Step::Release { hold, taken_at, committed: committed.clone() };
        let release = async |&(node, hold)| match self.ask(node, step(hold)).await? {
            Answer::Kept { slots, entries } => Ok((CapturePart { node, entries }, slots)),
            _ => Err(no_answer(self.node, node)),
        };
        let (parts, taken): (Vec<_>, Vec<_>) = try_join_all(holds.iter().map(release)).await?.into_iter().unzip();
        let held = began.elapsed();

        // A node that came meanwhile held nothing, and may have ordered writes.
        if self.confirmed_metadata().await?.topology.major != before.topology.major {
            return Err(CaptureError::Unsettled("a node came or went".into()));
        }
        let mut taken = taken.concat();
        taken.sort_unstable();
        if !taken.iter().eq(&slots_of(&metadata)) {
            return Err(CaptureError::Unsettled("a partition was taken twice or not at all".into()));
        }
        Ok(Capture { metadata, taken_at: taken_at.0, held, parts })
    }

    async fn hold(&self, metadata: &Metadata) -> Result<Holds, CaptureError> {
        let hold = async |node| match self.ask(node, Step::Hold { attempt: self.number }).await? {
            Answer::Holding(hold) => Ok((node, hold)),
            _ => Err(no_answer(self.node, node)),
        };
        // This node works in place, so it comes last in every round: the others have their requests by then.
        let mut nodes: Vec<NodeId> = metadata.live_members().map(|member| member.node_id()).collect();
        nodes.sort_by_key(|&node| node == self.node.id);
        try_join_all(nodes.into_iter().map(hold)).await
    }

    /// Asks each partition's primary for it, in rounds, until all are taken. Returns the decisions that they hold.
    async fn take(&self, holds: &Holds, metadata: &Metadata) -> Result<BTreeSet<TxId>, CaptureError> {
        let mut all_committed = BTreeSet::new();
        let mut keyspaces: Vec<Keyspace> = metadata.caches.values().map(|cache| keyspace_of(cache)).collect();
        keyspaces.sort_unstable();
        let (mut missing, mut progressed) = (slots_of(metadata), Instant::now());
        while let Some(&(_, partition)) = missing.first() {
            let mut shares = by_primary(&self.node.view.load().metadata, &missing)?;
            let round = holds.iter().map(|&(node, hold)| {
                let slots = shares.remove(&node).unwrap_or_default();
                self.ask(node, Step::Take { hold, version: metadata.version, keyspaces: keyspaces.clone(), slots })
            });
            let (before, mut why) = (missing.len(), None);
            for answer in try_join_all(round).await? {
                if let Answer::Taken { slots, obstacle, committed } = answer {
                    all_committed.extend(committed);
                    slots.iter().for_each(|slot| _ = missing.remove(slot));
                    why = why.or(obstacle);
                }
            }
            if missing.len() < before {
                progressed = Instant::now();
                // This node's own share is taken in place, and its other tasks need their turn.
                tokio::task::yield_now().await;
            } else if progressed.elapsed() < MAX_STALL {
                sleep(ROUND_PAUSE).await;
            } else {
                let why = why.unwrap_or_else(|| "its primary has only just joined".into());
                return Err(CaptureError::Unsettled(format!("a partition such as {partition} is unavailable: {why}")));
            }
        }
        Ok(all_committed)
    }

    async fn confirmed_metadata(&self) -> Result<Arc<Metadata>, Error> {
        self.node.cluster.catch_up().await?;
        Ok(self.node.view.load().metadata.clone())
    }

    async fn ask(&self, to: NodeId, step: Step) -> Result<Answer, CaptureError> {
        ask(self.node, to, self.id, step).await
    }
}

fn slots_of(metadata: &Metadata) -> BTreeSet<Slot> {
    metadata.caches.values().map(|cache| cache.table).collect::<BTreeSet<_>>().into_iter().flat_map(slots_in).collect()
}

fn slots_in(table: TableId) -> impl Iterator<Item = Slot> {
    PartitionId::all().map(move |partition| (table, partition))
}

/// Fails unless every slot has a primary.
fn by_primary(metadata: &Metadata, slots: &BTreeSet<Slot>) -> Result<BTreeMap<NodeId, Vec<Slot>>, CaptureError> {
    let mut shares: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &slot @ (id, partition) in slots {
        let table = metadata.tables.get(&id).ok_or_else(|| CaptureError::Unsettled("a cache was destroyed".into()))?;
        let assignment = table.assignment(partition);
        let Some(primary) = assignment.primary else {
            let caches = metadata.caches.values().filter(|cache| cache.table == id);
            let cache = caches.map(|cache| cache.config.name.clone()).min().unwrap_or_default();
            return Err(if !table.shape.restarts_empty && metadata.roster().is_lost(assignment) {
                CaptureError::Lost { cache, partition }
            } else {
                CaptureError::Unsettled(format!("partition {partition} of the cache {cache:?} has no live copy"))
            });
        };
        shares.entry(primary).or_default().push(slot);
    }
    Ok(shares)
}

async fn ask(node: &Node, to: NodeId, id: CaptureId, step: Step) -> Result<Answer, CaptureError> {
    let refused = |refusal| CaptureError::Refused { node: node.view.load().metadata.name_of(to), refusal };
    if node.view.load().metadata.roster().status(to) == MemberStatus::Gone {
        return Err(refused(CaptureRefusal::Unknown));
    }
    let is_page = matches!(step, Step::Page(_));
    let request = Request::to_node(Task::Capture(CaptureTask { id, step }));
    let reply = if is_page {
        node.attempt(&node.calls.open(), (to, Epoch::default()), &request, PAGE_PATIENCE_TICKS).await
    } else {
        node.call_node_surely(to, &request).await
    };
    match reply {
        Some(Reply::Capture(CaptureReply(answer))) => answer.map_err(refused),
        _ => Err(no_answer(node, to)),
    }
}

fn no_answer(node: &Node, of: NodeId) -> CaptureError {
    Error::NoAnswer(node.view.load().metadata.name_of(of)).into()
}

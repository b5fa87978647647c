//! Ending what coordinators have left behind.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::Metadata;
use firesteel_replication::planted::{Bug, reached};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::commit::{finish, order};
use super::locks::Next;
use super::protocol::{TxId, TxTask, TxVerdict};
use crate::Error;
use crate::node::Node;
use crate::partition::Partition;
use crate::wire::Address;

/// A note is taken for an orphan after this long even if its coordinator seems well. That costs a commit which is
/// merely slow another round, and frees the keys of one whose coordinator is stuck.
const PATIENCE: Duration = Duration::from_secs(10);
/// Before an orphan whose anchor or parts are out of reach is taken up again.
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const MAX_AT_ONCE: usize = 4096;

/// Those that are being seen to.
#[derive(Default)]
pub(crate) struct Orphans(Mutex<BTreeSet<(TxId, Address)>>);

/// Frees the locks of transactions that are over, and sees to their notes.
#[inline]
pub(crate) fn tend(node: &Arc<Node>, metadata: &Metadata, partition: &mut Partition, now: Instant) {
    let (here, locks) = (partition.address, &mut partition.replica.content_mut().locks);
    if locks.is_idle() {
        return;
    }
    let is_over = |tx: TxId| {
        node.origins.has_finished(tx) || !metadata.is_live(tx.origin) || node.origins.is_silent(tx.origin, now)
    };
    locks.release_all(is_over);
    for (tx, unsettled) in locks.unsettled() {
        let since = unsettled.since.unwrap_or(partition.term_began);
        if is_over(tx) || now.saturating_duration_since(since) > PATIENCE {
            let mut adopted = node.orphans.0.lock();
            if adopted.len() < MAX_AT_ONCE && adopted.insert((tx, here)) {
                tokio::spawn(adopt(node.clone(), tx, here, unsettled.next.clone()));
            }
        }
    }
    partition.spread_news(node);
}

async fn adopt(node: Arc<Node>, tx: TxId, here: Address, next: Next) {
    if settle(&node, tx, here, &next).await != Some(true) {
        sleep(RETRY_PAUSE).await;
    }
    node.orphans.0.lock().remove(&(tx, here));
}

/// Returns whether the note is gone.
async fn settle(node: &Node, tx: TxId, here: Address, next: &Next) -> Option<bool> {
    match next {
        Next::Ask(anchor) => {
            let commit = has_committed(node, tx, *anchor).await? && !Bug::ForgetDecision.is_planted();
            reached(if commit { "orphan committed" } else { "orphan rolled back" });
            Some(finish(node, tx, &[here], commit).await.is_empty())
        }
        // Even the anchor asks itself: a note that it has may not be on its disk or its backups yet.
        Next::Tell(parts) => {
            reached("decision adopted");
            if !has_committed(node, tx, here).await? {
                return Some(true);
            }
            let (term, mut untold) = (node.term_of(here), finish(node, tx, parts, true).await);
            // A lost part may stay lost for long, and the others need not hear it again and again.
            while !untold.is_empty() && node.term_of(here) == term {
                sleep(RETRY_PAUSE).await;
                untold = finish(node, tx, &untold, true).await;
            }
            Some(untold.is_empty() && order(node, tx, here, TxTask::Forget).await.is_ok())
        }
    }
}

/// None if the anchor cannot say.
async fn has_committed(node: &Node, tx: TxId, anchor: Address) -> Option<bool> {
    match order(node, tx, anchor, TxTask::Resolve).await {
        Ok(verdict) => Some(verdict == Some(TxVerdict::Committed)),
        Err(Error::Destroyed) => Some(false),
        Err(_) => None,
    }
}

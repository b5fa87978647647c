//! Which requests will never be retried, so that copies can forget their answers.
//!
//! Every node tells the others of its own requests. The answers to a node that falls silent are kept until all its
//! requests have long timed out.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use firesteel_metadata::NodeId;
use firesteel_replication::RequestId;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// Four times the life of a request.
const SILENCE: Duration = crate::route::REQUEST_TIMEOUT.saturating_mul(4);

/// One node's finished requests. It is part of the peer protocol.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Finished {
    before: u64,
    /// Sorted.
    except: Vec<u64>,
}

impl Finished {
    pub fn new(before: u64, mut except: Vec<u64>) -> Self {
        except.sort_unstable();
        Self { before, except }
    }

    pub fn covers(&self, number: u64) -> bool {
        number < self.before && self.except.binary_search(&number).is_err()
    }
}

type Reports = HashMap<NodeId, (Arc<Finished>, Instant)>;

/// The last report of each node, and when it came.
#[derive(Default)]
pub(crate) struct Origins(ArcSwap<Reports>);

impl Origins {
    pub fn hear(&self, origin: NodeId, finished: Finished) {
        let (finished, now) = (Arc::new(finished), Instant::now());
        self.0.rcu(|reports| {
            let mut reports = Reports::clone(reports);
            reports.retain(|_, (_, heard)| now.saturating_duration_since(*heard) < 2 * SILENCE);
            // A report from a link that has since been replaced can arrive late.
            if reports.get(&origin).is_none_or(|(known, _)| known.before <= finished.before) {
                reports.insert(origin, (finished.clone(), now));
            }
            reports
        });
    }

    /// Whether the request's own node has said that it is over. Such a request is a stray copy of an early attempt.
    pub fn has_finished(&self, request: RequestId) -> bool {
        self.0.load().get(&request.origin).is_some_and(|(finished, _)| finished.covers(request.number))
    }

    pub fn sweep(&self) -> Sweep<'_> {
        Sweep { origins: self, reports: self.0.load_full(), now: Instant::now(), strangers: RefCell::default() }
    }
}

/// The reports as they stood at the start of a pass over some partitions.
pub(crate) struct Sweep<'a> {
    origins: &'a Origins,
    reports: Arc<Reports>,
    now: Instant,
    strangers: RefCell<HashSet<NodeId>>,
}

impl Sweep<'_> {
    pub fn may_forget(&self, request: RequestId) -> bool {
        match self.reports.get(&request.origin) {
            Some((finished, heard)) => {
                finished.covers(request.number) || self.now.saturating_duration_since(*heard) > SILENCE
            }
            None => {
                self.strangers.borrow_mut().insert(request.origin);
                false
            }
        }
    }
}

impl Drop for Sweep<'_> {
    /// The silence of a node that never reported counts from now.
    fn drop(&mut self) {
        self.strangers.take().into_iter().for_each(|origin| self.origins.hear(origin, Finished::default()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_answers_to_a_node_that_never_reported_are_kept_until_its_requests_have_timed_out() {
        let (origins, request) = (Origins::default(), RequestId { origin: NodeId(1), number: 7 });
        assert!(!origins.sweep().may_forget(request));
        tokio::time::advance(SILENCE).await;
        assert!(!origins.sweep().may_forget(request));
        tokio::time::advance(Duration::from_secs(1)).await;
        assert!(origins.sweep().may_forget(request) && !origins.has_finished(request));
    }
}

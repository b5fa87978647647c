//! Which requests will never be retried, so that copies can forget their answers.
//!
//! Every node tells the others of its own requests. An answer that is never reported finished is forgotten by its age.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use firesteel_metadata::NodeId;
use firesteel_replication::RequestId;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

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

/// A node that has missed two of its regular reports cannot reach this one.
const SILENCE: Duration = Duration::from_secs(12);

/// The last report of each member, and when it came.
#[derive(Default)]
pub(crate) struct Origins(ArcSwap<Reports>);

type Reports = HashMap<NodeId, (Arc<Finished>, Instant)>;

impl Origins {
    pub fn hear(&self, origin: NodeId, finished: Finished) {
        let finished = Arc::new(finished);
        self.change(|reports| {
            // A report from a link that has since been replaced can arrive late.
            if reports.get(&origin).is_none_or(|(known, _)| known.before <= finished.before) {
                reports.insert(origin, (finished.clone(), Instant::now()));
            }
        });
    }

    /// Only for nodes to which there is no link any more, since a stray request may be on its way from any other.
    pub fn forget(&self, is_gone: impl Fn(NodeId) -> bool) {
        self.change(|reports| reports.retain(|origin, _| !is_gone(*origin)));
    }

    /// Whether the request's own node has said that it is over. Such a request is a stray copy of an early attempt.
    pub fn has_finished(&self, request: RequestId) -> bool {
        self.0.load().get(&request.origin).is_some_and(|(finished, _)| finished.covers(request.number))
    }

    pub fn is_silent(&self, origin: NodeId, now: Instant) -> bool {
        self.0.load().get(&origin).is_some_and(|(_, heard)| now - *heard > SILENCE)
    }

    fn change(&self, change: impl Fn(&mut Reports)) {
        self.0.rcu(|reports| {
            let mut reports = HashMap::clone(reports);
            change(&mut reports);
            reports
        });
    }
}

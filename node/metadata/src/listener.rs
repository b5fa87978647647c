//! Who listens to which cache. Every copy of its partitions keeps events for as long as somebody does.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::apply::too_many;
use crate::{CacheUid, MAX_LISTENERS, Metadata, NodeId, Rejection};

/// The metadata version that registered a listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ListenerId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscription {
    /// The node that the client is connected to.
    pub node: NodeId,
    /// What that node knows it by.
    pub token: u64,
    pub cache: CacheUid,
}

impl Metadata {
    pub fn listener_of(&self, subscription: &Subscription) -> Option<ListenerId> {
        self.listeners.iter().rev().find(|(_, other)| *other == subscription).map(|(id, _)| *id)
    }

    pub(crate) fn listen(&mut self, subscription: &Subscription, version: u64) -> Result<bool, Rejection> {
        if self.is_stranded(subscription) || self.listener_of(subscription).is_some() {
            return Ok(false);
        }
        if self.listeners.len() >= MAX_LISTENERS {
            return Err(too_many("continuous queries", MAX_LISTENERS));
        }
        Arc::make_mut(&mut self.listeners).insert(ListenerId(version), *subscription);
        Ok(true)
    }

    /// Returns whether any of them was there.
    pub(crate) fn unlisten(&mut self, ids: &[ListenerId]) -> bool {
        let any = ids.iter().any(|id| self.listeners.contains_key(id));
        if any {
            let listeners = Arc::make_mut(&mut self.listeners);
            ids.iter().for_each(|id| _ = listeners.remove(id));
        }
        any
    }

    pub(crate) fn drop_stranded_listeners(&mut self) {
        let stranded = self.listeners.iter().filter(|(_, subscription)| self.is_stranded(subscription));
        let stranded: Vec<_> = stranded.map(|(id, _)| *id).collect();
        self.unlisten(&stranded);
    }

    fn is_stranded(&self, subscription: &Subscription) -> bool {
        !self.has_cache(subscription.cache) || !self.is_live(subscription.node)
    }
}

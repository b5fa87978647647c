//! Questions that the layers above the grid ask of their like on other nodes, over the grid's links.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use firesteel_metadata::NodeId;
use firesteel_replication::RequestId;
use futures::future::BoxFuture;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::node::Node;
use crate::wire::{Reply, Request, Task};
use crate::{Grid, Obstacle};

/// How long a question waits for its answer, in tenths of a second.
const PATIENCE_TICKS: u32 = 30;

/// It travels by position, so names may be appended and nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ServiceName {
    Fragments,
    LookUps,
    TextSearch,
    RunningQueries,
    Turns,
}

pub trait Service: Send + Sync {
    /// The future is spawned among the tasks that serve requests, and has to pass long work on. An answer may have as
    /// many bytes as an entry.
    fn answer(self: Arc<Self>, from: NodeId, question: Bytes) -> BoxFuture<'static, Bytes>;
}

#[derive(Default)]
pub(crate) struct Services(RwLock<Vec<(ServiceName, Weak<dyn Service>)>>);

impl Grid {
    /// The grid does not keep the service alive.
    pub fn offer(&self, name: ServiceName, service: Weak<dyn Service>) {
        let mut services = self.node.services.0.write();
        services.retain(|(other, _)| *other != name);
        services.push((name, service));
    }

    /// Asks once. None if no answer came within three seconds, or the node is lost, lacks the service, or a link is too
    /// busy for so many bytes. The question may have been heard all the same.
    pub async fn ask(&self, to: NodeId, name: ServiceName, question: Bytes) -> Option<Bytes> {
        let (request, call) = (Request::to_node(Task::Ask(name, question)), self.node.calls.open());
        match self.node.attempt(&call, (to, Default::default()), &request, PATIENCE_TICKS + request.slack()).await? {
            Reply::Answer(answer) => Some(answer),
            _ => None,
        }
    }
}

impl Node {
    /// Returns the reply only if it is a refusal.
    pub(crate) fn consult(&self, id: RequestId, name: ServiceName, question: &Bytes) -> Option<Reply> {
        let service = self.services.0.read().iter().find(|(other, _)| *other == name).and_then(|it| it.1.upgrade());
        let (Some(service), Some(node)) = (service, self.itself.upgrade()) else {
            return Some(Reply::Blocked(Obstacle::NoAnswer));
        };
        let answer = service.answer(id.origin, question.clone());
        tokio::spawn(async move { node.reply(id, Reply::Answer(answer.await)) });
        None
    }
}

//! Asking the indexes of other nodes, and answering them. A question that cannot be read gets an empty answer.

use std::sync::Arc;

use bytes::Bytes;
use firesteel_grid::{MAX_ENTRY_BYTES, Service, ServiceName};
use firesteel_metadata::NodeId;
use firesteel_sql_rows::{Catalog, Table, TableId};
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Indexes, Node, look_up, search};

/// One version of a table, in which positions of columns mean the same on every node.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct TableName {
    id: TableId,
    version: u64,
}

impl TableName {
    pub fn of(table: &Table) -> Self {
        Self { id: table.id(), version: table.version }
    }

    pub fn find(&self, catalog: &Catalog) -> Option<Arc<Table>> {
        catalog.table_by_id(self.id).filter(|table| table.version == self.version)
    }
}

/// It travels by position, so kinds may be appended and nothing else.
#[derive(Serialize, Deserialize)]
pub(crate) enum Question {
    LookUp(look_up::Question),
    Search(search::Question),
}

fn encode(message: &impl Serialize) -> Option<Bytes> {
    postcard::to_stdvec(message).ok().filter(|bytes| bytes.len() <= MAX_ENTRY_BYTES).map(Bytes::from)
}

impl Indexes {
    pub(crate) async fn ask<A: DeserializeOwned>(&self, node: NodeId, question: &Question) -> Option<A> {
        let service = match question {
            Question::LookUp(_) => ServiceName::LookUps,
            Question::Search(_) => ServiceName::TextSearch,
        };
        postcard::from_bytes(&self.0.grid.ask(node, service, encode(question)?).await?).ok()
    }
}

impl Service for Node {
    fn answer(self: Arc<Self>, _: NodeId, question: Bytes) -> BoxFuture<'static, Bytes> {
        Box::pin(async move {
            let answer = match postcard::from_bytes(&question) {
                Ok(Question::LookUp(question)) => encode(&Indexes(self).answer_look_up(question).await),
                Ok(Question::Search(question)) => encode(&Box::pin(Indexes(self).answer_search(question)).await),
                Err(_) => None,
            };
            answer.unwrap_or_default()
        })
    }
}

//! The calls of [`crate::import`].

use http::Method;

use super::{Client, Error, json};
use crate::import::{Count, Nodes, path};
use crate::snapshot::{Target, Written};

impl Client {
    pub async fn import_nodes(&self) -> Result<Vec<String>, Error> {
        self.parse(&self.call(Method::POST, path::NODES, Vec::new()).await?).map(|Nodes { ids }| ids)
    }

    /// Stores the [records](crate::snapshot::Record), whose deadlines are not looked at.
    pub async fn import_entries(&self, target: Target, records: &[u8]) -> Result<Written, Error> {
        self.post_entries(path::ENTRIES, target, records).await
    }

    pub async fn import_count(&self, target: Target) -> Result<Option<u64>, Error> {
        self.parse(&self.call(Method::POST, path::COUNT, json(&target)?).await?).map(|Count { entries }| entries)
    }
}

//! The calls of [`crate::snapshot`].

use std::time::Duration;

use bytes::Bytes;
use http::Method;

use super::{Client, Error, json};
use crate::snapshot::{
    Capture, CaptureRequest, Page, PageRequest, PrepareRequest, Prepared, RenewRequest, Target, Written, path,
};

/// Longer than a node keeps trying to capture a cluster that will not stand still.
const CAPTURE_DEADLINE: Duration = Duration::from_secs(150);
/// Each cache and each type is a change of the metadata, and there may be tens of thousands.
const PREPARE_DEADLINE: Duration = Duration::from_secs(3600);
/// A batch may wait for its turn, and each of its writes for a failover.
const ENTRIES_DEADLINE: Duration = Duration::from_secs(150);

impl Client {
    pub async fn capture(&self, id: u64) -> Result<Capture, Error> {
        self.parse(&self.post_within(CAPTURE_DEADLINE, path::CAPTURE, json(&CaptureRequest { id })?).await?)
    }

    pub async fn capture_page(&self, request: PageRequest) -> Result<Page, Error> {
        Page::decode(self.call(Method::POST, path::PAGE, json(&request)?).await?).map_err(|e| self.bad_answer(e))
    }

    pub async fn renew_capture(&self, request: RenewRequest) -> Result<(), Error> {
        self.call(Method::POST, path::RENEW, json(&request)?).await.map(drop)
    }

    pub async fn end_capture(&self, id: u64) -> Result<(), Error> {
        self.call(Method::POST, path::END, json(&CaptureRequest { id })?).await.map(drop)
    }

    pub async fn prepare_restore(&self, request: &PrepareRequest) -> Result<Prepared, Error> {
        self.parse(&self.post_within(PREPARE_DEADLINE, path::PREPARE, json(request)?).await?)
    }

    /// Stores the [records](crate::snapshot::Record), each with its deadline.
    pub async fn restore_entries(&self, target: Target, records: &[u8]) -> Result<Written, Error> {
        self.post_entries(path::ENTRIES, target, records).await
    }

    pub(super) async fn post_entries(&self, path: &str, target: Target, records: &[u8]) -> Result<Written, Error> {
        let path = format!("{path}?cache={}&created={}", target.cache, target.created);
        self.parse(&self.post_within(ENTRIES_DEADLINE, &path, records.to_vec()).await?)
    }

    async fn post_within(&self, default: Duration, path: &str, body: Vec<u8>) -> Result<Bytes, Error> {
        self.clone().with_deadline(self.deadline.unwrap_or(default)).call(Method::POST, path, body).await
    }
}

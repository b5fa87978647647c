//! The bodies of a restore, which may be far larger than any other on this port.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Bytes, HttpBody};
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use firesteel_admin::snapshot::MAX_BODY_BYTES;
use futures::TryStreamExt;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::admin::Node;
use crate::admin::refusal::Refusal;

/// The bytes of all bodies that are being served. One that is larger is served alone.
const SHARED_BYTES: usize = 4 << 20;
/// A body is held several times over before it is stored, so one may take only this fraction of the memory budget.
const BUDGET_DIVISOR: u64 = 8;
/// For the largest body over a slow link.
const READ_TIMEOUT: Duration = Duration::from_secs(60);

static ROOM: Semaphore = Semaphore::const_new(SHARED_BYTES);

/// Others wait for its room until it is dropped.
pub struct LargeBody {
    pub bytes: Bytes,
    _room: SemaphorePermit<'static>,
}

impl LargeBody {
    pub fn limit(node: &Node) -> u64 {
        (node.memory_budget / BUDGET_DIVISOR).min(MAX_BODY_BYTES as u64)
    }
}

impl FromRequest<Arc<Node>> for LargeBody {
    type Rejection = Refusal;

    async fn from_request(request: Request, node: &Arc<Node>) -> Result<Self, Refusal> {
        let body = request.into_body();
        let Some(length) = body.size_hint().exact() else {
            return Err(Refusal::new(StatusCode::LENGTH_REQUIRED, "the request needs a Content-Length"));
        };
        let limit = Self::limit(node);
        if length > MAX_BODY_BYTES as u64 {
            let message = format!("the body is over the limit of {MAX_BODY_BYTES} bytes");
            return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        let fits = length <= limit;
        let share = if fits { (length as usize).min(SHARED_BYTES) } else { 0 };
        let room = ROOM.acquire_many(share as u32).await.map_err(Refusal::unavailable)?;
        // One that does not fit is read and dropped, or its sender would see a broken connection and not the reason.
        let keep = |mut bytes: Vec<u8>, chunk: Bytes| {
            bytes.extend_from_slice(if fits { &chunk } else { &[] });
            std::future::ready(Ok(bytes))
        };
        let read = body.into_data_stream().try_fold(Vec::with_capacity(if fits { length as usize } else { 0 }), keep);
        let bytes = timeout(READ_TIMEOUT, read)
            .await
            .map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, format!("the body took over {READ_TIMEOUT:?}")))?
            .map_err(|error| Refusal::new(StatusCode::BAD_REQUEST, error))?;
        if !fits {
            let message = format!(
                "an entry or a catalog has {length} bytes, and this node's memory allows {limit} at once: raise --memory"
            );
            return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        Ok(Self { bytes: bytes.into(), _room: room })
    }
}

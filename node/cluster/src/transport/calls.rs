//! Calls on a control connection. A frame is a `u64` that pairs request and reply, then JSON: a request, or a
//! `Result` with a text for its error. JSON lets a later version add fields and calls.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::frames::{FrameReader, Outbox};
use super::net::Stream;

/// A call had no answer, or the callee could not serve it now. Either way it may be repeated.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, serde::Deserialize, thiserror::Error)]
#[error("{0}")]
pub struct CallError(pub String);

impl CallError {
    pub fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

/// The calling side of one connection.
pub struct Caller {
    outbox: Outbox,
    next_id: AtomicU64,
    /// `None` once the connection has ended.
    waiting: Mutex<Option<HashMap<u64, oneshot::Sender<Bytes>>>>,
}

/// Runs a closure when dropped, since calls and connections mostly end by being cancelled.
struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Caller {
    pub fn new() -> Self {
        Self { outbox: Outbox::default(), next_id: AtomicU64::new(0), waiting: Mutex::new(Some(HashMap::new())) }
    }

    /// Waits for as long as the connection lives.
    pub async fn call<T: DeserializeOwned>(&self, request: &impl Serialize) -> Result<T, CallError> {
        let broken = || CallError::new("the connection broke");
        let request = serde_json::to_vec(request).map_err(CallError::new)?;
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (sender, reply) = oneshot::channel();
        self.waiting.lock().as_mut().ok_or_else(broken)?.insert(id, sender);
        let _forget = OnDrop(|| drop(self.take_waiter(id)));
        push(&self.outbox, id, &request);
        let reply = reply.await.map_err(|_| broken())?;
        serde_json::from_slice(&reply).map_err(|error| CallError(format!("the reply is malformed: {error}")))?
    }

    /// Carries the calls. When it ends or is dropped, those that wait fail.
    pub async fn run(&self, stream: Stream) -> io::Error {
        let _close = OnDrop(|| *self.waiting.lock() = None);
        let (reader, writer) = stream.into_split();
        let mut reader = FrameReader::new(reader);
        let deliver = async {
            loop {
                let (id, reply) = match reader.next().await.and_then(split) {
                    Ok(frame) => frame,
                    Err(error) => return error,
                };
                if let Some(waiter) = self.take_waiter(id) {
                    let _ = waiter.send(reply);
                }
            }
        };
        tokio::select! {
            error = self.outbox.write_to(writer) => error,
            error = deliver => error,
        }
    }

    fn take_waiter(&self, id: u64) -> Option<oneshot::Sender<Bytes>> {
        self.waiting.lock().as_mut()?.remove(&id)
    }
}

/// An encoded answer to a call.
pub struct Reply(Vec<u8>);

impl Reply {
    pub fn new<T: Serialize>(result: Result<T, CallError>) -> Self {
        // Were it ever to fail, the caller would report the empty reply as malformed.
        Self(serde_json::to_vec(&result).unwrap_or_default())
    }

    pub fn refusal(cause: impl ToString) -> Self {
        Self::new::<()>(Err(CallError::new(cause)))
    }

    pub fn send(self, outbox: &Outbox, id: u64) {
        push(outbox, id, &self.0);
    }
}

fn push(outbox: &Outbox, id: u64, body: &[u8]) {
    outbox.push(|out| {
        out.extend_from_slice(&id.to_le_bytes());
        out.extend_from_slice(body);
    });
}

/// Splits a frame into its id and its JSON.
pub fn split(frame: Bytes) -> io::Result<(u64, Bytes)> {
    let id = frame.first_chunk().ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "a call has no id"))?;
    Ok((u64::from_le_bytes(*id), frame.slice(id.len()..)))
}

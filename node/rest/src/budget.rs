//! The memory that all requests and replies share.
//!
//! Nobody waits for it: a request that finds none is refused, and the server then closes the connections that sit on
//! theirs. Small requests need none, so large ones cannot crowd them out.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use http::StatusCode;

use crate::failure::{Failure, Fallible};

/// What a request may hold without asking, and the step in which it asks for more.
const FREE_BYTES: usize = 8 << 10;

pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
    has_refused: AtomicBool,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0), has_refused: AtomicBool::new(false) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Whether a request has gone without since this was last asked.
    pub fn ran_short(&self) -> bool {
        self.has_refused.swap(false, Relaxed)
    }

    /// `account` is kept at what the holds of one connection have taken.
    pub fn hold(self: &Arc<Self>, account: Arc<AtomicUsize>) -> Hold {
        Hold { budget: self.clone(), account, bytes: 0, taken: 0 }
    }
}

/// One request's part of the budget, from its first byte until its reply has been sent.
pub(crate) struct Hold {
    budget: Arc<Budget>,
    account: Arc<AtomicUsize>,
    bytes: usize,
    taken: usize,
}

impl Hold {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn grow(&mut self, more: usize) -> Fallible {
        let (bytes, Budget { limit, used, has_refused }) = (self.bytes.saturating_add(more), &*self.budget);
        if bytes > *limit {
            return Err(Failure::new(format!(
                "the request and its reply need more than the {limit} bytes that this node has for REST; ask for less \
                 at once, use a thin client, or raise --memory"
            )));
        }
        let lacking = charge(bytes).saturating_sub(self.taken);
        if lacking > 0 {
            if used.fetch_update(Relaxed, Relaxed, |used| Some(used + lacking).filter(|sum| sum <= limit)).is_err() {
                has_refused.store(true, Relaxed);
                let message = "other requests hold all the memory that this node has for REST; try again";
                return Err(Failure::refusal(StatusCode::SERVICE_UNAVAILABLE, message));
            }
            self.account.fetch_add(lacking, Relaxed);
            self.taken += lacking;
        }
        self.bytes = bytes;
        Ok(())
    }

    pub fn shrink(&mut self, less: usize) {
        self.bytes = self.bytes.saturating_sub(less);
        let spare = self.taken - charge(self.bytes);
        if spare > 0 {
            self.budget.used.fetch_sub(spare, Relaxed);
            self.account.fetch_sub(spare, Relaxed);
            self.taken -= spare;
        }
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        self.shrink(self.bytes.saturating_sub(bytes));
    }

    /// Appends to a buffer whose capacity this hold pays for.
    pub fn append(&mut self, buffer: &mut Vec<u8>, bytes: &[u8]) -> Fallible {
        if buffer.capacity() - buffer.len() < bytes.len() {
            let capacity = buffer.len() + bytes.len() + (buffer.len() / 4).max(256);
            self.grow(capacity - buffer.capacity())?;
            buffer.reserve_exact(capacity - buffer.len());
        }
        buffer.extend_from_slice(bytes);
        Ok(())
    }
}

fn charge(bytes: usize) -> usize {
    bytes.saturating_sub(1) / FREE_BYTES * FREE_BYTES
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

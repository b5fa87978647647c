//! A request's list of keys or entries.
//!
//! The whole list is checked before any of it runs, so that a malformed request changes nothing. It is then turned into
//! operations a slice at a time, because an operation takes far more memory than its few bytes on the wire.

use bytes::Bytes;
use firesteel_binary::{Reader, canonical_key, code, unwrap};
use firesteel_grid::{Action, Condition, KeyOp, Want};
use firesteel_metadata::ExpiryPolicy;

use super::failure::Failure;
use super::header::{read_key, read_value, share};

/// About what the grid takes for each operation.
pub(super) const OP_BYTES: usize = 512;
/// A get has to remember its keys, to answer each only once.
const MAX_KEYS_PER_GET: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verb {
    Get,
    Contains,
    Put,
    Remove,
    /// Removes, and tells no listener.
    Clear,
    /// Puts, or removes where the value is null.
    Overwrite,
    /// Puts where there is no entry, and passes over a null.
    Add,
}

/// The part of a checked list that has not run yet.
#[derive(Clone)]
pub(super) struct KeyList<'a> {
    request: &'a Bytes,
    body: Reader<'a>,
    left: usize,
    verb: Verb,
    expiry: Option<ExpiryPolicy>,
}

impl<'a> KeyList<'a> {
    /// `body` is the part of `request` that starts with the list's count.
    pub fn check(
        request: &'a Bytes,
        mut body: Reader<'a>,
        verb: Verb,
        expiry: Option<ExpiryPolicy>,
    ) -> Result<Self, Failure> {
        let left = body.count()?;
        if verb == Verb::Get && left > MAX_KEYS_PER_GET {
            return Err(Failure::invalid(format!("One request may get {MAX_KEYS_PER_GET} keys, not {left}")));
        }
        let mut ahead = body.clone();
        for _ in 0..left {
            canonical_key(read_key(&mut ahead)?)?;
            match verb {
                Verb::Put => drop(read_value(&mut ahead)?),
                Verb::Overwrite | Verb::Add => drop(unwrap(ahead.value()?)?),
                Verb::Get | Verb::Contains | Verb::Remove | Verb::Clear => {}
            }
        }
        Ok(Self { request, body, left, verb, expiry })
    }

    pub fn left(&self) -> usize {
        self.left
    }

    /// The operations for up to `slice` more keys.
    pub async fn next_slice(&mut self, slice: usize) -> Result<Vec<KeyOp<Bytes>>, Failure> {
        if self.left > slice {
            // Slices that this node can finish alone would otherwise follow one another without a pause.
            tokio::task::yield_now().await;
        }
        let count = self.left.min(slice);
        self.left -= count;
        (0..count).filter_map(|_| self.next_op().transpose()).collect()
    }

    fn next_op(&mut self) -> Result<Option<KeyOp<Bytes>>, Failure> {
        let key = read_key(&mut self.body)?;
        // The grid makes every key canonical. A get answers with them as they were sent, or the client would not know them.
        let key = share(self.request, if self.verb == Verb::Get { unwrap(key)? } else { key.into() });
        let value = match self.verb {
            Verb::Put | Verb::Overwrite | Verb::Add => Some(share(self.request, unwrap(self.body.value()?)?)),
            Verb::Get | Verb::Contains | Verb::Remove | Verb::Clear => None,
        };
        let action = match (self.verb, value.filter(|value| **value != [code::NULL])) {
            (Verb::Get, _) => Action::Get,
            (Verb::Contains, _) => Action::Contains,
            (Verb::Clear, _) => Action::Write { when: Condition::Present, value: None, want: Want::Quiet },
            (Verb::Add, None) => return Ok(None),
            (Verb::Add, value) => Action::Write { when: Condition::Absent, value, want: Want::Applied },
            // With no condition, so that a transaction does not count it as a read.
            (Verb::Put | Verb::Remove | Verb::Overwrite, value) => {
                Action::Write { when: Condition::Always, value, want: Want::Applied }
            }
        };
        Ok(Some(KeyOp { key, action, expiry: self.expiry }))
    }
}

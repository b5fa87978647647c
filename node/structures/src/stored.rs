//! The binary values that structures store, and single steps on them.

use bytes::Bytes;
use firesteel_binary::code;
use firesteel_grid::{Action, Cache, Condition, KeyOp, Outcome, Want};
use firesteel_metadata::{ExpiryPolicy, Lifetime};

use crate::Error;

pub(crate) fn int(value: i32) -> Bytes {
    [&[code::INT][..], &value.to_le_bytes()].concat().into()
}

pub(crate) fn long(value: i64) -> Bytes {
    [&[code::LONG][..], &value.to_le_bytes()].concat().into()
}

pub(crate) fn read_long(value: &[u8]) -> Result<i64, Error> {
    match value {
        [code::LONG, body @ ..] => body.try_into().map(i64::from_le_bytes).map_err(|_| Error::Unreadable),
        _ => Err(Error::Unreadable),
    }
}

pub(crate) fn string(text: &str) -> Bytes {
    sized(code::STRING, text.as_bytes())
}

pub(crate) fn byte_array(bytes: &[u8]) -> Bytes {
    sized(code::BYTE_ARRAY, bytes)
}

fn sized(code: u8, body: &[u8]) -> Bytes {
    [&[code][..], &(body.len() as i32).to_le_bytes(), body].concat().into()
}

/// One key of an internal cache. Each method is one linearizable step, and returns the value that it found.
pub(crate) struct Cell {
    pub cache: Cache,
    pub key: Bytes,
}

impl Cell {
    pub async fn get(&self) -> Result<Option<Bytes>, Error> {
        self.run(Action::Get, None).await
    }

    /// Stores or removes, if the condition holds.
    pub async fn write(&self, when: Condition<Bytes>, value: Option<Bytes>) -> Result<Option<Bytes>, Error> {
        self.run(Action::Write { when, value, want: Want::Previous }, None).await
    }

    /// Stores or removes if it finds `expected`, and gives what it stores that much life.
    pub async fn swap(
        &self,
        expected: Option<&Bytes>,
        value: Option<Bytes>,
        life: Lifetime,
    ) -> Result<Option<Bytes>, Error> {
        let when = expected.map_or(Condition::Absent, |expected| Condition::Equals(expected.clone()));
        let expiry = ExpiryPolicy { create: life, update: life, access: Lifetime::Unchanged };
        self.run(Action::Write { when, value, want: Want::Previous }, Some(expiry)).await
    }

    pub async fn run(&self, action: Action<Bytes>, expiry: Option<ExpiryPolicy>) -> Result<Option<Bytes>, Error> {
        match self.cache.execute(KeyOp { key: self.key.clone(), action, expiry }).await? {
            Outcome::Value(found) => Ok(found),
            Outcome::Flag(_) => Err(Error::Unreadable),
        }
    }
}

//! The clients' keys, values and operations, as the grid takes them.

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use firesteel_grid::{Action, Cache, Condition as When, Entry, Error, Grid, KeyOp, Outcome, Want};
use firesteel_simulation::{Condition, Key, Number, OPENING, Request, Value};

/// Keys from here on share the first partition, and fill it to more than two chunks of a move.
pub const BULKY: Key = 1024;
const BULKY_BYTES: usize = 48 << 10;
/// Keys from here on expire by their primary's wall clock. They are in no history, but their copies must agree.
pub const FLEETING: Key = 2048;

const INT: u8 = 3;
const BYTE_ARRAY: u8 = 12;

/// As a connector does it: by the fast path if that will do.
pub async fn execute(grid: &Grid, cache: &Cache, op: KeyOp<Bytes>) -> Result<Outcome<Bytes>, Error> {
    let action = match &op.action {
        Action::Get => Action::Get,
        Action::Contains => Action::Contains,
        Action::Add(delta) => Action::Add(*delta),
        Action::Write { when, value, want } => {
            let when = match when {
                When::Always => When::Always,
                When::Absent => When::Absent,
                When::Present => When::Present,
                When::Equals(expected) => When::Equals(&expected[..]),
            };
            Action::Write { when, value: value.as_deref(), want: *want }
        }
    };
    let copy = |outcome: Outcome<&[u8]>| match outcome {
        Outcome::Flag(flag) => Outcome::Flag(flag),
        Outcome::Value(value) => Outcome::Value(value.map(Bytes::copy_from_slice)),
    };
    match cache.try_execute(grid.now(), &KeyOp { key: &op.key[..], action, expiry: op.expiry }, copy) {
        Some(outcome) => Ok(outcome),
        None => cache.execute(op).await,
    }
}

pub fn encode(key: Key, request: Request) -> KeyOp<Bytes> {
    let action = match request {
        Request::Get => Action::Get,
        Request::Write(condition, value) => {
            let when = match condition {
                Condition::Always => When::Always,
                Condition::Absent => When::Absent,
                Condition::Equals(expected) => When::Equals(bytes_of(key, expected)),
            };
            Action::Write { when, value: value.map(|value| bytes_of(key, value)), want: Want::Previous }
        }
    };
    KeyOp { key: key_bytes(key), action, expiry: None }
}

pub fn decode(key: Key, outcome: &Outcome<Bytes>) -> Result<Option<Value>> {
    let Some(bytes) = found(outcome)? else { return Ok(None) };
    let value = value_of(bytes).filter(|value| bytes_of(key, *value) == bytes);
    value.map(Some).with_context(|| format!("{} bytes that nobody wrote there", bytes.len()))
}

pub fn key_bytes(key: Key) -> Bytes {
    [&[INT][..], &key.to_le_bytes()].concat().into()
}

pub fn key_of(entry: &Entry) -> Result<Key> {
    let bytes = entry.key().strip_prefix(&[INT]).and_then(|bytes| bytes.try_into().ok());
    bytes.map(Key::from_le_bytes).context("a key that nobody wrote")
}

/// What any value begins with: a register's value, or an account's version.
pub fn value_of(bytes: &[u8]) -> Option<Value> {
    bytes.get(5..).and_then(<[u8]>::first_chunk).map(|value| Value::from_le_bytes(*value))
}

/// The length follows from the key and the value.
fn bytes_of(key: Key, value: Value) -> Bytes {
    byte_array(value, key, if (BULKY..FLEETING).contains(&key) { BULKY_BYTES } else { value as usize % 64 })
}

fn byte_array(value: Value, second: i32, padding: usize) -> Bytes {
    let length = (8 + padding) as i32;
    let mut bytes = [&[BYTE_ARRAY][..], &length.to_le_bytes(), &value.to_le_bytes(), &second.to_le_bytes()].concat();
    bytes.resize(bytes.len() + padding, value as u8);
    bytes.into()
}

fn found(outcome: &Outcome<Bytes>) -> Result<Option<&Bytes>> {
    let Outcome::Value(found) = outcome else { bail!("a flag in place of a value") };
    Ok(found.as_ref())
}

/// What an account holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holding {
    pub version: Number,
    pub balance: i32,
}

impl Holding {
    /// What an account without an entry stands for.
    pub const AT_FIRST: Self = Self { version: OPENING, balance: 100 };

    pub fn after(self, transaction: Number, amount: i32) -> Self {
        Self { version: transaction, balance: self.balance + amount }
    }

    pub fn bytes(self) -> Bytes {
        byte_array(self.version, self.balance, 0)
    }

    pub fn decode(outcome: &Outcome<Bytes>) -> Result<Self> {
        let Some(bytes) = found(outcome)? else { return Ok(Self::AT_FIRST) };
        let read = || Some(Self { version: value_of(bytes)?, balance: i32::from_le_bytes(*bytes.last_chunk()?) });
        read().filter(|holding| holding.bytes() == bytes).context("an account holds bytes that nobody wrote there")
    }
}

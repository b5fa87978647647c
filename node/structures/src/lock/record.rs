//! A lock's stored value: a byte array that holds a version and the record.

use std::time::Duration;

use bytes::Bytes;
use firesteel_binary::Reader;
use serde::{Deserialize, Serialize};

use super::Hold;
use crate::{Error, stored};

const VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    /// Random, so that one owner's claims differ.
    pub claim: u64,
    pub owner: String,
    /// `None` while it is only a claim.
    pub token: Option<u64>,
    pub holds: u32,
    pub lease: Duration,
}

impl Record {
    pub fn claim(owner: &str, lease: Duration) -> Self {
        Self { claim: rand::random(), owner: owner.into(), token: None, holds: 1, lease }
    }

    pub fn hold(&self) -> Option<Hold> {
        Some(Hold { owner: self.owner.clone(), token: self.token?, holds: self.holds, lease: self.lease })
    }

    pub fn with(&self, hold: &Hold) -> Self {
        Self { holds: hold.holds, lease: hold.lease, ..self.clone() }
    }

    pub fn encode(&self) -> Bytes {
        stored::byte_array(&postcard::to_stdvec(&(VERSION, self)).expect("a record always fits a vector"))
    }

    /// Takes only what [`Self::encode`] gives, or a swap that expects the record would never find it.
    pub fn decode(value: &[u8]) -> Result<Self, Error> {
        let body = Reader::new(value).optional_bytes().ok().flatten();
        let record = body.and_then(|body| postcard::from_bytes::<(u8, Self)>(body).ok()).map(|(_, record)| record);
        record.filter(|record| record.encode() == value).ok_or(Error::Unreadable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_stays_as_it_is_and_a_newer_one_is_refused() {
        let record = Record { claim: 7, owner: "a".into(), token: Some(9), holds: 2, lease: Duration::from_secs(3) };
        let mut stored = [12, 9, 0, 0, 0, VERSION, 7, 1, b'a', 1, 9, 2, 3, 0];
        assert_eq!(record.encode(), &stored[..]);
        assert_eq!(Record::decode(&stored).unwrap(), record);
        stored[5] += 1;
        assert!(matches!(Record::decode(&stored), Err(Error::Unreadable)));
    }
}

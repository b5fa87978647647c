//! The routes from which snapshots are made and restored, and the encoding of entries on them.
//!
//! To read a cluster, begin a [`Capture`], fetch the [`Page`]s of each of its parts, renew it meanwhile, and end it. To
//! fill one, [prepare](PrepareRequest) its caches and send each its [`Record`]s. Every call but the first is safe to
//! repeat. All are `POST`s, so that no web page can make them.

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub mod path {
    pub const CAPTURE: &str = "/v1/snapshot/capture";
    pub const PAGE: &str = "/v1/snapshot/page";
    pub const RENEW: &str = "/v1/snapshot/renew";
    pub const END: &str = "/v1/snapshot/end";
    pub const PREPARE: &str = "/v1/restore/prepare";
    pub const ENTRIES: &str = "/v1/restore/entries";
}

/// The most bytes in a page, a batch of records or a catalog: the largest entry, and room for others beside it.
pub const MAX_BODY_BYTES: usize = 72 << 20;

/// All that a cluster needs to know before it can take entries.
///
/// Only nodes look inside configurations and types. Other programs pass them on untouched, and so lose nothing that a
/// later release adds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Catalog {
    pub caches: Vec<CacheDefinition>,
    pub types: Vec<Box<RawValue>>,
    pub class_names: Vec<ClassName>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CacheDefinition {
    pub name: String,
    /// Whether it was kept on disk.
    pub persistent: bool,
    pub config: Box<RawValue>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClassName {
    pub platform: u8,
    pub type_id: i32,
    pub name: String,
}

/// Begins or ends a capture. The caller draws its id at random.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CaptureRequest {
    pub id: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Capture {
    pub cluster_id: String,
    pub cluster_name: String,
    /// The version of the node that coordinated.
    pub release: String,
    /// In milliseconds since the Unix epoch.
    pub taken_at: u64,
    /// How long writes were held.
    pub held_millis: u64,
    /// A part is dropped once it has been neither read nor renewed for this long.
    pub lease_millis: u64,
    pub catalog: Catalog,
    /// For each cache of the catalog, the number by which pages name it.
    pub cache_numbers: Vec<u64>,
    pub parts: Vec<Part>,
}

/// What one node keeps of a capture.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Part {
    pub id: u64,
    /// The pages may have fewer, since they leave out what had expired.
    pub entries: u64,
}

/// A part's pages are numbered from 0 and read in order. The latest may be asked for again.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PageRequest {
    pub id: u64,
    pub part: u64,
    pub page: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RenewRequest {
    pub id: u64,
    pub part: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PrepareRequest {
    pub catalog: Catalog,
    /// Destroy the caches that exist. Without it, one that holds entries is a reason to refuse.
    pub replace: bool,
    /// The data region for every cache that is created, in place of the one in its configuration.
    pub data_region: Option<String>,
    /// Refuse what would be refused, and change nothing.
    pub check_only: bool,
    /// For each cache of the catalog, the bytes of its largest record, if the caller knows.
    #[serde(default)]
    pub largest_records: Vec<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Prepared {
    /// One for each cache of the catalog; none after a mere check.
    pub targets: Vec<Target>,
    /// How the restored caches will differ from the originals.
    pub warnings: Vec<String>,
}

/// Names a cache, and no later one that takes its name. It is the query of [`path::ENTRIES`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Target {
    pub cache: i32,
    pub created: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Written {
    pub entries: u64,
    /// Entries that were left out because their deadline has passed.
    pub expired: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it ends in the middle of an entry")]
pub struct Truncated;

/// One entry. Snapshot files hold entries in this encoding too, so it never changes: the key's length and the value's
/// in four bytes each, the deadline or 0 in eight, all little-endian, then the key and the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// In milliseconds since the Unix epoch.
    pub deadline: Option<u64>,
}

impl<'a> Record<'a> {
    const HEADER_BYTES: usize = 16;

    pub fn encoded_bytes(&self) -> usize {
        Self::HEADER_BYTES + self.key.len() + self.value.len()
    }

    /// # Panics
    /// If the key or the value has 4 GiB, which no entry has.
    pub fn encode(&self, out: &mut Vec<u8>) {
        for part in [self.key, self.value] {
            out.put_u32_le(part.len().try_into().expect("entries have a size limit"));
        }
        out.put_u64_le(self.deadline.map_or(0, |deadline| deadline.max(1)));
        out.put_slice(self.key);
        out.put_slice(self.value);
    }

    /// The records that lie end to end in `bytes`. Nothing follows an error.
    pub fn decode_all(mut bytes: &'a [u8]) -> impl Iterator<Item = Result<Self, Truncated>> {
        std::iter::from_fn(move || {
            let rest = Some(std::mem::take(&mut bytes)).filter(|rest| !rest.is_empty())?;
            let decoded = Self::decode(rest).inspect(|record| bytes = &rest[record.encoded_bytes()..]);
            Some(decoded.ok_or(Truncated))
        })
    }

    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (mut header, body) = bytes.split_at_checked(Self::HEADER_BYTES)?;
        let (key, body) = body.split_at_checked(header.get_u32_le() as usize)?;
        let value = body.get(..header.get_u32_le() as usize)?;
        Some(Self { key, value, deadline: Some(header.get_u64_le()).filter(|&deadline| deadline != 0) })
    }
}

/// Entries of one cache. It travels as the cache's number and the number of records in eight little-endian bytes each,
/// one byte that is 1 on a part's last page, and the records.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    pub cache: u64,
    pub entries: u64,
    pub last: bool,
    pub records: Bytes,
}

impl Page {
    const HEADER_BYTES: usize = 17;

    pub fn encode<'a>(cache: u64, last: bool, records: impl ExactSizeIterator<Item = Record<'a>> + Clone) -> Vec<u8> {
        let bytes: usize = records.clone().map(|record| record.encoded_bytes()).sum();
        let mut out = Vec::with_capacity(Self::HEADER_BYTES + bytes);
        out.put_u64_le(cache);
        out.put_u64_le(records.len() as u64);
        out.put_u8(last.into());
        records.for_each(|record| record.encode(&mut out));
        out
    }

    /// Fails unless every record that the page announces is there, whole.
    pub fn decode(mut bytes: Bytes) -> Result<Self, Truncated> {
        if bytes.len() < Self::HEADER_BYTES {
            return Err(Truncated);
        }
        let (cache, entries, last) = (bytes.get_u64_le(), bytes.get_u64_le(), bytes.get_u8() == 1);
        let found = Record::decode_all(&bytes).try_fold(0, |count, record| record.map(|_| count + 1))?;
        if found == entries { Ok(Self { cache, entries, last, records: bytes }) } else { Err(Truncated) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RECORDS: [Record; 2] =
        [Record { key: b"k", value: b"vv", deadline: Some(0x0102) }, Record { key: b"", value: b"w", deadline: None }];

    #[test]
    fn the_encoding_of_a_record_never_changes() {
        let mut encoded = Vec::new();
        RECORDS[0].encode(&mut encoded);
        assert_eq!(encoded, b"\x01\0\0\0\x02\0\0\0\x02\x01\0\0\0\0\0\0kvv");
    }

    #[test]
    fn a_page_comes_back_whole_or_not_at_all() {
        let encoded = Bytes::from(Page::encode(7, true, RECORDS.into_iter()));
        let page = Page::decode(encoded.clone()).unwrap();
        assert_eq!((page.cache, page.entries, page.last), (7, 2, true));
        assert!(Record::decode_all(&page.records).eq(RECORDS.map(Ok)));
        for length in 0..encoded.len() {
            assert_eq!(Page::decode(encoded.slice(..length)), Err(Truncated), "{length}");
        }
    }

    #[test]
    fn a_length_beyond_the_end_is_one_error() {
        assert!(Record::decode_all(&[0xff; 40]).eq([Err(Truncated)]));
    }
}

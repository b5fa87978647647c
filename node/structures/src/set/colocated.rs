//! Colocated sets, which share a cache. All of one set lies in the partition of its name.
//!
//! The entry under the name, the *header*, says that the set exists and holds its incarnation. An element's key holds
//! that too. So removing the header empties the set at a stroke, and its elements are then garbage that nothing reads.

use std::collections::HashMap;
use std::sync::LazyLock;

use bytes::Bytes;
use firesteel_binary::{BinaryType, Value, string_hash};
use firesteel_grid::{Cache, Condition, Grid, KeyOp, ScanScope};
use firesteel_metadata::{CacheConfig, KeyConfig, PartitionId};

use super::elements::BULK_BYTES;
use super::{Element, REMOVE, SLICE};
use crate::stored::{self, Cell, long, read_long};
use crate::{Error, backing};

/// Another layout would be another type.
const TYPE_NAME: &str = "dev.firesteel.SetMemberV1";
const SET_FIELD: &str = "set";

static TYPE: LazyLock<BinaryType> = LazyLock::new(|| {
    let encoded = key_object("", Incarnation(0), &[]).encode(|_| None);
    encoded.ok().and_then(|mut encoded| encoded.types.pop()).expect("the key of a member is a valid object")
});

/// Random. Tells a set from earlier ones of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Incarnation(i64);

/// The key of an element.
pub(crate) struct Member {
    set: String,
    pub incarnation: Incarnation,
    pub element: Element,
}

/// The element is a byte array here, so that any value can be one, however deep it is.
fn key_object<'a>(set: &'a str, incarnation: Incarnation, element: &'a [u8]) -> Value<'a> {
    let fields = [
        (SET_FIELD, Value::String(set.into())),
        ("incarnation", Value::Long(incarnation.0)),
        ("element", Value::ByteArray(element.into())),
    ];
    Value::object(TYPE_NAME, fields.map(|(name, value)| (name.into(), value)).into())
}

impl Member {
    pub fn encode(set: &str, incarnation: Incarnation, element: &Element) -> Result<Bytes, Error> {
        let encoded = key_object(set, incarnation, &element.0).encode(|_| Some(&*TYPE));
        Ok(encoded.map_err(firesteel_grid::Error::from)?.bytes.into())
    }

    /// `None` for a header.
    pub fn decode(key: &[u8]) -> Option<Self> {
        let Ok(Value::Object(record)) = Value::decode(key, |id| (id == TYPE.id).then_some(&*TYPE)) else { return None };
        let [(_, Value::String(set)), (_, Value::Long(id)), (_, Value::ByteArray(element))] = &record.fields[..] else {
            return None;
        };
        let element = Element::new(Bytes::copy_from_slice(element)).ok()?;
        Some(Self { set: set.to_string(), incarnation: Incarnation(*id), element })
    }
}

pub(super) async fn create_cache(grid: &Grid, config: CacheConfig) -> Result<Cache, Error> {
    grid.register_type(TYPE.clone()).await?;
    let key_configs = vec![KeyConfig { type_name: TYPE_NAME.into(), affinity_field: SET_FIELD.into() }];
    backing::find_or_create(grid, CacheConfig { key_configs, ..config }).await
}

pub(super) fn scope(set: &str) -> ScanScope {
    ScanScope::Partition(u16::from(PartitionId::of_hash(string_hash(set))).into())
}

fn header(cache: &Cache, set: &str) -> Cell {
    Cell { cache: cache.clone(), key: stored::string(set) }
}

pub(super) async fn find(cache: &Cache, set: &str) -> Result<Option<Incarnation>, Error> {
    header(cache, set).get().await?.map(|id| read_long(&id).map(Incarnation)).transpose()
}

pub(super) async fn find_or_create(cache: &Cache, set: &str) -> Result<Incarnation, Error> {
    // A read-only cluster refuses even a write whose condition fails.
    if let Some(found) = find(cache, set).await? {
        return Ok(found);
    }
    let id = rand::random();
    let found = header(cache, set).write(Condition::Absent, Some(long(id))).await?;
    found.map_or(Ok(id), |found| read_long(&found)).map(Incarnation)
}

pub(super) async fn close(cache: Cache, set: &str, incarnation: Incarnation) -> Result<(), Error> {
    let (header, scope) = (header(&cache, set), scope(set));
    // On a task of its own, so that a client who hangs up leaves no garbage.
    let closed = tokio::spawn(async move {
        header.write(Condition::Equals(long(incarnation.0)), None).await?;
        sweep(&cache, scope).await
    });
    // The task fails only when the node stops.
    closed.await.unwrap_or(Ok(()))
}

/// Removes the elements of all closed sets in a partition, and so also those whose closer died on the way.
async fn sweep(cache: &Cache, partition: ScanScope) -> Result<(), Error> {
    let mut scan = cache.scan(partition)?;
    scan.limit_bytes(BULK_BYTES);
    // A header is older than its elements, so one that is missing after they were seen is gone for good.
    let mut is_closed = HashMap::new();
    loop {
        let (page, mut removals) = (scan.next_page(SLICE).await?, Vec::new());
        for entry in &page.entries {
            let Some(Member { set, incarnation, .. }) = Member::decode(entry.key()) else { continue };
            let closed = match is_closed.get(&incarnation) {
                Some(&closed) => closed,
                None => find(cache, &set).await? != Some(incarnation),
            };
            is_closed.insert(incarnation, closed);
            if closed {
                removals.push(KeyOp { key: Bytes::copy_from_slice(entry.key()), action: REMOVE, expiry: None });
            }
        }
        cache.execute_each(removals).await?;
        if !page.more {
            return Ok(());
        }
    }
}

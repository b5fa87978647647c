//! The open scans and queries of a node. HTTP has no connection to tie them to, so they end when they go unused.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::Instant;

use super::Call;
use super::queries::Results;
use super::scan::Scanning;
use crate::RestConfig;
use crate::failure::{Failure, Fallible};
use crate::server::Port;

/// A page may take this part of the node's memory for REST, before it is JSON.
const PAGES_PER_BUFFER: usize = 64;
/// With pages of this size a scan asks one partition at a time, as it does at its start.
const LEAN_PAGE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(crate) struct Cursors(Mutex<HashMap<i64, Slot>>);

struct Slot {
    cursor: Shared,
    used: Instant,
    bytes: usize,
}

type Shared = Arc<tokio::sync::Mutex<Cursor>>;

pub(super) enum Cursor {
    Scan(Scanning),
    Query(Results),
}

impl Cursor {
    fn held_bytes(&self) -> usize {
        match self {
            Self::Scan(scanning) => scanning.held_bytes(),
            Self::Query(results) => results.held_bytes(),
        }
    }

    /// Leaves the answer's object open. Returns whether there is another page.
    async fn write_page(&mut self, call: &mut Call<'_>, size: usize) -> Fallible<bool> {
        call.reply.raw(r#"{"items":["#)?;
        let more = match self {
            Self::Scan(scanning) => scanning.write_items(call, size).await?,
            Self::Query(results) => results.write_items(call, size).await?,
        };
        call.reply.conclude(&format!(r#"],"last":{}"#, !more));
        Ok(more)
    }
}

/// Answers with the first page, and keeps the cursor if there are more.
pub(super) async fn open(call: &mut Call<'_>, mut cursor: Cursor, size: usize, columns: &Value) -> Fallible {
    let more = cursor.write_page(call, size).await?;
    let id = if more { call.port.cursors.add(cursor, &call.port.config)? } else { new_id() };
    call.reply.conclude(&format!(r#","queryId":{id},"fieldsMetadata":{columns}}}"#));
    Ok(())
}

/// After a failure the cursor stands where it did, unless it was its query that failed.
pub(super) async fn fetch(call: &mut Call<'_>) -> Fallible {
    let (size, id, cursors) = (page_size(call)?, query_id(call)?, &call.port.cursors);
    let missing = || {
        Failure::new(format!(
            "Failed to find query with ID: {id}. It has ended, was closed or went unused, or it is on another node"
        ))
    };
    let cursor = cursors.get(id).ok_or_else(missing)?;
    let mut cursor = cursor.lock().await;
    // It may have ended while this request waited for its turn.
    cursors.get(id).ok_or_else(missing)?;
    let more = cursor.write_page(call, size).await;
    if more == Ok(false) || matches!(&*cursor, Cursor::Query(results) if results.has_failed()) {
        cursors.remove(id);
    } else {
        cursors.set_bytes(id, cursor.held_bytes());
    }
    more?;
    call.reply.conclude(&format!(r#","queryId":{id},"fieldsMetadata":null}}"#));
    Ok(())
}

pub(super) fn close(call: &mut Call<'_>) -> Fallible {
    call.port.cursors.remove(query_id(call)?);
    call.reply.json(&true)
}

fn query_id(call: &Call<'_>) -> Fallible<i64> {
    call.params.long("qryId")?.ok_or_else(|| Failure::missing("qryId"))
}

pub(super) fn page_size(call: &Call<'_>) -> Fallible<usize> {
    let size = call.params.long("pageSize")?.ok_or_else(|| Failure::missing("pageSize"))?;
    size.try_into().ok().filter(|size| *size > 0).ok_or_else(|| Failure::new("pageSize has to be at least 1"))
}

/// A scan reads further ahead as it goes on, so those that fitted when they were opened could outgrow their memory.
pub(super) fn page_bytes(Port { config, cursors, .. }: &Port) -> usize {
    let bytes = config.buffer_bytes / PAGES_PER_BUFFER;
    if cursors.held_bytes() > config.cursor_bytes() / 2 { bytes.min(LEAN_PAGE_BYTES) } else { bytes }
}

/// Random, so that a fetch that reaches another node finds nothing there, and not somebody else's scan.
pub(super) fn new_id() -> i64 {
    rand::random_range(1..=i32::MAX).into()
}

impl Cursors {
    /// Returns its id. Where there is no room, those that look abandoned make way.
    fn add(&self, cursor: Cursor, config: &RestConfig) -> Fallible<i64> {
        let (mut slots, bytes) = (self.0.lock(), cursor.held_bytes());
        let mut held: usize = slots.values().map(|slot| slot.bytes).sum();
        while slots.len() >= config.max_cursors || held > 0 && held + bytes > config.cursor_bytes() {
            let oldest = slots.iter().min_by_key(|(_, slot)| slot.used);
            let Some((&id, slot)) = oldest.filter(|(_, slot)| slot.used.elapsed() >= config.client_timeout) else {
                return Err(Failure::new(format!(
                    "this node has room for {} open cursors, holding {} bytes; read some to their end, or close them \
                     with qrycls",
                    config.max_cursors,
                    config.cursor_bytes()
                )));
            };
            held -= slot.bytes;
            slots.remove(&id);
        }
        let mut id = new_id();
        while slots.contains_key(&id) {
            id = new_id();
        }
        slots.insert(id, Slot { cursor: Arc::new(cursor.into()), used: Instant::now(), bytes });
        Ok(id)
    }

    fn get(&self, id: i64) -> Option<Shared> {
        let mut slots = self.0.lock();
        let slot = slots.get_mut(&id)?;
        slot.used = Instant::now();
        Some(slot.cursor.clone())
    }

    fn held_bytes(&self) -> usize {
        self.0.lock().values().map(|slot| slot.bytes).sum()
    }

    fn set_bytes(&self, id: i64, bytes: usize) {
        self.0.lock().entry(id).and_modify(|slot| slot.bytes = bytes);
    }

    fn remove(&self, id: i64) {
        self.0.lock().remove(&id);
    }

    /// Returns how many are left, and the bytes that they hold.
    pub fn close_unused(&self, limit: Duration) -> (usize, usize) {
        let (mut slots, now) = (self.0.lock(), Instant::now());
        slots.retain(|_, slot| now - slot.used < limit);
        (slots.len(), slots.values().map(|slot| slot.bytes).sum())
    }
}

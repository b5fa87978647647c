//! Scan queries.

use firesteel_grid::{Page, ScanScope};
use serde_json::json;
use tokio::task::coop::consume_budget;

use super::Call;
use super::cursors::{Cursor, new_id};
use crate::failure::{Failure, Fallible};
use crate::server::Port;

/// A page may take this part of the node's memory for REST, before it is JSON.
const PAGES_PER_BUFFER: usize = 64;
/// With pages of this size a scan asks one partition at a time, as it does at its start.
const LEAN_PAGE_BYTES: usize = 256 << 10;

pub(super) async fn open(call: &mut Call<'_>) -> Fallible {
    let size = page_size(call)?;
    if call.params.setting("className").is_some() {
        return Err(Failure::new("a scan's filter is a Java class, and Firesteel runs none; leave className out"));
    }
    let mut cursor = Cursor { scan: call.cache().await?.scan(ScanScope::All)?, unsent: None };
    let more = write_page(call, &mut cursor, size).await?;
    let id = if more { call.port.cursors.add(cursor, &call.port.config)? } else { new_id() };
    let column = |name| json!({"schemaName": null, "typeName": null, "fieldName": name, "fieldTypeName": null});
    let columns = json!([column("key"), column("value")]);
    call.reply.conclude(&format!(r#","queryId":{id},"fieldsMetadata":{columns}}}"#));
    Ok(())
}

/// After a failure the cursor stands where it did.
pub(super) async fn fetch(call: &mut Call<'_>) -> Fallible {
    let (size, id, cursors) = (page_size(call)?, query_id(call)?, &call.port.cursors);
    let cursor = cursors.get(id).ok_or_else(|| {
        Failure::new(format!(
            "Failed to find query with ID: {id}. It has ended, was closed or went unused, or it is on another node"
        ))
    })?;
    let mut cursor = cursor.lock().await;
    let more = write_page(call, &mut cursor, size).await;
    match more {
        Ok(false) => cursors.remove(id),
        Ok(true) | Err(_) => cursors.set_bytes(id, cursor.held_bytes()),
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

fn page_size(call: &Call<'_>) -> Fallible<usize> {
    let size = call.params.long("pageSize")?.ok_or_else(|| Failure::missing("pageSize"))?;
    size.try_into().ok().filter(|size| *size > 0).ok_or_else(|| Failure::new("pageSize has to be at least 1"))
}

/// A scan reads further ahead as it goes on, so those that fitted when they were opened could outgrow their memory.
fn page_bytes(Port { config, cursors, .. }: &Port) -> usize {
    let bytes = config.buffer_bytes / PAGES_PER_BUFFER;
    if cursors.held_bytes() > config.cursor_bytes() / 2 { bytes.min(LEAN_PAGE_BYTES) } else { bytes }
}

/// Leaves the answer's object open. Returns whether there is another page.
async fn write_page(call: &mut Call<'_>, cursor: &mut Cursor, size: usize) -> Fallible<bool> {
    cursor.scan.limit_bytes(page_bytes(call.port));
    let page = match cursor.unsent.take() {
        Some(page) => page,
        None => cursor.scan.next_page(size).await?,
    };
    let Page { entries, more } = cursor.unsent.insert(page);
    let (count, mut bytes) = (entries.len().min(size), 0);
    call.reply.raw(r#"{"items":["#)?;
    for entry in &entries[..count] {
        bytes += entry.bytes();
        call.reply.hold.grow(entry.bytes())?;
        call.reply.separate()?;
        call.reply.raw(r#"{"key":"#)?;
        call.write_value(entry.key()).await?;
        call.reply.raw(r#","value":"#)?;
        call.write_value(entry.value()).await?;
        call.reply.raw("}")?;
        consume_budget().await;
    }
    call.reply.hold.shrink(bytes);
    let is_last = !*more && count == entries.len();
    call.reply.raw(&format!(r#"],"last":{is_last}"#))?;
    entries.drain(..count);
    cursor.unsent.take_if(|page| page.entries.is_empty());
    Ok(!is_last)
}

//! Scan queries.

use firesteel_grid::{Page, Scan, ScanScope};
use serde_json::json;
use tokio::task::coop::consume_budget;

use super::Call;
use super::cursors::{self, Cursor, page_bytes, page_size};
use crate::failure::{Failure, Fallible};

/// A scan between its pages.
pub(super) struct Scanning {
    scan: Scan,
    /// A page that has been taken from the scan, and could not be sent.
    unsent: Option<Page>,
}

pub(super) async fn open(call: &mut Call<'_>) -> Fallible {
    let size = page_size(call)?;
    if call.params.setting("className").is_some() {
        return Err(Failure::new("a scan's filter is a Java class, and Firesteel runs none; leave className out"));
    }
    let scanning = Scanning { scan: call.cache().await?.scan(ScanScope::All)?, unsent: None };
    let column = |name| json!({"schemaName": null, "typeName": null, "fieldName": name, "fieldTypeName": null});
    cursors::open(call, Cursor::Scan(scanning), size, &json!([column("key"), column("value")])).await
}

impl Scanning {
    pub fn held_bytes(&self) -> usize {
        let unsent = self.unsent.iter().flat_map(|page| &page.entries);
        self.scan.held_bytes() + unsent.map(|entry| entry.bytes()).sum::<usize>()
    }

    /// Writes up to `size` items, and returns whether there are more.
    pub async fn write_items(&mut self, call: &mut Call<'_>, size: usize) -> Fallible<bool> {
        self.scan.limit_bytes(page_bytes(call.port));
        let page = match self.unsent.take() {
            Some(page) => page,
            None => self.scan.next_page(size).await?,
        };
        let Page { entries, more } = self.unsent.insert(page);
        let (count, mut bytes) = (entries.len().min(size), 0);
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
        entries.drain(..count);
        let has_more = *more || !entries.is_empty();
        self.unsent.take_if(|page| page.entries.is_empty());
        Ok(has_more)
    }
}

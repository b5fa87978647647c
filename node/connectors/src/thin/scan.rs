//! Scans, and the cursors through which a client takes them page by page.
//!
//! A cursor belongs to its connection. It is freed with its last page, by the client, or with the connection.

use std::collections::HashMap;
use std::sync::Arc;

use firesteel_binary::{Reader, code, write_wrapped};
use firesteel_grid::{Grid, Scan, ScanScope};

use super::caches;
use super::failure::{Failure, Status};
use super::outbox::Reply;
use super::session::Answer;
use crate::encode::Encode;

struct Cursor {
    /// Locked while a page is fetched, so that pages asked for together are taken one after the other.
    scan: tokio::sync::Mutex<Scan>,
    page_size: usize,
}

/// The open cursors of one connection. Only its task takes the lock, which is there to make its futures `Send`.
pub(super) struct Cursors {
    limit: usize,
    table: parking_lot::Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// Ids start at 1, since pyignite reads 0 as "no cursor".
    last_id: i64,
    open: HashMap<i64, Arc<Cursor>>,
}

impl Cursors {
    pub fn new(limit: usize) -> Self {
        Self { limit, table: Default::default() }
    }

    fn add(&self, cursor: Cursor) -> Result<i64, Failure> {
        let table = &mut *self.table.lock();
        if table.open.len() >= self.limit {
            let message = format!("Too many open cursors: a connection may have {}; close some first", self.limit);
            return Err(Failure::new(Status::TooManyCursors, message));
        }
        table.last_id += 1;
        table.open.insert(table.last_id, Arc::new(cursor));
        Ok(table.last_id)
    }

    fn get(&self, id: i64) -> Result<Arc<Cursor>, Failure> {
        self.table.lock().open.get(&id).cloned().ok_or_else(|| no_such_cursor(id))
    }

    fn remove(&self, id: i64) -> Option<Arc<Cursor>> {
        self.table.lock().open.remove(&id)
    }

    /// Appends the cursor's next page.
    async fn write_page(&self, id: i64, out: &mut Vec<u8>) -> Result<(), Failure> {
        let cursor = self.get(id)?;
        // The Java and Node.js clients take an empty page for the end. The grid gives none before that.
        let page = cursor.scan.lock().await.next_page(cursor.page_size).await?;
        out.list(&page.entries, |out, entry| {
            write_wrapped(out, entry.key());
            write_wrapped(out, entry.value());
        });
        out.bool(page.more);
        if !page.more {
            self.remove(id);
        }
        Ok(())
    }
}

fn no_such_cursor(id: i64) -> Failure {
    Failure::new(Status::NoSuchResource, format!("Failed to find resource with id: {id}"))
}

pub(super) async fn open(grid: &Grid, cursors: &Cursors, body: &mut Reader<'_>) -> Answer {
    let cache = caches::named_in(grid, body).await?;
    if body.value()? != [code::NULL] {
        return Err(Failure::unsupported("scan filters, which are Java or .NET code; filter on the client"));
    }
    let page_size = match body.i32()? {
        size @ 1.. => size as usize,
        size => return Err(Failure::invalid(format!("The page size must be above 0, not {size}"))),
    };
    let scope = match (body.i32()?, body.bool()?) {
        (partition @ 0.., _) => ScanScope::Partition(partition),
        (_, true) => ScanScope::Local,
        (_, false) => ScanScope::All,
    };
    let id = cursors.add(Cursor { scan: cache.scan(scope)?.into(), page_size })?;
    let mut payload = Vec::new();
    payload.i64(id);
    // After a failure the client never learns the id, so it could not close the cursor.
    cursors.write_page(id, &mut payload).await.inspect_err(|_| drop(cursors.remove(id)))?;
    Ok(Reply::Encoded(payload))
}

pub(super) async fn next_page(cursors: &Cursors, body: &mut Reader<'_>) -> Answer {
    let mut payload = Vec::new();
    cursors.write_page(body.i64()?, &mut payload).await?;
    Ok(Reply::Encoded(payload))
}

pub(super) fn close(cursors: &Cursors, body: &mut Reader) -> Answer {
    let id = body.i64()?;
    cursors.remove(id).map(|_| Reply::Nothing).ok_or_else(|| no_such_cursor(id))
}

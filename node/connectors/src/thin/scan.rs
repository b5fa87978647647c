//! Scans, and the cursors through which a client takes them page by page.
//!
//! A cursor belongs to its connection. It is freed with its last page, by the client, or with the connection. It holds
//! the entries that it has read ahead, so one that lies unused is also freed when new scans wait for that memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use firesteel_binary::{Reader, code};
use firesteel_grid::{Scan, ScanScope};
use tokio::time::Instant;

use super::caches;
use super::failure::{Failure, Status};
use super::reply::{Parts, Reply};
use super::session::Answer;
use crate::budget::{Grant, Room};
use crate::encode::Encode;
use crate::server::Port;

/// A page ends with the entry that takes it past this, or past less on a node with little memory.
const MAX_PAGE_BYTES: usize = 16 << 20;
/// The same while memory is short. It is about what one partition sends at a time, and so what a cursor reads ahead.
const SMALL_PAGE_BYTES: usize = 256 << 10;

struct Cursor {
    /// Locked while a page is fetched, so that pages asked for together are taken one after the other.
    progress: tokio::sync::Mutex<Progress>,
    page_size: usize,
}

struct Progress {
    scan: Scan,
    /// For what the scan holds between pages.
    grant: Grant,
    used: Instant,
}

/// Makes room for a page, and returns the bytes at which that should end. The room is held while a partition fails
/// over, so only a few pages at a time get much.
async fn make_room(room: &mut Room<'_>) -> Result<usize, Failure> {
    // A page is fetched in rounds, the last of which may bring as much again, and then it is encoded.
    const COPIES: usize = 3;
    let large = MAX_PAGE_BYTES.min(room.largest() / 16);
    if room.fits_easily(COPIES * large) {
        return Ok(large);
    }
    let small = SMALL_PAGE_BYTES.min(large);
    room.wait_for(COPIES * small).await?;
    Ok(small)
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
    any_abandoned: bool,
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
        let table = self.table.lock();
        table.open.get(&id).cloned().ok_or_else(|| table.no_such_cursor(id))
    }

    fn remove(&self, id: i64) -> Option<Arc<Cursor>> {
        self.table.lock().open.remove(&id)
    }

    pub fn any_open(&self) -> bool {
        !self.table.lock().open.is_empty()
    }

    /// Closes the cursors that have lain unused for this long, if others wait for their memory.
    pub fn close_abandoned(&self, patience: Duration) {
        let is_stale = |idle: &Progress| idle.grant.is_awaited() && idle.used.elapsed() >= patience;
        let table = &mut *self.table.lock();
        let before = table.open.len();
        // A request for a page has its own handle on the cursor, also while it waits for room.
        table.open.retain(|_, cursor| !Arc::get_mut(cursor).is_some_and(|idle| is_stale(idle.progress.get_mut())));
        table.any_abandoned |= table.open.len() < before;
    }

    /// The cursor's next page, after `head`.
    async fn page(&self, id: i64, mut head: Vec<u8>, room: &mut Room<'_>) -> Answer {
        let cursor = self.get(id)?;
        let progress = &mut *cursor.progress.lock().await;
        progress.scan.limit_bytes(make_room(room).await?);
        // The Java and Node.js clients take an empty page for the end. The grid gives none before that.
        let page = progress.scan.next_page(cursor.page_size).await;
        progress.used = Instant::now();
        progress.grant.set(progress.scan.held_bytes());
        let page = page?;
        head.i32(page.entries.len() as i32);
        let mut payload = Parts::starting_with(head);
        page.entries.into_iter().for_each(|entry| payload.push_entry(entry.key(), entry.value()));
        payload.last().bool(page.more);
        if !page.more {
            self.remove(id);
        }
        Ok(payload.into_reply())
    }
}

impl Table {
    fn no_such_cursor(&self, id: i64) -> Failure {
        let cause = match self.any_abandoned {
            true => "; the node was short of memory, and closed cursors of this connection that lay unused",
            false => "",
        };
        Failure::new(Status::NoSuchResource, format!("Failed to find resource with id: {id}{cause}"))
    }
}

pub(super) async fn open(port: &Port, cursors: &Cursors, room: &mut Room<'_>, body: &mut Reader<'_>) -> Answer {
    let cache = caches::named_in(&port.grid, body).await?;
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
    let pool = port.budget.cursors.clone();
    let bytes = SMALL_PAGE_BYTES.min(pool.largest / 2);
    let grant = pool.take(bytes).await;
    let scan = cache.scan(scope)?;
    let id = cursors.add(Cursor { progress: Progress { scan, grant, used: Instant::now() }.into(), page_size })?;
    // After a failure the client never learns the id, so it could not close the cursor.
    cursors.page(id, id.to_le_bytes().into(), room).await.inspect_err(|_| drop(cursors.remove(id)))
}

pub(super) async fn next_page(cursors: &Cursors, room: &mut Room<'_>, body: &mut Reader<'_>) -> Answer {
    cursors.page(body.i64()?, Vec::new(), room).await
}

pub(super) fn close(cursors: &Cursors, body: &mut Reader) -> Answer {
    let id = body.i64()?;
    cursors.remove(id).map(|_| Reply::Nothing).ok_or_else(|| cursors.table.lock().no_such_cursor(id))
}

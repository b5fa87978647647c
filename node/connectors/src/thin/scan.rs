//! Scans, and the cursors through which a client takes them page by page.
//!
//! A cursor is freed with its last page. It holds the entries that it has read ahead, so one that lies unused is also
//! freed when new scans wait for that memory.

use std::time::Duration;

use firesteel_binary::{Reader, code};
use firesteel_grid::{Scan, ScanScope};
use tokio::time::Instant;

use super::caches;
use super::failure::Failure;
use super::reply::Parts;
use super::resources::{Resource, Resources};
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

impl Resource for Cursor {
    fn is_abandoned(&mut self, patience: Duration) -> bool {
        let idle = self.progress.get_mut();
        idle.grant.is_awaited() && idle.used.elapsed() >= patience
    }
}

/// Makes room for a page, and returns the bytes at which that should end. The room is held while a partition fails
/// over, so only a few pages at a time get much.
pub(super) async fn make_room(room: &mut Room<'_>) -> Result<usize, Failure> {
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

/// Waits for what a new cursor may read ahead.
pub(super) async fn cursor_grant(port: &Port) -> Grant {
    let pool = port.budget.cursors.clone();
    let bytes = SMALL_PAGE_BYTES.min(pool.largest / 2);
    pool.take(bytes).await
}

pub(crate) fn read_page_size(body: &mut Reader) -> Result<usize, Failure> {
    match body.i32()? {
        size @ 1.. => Ok(size as usize),
        size => Err(Failure::invalid(format!("The page size must be above 0, not {size}"))),
    }
}

/// The cursor's next page, after `head`.
async fn page(resources: &Resources, id: i64, mut head: Vec<u8>, room: &mut Room<'_>) -> Answer {
    let cursor = resources.get::<Cursor>(id)?;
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
        resources.remove(id);
    }
    Ok(payload.into_reply())
}

pub(super) async fn open(port: &Port, resources: &Resources, room: &mut Room<'_>, body: &mut Reader<'_>) -> Answer {
    let cache = caches::named_in(&port.grid, body).await?;
    if body.value()? != [code::NULL] {
        return Err(Failure::needs_classes("scan filters"));
    }
    let page_size = read_page_size(body)?;
    let scope = match (body.i32()?, body.bool()?) {
        (partition @ 0.., _) => ScanScope::Partition(partition),
        (_, true) => ScanScope::Local,
        (_, false) => ScanScope::All,
    };
    let grant = cursor_grant(port).await;
    let scan = cache.scan(scope)?;
    let id = resources.add(Cursor { progress: Progress { scan, grant, used: Instant::now() }.into(), page_size })?;
    // After a failure the client never learns the id, so it could not close the cursor.
    page(resources, id, id.to_le_bytes().into(), room).await.inspect_err(|_| resources.remove(id))
}

pub(super) async fn next_page(resources: &Resources, room: &mut Room<'_>, body: &mut Reader<'_>) -> Answer {
    page(resources, body.i64()?, Vec::new(), room).await
}

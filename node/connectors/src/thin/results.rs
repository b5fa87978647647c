//! The pages of SQL and index queries, and the cursors through which a client takes them.
//!
//! A result that fits its first page never becomes a resource. A query may work for minutes on one page, so no room is
//! kept for that meanwhile: pages are small, are charged when they come, and wait only while their pool is overdrawn.

use std::time::Duration;

use firesteel_binary::{Reader, code, string_hash};
use firesteel_sql_api::{ColumnInfo, Cursor, Page, SqlType};
use tokio::time::Instant;

use super::failure::Failure;
use super::protocol::Feature;
use super::reply::Reply;
use super::resources::Resource;
use super::scan::cursor_grant;
use super::session::{Answer, Session};
use crate::budget::{Grant, NeverFits, Room};
use crate::encode::Encode;
use crate::server::Port;

/// Enough for the names of a few columns.
pub(super) const HEAD_BYTES: usize = 128;
/// A page ends with the row that takes it past this, or past less on a node with little memory.
const MAX_PAGE_BYTES: usize = 1 << 20;
/// So many pages fit in the pool for replies.
const PAGES_PER_POOL: usize = 128;
/// A cursor's id, a count of rows, and the flag that there are more.
const FRAMING_BYTES: usize = 8 + 4 + 1;

struct Results {
    /// Locked while a page is fetched, so that pages asked for together are taken one after the other.
    progress: tokio::sync::Mutex<Progress>,
    page_size: usize,
}

struct Progress {
    cursor: Box<dyn Cursor>,
    /// For what the cursor holds between pages.
    grant: Grant,
    used: Instant,
}

impl Resource for Results {
    fn is_abandoned(&mut self, patience: Duration) -> bool {
        let idle = self.progress.get_mut();
        idle.grant.bytes() > 0 && idle.grant.is_awaited() && idle.used.elapsed() >= patience
    }
}

/// Holds a new query back while the open cursors have more than their pool.
pub(crate) async fn await_memory(port: &Port) {
    if port.budget.cursors.is_overdrawn() {
        Box::pin(cursor_grant(port)).await;
    }
}

/// The cursor's id, then `head`, then its first page.
pub(super) async fn open(
    session: &Session<'_>,
    mut cursor: Box<dyn Cursor>,
    page_size: usize,
    head: Vec<u8>,
    room: &mut Room<'_>,
) -> Answer {
    let page = fetch(session, &mut *cursor, page_size, room).await?;
    let id = if page.more {
        let mut grant = session.port.budget.cursors.nothing();
        grant.set(cursor.held_bytes());
        let progress = Progress { cursor, grant, used: Instant::now() }.into();
        session.resources.add(Results { progress, page_size })?
    } else {
        session.resources.spent_id()
    };
    Ok(encode(Some(id), &head, &page))
}

/// The same for a statement that has written: one row of one number.
pub(super) fn count(session: &Session, count: u64, head: &[u8]) -> Reply {
    let cells = [&[code::LONG][..], &count.to_le_bytes()].concat();
    encode(Some(session.resources.spent_id()), head, &Page { rows: 1, cells, more: false })
}

/// Ops 2003, 2005 and 2009. A failure ends the cursor, but leaves its id for the client to close.
pub(super) async fn next_page(session: &Session<'_>, room: &mut Room<'_>, body: &mut Reader<'_>) -> Answer {
    let id = body.i64()?;
    let results = session.resources.get::<Results>(id)?;
    let progress = &mut *results.progress.lock().await;
    // It may have ended while this request waited for its turn.
    session.resources.get::<Results>(id)?;
    let page = fetch(session, &mut *progress.cursor, results.page_size, room).await;
    let page = page.inspect_err(|_| session.resources.replace(id, Failed))?;
    progress.used = Instant::now();
    progress.grant.set(progress.cursor.held_bytes());
    if !page.more {
        session.resources.remove(id);
    }
    Ok(encode(None, &[], &page))
}

/// What is left of a cursor whose query failed. Clients close it, and an error from that would hide the first.
struct Failed;

impl Resource for Failed {}

async fn fetch(
    session: &Session<'_>,
    cursor: &mut dyn Cursor,
    page_size: usize,
    room: &mut Room<'_>,
) -> Result<Page, Failure> {
    let mut page = cursor.next_page(page_size, page_bytes(session.port, room).await?).await?;
    // Only the Java client has index queries.
    if session.protocol.features.has(Feature::IndexQuery) && cursor.columns().iter().any(is_date) {
        page.cells = with_java_dates(&page, cursor.columns())?;
    }
    room.check(page.cells.len())?;
    Ok(page)
}

fn is_date(column: &ColumnInfo) -> bool {
    column.ty.sql == SqlType::Date
}

/// Java code casts a DATE to `java.sql.Date`, which has no type code, and which no other client could read.
fn with_java_dates(page: &Page, columns: &[ColumnInfo]) -> Result<Vec<u8>, Failure> {
    let (mut cells, mut out) = (Reader::new(&page.cells), Vec::with_capacity(page.cells.len()));
    for column in columns.iter().cycle().take(page.rows * columns.len()) {
        match cells.value()? {
            [code::DATE, millis @ ..] if is_date(column) => {
                out.push(code::OPTIMIZED);
                // How it is serialized, its class, a checksum of its fields, and the one field.
                out.sized(|out| {
                    out.push(0x66);
                    out.i32(string_hash(SqlType::Date.java_class()));
                    out.extend([0x97, 0x66].iter().chain(millis));
                });
            }
            cell => out.extend_from_slice(cell),
        }
    }
    Ok(out)
}

/// Where the next page should end, once there is the memory for it.
pub(crate) async fn page_bytes(port: &Port, room: &mut Room<'_>) -> Result<usize, NeverFits> {
    let max_bytes = MAX_PAGE_BYTES.min(room.largest() / PAGES_PER_POOL);
    if port.budget.replies.is_overdrawn() {
        room.wait_for(max_bytes).await?;
    }
    Ok(max_bytes)
}

fn encode(id: Option<i64>, head: &[u8], page: &Page) -> Reply {
    let mut out = Vec::with_capacity(FRAMING_BYTES + head.len() + page.cells.len());
    id.into_iter().for_each(|id| out.i64(id));
    out.extend_from_slice(head);
    out.i32(page.rows as i32);
    out.extend_from_slice(&page.cells);
    out.bool(page.more);
    Reply::Encoded(out)
}

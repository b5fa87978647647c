//! Running statements, and what follows: the pages of a result, and the file of a `COPY`.

use std::time::Duration;

use bytes::Bytes;
use firesteel_binary::Reader;
use firesteel_sql_api::{self as sql, Cursor, ErrorKind, Expect, Page, Scope};

use super::batch;
use super::cursors::Open;
use super::op::Kind;
use super::protocol::{AUTO_COMMIT, Feature, Protocol, REQUEST_IDS, SCRIPTS};
use super::session::{Answer, Failure, Request, Session};
use crate::budget::Room;
use crate::encode::Encode;
use crate::thin::header::share;
use crate::thin::results::{await_memory, page_bytes};
use crate::thin::scan::read_page_size;

/// Of one request, or one run of a batch. An argument of one byte takes thirty-two once it is read.
pub(super) const MAX_ARGUMENTS: usize = 1 << 18;
/// In place of a count or a cursor that a result does not have.
const NONE: i64 = -1;

const MORE_OF_THE_FILE: i32 = 0;
const FILE_FAILED: i32 = 1;
const END_OF_FILE: i32 = 2;

pub(super) fn read_argument_count(body: &mut Reader) -> Result<usize, Failure> {
    match body.count()? {
        count @ ..=MAX_ARGUMENTS => Ok(count),
        count => Err(Failure::invalid(format!("A statement may have {MAX_ARGUMENTS} arguments, not {count}"))),
    }
}

pub(super) fn read_arguments(request: &Bytes, body: &mut Reader) -> Result<Vec<Bytes>, Failure> {
    (0..read_argument_count(body)?).map(|_| Ok(share(request, firesteel_binary::unwrap(body.value()?)?))).collect()
}

pub(super) fn read_schema(body: &mut Reader) -> Result<Option<String>, Failure> {
    Ok(body.optional_string()?.filter(|schema| !schema.is_empty()).map(str::to_owned))
}

/// The request, and the size of its first page.
fn read_request(protocol: Protocol, bytes: &Bytes) -> Result<(sql::Request, usize), Failure> {
    let body = &mut Reader::new(bytes);
    let (schema, page_size, max_rows) = (read_schema(body)?, read_page_size(body)?, body.i32()?);
    let (text, arguments) = (body.string()?.to_owned(), read_arguments(bytes, body)?);
    if protocol.version >= AUTO_COMMIT {
        body.bool()?;
    }
    // The oldest drivers do not say.
    let expect = match if body.rest().is_empty() { 0 } else { body.u8()? } {
        0 => Expect::Any,
        1 => Expect::Rows,
        2 => Expect::Count,
        unknown => return Err(Failure::invalid(format!("Unknown kind of statement {unknown}"))),
    };
    if protocol.version >= REQUEST_IDS {
        let _wants_partitions = body.bool()?;
    }
    // A driver that has a timeout keeps it itself, and cancels.
    let timeout = (protocol.has(Feature::QueryTimeout) && body.bool()?).then_some(Duration::ZERO);
    let scope = if protocol.has(Feature::LocalQueries) { Scope::Local } else { Scope::All };
    let max_rows = u64::try_from(max_rows).ok().filter(|&rows| rows > 0);
    Ok((sql::Request { schema, cache: None, text, arguments, expect, scope, timeout, max_rows }, page_size))
}

pub(super) async fn execute(session: &Session<'_>, request: &Request, room: &mut Room<'_>) -> Answer {
    let (statement, page_size) = read_request(session.protocol, &request.body)?;
    batch::end_forgotten_stream(session).await?;
    await_memory(session.port).await;
    let mut answers = match session.protocol.version >= SCRIPTS {
        true => session.sql.execute_script(statement).await?,
        false => vec![session.sql.execute(statement).await?],
    };
    if answers.len() > 1 {
        return script(session, request.id, answers, page_size, room).await;
    }
    match answers.pop().unwrap_or(sql::Answer::Count(0)) {
        sql::Answer::Count(count) => Ok(counted(session.protocol, NONE, count)),
        sql::Answer::Rows(cursor) => {
            let (id, mut reply) = (session.cursors.lock().reserve(1)?, Kind::Executed.begin());
            reply.i64(id);
            reply.bool(true);
            next_page(session, (id, request.id), cursor, page_size, room, &mut reply).await?;
            Ok(without_partitions(session.protocol, reply))
        }
        sql::Answer::Load(load) => {
            let (cursors, mut reply) = (&mut *session.cursors.lock(), Kind::FileWanted.begin());
            let id = cursors.reserve(1)?;
            // A packet has to fit a request, on a node with little memory too.
            let largest = session.port.config.max_request_bytes.min(session.port.budget.requests.largest) / 2;
            reply.i64(id);
            reply.string(load.file());
            reply.i32(load.packet_bytes().min(largest).clamp(1, 1 << 30) as i32);
            cursors.put(id, request.id, Open::Load(load));
            Ok(reply)
        }
    }
}

/// Only a result that comes first has a page in the reply.
async fn script(
    session: &Session<'_>,
    origin: i64,
    answers: Vec<sql::Answer>,
    page_size: usize,
    room: &mut Room<'_>,
) -> Answer {
    let (mut reply, mut results) = (Kind::Script.begin(), Vec::new());
    let begins_with_rows = matches!(answers[0], sql::Answer::Rows(_));
    let count = answers.iter().filter(|answer| matches!(answer, sql::Answer::Rows(_))).count();
    let first_id = session.cursors.lock().reserve(count)?;
    reply.i32(answers.len() as i32);
    for answer in answers {
        let (count, id) = match answer {
            sql::Answer::Count(count) => (count.cast_signed(), NONE),
            sql::Answer::Rows(cursor) => {
                let id = first_id + results.len() as i64;
                results.push((id, cursor));
                (NONE, id)
            }
            sql::Answer::Load(_) => {
                return Err(ErrorKind::Unsupported.says("COPY has to be the only statement of its request").into());
            }
        };
        reply.bool(id != NONE);
        reply.i64(count);
        reply.i64(id);
    }
    if begins_with_rows {
        let (id, first) = results.remove(0);
        next_page(session, (id, origin), first, page_size, room, &mut reply).await?;
    }
    let cursors = &mut *session.cursors.lock();
    results.into_iter().for_each(|(id, rows)| cursors.put(id, origin, Open::Rows(rows)));
    Ok(reply)
}

fn counted(protocol: Protocol, id: i64, count: u64) -> Vec<u8> {
    let mut reply = Kind::Executed.begin();
    reply.i64(id);
    reply.bool(false);
    reply.i64(count.cast_signed());
    without_partitions(protocol, reply)
}

fn without_partitions(protocol: Protocol, mut reply: Vec<u8>) -> Vec<u8> {
    if protocol.version >= REQUEST_IDS {
        reply.bool(false);
    }
    reply
}

/// Appends a page to the reply, and keeps what is left of the cursor.
async fn next_page(
    session: &Session<'_>,
    (id, origin): (i64, i64),
    mut cursor: Box<dyn Cursor>,
    page_size: usize,
    room: &mut Room<'_>,
    reply: &mut Vec<u8>,
) -> Result<(), Failure> {
    let max_bytes = page_bytes(session.port, room).await?;
    // Each row gets a count of its cells, which may be most of it.
    let page = cursor.next_page(page_size.min(max_bytes / 4).max(1), max_bytes).await?;
    room.check(page.cells.len() + 4 * page.rows)?;
    write_page(reply, &page, cursor.columns().len())?;
    if page.more {
        session.cursors.lock().put(id, origin, Open::Rows(cursor));
    } else if !session.protocol.closes_cursors {
        session.cursors.lock().put(id, origin, Open::Read(cursor.columns().to_vec()));
    }
    Ok(())
}

fn write_page(reply: &mut Vec<u8>, page: &Page, columns: usize) -> Result<(), Failure> {
    // And what ends a reply, which would otherwise double the buffer.
    reply.reserve_exact(page.cells.len() + 4 * page.rows + 32);
    reply.bool(!page.more);
    reply.i32(page.rows as i32);
    let mut cells = Reader::new(&page.cells);
    for _ in 0..page.rows {
        reply.i32(columns as i32);
        for _ in 0..columns {
            let cell = cells.value().map_err(|error| Failure::invalid(format!("A cell cannot be sent: {error}")))?;
            reply.extend_from_slice(cell);
        }
    }
    Ok(())
}

pub(super) async fn fetch(session: &Session<'_>, body: &mut Reader<'_>, room: &mut Room<'_>) -> Answer {
    let (id, page_size, mut reply) = (body.i64()?, read_page_size(body)?, Kind::Fetched.begin());
    let taken = session.cursors.lock().take(id)?;
    match taken {
        (origin, Open::Rows(rows)) => next_page(session, (id, origin), rows, page_size, room, &mut reply).await?,
        (origin, read @ Open::Read(_)) => {
            session.cursors.lock().put(id, origin, read);
            write_page(&mut reply, &Page::default(), 0)?;
        }
        (_, Open::Load(_)) => return Err(session.cursors.lock().missing(id)),
    }
    Ok(reply)
}

/// The driver also closes a cursor that an error has ended, so one that is gone is no error.
pub(super) fn close(session: &Session, body: &mut Reader) -> Answer {
    session.cursors.lock().close(body.i64()?);
    Ok(Kind::none())
}

pub(super) async fn copy_data(session: &Session<'_>, body: &mut Reader<'_>) -> Answer {
    let (id, _number, command, piece) = (body.i64()?, body.i32()?, body.i32()?, body.optional_bytes()?);
    // The driver says this after our own errors too.
    if command == FILE_FAILED {
        session.cursors.lock().close(id);
        return Ok(counted(session.protocol, id, 0));
    }
    let taken = session.cursors.lock().take(id)?;
    let (origin, Open::Load(mut load)) = taken else { return Err(session.cursors.lock().missing(id)) };
    if !matches!(command, MORE_OF_THE_FILE | END_OF_FILE) {
        return Err(Failure::invalid(format!("Unknown command {command} for the file of a COPY")));
    }
    let mut written = load.take(piece.unwrap_or_default()).await?;
    if command == END_OF_FILE {
        written = load.finish().await?;
    } else {
        session.cursors.lock().put(id, origin, Open::Load(load));
    }
    Ok(counted(session.protocol, id, written))
}

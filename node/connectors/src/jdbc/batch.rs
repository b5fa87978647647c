//! Batches, and those of `SET STREAMING`, which the driver numbers and sends without waiting.
//!
//! The driver parses `SET STREAMING` itself. It sends the `ON`, and in place of the `OFF` it marks a batch as the last.

use bytes::Bytes;
use firesteel_binary::{Reader, code};
use firesteel_sql_api::{self as sql, Batch, ErrorKind};

use super::op::Kind;
use super::protocol::{AUTO_COMMIT, Protocol, STREAMING};
use super::session::{Answer, Failure, Session};
use super::statements::{MAX_ARGUMENTS, read_argument_count, read_arguments, read_schema};
use crate::encode::Encode;

/// `java.sql.Statement.EXECUTE_FAILED`.
const FAILED: i32 = -3;
/// A batch is read for the engine in parts of so many runs, or of about [`MAX_ARGUMENTS`] arguments.
const RUNS_PER_PART: usize = 16 << 10;

/// A batch that has been found well-formed, so that none runs only in part for being cut short.
struct Checked<'a> {
    schema: Option<String>,
    runs: usize,
    /// From the first run on.
    rest: &'a [u8],
    ends_stream: bool,
}

#[derive(Default)]
struct Counts {
    counts: Vec<i32>,
    first_error: Option<sql::Error>,
}

fn check<'a>(protocol: Protocol, body: &mut Reader<'a>) -> Result<Checked<'a>, Failure> {
    let (schema, runs, rest) = (read_schema(body)?, body.count()?, body.rest());
    for run in 0..runs {
        if body.optional_string()?.is_none() && run == 0 {
            return Err(Failure::invalid("A batch has to begin with the text of a statement"));
        }
        for _ in 0..read_argument_count(body)? {
            firesteel_binary::unwrap(body.value()?)?;
        }
    }
    let ends_stream = protocol.version >= STREAMING && body.bool()?;
    if protocol.version >= AUTO_COMMIT {
        body.bool()?;
    }
    Ok(Checked { schema, runs, rest, ends_stream })
}

async fn run(session: &Session<'_>, request: &Bytes, checked: Checked<'_>) -> Result<Counts, Failure> {
    let (body, mut left, mut text) = (&mut Reader::new(checked.rest), checked.runs, "");
    let mut all = Counts::default();
    while left > 0 {
        let mut part = Batch { schema: checked.schema.clone(), statements: Vec::new() };
        let (mut runs, mut arguments) = (0, 0);
        while runs < left.min(RUNS_PER_PART) && arguments < MAX_ARGUMENTS {
            // No text means the same as before.
            let (sent, list) = (body.optional_string()?, read_arguments(request, body)?);
            (runs, arguments) = (runs + 1, arguments + list.len());
            let is_same = sent.is_none_or(|sent| sent == text);
            text = sent.unwrap_or(text);
            match part.statements.last_mut() {
                Some((_, lists)) if is_same => lists.push(list),
                _ => part.statements.push((text.to_owned(), vec![list])),
            }
        }
        left -= runs;
        let answer = session.sql.execute_batch(part).await;
        let count = |count: &Option<u64>| count.map_or(FAILED, |count| count.try_into().unwrap_or(i32::MAX));
        all.counts.extend(answer.counts.iter().map(count));
        let is_cancelled = answer.first_error.as_ref().is_some_and(|error| error.kind == ErrorKind::Cancelled);
        all.first_error = all.first_error.or(answer.first_error);
        if is_cancelled {
            all.counts.resize(checked.runs, FAILED);
            break;
        }
    }
    if checked.ends_stream {
        end_stream(session).await?;
    }
    Ok(all)
}

async fn end_stream(session: &Session<'_>) -> Result<(), Failure> {
    *session.next_in_stream.lock() = 0;
    session.sql.execute(sql::Request { text: "SET STREAMING OFF".into(), ..Default::default() }).await?;
    Ok(())
}

/// A driver that streams sends only batches. So if a statement comes, the last batch was one that could not be read.
pub(super) async fn end_forgotten_stream(session: &Session<'_>) -> Result<(), Failure> {
    let is_streaming = *session.next_in_stream.lock() != 0;
    if is_streaming { end_stream(session).await } else { Ok(()) }
}

impl Counts {
    fn failed(Failure(error): Failure) -> Self {
        Self { counts: Vec::new(), first_error: Some(error) }
    }

    fn into_reply(self, kind: Kind) -> Vec<u8> {
        let mut reply = kind.begin();
        reply.i32(self.first_error.as_ref().map_or(0, |error| error.kind.code()));
        reply.optional_string(self.first_error.as_ref().map(|error| &*error.message));
        reply.push(code::INT_ARRAY);
        reply.list(self.counts, Encode::i32);
        reply
    }

    fn into_stream_reply(self, number: i64) -> Vec<u8> {
        let mut reply = self.into_reply(Kind::StreamBatch);
        reply.i64(number);
        reply
    }
}

pub(super) async fn execute(session: &Session<'_>, request: &Bytes) -> Answer {
    let checked = check(session.protocol, &mut Reader::new(request))?;
    Ok(run(session, request, checked).await?.into_reply(Kind::Batch))
}

/// Batches are run in their order, whether or not the stream asked for that.
pub(super) async fn stream(session: &Session<'_>, request: &Bytes) -> Answer {
    let body = &mut Reader::new(request);
    let (checked, number) = (check(session.protocol, body)?, body.i64()?);
    *session.next_in_stream.lock() = number.wrapping_add(1);
    Ok(run(session, request, checked).await.unwrap_or_else(Counts::failed).into_stream_reply(number))
}

/// The reply to a batch of a stream that could not be read. After a plain error the driver would wait for ever for one
/// with the batch's number.
pub(super) fn refuse_in_stream(session: &Session, failure: Failure) -> Vec<u8> {
    let next = &mut *session.next_in_stream.lock();
    Counts::failed(failure).into_stream_reply(std::mem::replace(next, next.wrapping_add(1)))
}

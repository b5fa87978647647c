//! The requests for SQL and index queries. [`results`] has their replies.
//!
//! No statement is part of a transaction. One that names a transaction may read what is committed, but not write, since
//! a rollback would not undo that.

use std::ops::Bound;
use std::time::Duration;

use bytes::Bytes;
use firesteel_binary::{Reader, code};
use firesteel_sql_api::{Answer as Given, Criterion, EntryQuery, ErrorKind, Expect, IndexQuery, Request, Scope, Test};

use super::failure::Failure;
use super::header::{CacheHeader, read_list, share};
use super::protocol::{Feature, Features};
use super::scan::read_page_size;
use super::session::{Answer, Session};
use super::{caches, results};
use crate::budget::Room;
use crate::encode::Encode;

/// Of one request: its arguments, or its criteria and their values. A null is one byte there, and many more here.
const MAX_VALUES: usize = 100_000;
/// What a request has in place of a cache's id, if it goes by its schema alone.
const NO_CACHE: i32 = 0;
/// The one column of a statement that writes.
const COUNT_COLUMN: &str = "UPDATED";

/// Op 2004.
pub(super) async fn fields(session: &Session<'_>, request: &Bytes, room: &mut Room<'_>) -> Answer {
    let body = &mut Reader::new(request);
    let CacheHeader { cache_id, transaction, .. } = CacheHeader::read(body)?;
    let (mut statement, page_size, wants_names) = read_statement(request, body, session.protocol.features)?;
    if cache_id != NO_CACHE {
        caches::find(session.grid(), cache_id).await?;
        statement.cache = Some(cache_id);
    }
    let must_only_read = transaction.is_some() && statement.expect != Expect::Rows;
    match statement.expect {
        Expect::Count if must_only_read => return Err(write_in_transaction()),
        _ if must_only_read => statement.expect = Expect::Rows,
        _ => {}
    }
    results::await_memory(session.port).await;
    let columns = |out: &mut Vec<u8>, names: &mut dyn ExactSizeIterator<Item = &str>| match wants_names {
        true => out.list(names, Encode::string),
        false => out.i32(names.len() as i32),
    };
    let mut head = Vec::with_capacity(results::HEAD_BYTES);
    match session.sql().execute(statement).await {
        Ok(Given::Rows(cursor)) => {
            columns(&mut head, &mut cursor.columns().iter().map(|column| &*column.name));
            results::open(session, cursor, page_size, head, room).await
        }
        Ok(Given::Count(count)) => {
            columns(&mut head, &mut [COUNT_COLUMN].into_iter());
            Ok(results::count(session, count, &head))
        }
        Ok(Given::Load(_)) => {
            let message = "COPY reads a file on the client's side, which only JDBC and `firesteel sql` can send";
            Err(ErrorKind::Unsupported.says(message).into())
        }
        Err(error) if must_only_read && error.kind == ErrorKind::WrongStatementKind => Err(write_in_transaction()),
        Err(error) => Err(error.into()),
    }
}

fn write_in_transaction() -> Failure {
    let message = "Only queries may run within a transaction: a statement that writes is no part of it, and a rollback \
                   would not undo it. Use the cache's operations, or end the transaction first";
    ErrorKind::Unsupported.says(message).into()
}

/// The statement, its page size, and whether the client wants the names of the columns.
fn read_statement(request: &Bytes, body: &mut Reader, features: Features) -> Result<(Request, usize, bool), Failure> {
    let schema = body.optional_string()?.map(String::from);
    let (page_size, max_rows) = (read_page_size(body)?, read_limit(body)?);
    let text = body.optional_string()?.unwrap_or_default().to_owned();
    let arguments = Values::of(request).list(body)?;
    let expect = match body.u8()? {
        0 => Expect::Any,
        1 => Expect::Rows,
        2 => Expect::Count,
        other => return Err(Failure::invalid(format!("Unknown statement type {other}"))),
    };
    let mut scope = read_hints(body)?;
    // More hints: keep the order of joins, groups are colocated, be lazy.
    body.take(3)?;
    let timeout = read_timeout(body)?.filter(|limit| !limit.is_zero() || features.has(Feature::DefaultQueryTimeout));
    let wants_names = body.bool()?;
    // A batch size and an initiator's id may follow. Neither is used.
    if features.has(Feature::QueryPartitions) && !body.rest().starts_with(&(-1_i32).to_le_bytes()) {
        let partitions = read_list(body, |body| Ok(body.i32()?))?;
        if partitions.is_empty() {
            return Err(Failure::invalid("The list of a query's partitions must not be empty"));
        }
        scope = Scope::Partitions(partitions);
    }
    Ok((Request { schema, cache: None, text, arguments, expect, scope, timeout, max_rows }, page_size, wants_names))
}

/// Op 2002.
pub(super) async fn entries(session: &Session<'_>, request: &Bytes, room: &mut Room<'_>) -> Answer {
    let body = &mut Reader::new(request);
    let cache = read_cache(session, body).await?;
    let (value_type, clause) = (body.string()?.to_owned(), body.optional_string()?.unwrap_or_default().to_owned());
    let (arguments, scope) = (Values::of(request).list(body)?, read_hints(body)?);
    let (page_size, timeout) = (read_page_size(body)?, read_timeout(body)?.filter(|limit| !limit.is_zero()));
    results::await_memory(session.port).await;
    let cursor = session.sql().query_entries(EntryQuery { cache, value_type, clause, arguments, scope, timeout });
    results::open(session, cursor.await?, page_size, Vec::new(), room).await
}

/// Op 2008.
pub(super) async fn index(session: &Session<'_>, request: &Bytes, room: &mut Room<'_>) -> Answer {
    const LIST: u8 = 1;

    let body = &mut Reader::new(request);
    let (cache, page_size) = (read_cache(session, body).await?, read_page_size(body)?);
    let scope = match (body.bool()?, body.i32()?) {
        (_, partition @ 0..) => Scope::Partitions(vec![partition]),
        (true, _) => Scope::Local,
        (false, _) => Scope::All,
    };
    let limit = if session.protocol.features.has(Feature::IndexQueryLimit) { read_limit(body)? } else { None };
    let (value_type, index) = (body.string()?.to_owned(), body.optional_string()?.map(String::from));
    let mut values = Values::of(request);
    let criteria = match body.u8()? {
        code::NULL => Vec::new(),
        LIST => read_list(body, |body| read_criterion(body, &mut values))?,
        other => return Err(Failure::invalid(format!("Unknown form {other} of an index query's criteria"))),
    };
    if body.value()? != [code::NULL] {
        return Err(Failure::needs_classes("index query filters"));
    }
    results::await_memory(session.port).await;
    let cursor = session.sql().query_index(IndexQuery { cache, value_type, index, criteria, scope, limit });
    results::open(session, cursor.await?, page_size, Vec::new(), room).await
}

fn read_criterion(body: &mut Reader, values: &mut Values) -> Result<Criterion, Failure> {
    values.count_one()?;
    let (kind, field) = (body.u8()?, body.string()?.to_owned());
    let test = match kind {
        0 => {
            let (has_lower, has_upper) = (body.bool()?, body.bool()?);
            let (lower_is_null, upper_is_null) = (body.bool()?, body.bool()?);
            // A null is no bound at all, unless its flag says that it is meant.
            let mut bound = |is_included, is_null: bool| {
                values.one(body).map(|value| match is_included {
                    _ if *value == [code::NULL] && !is_null => Bound::Unbounded,
                    true => Bound::Included(value),
                    false => Bound::Excluded(value),
                })
            };
            Test::Range { lower: bound(has_lower, lower_is_null)?, upper: bound(has_upper, upper_is_null)? }
        }
        1 => Test::In(values.list(body)?),
        other => return Err(Failure::invalid(format!("Unknown IndexQuery criterion type: {other}"))),
    };
    Ok(Criterion { field, test })
}

/// The id of the cache that the header names, which must exist.
async fn read_cache(session: &Session<'_>, body: &mut Reader<'_>) -> Result<i32, Failure> {
    let id = CacheHeader::read(body)?.cache_id;
    caches::find(session.grid(), id).await.map(|_| id)
}

/// Whether joins are distributed, the query is local, and its tables are replicated. Only the second changes a result.
fn read_hints(body: &mut Reader) -> Result<Scope, Failure> {
    Ok(if body.take(3)?[1] == 0 { Scope::All } else { Scope::Local })
}

fn read_limit(body: &mut Reader) -> Result<Option<u64>, Failure> {
    Ok(body.i32()?.try_into().ok().filter(|limit| *limit > 0))
}

/// A negative one stands for the node's own.
fn read_timeout(body: &mut Reader) -> Result<Option<Duration>, Failure> {
    Ok(body.i64()?.try_into().ok().map(Duration::from_millis))
}

/// Reads the values of a request, up to [`MAX_VALUES`].
struct Values<'a> {
    request: &'a Bytes,
    left: usize,
}

impl<'a> Values<'a> {
    fn of(request: &'a Bytes) -> Self {
        Self { request, left: MAX_VALUES }
    }

    fn count_one(&mut self) -> Result<(), Failure> {
        let too_many = || Failure::invalid(format!("A query may have at most {MAX_VALUES} arguments"));
        self.left.checked_sub(1).map(|left| self.left = left).ok_or_else(too_many)
    }

    fn one(&mut self, body: &mut Reader) -> Result<Bytes, Failure> {
        self.count_one()?;
        Ok(share(self.request, firesteel_binary::unwrap(body.value()?)?))
    }

    fn list(&mut self, body: &mut Reader) -> Result<Vec<Bytes>, Failure> {
        read_list(body, |body| self.one(body))
    }
}

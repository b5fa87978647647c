//! SQL, and text search.

use bytes::Bytes;
use firesteel_binary::{Reader, code};
use firesteel_metadata::cache_id;
use firesteel_sql_api::{Answer, ColumnInfo, Cursor, EntryQuery, Page, Request, SqlType, TextQuery};
use serde_json::{Value, json};
use tokio::task::coop::consume_budget;

use super::Call;
use super::cursors::{self, new_id, page_bytes, page_size};
use crate::failure::{Failure, Fallible};

const DAY_MILLIS: i64 = 86_400_000;

/// A query between its pages.
pub(super) struct Results {
    /// `None` once it has failed, or its request was given up halfway through a page.
    cursor: Option<Box<dyn Cursor>>,
    types: Vec<SqlType>,
    /// The names of an item's members. Without any it is an array.
    members: &'static [&'static str],
    /// Rows that have been taken from the cursor, and could not be sent.
    unsent: Option<Page>,
}

/// `qryfldexe`
pub(super) async fn fields(call: &mut Call<'_>) -> Fallible {
    let (size, text) = (page_size(call)?, call.params.required("qry")?.to_owned());
    let cache = if call.params.setting("cacheName").is_some() { Some(find_cache(call).await?) } else { None };
    let request = Request { cache, text, arguments: arguments(call)?, ..Request::default() };
    match call.port.sql.session().execute(request).await? {
        Answer::Rows(cursor) => {
            let columns = cursor.columns().iter().map(describe).collect();
            cursors::open(call, Results::of(cursor, &[]), size, &columns).await
        }
        Answer::Count(count) => {
            let column =
                ColumnInfo { origin: None, name: "UPDATED".into(), ty: SqlType::BigInt.into(), nullable: false };
            let columns = [describe(&column)];
            call.reply.json(&json!({"items": [[count]], "last": true, "queryId": new_id(), "fieldsMetadata": columns}))
        }
        Answer::Load(_) => {
            Err(Failure::new("COPY reads a file on the client's side, which only JDBC and `firesteel sql` can send"))
        }
    }
}

/// `qryexe`
pub(super) async fn entries(call: &mut Call<'_>) -> Fallible {
    let (size, cache) = (page_size(call)?, find_cache(call).await?);
    let (value_type, clause) = (call.params.required("type")?.to_owned(), call.params.required("qry")?.to_owned());
    let query = EntryQuery { cache, value_type, clause, arguments: arguments(call)?, ..EntryQuery::default() };
    let cursor = call.port.sql.session().query_entries(query).await?;
    cursors::open(call, Results::of(cursor, &["key", "value"]), size, &json!([])).await
}

/// `qrytextexe`
pub(super) async fn text(call: &mut Call<'_>) -> Fallible {
    let (size, cache) = (page_size(call)?, find_cache(call).await?);
    let (value_type, text) = (call.params.required("type")?.to_owned(), call.params.required("qry")?.to_owned());
    let limit = call.params.long("limit")?.map(u64::try_from).transpose();
    let limit = limit.map_err(|_| Failure::new("limit cannot be negative"))?;
    let cursor = call.port.sql.session().query_text(TextQuery { cache, value_type, text, limit }).await?;
    cursors::open(call, Results::of(cursor, &["key", "value", "score"]), size, &json!([])).await
}

async fn find_cache(call: &Call<'_>) -> Fallible<i32> {
    Ok(cache_id(&call.cache().await?.config().name))
}

/// As in Ignite they are strings, which SQL converts to what they meet.
fn arguments(call: &mut Call<'_>) -> Fallible<Vec<Bytes>> {
    let encode = |text: &str| {
        call.reply.hold.grow(text.len())?;
        Ok([&[code::STRING][..], &(text.len() as u32).to_le_bytes(), text.as_bytes()].concat().into())
    };
    call.params.numbered("arg").into_iter().map(encode).collect()
}

fn describe(column: &ColumnInfo) -> Value {
    let (schema, table) = column.origin.clone().unzip();
    let class = column.ty.sql.java_class();
    json!({"schemaName": schema, "typeName": table, "fieldName": column.name, "fieldTypeName": class})
}

impl Results {
    fn of(cursor: Box<dyn Cursor>, members: &'static [&'static str]) -> cursors::Cursor {
        let types = cursor.columns().iter().map(|column| column.ty.sql).collect();
        cursors::Cursor::Query(Self { cursor: Some(cursor), types, members, unsent: None })
    }

    pub fn held_bytes(&self) -> usize {
        let unsent = self.unsent.as_ref().map_or(0, |page| page.cells.len());
        unsent + self.cursor.as_ref().map_or(0, |cursor| cursor.held_bytes())
    }

    pub fn has_failed(&self) -> bool {
        self.cursor.is_none()
    }

    /// Writes up to `size` items, and returns whether there are more.
    pub async fn write_items(&mut self, call: &mut Call<'_>, size: usize) -> Fallible<bool> {
        let page = match self.unsent.take() {
            Some(page) => page,
            None => {
                let given_up = || Failure::new("the query was cancelled, as a request for its next page was given up");
                let mut cursor = self.cursor.take().ok_or_else(given_up)?;
                let page = cursor.next_page(size, page_bytes(call.port)).await?;
                self.cursor = Some(cursor);
                page
            }
        };
        let Page { rows, cells, more } = self.unsent.insert(page);
        let (count, mut unread) = (size.min(*rows), Reader::new(cells));
        call.reply.hold.grow(cells.len())?;
        for _ in 0..count {
            call.reply.separate()?;
            call.reply.raw(if self.members.is_empty() { "[" } else { "{" })?;
            for (column, &ty) in self.types.iter().enumerate() {
                call.reply.separate()?;
                if let Some(member) = self.members.get(column) {
                    call.reply.json(member).and_then(|()| call.reply.raw(":"))?;
                }
                write_cell(call, unread.value()?, ty, self.members.is_empty()).await?;
            }
            call.reply.raw(if self.members.is_empty() { "]" } else { "}" })?;
            consume_budget().await;
        }
        call.reply.hold.shrink(cells.len());
        cells.drain(..unread.position());
        *rows -= count;
        let has_more = *more || *rows > 0;
        self.unsent.take_if(|page| page.rows == 0);
        Ok(has_more)
    }
}

/// A DATE of a row is some instant of its day in UTC, and is shown as that day.
async fn write_cell(call: &mut Call<'_>, cell: &[u8], ty: SqlType, is_of_row: bool) -> Fallible {
    if let ([code::DATE, millis @ ..], SqlType::Date, true) = (cell, ty, is_of_row) {
        let millis = Reader::new(millis).i64()?;
        let midnight = millis.saturating_sub(millis.rem_euclid(DAY_MILLIS));
        return call.write_value(&[&[code::DATE][..], &midnight.to_le_bytes()].concat()).await;
    }
    call.write_value(&firesteel_binary::unwrap(cell)?).await
}

//! The queries that give whole entries. Each is put into SQL, with its values as arguments.

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use firesteel_metadata::Metadata;
use firesteel_sql_api::{
    self as api, Answer, ColumnInfo, Criterion, Cursor, EntryQuery, Error, ErrorKind, IndexQuery, Scope, TextQuery,
};
use firesteel_sql_dialect::{self as dialect, Body, Item, Statement, TableName, quote};
use firesteel_sql_index::{Condition, Lookup, Test};
use firesteel_sql_rows::{Catalog, Datum, KEY, KEY_BYTES, Table, VAL, VALUE_BYTES};

use crate::call::{Call, Terms};
use crate::cells::{Form, decode};
use crate::cursor::Listed;
use crate::prepared::Source;
use crate::session::{Connection, only};

pub(crate) async fn by_clause(session: Connection, query: EntryQuery) -> Result<Box<dyn Cursor>, Error> {
    let table = session.node.confirmed(|catalog| table_of(catalog, query.cache, &query.value_type)).await?;
    let clause = query.clause.trim();
    let word = clause.split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap_or_default();
    let whole = match &*word.to_ascii_uppercase() {
        "SELECT" => clause.to_owned(),
        "FROM" => format!("SELECT * {clause}"),
        "WHERE" | "ORDER" | "LIMIT" => format!("SELECT * FROM {} {clause}", quote(&table.name)),
        _ if clause.is_empty() => format!("SELECT * FROM {}", quote(&table.name)),
        _ => format!("SELECT * FROM {} WHERE {clause}", quote(&table.name)),
    };
    let script = session.node.prepare(Source { schema: None, cache: Some(query.cache), text: &whole })?;
    let (Some(name), Some((_, rest))) = (qualifier(&only(&script)?.parsed.statement, &table), whole.split_once('*'))
    else {
        let forms = "Only queries starting with 'SELECT *' and 'SELECT alias.*' are supported";
        return Err(ErrorKind::Unsupported.says(format!("{forms}, and they must read the table {}", table.name)));
    };
    let text = format!("SELECT {} {rest}", items(&name));
    let (arguments, terms) =
        (decode(&query.arguments, &session.node.grid.metadata())?, session.terms(query.scope, query.timeout));
    run(&session, &table, &text, arguments, terms).await
}

/// What the query calls the table whose entries it gives.
fn qualifier(statement: &Statement, table: &Table) -> Option<String> {
    fn find(source: &dialect::Source, table: &Table, wanted: Option<&TableName>) -> Option<String> {
        match source {
            dialect::Source::Table { name, alias } if name.name == table.name => {
                let called = alias.as_ref().unwrap_or(&name.name);
                let is_ours = name.schema.as_ref().is_none_or(|schema| *schema == table.schema);
                (is_ours && wanted.is_none_or(|wanted| wanted.name == *called)).then(|| called.clone())
            }
            dialect::Source::Join(join) => find(&join.left, table, wanted).or_else(|| find(&join.right, table, wanted)),
            _ => None,
        }
    }
    let Statement::Query(query) = statement else { return None };
    let Body::Select(select) = &query.body else { return None };
    let ([Item::All(wanted)], false) = (&select.items[..], select.distinct) else { return None };
    find(select.from.as_ref()?, table, wanted.as_ref())
}

pub(crate) async fn by_text(session: Connection, query: TextQuery) -> Result<Box<dyn Cursor>, Error> {
    let table = session.node.confirmed(|catalog| table_of(catalog, query.cache, &query.value_type)).await?;
    let limit = query.limit.map_or(String::new(), |limit| format!(", {}", limit.min(i64::MAX as u64)));
    let (items, key) = (items("T"), quote(KEY_BYTES));
    let text = format!("SELECT {items}, _SCORE FROM TEXT_SEARCH(?, ?{limit}) T ORDER BY _SCORE DESC, T.{key}");
    let arguments = vec![Datum::Varchar(quote(&table.name).into()), Datum::Varchar(query.text.into())];
    run(&session, &table, &text, arguments, session.terms(Scope::All, None)).await
}

pub(crate) fn values(criterion: &Criterion) -> Vec<&Bytes> {
    match &criterion.test {
        api::Test::In(list) => list.iter().collect(),
        api::Test::Range { lower, upper } => [lower, upper].into_iter().filter_map(limit_of).collect(),
    }
}

fn limit_of<T>(bound: &Bound<T>) -> Option<&T> {
    match bound {
        Bound::Included(value) | Bound::Excluded(value) => Some(value),
        Bound::Unbounded => None,
    }
}

pub(crate) async fn by_index(session: Connection, query: IndexQuery) -> Result<Box<dyn Cursor>, Error> {
    let node = &session.node;
    let choose = |catalog: &Arc<Catalog>| {
        let table = table_of(catalog, query.cache, &query.value_type)?;
        let conditions = query
            .criteria
            .iter()
            .map(|it| condition(&table, it, &node.grid.metadata()))
            .collect::<Result<Vec<_>, _>>()?;
        let (_, order) = firesteel_sql_index::choose_index(&table, query.index.as_deref(), &conditions)?;
        Ok((table, conditions, order))
    };
    let (table, conditions, order) = node.confirmed(choose).await?;
    let columns = [table.key_bytes(), table.value_bytes()];
    let lookup =
        Lookup { table: &table, conditions: &conditions, columns: &columns, order: &order, limit: query.limit };
    if let Some(found) = node.indexes.look_up(&lookup, &node.partitions(&table, &query.scope)?).await? {
        let label = |(column, name): (usize, &str)| ColumnInfo { name: name.to_owned(), ..table.info(column) };
        let labels = columns.into_iter().zip([KEY, VAL]).map(label).collect();
        return Ok(Box::new(Listed::of(labels, &found.cells, &Form::Entries)));
    }
    let name = |column: usize| format!("T.{}", quote(&table.columns[column].name));
    let (mut text, mut arguments) = (format!("SELECT {} FROM {} T", items("T"), quote(&table.name)), Vec::new());
    for (index, Condition { column, test }) in conditions.into_iter().enumerate() {
        text += if index == 0 { " WHERE " } else { " AND " };
        text += &predicate(&name(column), test, &mut arguments);
    }
    for (index, order) in order.iter().enumerate() {
        text += if index == 0 { " ORDER BY " } else { ", " };
        text += &(name(order.column) + if order.descending { " DESC" } else { "" });
    }
    text.extend(query.limit.map(|limit| format!(" LIMIT {}", limit.min(i64::MAX as u64))));
    run(&session, &table, &text, arguments, session.terms(query.scope, None)).await
}

fn condition(table: &Table, criterion: &Criterion, metadata: &Metadata) -> Result<Condition, Error> {
    let failure = |reason| ErrorKind::Parsing.says(format!("Failed to parse IndexQuery. {reason}"));
    let field = &criterion.field;
    let column = (table.column(field).or_else(|| table.column(&field.to_uppercase())))
        .or_else(|| table.columns.iter().position(|column| column.field == *field))
        .ok_or_else(|| failure(format!("No index found for criteria: {} has no field {field}", table.name)))?;
    let ty = table.columns[column].ty;
    let value = |bytes: &Bytes| {
        let value = Datum::argument(bytes, metadata)?;
        let exact = value.exactly(ty).map(Datum::into_owned);
        exact.ok_or_else(|| failure(format!("Illegal criterion: {field} is {ty}, and {value} is not")))
    };
    let bound = |bound: &Bound<Bytes>| match bound {
        Bound::Included(bytes) => value(bytes).map(Bound::Included),
        Bound::Excluded(bytes) => value(bytes).map(Bound::Excluded),
        Bound::Unbounded => Ok(Bound::Unbounded),
    };
    let test = match &criterion.test {
        api::Test::In(list) => Test::InWithNull(list.iter().map(value).collect::<Result<_, _>>()?),
        api::Test::Range { lower, upper } => Test::RangeWithNull { lower: bound(lower)?, upper: bound(upper)? },
    };
    Ok(Condition { column, test })
}

/// The test in SQL, where no comparison holds for NULL.
fn predicate(column: &str, test: Test, arguments: &mut Vec<Datum<'static>>) -> String {
    let (of_values, takes_null) = match test {
        Test::InWithNull(list) => {
            let (nulls, values): (Vec<_>, Vec<_>) = list.into_iter().partition(Datum::is_null);
            let text = (!values.is_empty()).then(|| format!("{column} IN (?{})", ", ?".repeat(values.len() - 1)));
            arguments.extend(values);
            (text, !nulls.is_empty())
        }
        Test::RangeWithNull { lower, upper } => {
            let takes_null = std::ops::RangeBounds::contains(&(lower.as_ref(), upper.as_ref()), &Datum::Null);
            let mut text = limit_of(&upper).is_none_or(|it| !it.is_null()).then(|| format!("{column} IS NOT NULL"));
            for (bound, sign) in [(lower, '>'), (upper, '<')] {
                if let (Some(text), Some(value)) = (&mut text, limit_of(&bound).filter(|it| !it.is_null())) {
                    let or_equal = if matches!(bound, Bound::Included(_)) { "=" } else { "" };
                    *text += &format!(" AND {column} {sign}{or_equal} ?");
                    arguments.push(value.clone());
                }
            }
            (text, takes_null)
        }
        _ => unreachable!("an index query has no other tests"),
    };
    match (of_values, takes_null) {
        (Some(text), true) => format!("({column} IS NULL OR {text})"),
        (Some(text), false) => text,
        (None, true) => format!("{column} IS NULL"),
        (None, false) => "FALSE".to_owned(),
    }
}

fn table_of(catalog: &Catalog, cache: i32, value_type: &str) -> Result<Arc<Table>, Error> {
    catalog.resolve_schema(None, Some(cache))?;
    let missing = || ErrorKind::NoSuchTable.says(format!("Failed to find SQL table for type: {value_type}"));
    catalog.table_of_type(cache, value_type).ok_or_else(missing)
}

fn items(table: &str) -> String {
    let table = quote(table);
    format!("{table}.{} AS {KEY}, {table}.{} AS {VAL}", quote(KEY_BYTES), quote(VALUE_BYTES))
}

async fn run(
    session: &Connection,
    table: &Table,
    text: &str,
    arguments: Vec<Datum<'static>>,
    terms: Terms,
) -> Result<Box<dyn Cursor>, Error> {
    let script = session.node.prepare(Source { schema: None, cache: Some(table.cache.id), text })?;
    let terms = Terms { form: Form::Entries, ..terms };
    match Call::new(&session.node, only(&script)?, arguments, terms).await?.run().await? {
        Answer::Rows(cursor) => Ok(cursor),
        _ => unreachable!("the text begins with SELECT"),
    }
}

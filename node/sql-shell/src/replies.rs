//! Reads what a node answers in the JDBC protocol.

use anyhow::{Result, bail, ensure};
use firesteel_binary::Reader;

use crate::cell::{Cell, Row};

/// The node has refused a request, and the connection is as good as before.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Refusal(String);

pub(crate) enum Executed {
    Rows {
        cursor: i64,
        first: Page,
    },
    Count(i64),
    /// `COPY` asks for a file.
    Load {
        cursor: i64,
        file: String,
        packet_bytes: usize,
    },
}

pub(crate) struct Page {
    pub rows: Vec<Row>,
    pub is_last: bool,
}

pub(crate) fn greeting(frame: &[u8]) -> Result<()> {
    let reply = &mut Reader::new(frame);
    if reply.bool()? {
        return Ok(());
    }
    let _version = reply.take(6)?;
    Err(Refusal(reply.string()?.into()).into())
}

/// The result in a reply, from its kind on.
pub(crate) fn result(frame: &[u8]) -> Result<Reader<'_>> {
    let mut reply = Reader::new(frame);
    if reply.i32()? != 0 {
        return Err(Refusal(reply.optional_string()?.unwrap_or("the node gives no reason").into()).into());
    }
    let _has_result = reply.bool()?;
    Ok(reply)
}

fn expect(result: &mut Reader, kind: u8) -> Result<()> {
    let given = result.u8()?;
    ensure!(given == kind, "the node has answered with a result of kind {given}, not {kind}");
    Ok(())
}

/// It grows as items are read, never by the count that is claimed.
fn list<'a, T>(result: &mut Reader<'a>, mut read: impl FnMut(&mut Reader<'a>) -> Result<T>) -> Result<Vec<T>> {
    (0..result.count()?).map(|_| read(result)).collect()
}

fn text(result: &mut Reader) -> Result<Cell> {
    Ok(result.optional_string()?.into())
}

fn page(result: &mut Reader) -> Result<Page> {
    let is_last = result.bool()?;
    Ok(Page { is_last, rows: list(result, |row| list(row, |cell| Cell::decode(cell.value()?)))? })
}

pub(crate) fn executed(result: &mut Reader) -> Result<Executed> {
    Ok(match (result.u8()?, result.i64()?) {
        (2, cursor) if result.bool()? => Executed::Rows { cursor, first: page(result)? },
        (2, _) => Executed::Count(result.i64()?),
        (16, cursor) => {
            let (file, packet_bytes) = (result.string()?.into(), result.i32()?.max(1) as usize);
            Executed::Load { cursor, file, packet_bytes }
        }
        (kind, _) => bail!("the node has answered a statement with a result of kind {kind}"),
    })
}

pub(crate) fn fetched(result: &mut Reader) -> Result<Page> {
    expect(result, 3).and_then(|()| page(result))
}

/// The schema, the table, the name and the type's name.
fn column(result: &mut Reader) -> Result<[Cell; 4]> {
    let (schema, table, name) = (text(result)?, text(result)?, text(result)?);
    let (_code, ty, _class) = (result.i32()?, text(result)?, text(result)?);
    Ok([schema, table, name, ty])
}

pub(crate) fn column_names(result: &mut Reader) -> Result<Vec<String>> {
    expect(result, 5)?;
    list(result, |result| Ok(column(result)?[2].text().unwrap_or_default().into()))
}

/// The schema, the name and the kind of each.
pub(crate) fn tables(result: &mut Reader) -> Result<Vec<Row>> {
    expect(result, 7)?;
    list(result, |result| (0..3).map(|_| text(result)).collect())
}

/// The schema, the table, the name, the type, whether it may be NULL, and the default of each.
pub(crate) fn columns(result: &mut Reader) -> Result<Vec<Row>> {
    expect(result, 17)?;
    list(result, |result| {
        let [schema, table, name, ty] = column(result)?;
        let (nullable, default) = (Cell::Truth(result.bool()?), text(result)?);
        let ty = match (ty.text().unwrap_or_default(), result.i32()?, result.i32()?) {
            (ty, precision @ 0.., scale @ 0..) => format!("{ty}({precision}, {scale})"),
            (ty, precision @ 0.., _) => format!("{ty}({precision})"),
            (ty, ..) => ty.into(),
        };
        Ok(vec![schema, table, name, Cell::Text(ty), nullable, default])
    })
}

/// The schema, the table, the name, the kind and the columns of each.
pub(crate) fn indexes(result: &mut Reader) -> Result<Vec<Row>> {
    expect(result, 9)?;
    list(result, |result| {
        let (schema, table, name) = (text(result)?, text(result)?, text(result)?);
        let kind = ["SORTED", "FULLTEXT", "SPATIAL"].get(usize::from(result.u8()?)).copied();
        let names = list(result, |result| Ok(result.string()?))?;
        let mut ascending = list(result, |result| Ok(result.bool()?))?.into_iter();
        let order = |name| if ascending.next() == Some(false) { format!("{name} DESC") } else { String::from(name) };
        let columns: Vec<_> = names.into_iter().map(order).collect();
        Ok(vec![schema, table, name, kind.into(), Cell::Text(columns.join(", "))])
    })
}

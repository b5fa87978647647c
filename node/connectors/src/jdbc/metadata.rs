//! What the driver asks about results, parameters and tables.

use firesteel_binary::{Reader, code};
use firesteel_grid::Grid;
use firesteel_sql_api::{ColumnType, SqlType};
use firesteel_sql_rows::{Catalog, Table};
use firesteel_sql_views::{Relation, indexes_of, key_name, relations};

use super::op::Kind;
use super::pattern::Pattern;
use super::protocol::{AUTO_COMMIT, Protocol, REQUEST_IDS, SCRIPTS, STREAMING};
use super::session::{Answer, Failure, Session};
use super::statements::read_schema;
use crate::encode::Encode;

/// `java.sql.ParameterMetaData.parameterModeIn`.
const INPUT: i32 = 1;
const TABLE: &str = "TABLE";
const VIEW: &str = "VIEW";

fn listing<T>(kind: Kind, items: impl IntoIterator<Item = T>, write: impl FnMut(&mut Vec<u8>, T)) -> Answer {
    let mut reply = kind.begin();
    reply.list(items, write);
    Ok(reply)
}

fn write_type(out: &mut Vec<u8>, ty: SqlType) {
    out.i32(ty.jdbc_code());
    out.string(ty.name());
    out.string(ty.java_class());
}

fn write_sizes(out: &mut Vec<u8>, ty: ColumnType, unset: i32) {
    [ty.precision, ty.scale].into_iter().for_each(|size| out.i32(size.map_or(unset, u32::cast_signed)));
}

pub(super) fn result_columns(session: &Session, body: &mut Reader) -> Answer {
    listing(Kind::ResultColumns, session.cursors.lock().columns(body.i64()?)?, |out, column| {
        let (schema, table) = column.origin.as_ref().map_or(("", ""), |(schema, table)| (schema, table));
        [schema, table, &column.name].into_iter().for_each(|name| out.string(name));
        write_type(out, column.ty.sql);
    })
}

pub(super) async fn parameters(session: &Session<'_>, body: &mut Reader<'_>) -> Answer {
    use SqlType::{BigInt, Decimal, Double, Int, Real, SmallInt, TinyInt};
    let (schema, text) = (read_schema(body)?, body.string()?.to_owned());
    listing(Kind::Parameters, session.sql.describe_parameters(schema, text).await?, |out, parameter| {
        out.i32(parameter.nullable.into());
        out.bool(matches!(parameter.ty.sql, TinyInt | SmallInt | Int | BigInt | Real | Double | Decimal));
        write_sizes(out, parameter.ty, 0);
        write_type(out, parameter.ty.sql);
        out.i32(INPUT);
    })
}

pub(super) fn schemas(grid: &Grid, body: &mut Reader) -> Answer {
    let (pattern, catalog) = (Pattern::read(body)?, Catalog::of(&grid.metadata()));
    let names = firesteel_sql_views::schemas(&catalog).into_iter().filter(|name| pattern.matches(name));
    listing(Kind::Schemas, names, Encode::string)
}

/// Reads the patterns for a schema and a table.
fn matching<'c>(catalog: &'c Catalog, body: &mut Reader) -> Result<Vec<Relation<'c>>, Failure> {
    let (schema, name) = (Pattern::read(body)?, Pattern::read(body)?);
    Ok(relations(catalog)
        .filter(|relation| schema.matches(relation.schema()) && name.matches(relation.name()))
        .collect())
}

/// JDBC asks for keys and indexes by a table's name, which Ignite reads as a pattern. Here it is one only if no table
/// has that very name, so that `A_B` is not given the key of `AXB` too.
fn named<'c>(catalog: &'c Catalog, body: &mut Reader) -> Result<Vec<&'c Table>, Failure> {
    let (schema, name) = (Pattern::read(body)?, Pattern::read(body)?);
    let narrow = |tables: Vec<&'c Table>, pattern: &Pattern, name_of: fn(&Table) -> &str| -> Vec<&'c Table> {
        let is_a_name = tables.iter().any(|table| pattern.spells(name_of(table)));
        let is_meant = |name| if is_a_name { pattern.spells(name) } else { pattern.matches(name) };
        tables.into_iter().filter(|table| is_meant(name_of(table))).collect()
    };
    let in_schema = narrow(catalog.tables().map(|table| &**table).collect(), &schema, |table| &table.schema);
    Ok(narrow(in_schema, &name, |table| &table.name))
}

/// Whether tables are asked for, and whether views are.
fn read_kinds(body: &mut Reader) -> Result<[bool; 2], Failure> {
    match body.u8()? {
        code::NULL => Ok([true; 2]),
        code::STRING_ARRAY => (0..body.count()?).try_fold([false; 2], |[tables, views], _| {
            let kind = body.optional_string()?;
            Ok([tables || kind == Some(TABLE), views || kind == Some(VIEW)])
        }),
        _ => Err(Failure::invalid("The types of table are not an array of strings")),
    }
}

pub(super) fn tables(grid: &Grid, protocol: Protocol, body: &mut Reader) -> Answer {
    let (catalog, knows_views) = (Catalog::of(&grid.metadata()), protocol.version >= REQUEST_IDS);
    let (found, [tables, views]) =
        (matching(&catalog, body)?, if knows_views { read_kinds(body)? } else { [true, false] });
    let wanted = found.into_iter().filter(|relation| if relation.is_view() { views } else { tables });
    listing(Kind::Tables, wanted, |out, relation| {
        out.string(relation.schema());
        out.string(relation.name());
        if knows_views {
            out.string(if relation.is_view() { VIEW } else { TABLE });
        }
    })
}

/// The driver numbers the columns itself, by their place in the whole reply.
pub(super) fn columns(grid: &Grid, Protocol { version, .. }: Protocol, body: &mut Reader) -> Answer {
    let catalog = Catalog::of(&grid.metadata());
    let (mut found, pattern) = (matching(&catalog, body)?, Pattern::read(body)?);
    found.sort_by_key(|relation| (relation.schema(), relation.name()));
    let kind = match version {
        _ if version >= AUTO_COMMIT => Kind::ColumnsWithSizes,
        _ if version >= STREAMING => Kind::ColumnsWithDefaults,
        _ if version >= SCRIPTS => Kind::ColumnsWithNullability,
        _ => Kind::Columns,
    };
    let columns = found.into_iter().flat_map(|of| of.attributes().into_iter().map(move |column| (of, column)));
    listing(kind, columns.filter(|(_, column)| pattern.matches(column.name)), |out, (of, column)| {
        [of.schema(), of.name(), column.name].into_iter().for_each(|name| out.string(name));
        write_type(out, column.ty.sql);
        if version >= SCRIPTS {
            out.bool(column.nullable);
        }
        if version >= STREAMING {
            out.optional_string(column.default.as_deref());
        }
        if version >= AUTO_COMMIT {
            write_sizes(out, column.ty, -1);
        }
    })
}

pub(super) fn indexes(grid: &Grid, body: &mut Reader) -> Answer {
    let catalog = Catalog::of(&grid.metadata());
    let tables = named(&catalog, body)?.into_iter();
    let mut indexes: Vec<_> =
        tables.flat_map(|table| indexes_of(table).into_iter().map(move |index| (table, index))).collect();
    // The order that JDBC asks for.
    indexes.sort_by_key(|(_, index)| (!index.is_primary, index.name));
    listing(Kind::Indexes, indexes, |out, (table, index)| {
        [&table.schema, &table.name, index.name].into_iter().for_each(|name| out.string(name));
        out.push(index.kind as u8);
        out.list(&index.columns, |out, (name, _)| out.string(name));
        out.list(&index.columns, |out, (_, ascends)| out.bool(*ascends));
    })
}

pub(super) fn primary_keys(grid: &Grid, body: &mut Reader) -> Answer {
    let catalog = Catalog::of(&grid.metadata());
    listing(Kind::PrimaryKeys, named(&catalog, body)?, |out, table| {
        [&table.schema, &table.name, &key_name(table)].into_iter().for_each(|name| out.string(name));
        out.list(&table.key_columns, |out, &column| out.string(&table.columns[column].name));
    })
}

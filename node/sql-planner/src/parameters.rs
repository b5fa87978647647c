//! What the parameters of a statement stand for, which JDBC asks before it has their values.

use datafusion::execution::SessionState;
use firesteel_sql_api::{ColumnInfo, SqlType};
use firesteel_sql_dialect::{
    Body, Expr, Insert, InsertSource, Item, Query, Select, Source, Statement, TableName, invalid,
};
use firesteel_sql_rows::Datum;

use crate::bind::{Binder, no_such_table};
use crate::{Relation, Result, Sources};

/// What each of a statement's `count` parameters stands for: the column that it is assigned to or compared with, or
/// else [`SqlType::Other`].
pub fn parameter_types(
    statement: &Statement,
    count: usize,
    sources: &dyn Sources,
    state: &SessionState,
    schema: &str,
) -> Result<Vec<ColumnInfo>> {
    let mut binder = Binder::new(sources, state, schema, None);
    let target = |table: &TableName| {
        let schema = table.schema.as_deref().unwrap_or(schema);
        sources.relation(schema, &table.name)?.ok_or_else(|| no_such_table(schema, &table.name))
    };
    let query = match if let Statement::Explain(inner) = statement { inner } else { statement } {
        Statement::Query(query) => Some((**query).clone()),
        Statement::Insert(insert) => Some(inserted(&mut binder, insert, &target(&insert.table)?)?),
        Statement::Update(update) => {
            let relation = target(&update.table)?;
            let mut values = Vec::new();
            for (name, value) in &update.assignments {
                let info = column(&relation, name)?;
                value.iter().for_each(|value| binder.expect(value, || info.clone()));
                values.extend(value.clone());
            }
            Some(reading(&update.table, update.alias.clone(), values, update.filter.clone(), update.limit.clone()))
        }
        Statement::Delete(delete) => {
            Some(reading(&delete.table, delete.alias.clone(), Vec::new(), delete.filter.clone(), delete.limit.clone()))
        }
        _ => None,
    };
    query.map(|query| binder.query(&query, None)).transpose()?;
    let unknown = ColumnInfo { origin: None, name: String::new(), ty: SqlType::Other.into(), nullable: true };
    Ok((0..count).map(|index| binder.parameters.get(&index).unwrap_or(&unknown).clone()).collect())
}

fn column<'a>(relation: &'a Relation, name: &str) -> Result<&'a ColumnInfo> {
    relation
        .columns
        .iter()
        .find(|column| column.name == name)
        .ok_or_else(|| invalid(format!("Column \"{name}\" not found")))
}

/// Notes the parameters that are whole cells, and gives a query with all the others.
fn inserted(binder: &mut Binder<'_>, insert: &Insert, relation: &Relation) -> Result<Query> {
    let mut columns: Vec<_> = insert.columns.iter().map(|name| column(relation, name)).collect::<Result<_>>()?;
    if columns.is_empty() {
        columns.extend(&relation.columns[..relation.hidden.start]);
    }
    match &insert.source {
        InsertSource::Values(rows) => {
            let mut computed = Vec::new();
            for (cell, &info) in rows.iter().flat_map(|row| row.iter().zip(&columns)) {
                cell.iter().for_each(|cell| binder.expect(cell, || info.clone()));
                let is_computed = |cell: &&Expr| !matches!(cell, Expr::Parameter(_) | Expr::Literal(_));
                computed.extend(cell.iter().filter(is_computed).map(|cell| vec![Expr::IsNull(Box::new(cell.clone()))]));
            }
            computed.push(vec![Expr::Literal(Datum::Null)]);
            Ok(Body::Values(computed).into())
        }
        InsertSource::Query(query) => {
            if let Body::Select(select) = &query.body {
                for (item, &info) in select.items.iter().zip(&columns) {
                    let Item::Expr { expr, .. } = item else { break };
                    binder.expect(expr, || info.clone());
                }
            }
            Ok((**query).clone())
        }
    }
}

fn reading(
    table: &TableName,
    alias: Option<String>,
    values: Vec<Expr>,
    filter: Option<Expr>,
    limit: Option<Expr>,
) -> Query {
    let items = values.into_iter().map(Item::from).chain([Item::All(None)]).collect();
    let from = Some(Source::Table { name: table.clone(), alias });
    Query { limit, ..Select { items, from, filter, ..Select::default() }.into() }
}

//! `EXPLAIN`: one row of text.

use std::sync::Arc;

use firesteel_sql_api::{Answer, ColumnInfo, Error, SqlType};
use firesteel_sql_dialect::{InsertSource, Query, Statement};
use firesteel_sql_rows::{Datum, Table};

use crate::call::Call;
use crate::cursor::Listed;
use crate::look_up::LookUp;
use crate::prepared::Work;

pub(crate) async fn explain(call: &Arc<Call>) -> Result<Answer, Error> {
    let text = call.aside(|call| async move { describe(&call).await }).await?;
    let column = ColumnInfo { origin: None, name: "PLAN".into(), ty: SqlType::Varchar.into(), nullable: false };
    Ok(Answer::Rows(Box::new(Listed::of([column].into(), &[Datum::Varchar(text.into())], &call.terms.form))))
}

async fn describe(call: &Call) -> Result<String, Error> {
    let (head, source) = match (call.prepared.subject(), &call.bound.work) {
        (Statement::Insert(insert), Work::Insert(insertion)) => {
            let head = format!("{}: {}", if insert.merge { "Merge" } else { "Insert" }, name(insertion.table()));
            match &insert.source {
                InsertSource::Query(query) => (head, reading(call, query, None).await?),
                InsertSource::Values(rows) => (head, format!("Values: rows={}", rows.len())),
            }
        }
        (statement, Work::Change(change)) => {
            let verb = if matches!(statement, Statement::Update(_)) { "Update" } else { "Delete" };
            (format!("{verb}: {}", name(&change.table)), reading(call, &change.query, change.look_up()).await?)
        }
        (_, Work::LookUp(look_up)) => return reading(call, call.text_of_query(), Some(look_up)).await,
        _ => return reading(call, call.text_of_query(), None).await,
    };
    Ok(source.lines().fold(head, |text, line| text + "\n  " + line))
}

async fn reading(call: &Call, query: &Query, look_up: Option<&LookUp>) -> Result<String, Error> {
    if let Some(look_up) = look_up
        && let Some(access) = look_up.access(call)
    {
        return Ok(format!("LookUp: {}, {access}", name(&look_up.table)));
    }
    let state = call.node.executor.state();
    let plan = call.plan(query, &state)?.plan;
    call.node.executor.explain(state, plan, &call.terms.scope).await
}

fn name(table: &Table) -> String {
    format!("{}.{}", table.schema, table.name)
}

//! A few small tables, and the means to query them.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::datasource::MemTable;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionConfig;
use firesteel_sql_api::{ColumnInfo, Error};
use firesteel_sql_dialect::{Ddl, Query, Statement, parse};
use firesteel_sql_functions::{ColumnBuilder, arrow_type, datum_at, error};
use firesteel_sql_planner::{Planned, Relation, Sources, parameter_types, plan};
use firesteel_sql_rows::Datum;

/// Each table's columns and rows. A column whose name starts with `_` is hidden.
pub const TABLES: [(&str, &str, &str); 7] = [
    (
        "PERSON",
        "id INT, name VARCHAR(20), city INT, salary DECIMAL(8, 2), _key INT",
        "1,Ann,1,100.50,1 | 2,Bob,1,200,2 | 3,Cid,2,200,3 | 4,Dee,NULL,NULL,4",
    ),
    ("CITY", "id INT, title VARCHAR, _key INT", "1,Oslo,1 | 2,Rome,2 | 3,Bern,3"),
    (
        "KINDS",
        "id INT, u UUID, d DATE, t TIMESTAMP, f DOUBLE, y BOOLEAN, x BINARY, \"mixed\" TIME",
        "1,00000000-0000-0000-0000-000000000001,2020-01-02,2020-01-02 05:00:00,Infinity,TRUE,0a,01:02:03 | \
         2,NULL,NULL,NULL,NULL,NULL,NULL,NULL",
    ),
    ("T", "a INT, b INT", "1,1 | 1,2 | 2,NULL | NULL,3 | 3,0 | 1,1"),
    ("U", "a INT, b INT", "1,2 | 2,2 | NULL,NULL | 0,1"),
    ("V", "a INT, b INT", "2,1 | 3,3 | 3,1"),
    ("E", "a INT, b INT", ""),
];

/// A quarter of that of the threads that plan in a node.
const STACK_BYTES: usize = 16 << 20;

static STATE: LazyLock<SessionState> = LazyLock::new(|| {
    let builder =
        SessionStateBuilder::new().with_config(SessionConfig::new().with_target_partitions(1)).with_default_features();
    firesteel_sql_planner::install(firesteel_sql_functions::install(builder)).build()
});

static SOURCES: LazyLock<Tables> =
    LazyLock::new(|| Tables(TABLES.map(|(name, columns, rows)| (name, table(columns, rows))).into()));

pub fn cells(rows: &str) -> Vec<Vec<&str>> {
    rows.split('|').map(str::trim).filter(|row| !row.is_empty()).map(|row| row.split(',').collect()).collect()
}

fn table(columns: &str, rows: &str) -> Arc<MemTable> {
    let Statement::Ddl(Ddl::CreateTable(table)) = statement(&format!("CREATE TABLE t ({columns})")).unwrap() else {
        panic!()
    };
    let fields: Vec<_> =
        table.columns.iter().map(|column| Field::new(&column.name, arrow_type(column.ty), true)).collect();
    let arrays = table.columns.iter().enumerate().map(|(at, column)| {
        let mut builder = ColumnBuilder::new(column.ty, 0);
        for row in cells(rows) {
            let cell = if row[at] == "NULL" { Datum::Null } else { Datum::Varchar(row[at].into()) };
            builder.push(cell.convert(column.ty).unwrap()).unwrap();
        }
        builder.finish()
    });
    let batch = RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays.collect()).unwrap();
    Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]]).unwrap())
}

struct Tables(HashMap<&'static str, Arc<MemTable>>);

impl Sources for Tables {
    fn relation(&self, schema: &str, name: &str) -> Result<Option<Relation>, Error> {
        Ok(self.0.get(name).filter(|_| schema == "PUBLIC").map(|table| {
            let mut relation = Relation::view(schema, name, table.clone());
            relation.hidden.start = relation.columns.iter().take_while(|column| !column.name.starts_with('_')).count();
            relation
        }))
    }

    /// Every row matches.
    fn text_search(&self, schema: &str, name: &str, _: &str, _: Option<u64>) -> Result<Option<Relation>, Error> {
        self.relation(schema, name)
    }
}

fn statement(sql: &str) -> Result<Statement, Error> {
    Ok(parse(sql)?.remove(0).statement)
}

pub fn query(sql: &str) -> Result<Box<Query>, Error> {
    let Statement::Query(query) = statement(sql)? else { panic!("{sql} is no query") };
    Ok(query)
}

fn on_large_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work).unwrap().join().unwrap()
    })
}

fn planned(sql: &str, arguments: &[Datum<'_>]) -> Result<Planned, Error> {
    plan(&*query(sql)?, arguments, &*SOURCES, &STATE, "PUBLIC")
}

pub fn columns(sql: &str) -> Vec<ColumnInfo> {
    planned(sql, &[]).unwrap().columns
}

pub fn optimized(sql: &str) -> String {
    on_large_stack(|| STATE.optimize(&planned(sql, &[]).unwrap().plan).unwrap().display_indent().to_string())
}

pub fn parameters(sql: &str) -> Vec<ColumnInfo> {
    let parsed = parse(sql).unwrap().remove(0);
    parameter_types(&parsed.statement, parsed.parameters, &*SOURCES, &STATE, "PUBLIC").unwrap()
}

/// The rows, each with commas between its cells.
pub fn run(sql: &str, arguments: &[Datum<'_>]) -> Result<Vec<String>, Error> {
    on_large_stack(|| {
        let Planned { plan, columns } = planned(sql, arguments)?;
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let batches =
            runtime.block_on(async { collect(STATE.create_physical_plan(&plan).await?, STATE.task_ctx()).await });
        let mut rows = Vec::new();
        for batch in batches.map_err(error)? {
            assert_eq!(batch.num_columns(), columns.len(), "{sql}");
            for row in 0..batch.num_rows() {
                let cells = batch.columns().iter().zip(&columns).map(|(array, column)| {
                    let cell = datum_at(array, row).unwrap();
                    assert!(cell.is_null() || cell.sql_type() == column.ty.sql, "{cell:?} is no {}: {sql}", column.ty);
                    if let Datum::Decimal(number) = cell { number.trimmed().to_string() } else { cell.to_string() }
                });
                rows.push(cells.collect::<Vec<_>>().join(","));
            }
        }
        Ok(rows)
    })
}

/// Checks lines of `query => rows`, or of `query => !a part of the error`. The order counts if the query ends in one.
#[track_caller]
pub fn check(cases: &str) {
    check_with(&[], cases);
}

#[track_caller]
pub fn check_with(arguments: &[Datum<'_>], cases: &str) {
    let mut wrong = Vec::new();
    for case in cases.lines().map(str::trim).filter(|case| !case.is_empty()) {
        let (sql, expected) = case.rsplit_once("=>").unwrap();
        let mut expected_rows: Vec<_> = cells(expected).iter().map(|row| row.join(",")).collect();
        let mut outcome = run(sql, arguments);
        let is_ordered =
            sql.rsplit_once("ORDER BY").is_some_and(|(_, rest)| rest.matches('(').count() == rest.matches(')').count());
        if let (Ok(rows), false) = (&mut outcome, is_ordered) {
            rows.sort();
            expected_rows.sort();
        }
        let right = match (&outcome, expected.trim().strip_prefix('!')) {
            (Err(error), Some(part)) => error.message.contains(part),
            (Ok(rows), None) => *rows == expected_rows,
            _ => false,
        };
        if !right {
            wrong.push(format!("{case:.400}\n    gave {:.600}", format!("{outcome:?}")));
        }
    }
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}

//! Creating, altering and dropping tables and indexes.
//!
//! A table is a query entity of a cache. A statement reads the metadata, works out the cache's new entities, and proposes
//! them on condition that the cache is unchanged; if another statement was first, it starts over. Names are checked where
//! the metadata group applies the change, so two nodes cannot both take one.

mod columns;
mod create;
mod indexes;
mod options;
mod target;
mod verify;

use firesteel_grid::Grid;
use firesteel_metadata::{Metadata, Rejection};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_dialect::Ddl;

use crate::target::Target;

/// Each attempt that fails has lost to a statement that succeeded.
const MAX_ATTEMPTS: usize = 200;

/// Why an attempt ended.
enum Failure {
    /// The metadata changed under it.
    Outdated,
    Refused(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<firesteel_grid::Error> for Failure {
    fn from(error: firesteel_grid::Error) -> Self {
        use firesteel_grid::Error::{CacheExists, NoSuchCache, Rejected};
        match error {
            // The next attempt finds the name taken or the table gone, and knows whether that is an error.
            Rejected(Rejection::Outdated | Rejection::TableExists(_) | Rejection::IndexExists(_))
            | CacheExists(_)
            | NoSuchCache(_) => Self::Outdated,
            error => Self::Refused(error.into()),
        }
    }
}

/// Runs a statement whose names are in `schema` unless they say otherwise. It returns once every node has the change.
pub async fn run(grid: &Grid, schema: &str, ddl: &Ddl) -> Result<(), Error> {
    for _ in 0..MAX_ATTEMPTS {
        grid.cluster().catch_up().await.map_err(firesteel_grid::Error::from)?;
        match attempt(grid, &grid.metadata(), schema, ddl).await {
            Ok(()) => return Ok(()),
            Err(Failure::Refused(error)) => return Err(error),
            Err(Failure::Outdated) => {}
        }
    }
    Err(ErrorKind::Other.says(format!("Other statements changed the table first {MAX_ATTEMPTS} times; try again")))
}

async fn attempt(grid: &Grid, metadata: &Metadata, schema: &str, ddl: &Ddl) -> Result<(), Failure> {
    let (table, may_be_missing) = match ddl {
        Ddl::CreateTable(statement) => return create::table(grid, metadata, schema, statement).await,
        Ddl::DropIndex { schema: own, name, if_exists } => {
            return indexes::drop(grid, metadata, own.as_deref().unwrap_or(schema), name, *if_exists).await;
        }
        Ddl::CreateIndex(statement) => (&statement.table, false),
        Ddl::DropTable { table, if_exists: may_be_missing }
        | Ddl::AddColumns { table, if_table_exists: may_be_missing, .. }
        | Ddl::DropColumns { table, if_table_exists: may_be_missing, .. }
        | Ddl::SetLogging { table, if_table_exists: may_be_missing, .. } => (table, *may_be_missing),
    };
    let Some(target) = Target::find(metadata, table.schema.as_deref().unwrap_or(schema), &table.name) else {
        let missing = ErrorKind::NoSuchTable.says(format!("Table doesn't exist: {table}"));
        return if may_be_missing { Ok(()) } else { Err(missing.into()) };
    };
    match ddl {
        Ddl::CreateIndex(statement) => indexes::create(grid, metadata, target, statement).await,
        Ddl::AddColumns { if_not_exists, columns, .. } => columns::add(grid, target, columns, *if_not_exists).await,
        Ddl::DropColumns { if_exists, columns, .. } => columns::drop(grid, target, columns, *if_exists).await,
        Ddl::DropTable { .. } if target.owns_cache() => Ok(grid.destroy_exactly(target.cache.uid).await?),
        Ddl::DropTable { .. } => {
            let cache = &target.cache.config.name;
            Err(refusal(format!(
                "Only cache created with CREATE TABLE may be removed with DROP TABLE [cacheName={cache}]"
            )))
        }
        // Every write is logged.
        Ddl::SetLogging { .. } | Ddl::CreateTable(_) | Ddl::DropIndex { .. } => Ok(()),
    }
}

fn refusal(message: impl Into<String>) -> Failure {
    ErrorKind::Other.says(message).into()
}

/// What Ignite finds wrong while it parses.
fn invalid(message: impl Into<String>) -> Error {
    ErrorKind::Parsing.says(message)
}

//! Starting a node's SQL, and what all its sessions share.

use std::sync::Arc;
use std::time::Duration;

use firesteel_grid::Grid;
use firesteel_sql_api::{Error, ErrorKind, Session, Sql};
use firesteel_sql_dialect::TableName;
use firesteel_sql_executor::{Executor, Limits};
use firesteel_sql_index::Indexes;
use firesteel_sql_rows::{Catalog, Table};
use prometheus::Registry;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::jobs::Jobs;
use crate::metrics::{Gauges, Metrics};
use crate::planning::MAX_PLANNED;
use crate::prepared::Statements;
use crate::session::Connection;
use crate::write::Turns;

#[derive(Clone, Debug, Default)]
pub struct SqlConfig {
    pub limits: Limits,
    /// For statements whose client sets none.
    pub timeout: Option<Duration>,
}

/// One node's SQL.
pub struct Engine(Arc<Node>);

impl Engine {
    /// Once for each grid, within the runtime that serves its requests.
    ///
    /// # Panics
    /// If the registry has SQL's metrics already.
    pub fn start(grid: Grid, config: SqlConfig, registry: &Registry) -> Arc<Self> {
        let indexes = Indexes::start(grid.clone());
        let install = |builder| firesteel_sql_planner::install(firesteel_sql_functions::install(builder));
        let node = Arc::new(Node {
            executor: Executor::start(grid.clone(), indexes.clone(), config.limits, install),
            statements: Statements::new(),
            jobs: Jobs::start(&grid, indexes.clone()),
            turns: Turns::start(&grid),
            planned: Arc::new(Semaphore::new(MAX_PLANNED)),
            metrics: Metrics::register(registry).expect("the registry is new to SQL"),
            runtime: Handle::current(),
            timeout: config.timeout,
            indexes,
            grid,
        });
        Gauges::register(&node, registry).expect("the registry is new to SQL");
        Arc::new(Self(node))
    }
}

impl Sql for Engine {
    fn session(&self) -> Arc<dyn Session> {
        Arc::new(Connection::new(self.0.clone()))
    }
}

pub(crate) struct Node {
    pub grid: Grid,
    pub indexes: Indexes,
    pub executor: Executor,
    pub statements: Statements,
    pub jobs: Arc<Jobs>,
    pub turns: Arc<Turns>,
    pub planned: Arc<Semaphore>,
    pub metrics: Metrics,
    /// The one that serves requests. Unlike the executor's, it is never too busy to notice a deadline.
    pub runtime: Handle,
    pub timeout: Option<Duration>,
}

impl Node {
    /// After a miss in `seen`: whether the leader knows of a newer catalog, which this node then has too.
    pub async fn finds_newer(&self, seen: &Arc<Catalog>) -> Result<bool, Error> {
        self.catch_up().await?;
        Ok(!Arc::ptr_eq(seen, &self.indexes.catalog()))
    }

    pub async fn catch_up(&self) -> Result<(), Error> {
        self.grid.cluster().catch_up().await.map_err(|error| firesteel_grid::Error::from(error).into())
    }

    /// What `look` finds in the catalog. A miss is confirmed with the leader.
    pub async fn confirmed<T>(&self, look: impl Fn(&Arc<Catalog>) -> Result<T, Error>) -> Result<T, Error> {
        let catalog = self.indexes.catalog();
        match look(&catalog) {
            Err(_) if Box::pin(self.finds_newer(&catalog)).await? => look(&self.indexes.catalog()),
            found => found,
        }
    }
}

/// The table that a statement writes to.
pub(crate) fn target(catalog: &Catalog, schema: &str, name: &TableName) -> Result<Arc<Table>, Error> {
    let schema = name.schema.as_deref().unwrap_or(schema);
    catalog.table(schema, &name.name).ok_or_else(|| match firesteel_sql_views::find(schema, &name.name) {
        Some(_) => {
            ErrorKind::Unsupported.says(format!("{schema}.{} is a system view, and can only be read", name.name))
        }
        None => no_such_table(&name.name),
    })
}

fn no_such_table(name: &str) -> Error {
    ErrorKind::NoSuchTable.says(format!("Failed to parse query. Table \"{name}\" not found"))
}

pub(crate) fn column_of(table: &Table, name: &str) -> Result<usize, Error> {
    let missing = || format!("Failed to parse query. Column \"{name}\" not found in the table {}", table.name);
    table.column(name).ok_or_else(|| ErrorKind::NoSuchColumn.says(missing()))
}

//! Running a logical plan across the nodes.
//!
//! DataFusion plans a query as if for one thread of one machine, on which a `scan` reads every partition of its table,
//! wherever that is. That plan is right as it stands, and all that follows only makes it faster.
//!
//! - `narrow` lets a join tell the scan on its larger side which keys the smaller side has, and `top` lets a sort with a
//!   limit ask its scan for an index's order.
//! - `spread` finds the largest parts of the plan whose result over all partitions is the union of their results over
//!   any division of the partitions. Each becomes a *fragment*, which may carry the small side of a join (`broadcast`).
//! - `gather` divides the partitions by their primaries, and has each node run the fragment over its own (`remote`,
//!   `host`). A node that cannot is done without: its share runs here, and reads its entries over the links.
//!
//! Every partition is thus read by exactly one run of each scan, whatever the nodes believe about who holds it.
//!
//! All of this runs on `threads` of its own, in turns (`pace`), within the quotas of `memory`, and what does not fit
//! goes to `spill`.

mod broadcast;
mod codec;
mod conditions;
mod gather;
mod host;
mod lineage;
mod memory;
mod narrow;
mod operator;
mod pace;
mod remote;
mod rows;
mod running;
mod scan;
mod site;
mod size;
mod spill;
mod spread;
mod threads;
mod top;
mod wire;

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::{ExecutionPlan, displayable, execute_stream};
use datafusion::prelude::SessionConfig;
use firesteel_grid::{Grid, PartitionSet, ServiceName};
use firesteel_sql_api::{ColumnType, Error, Scope};
use firesteel_sql_functions::{error, fit_functions_to, inflates};
use firesteel_sql_index::Indexes;
use firesteel_sql_rows::{Datum, Table};
use futures::future::BoxFuture;
pub use memory::Reservation;
pub use running::Batches;
pub use threads::contains_panic;

use crate::host::Fragments;
use crate::memory::NodeMemory;
use crate::scan::TableSource;
use crate::site::Query;
use crate::spill::Spill;

/// A batch of rows takes about this share of a query's quota, within these bounds.
const BATCHES_PER_QUOTA: usize = 64;
const BATCH_BYTES: (usize, usize) = (32 << 10, 2 << 20);
const BATCH_ROWS: (usize, usize) = (4, 8192);
/// The most where a function may make rows far longer than their entries.
const INFLATED_BATCH_ROWS: usize = 64;
const LARGE_PLAN_STEPS: usize = 100;

#[derive(Clone, Debug)]
pub struct Limits {
    /// What queries may always hold together. More is borrowed from what the memory regions have free.
    pub guaranteed_bytes: usize,
    /// The most that queries hold together.
    pub node_bytes: usize,
    /// The most that one query holds on one node.
    pub query_bytes: usize,
    /// In place of the system's temporary folder.
    pub spill_dir: Option<PathBuf>,
    pub spill_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        let (node_bytes, query_bytes) = (1 << 30, 768 << 20);
        Self { guaranteed_bytes: node_bytes, node_bytes, query_bytes, spill_dir: None, spill_bytes: 64 << 30 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// What queries hold now.
    pub reserved_bytes: u64,
    /// All that was ever written to spill files.
    pub spilled_bytes: u64,
    /// The fragments that this node has run for its peers.
    pub fragments: u64,
    /// Those of its own that a peer did not run, so that their entries had to be read over the links.
    pub fragments_taken_back: u64,
}

#[derive(Clone)]
pub struct Executor(Arc<Shared>);

pub(crate) struct Shared {
    pub grid: Grid,
    pub indexes: Indexes,
    pub memory: Arc<NodeMemory>,
    pub spill: Arc<Spill>,
    pub fragments: Fragments,
    pub taken_back: AtomicU64,
    /// Numbers this node's queries and fragments.
    pub numbers: AtomicU64,
    install: fn(SessionStateBuilder) -> SessionStateBuilder,
    state: OnceLock<SessionState>,
}

impl Executor {
    /// `install` adds the dialect's functions and rules. Nothing is built and no thread is started before a query.
    pub fn start(
        grid: Grid,
        indexes: Indexes,
        limits: Limits,
        install: fn(SessionStateBuilder) -> SessionStateBuilder,
    ) -> Self {
        fit_functions_to(limits.query_bytes);
        let shared = Arc::new(Shared {
            memory: Arc::new(NodeMemory::new(&limits, grid.regions().to_vec())),
            spill: Arc::new(Spill::new(limits.spill_dir, limits.spill_bytes)),
            grid,
            indexes,
            fragments: Fragments::default(),
            taken_back: AtomicU64::new(0),
            numbers: AtomicU64::new(0),
            install,
            state: OnceLock::new(),
        });
        let service: Weak<Shared> = Arc::downgrade(&shared);
        shared.grid.offer(ServiceName::Fragments, service);
        Self(shared)
    }

    /// Runs the work on threads that give way to those which serve requests, and have stacks deep enough for any plan.
    /// A panic becomes an error, and dropping the future cancels the work.
    pub async fn on_threads<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        threads::spawn(work).await?
    }

    /// For one query.
    pub fn state(&self) -> SessionState {
        self.0.state()
    }

    /// Its columns are the table's, hidden ones too.
    pub fn table(&self, table: Arc<Table>) -> Arc<dyn TableProvider> {
        Arc::new(TableSource::new(table))
    }

    /// The table's columns and `_SCORE`, with the best match first.
    pub fn text_search(&self, table: Arc<Table>, query: String, limit: Option<u64>) -> Arc<dyn TableProvider> {
        rows::text_search(table, query, limit)
    }

    /// A table whose rows are made when it is read.
    pub fn rows(
        &self,
        columns: Vec<(String, ColumnType)>,
        rows: impl Fn() -> BoxFuture<'static, Result<Vec<Vec<Datum<'static>>>, Error>> + Send + Sync + 'static,
    ) -> Arc<dyn TableProvider> {
        rows::of_datums(columns, Box::new(rows))
    }

    /// Plans the query and starts it. It gets a few batches ahead of whoever takes them. Call it in
    /// [`Self::on_threads`]; the batches may be taken anywhere.
    pub async fn run(&self, state: SessionState, plan: LogicalPlan, scope: &Scope) -> Result<Batches, Error> {
        let (query, plan) = self.prepare(state, &plan, scope).await?;
        let (memory, context) = (query.memory.clone(), query.context_over(query.scope, Default::default()));
        Ok(Batches::start(memory, move || execute_stream(pace::apply(plan)?, context)))
    }

    pub async fn explain(&self, state: SessionState, plan: LogicalPlan, scope: &Scope) -> Result<String, Error> {
        let (_, plan) = self.prepare(state, &plan, scope).await?;
        Ok(displayable(&*plan).indent(false).to_string())
    }

    async fn prepare(
        &self,
        mut state: SessionState,
        plan: &LogicalPlan,
        scope: &Scope,
    ) -> Result<(Arc<Query>, Arc<dyn ExecutionPlan>), Error> {
        let shared = &self.0;
        let is_large = size::check(plan)? > LARGE_PLAN_STEPS;
        let tables = tables_of(plan).map_err(error)?;
        let scope = match scope {
            Scope::All => PartitionSet::all(),
            Scope::Partitions(numbers) => PartitionSet::of_numbers(numbers)?,
            Scope::Local => match tables.iter().find(|table| !table.replicated) {
                Some(table) => shared.indexes.cache(table)?.led_here(),
                None => PartitionSet::all(),
            },
        };
        let mut row_bytes = 0;
        for table in &tables {
            row_bytes = shared.indexes.cache(table)?.estimate().map_or(0, |it| it.entry_bytes).max(row_bytes);
        }
        let most = if has_inflating_call(plan).map_err(error)? { INFLATED_BATCH_ROWS } else { BATCH_ROWS.1 };
        let batch_rows = (shared.batch_bytes() / (row_bytes as usize).max(1)).clamp(BATCH_ROWS.0, most);
        let number = shared.numbers.fetch_add(1, Relaxed);
        let query = Query::new(shared.clone(), &state, shared.memory.open(), number, scope, batch_rows);
        *state.config_mut() = state.config().clone().with_batch_size(batch_rows).with_extension(query.clone());
        let physical = async {
            // The optimizer never yields, so for a large plan it leaves this thread's other tasks to a new one.
            let optimize = || state.optimize(plan);
            let plan = if is_large { tokio::task::block_in_place(optimize) } else { optimize() }?;
            let plan = state.query_planner().create_physical_plan(&plan, &state).await?;
            spread::distribute(narrow::apply(top::apply(plan)?)?)
        };
        Ok((query, physical.await.map_err(error)?))
    }

    pub fn stats(&self) -> Stats {
        Stats {
            reserved_bytes: self.0.memory.reserved() as u64,
            spilled_bytes: self.0.spill.written(),
            fragments: self.0.fragments.opened(),
            fragments_taken_back: self.0.taken_back.load(Relaxed),
        }
    }
}

impl Shared {
    pub fn state(&self) -> SessionState {
        let mut state = self.state.get_or_init(|| self.first_state()).clone();
        state.mark_start_execution();
        state
    }

    fn first_state(&self) -> SessionState {
        let runtime = RuntimeEnvBuilder::new().with_disk_manager_builder(self.spill.manager()).build_arc();
        let builder = SessionStateBuilder::new().with_runtime_env(runtime.expect("it opens nothing yet"));
        let mut state = (self.install)(builder.with_default_features()).build();
        let config: &mut SessionConfig = state.config_mut();
        let options = config.options_mut();
        options.execution.target_partitions = 1;
        options.execution.sort_spill_reservation_bytes = self.batch_bytes() * 4;
        options.execution.sort_in_place_threshold_bytes = self.batch_bytes().min(1 << 20);
        // These are shared between the operators of one process, and a fragment leaves it.
        options.optimizer.enable_dynamic_filter_pushdown = false;
        options.optimizer.enable_join_dynamic_filter_pushdown = false;
        options.optimizer.enable_topk_dynamic_filter_pushdown = false;
        options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        state
    }

    pub fn batch_bytes(&self) -> usize {
        (self.memory.query_bytes() / BATCHES_PER_QUOTA).clamp(BATCH_BYTES.0, BATCH_BYTES.1)
    }
}

fn tables_of(plan: &LogicalPlan) -> datafusion::error::Result<Vec<Arc<Table>>> {
    let mut tables = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(provider) = source_as_provider(&scan.source)
        {
            let table = provider.downcast_ref::<TableSource>().map(|source| &source.table);
            tables.extend(table.or_else(|| provider.downcast_ref::<rows::Made>()?.table.as_ref()).cloned());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(tables)
}

fn has_inflating_call(plan: &LogicalPlan) -> datafusion::error::Result<bool> {
    let calls = |expr: &Expr| expr.exists(|it| Ok(matches!(it, Expr::ScalarFunction(call) if inflates(call.name()))));
    let stop_at_call =
        |expr: &Expr| Ok(if calls(expr)? { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    Ok(plan.apply_with_subqueries(|node| node.apply_expressions(stop_at_call))? == TreeNodeRecursion::Stop)
}

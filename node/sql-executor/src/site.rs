//! What the operators of a running plan find in their context.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::prelude::SessionConfig;
use firesteel_grid::PartitionSet;
use firesteel_sql_rows::Datum;
use parking_lot::Mutex;

use crate::Shared;
use crate::memory::QueryMemory;

/// One query on one node.
pub struct Query {
    pub shared: Arc<Shared>,
    pub memory: Arc<QueryMemory>,
    /// Among those of the node that it was sent to.
    pub number: u64,
    /// The partitions of partitioned tables that the client asked for.
    pub scope: PartitionSet,
    pub batch_rows: usize,
    context: TaskContext,
}

/// The values that joins have found on their smaller sides, by the numbers under which scans ask for them.
pub type JoinKeys = BTreeMap<u32, Arc<Vec<Datum<'static>>>>;

/// One run of a plan or of a fragment.
pub struct Site {
    pub query: Arc<Query>,
    /// Scans of partitioned tables read these and no others.
    pub partitions: PartitionSet,
    pub keys: Mutex<JoinKeys>,
}

impl Query {
    pub fn new(
        shared: Arc<Shared>,
        state: &SessionState,
        memory: Arc<QueryMemory>,
        number: u64,
        scope: PartitionSet,
        batch_rows: usize,
    ) -> Arc<Self> {
        let runtime = RuntimeEnv { memory_pool: memory.clone(), ..RuntimeEnv::clone(state.runtime_env()) };
        let context = TaskContext::from(state).with_runtime(Arc::new(runtime));
        Arc::new(Self { shared, memory, number, scope, batch_rows, context })
    }

    pub fn of(config: &SessionConfig) -> Result<Arc<Self>> {
        extension(config)
    }

    /// The context in which a plan finds its functions by their names.
    pub fn functions(&self) -> &TaskContext {
        &self.context
    }

    pub fn context_over(self: &Arc<Self>, partitions: PartitionSet, keys: JoinKeys) -> Arc<TaskContext> {
        let site = Arc::new(Site { query: self.clone(), partitions, keys: Mutex::new(keys) });
        let config = self.context.session_config().clone().with_batch_size(self.batch_rows).with_extension(site);
        Arc::new(TaskContext::default().with_session_config(config).with_runtime(self.context.runtime_env()))
    }
}

impl Site {
    pub fn of(context: &TaskContext) -> Result<Arc<Self>> {
        extension(context.session_config())
    }
}

fn extension<T: Send + Sync + 'static>(config: &SessionConfig) -> Result<Arc<T>> {
    config.get_extension().ok_or_else(|| datafusion::common::internal_datafusion_err!("a plan ran outside its query"))
}

//! Running a fragment on every node that has a share of its partitions, and taking all the rows.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::stream::{RecordBatchReceiverStream, RecordBatchStreamAdapter};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties};
use firesteel_grid::PartitionSet;
use firesteel_metadata::NodeId;
use firesteel_sql_functions::external;
use firesteel_sql_rows::Table;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::debug;

use crate::lineage::Plan;
use crate::operator::{plain_operator, properties};
use crate::site::{JoinKeys, Query, Site};
use crate::{broadcast, codec, pace, remote, threads};

/// A fragment whose broadcasts turn out larger than this stays where it is.
const MAX_BROADCAST_BYTES: usize = 32 << 20;

/// How a node divides its share.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Slicing {
    /// The most partitions in one run.
    pub partitions: usize,
    /// Whether runs go side by side.
    pub parallel: bool,
}

/// A fragment, and the part of it that one node is to do.
#[derive(Clone)]
pub struct Share {
    pub query: Arc<Query>,
    pub fragment: Plan,
    pub partitions: PartitionSet,
    pub slicing: Slicing,
    pub keys: JoinKeys,
}

impl Share {
    pub fn run_here(self) -> SendableRecordBatchStream {
        let (schema, all) = (self.fragment.schema(), Vec::from_iter(self.partitions.iter()));
        let workers = if self.slicing.parallel { threads::count().min(all.len()) } else { 1 }.max(1);
        let length = all.len().div_ceil(workers).min(self.slicing.partitions).max(1);
        let slices: Vec<PartitionSet> = all.chunks(length).map(|slice| slice.iter().copied().collect()).collect();
        let slices = Arc::new(Mutex::new(slices));
        let worker = || {
            let (share, slices) = (self.clone(), slices.clone());
            let runs = stream::iter(std::iter::from_fn(move || slices.lock().pop())).map(move |slice| {
                let context = share.query.context_over(slice, share.keys.clone());
                pace::apply(reset_plan_states(share.fragment.clone())?)?.execute(0, context)
            });
            Box::pin(RecordBatchStreamAdapter::new(schema.clone(), runs.try_flatten())) as SendableRecordBatchStream
        };
        merge(&self.fragment, (0..workers).map(|_| worker()).collect())
    }

    /// On that node if it will, and otherwise here.
    fn run_on(self, node: NodeId, encoded: Option<bytes::Bytes>) -> SendableRecordBatchStream {
        let schema = self.fragment.schema();
        let opened = stream::once(async move {
            if let Some(plan) = encoded
                && let Some(batches) = remote::open(&self, node, plan).await.map_err(external)?
            {
                return Ok(batches);
            }
            self.query.shared.taken_back.fetch_add(1, Relaxed);
            Ok::<_, datafusion::error::DataFusionError>(self.run_here())
        });
        Box::pin(RecordBatchStreamAdapter::new(schema, opened.try_flatten()))
    }
}

/// Each stream gets a task, unless there is only one.
fn merge(fragment: &Plan, mut streams: Vec<SendableRecordBatchStream>) -> SendableRecordBatchStream {
    if streams.len() == 1 {
        return streams.remove(0);
    }
    let mut merged = RecordBatchReceiverStream::builder(fragment.schema(), 1);
    for mut batches in streams {
        let sender = merged.tx();
        merged.spawn(async move {
            while let Some(batch) = batches.try_next().await?
                && sender.send(Ok(batch)).await.is_ok()
            {}
            Ok(())
        });
    }
    merged.build()
}

#[derive(Clone, Debug)]
pub struct GatherExec {
    fragment: Plan,
    /// Its primaries run the fragment.
    table: Arc<Table>,
    partitions: PartitionSet,
    slicing: Slicing,
    properties: Arc<PlanProperties>,
}

impl GatherExec {
    pub fn new(fragment: Plan, table: Arc<Table>, partitions: PartitionSet, slicing: Slicing) -> Self {
        Self { properties: properties(fragment.equivalence_properties().clone()), fragment, table, partitions, slicing }
    }

    async fn start(self, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (site, held) = (Site::of(&context)?, MemoryConsumer::new("broadcast").register(context.memory_pool()));
        let fragment = broadcast::resolve(self.fragment, &context, &held).await?;
        let (shared, keys) = (&site.query.shared, site.keys.lock().clone());
        let (cache, wanted) = (shared.indexes.cache(&self.table).map_err(external)?, self.partitions & site.partitions);
        let here = shared.grid.cluster().node_id();
        let sites = if held.size() > MAX_BROADCAST_BYTES { vec![(here, wanted)] } else { cache.sites(&wanted) };
        // Each run that goes on at once holds the broadcasts again.
        let is_light = held.size() * (threads::count() + 2) <= shared.memory.query_bytes() / 2;
        let slicing = Slicing { parallel: self.slicing.parallel && is_light, ..self.slicing };
        let encoded = sites.iter().any(|(node, _)| *node != here).then(|| codec::encode(&fragment));
        let encoded = encoded.and_then(|it| it.inspect_err(|error| debug!(%error, "a fragment cannot travel")).ok());
        let run = |(node, partitions)| {
            let (query, fragment) = (site.query.clone(), fragment.clone());
            let share = Share { query, fragment, partitions, slicing, keys: keys.clone() };
            if node == here { share.run_here() } else { share.run_on(node, encoded.clone()) }
        };
        let batches = merge(&fragment, sites.into_iter().map(run).collect());
        Ok(Box::pin(RecordBatchStreamAdapter::new(fragment.schema(), batches.inspect(move |_| _ = &held))))
    }
}

impl DisplayAs for GatherExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Gather: from the nodes of {} of the partitions of {}", self.partitions.len(), self.table.name)
    }
}

impl ExecutionPlan for GatherExec {
    plain_operator!("GatherExec");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.fragment]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(children.swap_remove(0), self.table.clone(), self.partitions, self.slicing)))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        // Not before it is first polled, by when the joins above it have their keys.
        let started = stream::once(self.clone().start(context));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), started.try_flatten())))
    }
}

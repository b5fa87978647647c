//! The small side of a join, worked out once and sent along with the fragment that joins it.

use std::fmt;
use std::sync::Arc;

use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties, execute_stream,
};
use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};

use crate::lineage::Plan;
use crate::operator::{plain_operator, properties};

/// Stands in a fragment until [`resolve`] puts its input's rows there.
#[derive(Debug)]
pub struct BroadcastExec {
    input: Plan,
    properties: Arc<PlanProperties>,
}

impl BroadcastExec {
    pub fn new(input: Plan) -> Self {
        Self { properties: properties(input.equivalence_properties().clone()), input }
    }
}

/// The fragment with rows in place of its broadcasts, which are run in this context.
pub fn resolve<'a>(
    plan: Plan,
    context: &'a Arc<TaskContext>,
    held: &'a MemoryReservation,
) -> BoxFuture<'a, Result<Plan>> {
    let resolved = async move {
        if let Some(broadcast) = plan.downcast_ref::<BroadcastExec>() {
            let (mut input, mut batches) =
                (execute_stream(crate::pace::apply(broadcast.input.clone())?, context.clone())?, Vec::new());
            while let Some(batch) = input.try_next().await? {
                held.try_grow(batch.get_array_memory_size())?;
                batches.push(batch);
            }
            return Ok(MemorySourceConfig::try_new_exec(&[batches], plan.schema(), None)? as Plan);
        }
        let mut children = Vec::new();
        for child in plan.children() {
            children.push(resolve(child.clone(), context, held).await?);
        }
        replace_children_if_necessary(plan, children)
    };
    resolved.boxed()
}

impl DisplayAs for BroadcastExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Broadcast")
    }
}

impl ExecutionPlan for BroadcastExec {
    plain_operator!("BroadcastExec");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(children.swap_remove(0))))
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        datafusion::common::internal_err!("a broadcast ran outside a fragment")
    }
}

//! Making joins and recursions give way.
//!
//! A query is cancelled, and others get their turn, only where it yields. DataFusion's operators yield when their input
//! does, but a join can make hours of work of one batch, and a recursion needs no input at all.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{TryStreamExt, stream};

use crate::gather::GatherExec;
use crate::lineage::{Plan, join_of};
use crate::operator::plain_operator;

/// About how long a query runs before it yields.
const TURN: Duration = Duration::from_millis(5);
/// The rows that a join is given at first, where it may compare each with all of its other side and pass none on.
const FIRST_PORTION: usize = 16;

/// For a plan that is about to run. Fragments are left for when they do.
pub fn apply(plan: Plan) -> Result<Plan> {
    if plan.is::<GatherExec>() {
        return Ok(plan);
    }
    let mut children = plan.children().into_iter().cloned().map(apply).collect::<Result<Vec<_>>>()?;
    let is_join = join_of(&plan).is_some();
    if !is_join && !plan.is::<RecursiveQueryExec>() {
        return replace_children_if_necessary(plan, children);
    }
    let compares = is_join && plan.downcast_ref::<HashJoinExec>().is_none_or(|join| join.filter().is_some());
    children[1] = PaceExec::over(children[1].clone(), compares);
    Ok(PaceExec::over(replace_children_if_necessary(plan, children)?, false))
}

#[derive(Debug)]
struct PaceExec {
    input: Plan,
    /// Whether batches are cut to what the operator above gets through in a turn.
    in_portions: bool,
    properties: Arc<PlanProperties>,
}

impl PaceExec {
    fn over(input: Plan, in_portions: bool) -> Plan {
        Arc::new(Self { properties: input.properties().clone(), input, in_portions })
    }
}

struct Pacing {
    input: SendableRecordBatchStream,
    rest: Option<RecordBatch>,
    portion: Option<usize>,
    gave: Instant,
    yielded: Instant,
}

impl Pacing {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        let was_slow = self.gave.elapsed() > 2 * TURN;
        if self.yielded.elapsed() > TURN {
            tokio::task::yield_now().await;
            self.yielded = Instant::now();
        }
        let next = if self.rest.is_some() { self.rest.take() } else { self.input.try_next().await? };
        let Some(mut batch) = next else {
            // A recursion's steps may each end within a turn.
            tokio::task::yield_now().await;
            return Ok(None);
        };
        if let Some(portion) = &mut self.portion {
            *portion = if was_slow { portion.div_ceil(2) } else { (*portion * 2).min(batch.num_rows()).max(*portion) };
            if batch.num_rows() > *portion {
                self.rest = Some(batch.slice(*portion, batch.num_rows() - *portion));
                batch = batch.slice(0, *portion);
            }
        }
        self.gave = Instant::now();
        Ok(Some((batch, self)))
    }
}

impl DisplayAs for PaceExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pace")
    }
}

impl ExecutionPlan for PaceExec {
    plain_operator!("PaceExec");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Self::over(children.swap_remove(0), self.in_portions))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (input, now) = (self.input.execute(partition, context)?, Instant::now());
        let portion = self.in_portions.then_some(FIRST_PORTION);
        let batches = stream::try_unfold(Pacing { input, rest: None, portion, gave: now, yielded: now }, Pacing::next);
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::StreamExt::fuse(batches))))
    }
}

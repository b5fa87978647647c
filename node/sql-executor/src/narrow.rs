//! Joins that look rows up. A hash join reads its left side first. If that has few keys, the scan on its right side
//! is told them, and goes by key or by index where it can.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::task::{Poll, ready};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{NullEquality, Statistics};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::JoinType;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use firesteel_sql_api::SqlType;
use firesteel_sql_functions::Cells;
use firesteel_sql_rows::Datum;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::lineage::{Plan, column_index, source_of, with_child};
use crate::operator::plain_operator;
use crate::scan::ScanExec;
use crate::site::Site;

/// With more distinct keys than this, or a longer one, the scan is told nothing.
const MAX_KEYS: usize = 1000;
const MAX_KEY_BYTES: usize = 256;

pub fn apply(plan: Plan) -> Result<Plan> {
    let mut number = 0;
    let rewrite = |mut plan: Plan| {
        // Its steps run again and again, and would meet the keys of the step before.
        if plan.is::<RecursiveQueryExec>() {
            return Ok(Transformed::new(plan, false, TreeNodeRecursion::Jump));
        }
        for (left, right) in plan.downcast_ref().map(keys_of).unwrap_or_default() {
            if let Some(narrowed) = narrow(plan.children()[1], right, number) {
                let noted = JoinKeysExec::new(plan.children()[0].clone(), KeysSpec { column: left, number });
                plan = replace_children_if_necessary(plan, vec![Arc::new(noted), narrowed?])?;
                number += 1;
            }
        }
        Ok(Transformed::yes(plan))
    };
    plan.transform_down(rewrite).data()
}

/// The pairs of columns in which a row of the right side has to equal one of the left to be of any account.
fn keys_of(join: &HashJoinExec) -> Vec<(usize, usize)> {
    use JoinType::{Inner, Left, LeftAnti, LeftMark, LeftSemi, RightSemi};
    let needs_a_match = matches!(join.join_type(), Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi);
    if !needs_a_match || join.null_aware || join.null_equality() != NullEquality::NullEqualsNothing {
        return Vec::new();
    }
    join.on().iter().filter_map(|(left, right)| column_index(left).zip(column_index(right))).collect()
}

fn narrow(plan: &Plan, column: usize, number: u32) -> Option<Result<Plan>> {
    if let Some(scan) = plan.downcast_ref::<ScanExec>() {
        let (mut scan, column) = (scan.clone(), scan.spec.columns[column]);
        let is_fit = scan.spec.limit.is_none() && scan.table.columns[column].ty.sql != SqlType::Other;
        scan.spec.narrowed.push((number, column));
        return is_fit.then(|| Ok(Arc::new(scan) as Plan));
    }
    let (child, column) = source_of(plan, column).filter(|_| plan.fetch().is_none())?;
    Some(narrow(plan.children()[child], column, number)?.and_then(|narrowed| with_child(plan, child, narrowed)))
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct KeysSpec {
    pub column: usize,
    pub number: u32,
}

/// Passes its input on, and once that has ended, notes the values of one column.
#[derive(Debug)]
pub struct JoinKeysExec {
    pub input: Plan,
    pub spec: KeysSpec,
    properties: Arc<PlanProperties>,
}

impl JoinKeysExec {
    pub fn new(input: Plan, spec: KeysSpec) -> Self {
        Self { properties: input.properties().clone(), input, spec }
    }
}

/// Returns whether the keys are still few and short.
fn collect(keys: &mut BTreeSet<Datum<'static>>, batch: &RecordBatch, column: usize) -> bool {
    let Ok(cells) = Cells::of(batch.column(column)) else { return false };
    (0..batch.num_rows()).map(|row| cells.get(row)).filter(|cell| !cell.is_null()).all(|cell| {
        let length = match &cell {
            Datum::Varchar(text) => text.len(),
            Datum::Binary(bytes) => bytes.len(),
            _ => 0,
        };
        keys.insert(cell.into_owned());
        length <= MAX_KEY_BYTES && keys.len() <= MAX_KEYS
    })
}

impl DisplayAs for JoinKeysExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "NoteJoinKeys: {}", self.schema().field(self.spec.column).name())
    }
}

impl ExecutionPlan for JoinKeysExec {
    plain_operator!("JoinKeysExec");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(children.swap_remove(0), self.spec)))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(inputs[0].clone())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (site, KeysSpec { column, number }) = (Site::of(&context)?, self.spec);
        let sees_all = self.properties.output_partitioning().partition_count() == 1;
        let (mut input, mut keys) = (self.input.execute(partition, context)?, sees_all.then(BTreeSet::new));
        let batches = stream::poll_fn(move |context| {
            let next = ready!(input.poll_next_unpin(context));
            match &next {
                Some(Ok(batch)) if keys.as_mut().is_some_and(|keys| collect(keys, batch, column)) => {}
                Some(_) => keys = None,
                None => site.keys.lock().extend(keys.take().map(|keys| (number, Arc::new(Vec::from_iter(keys))))),
            }
            Poll::Ready(next)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

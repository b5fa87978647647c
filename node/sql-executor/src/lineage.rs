//! Where the columns of an operator come from.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

use crate::narrow::JoinKeysExec;

pub type Plan = Arc<dyn ExecutionPlan>;

pub fn column_index(expr: &Arc<dyn PhysicalExpr>) -> Option<usize> {
    expr.downcast_ref::<Column>().map(Column::index)
}

/// Whether each row of its one input is dealt with by itself.
pub fn is_row_by_row(plan: &Plan) -> bool {
    plan.is::<ProjectionExec>() || plan.is::<FilterExec>() || plan.is::<CooperativeExec>() || plan.is::<JoinKeysExec>()
}

/// An aggregate that gives one finished row for each group.
pub fn whole_aggregate(plan: &Plan) -> Option<&AggregateExec> {
    plan.downcast_ref::<AggregateExec>().filter(|it| matches!(it.mode(), AggregateMode::Single))
}

/// The kind of join, and which columns of the joined rows it gives if not all.
pub fn join_of(plan: &Plan) -> Option<(JoinType, Option<&[usize]>)> {
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        Some((*join.join_type(), join.projection.as_deref()))
    } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
        Some((*join.join_type(), join.projection().as_deref()))
    } else {
        plan.is::<CrossJoinExec>().then_some((JoinType::Inner, None))
    }
}

/// Whether each row that the join gives stems from exactly one row of that child, and depends on no other row of it.
pub fn is_driven_by(join: JoinType, child: usize) -> bool {
    match join {
        JoinType::Inner => true,
        JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => child == 0,
        JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => child == 1,
        _ => false,
    }
}

/// The child and its column of which this column is a copy in every row, so that leaving out the child's rows with
/// some value leaves out exactly this operator's rows with that value. Limits aside.
pub fn source_of(plan: &Plan, column: usize) -> Option<(usize, usize)> {
    let through = |projection: Option<&[usize]>| projection.map_or(Some(column), |kept| kept.get(column).copied());
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        Some((0, column_index(&projection.expr()[column].expr)?))
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        Some((0, through(filter.projection().as_deref())?))
    } else if is_row_by_row(plan) {
        Some((0, column))
    } else if let Some(aggregate) = whole_aggregate(plan) {
        let groups = Some(aggregate.group_expr()).filter(|groups| groups.is_single())?;
        Some((0, column_index(&groups.expr().get(column)?.0)?))
    } else {
        let (join, projection) = join_of(plan)?;
        let (column, width) = (through(projection)?, |child: usize| plan.children()[child].schema().fields().len());
        let source = match join {
            JoinType::Inner | JoinType::Left | JoinType::Right if column >= width(0) => (1, column - width(0)),
            JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => (1, column),
            _ => (0, column),
        };
        // The last column of a mark join is its own.
        (is_driven_by(join, source.0) && source.1 < width(source.0)).then_some(source)
    }
}

pub fn with_child(plan: &Plan, at: usize, child: Plan) -> datafusion::error::Result<Plan> {
    let mut children: Vec<Plan> = plan.children().into_iter().cloned().collect();
    children[at] = child;
    datafusion::physical_plan::execution_plan::replace_children_if_necessary(plan.clone(), children)
}

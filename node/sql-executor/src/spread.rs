//! Which parts of a plan can run where the data is.
//!
//! A part is *split* if running it over each of several sets of partitions, and taking all the rows, gives what one run
//! over all of them would. A scan of a partitioned table is. Row-by-row operators keep it so, and joins and aggregates
//! do if the rows that they bring together are known to lie in one partition.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::logical_expr::JoinType;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use firesteel_grid::PartitionSet;
use firesteel_sql_rows::Table;

use crate::broadcast::BroadcastExec;
use crate::gather::{GatherExec, Slicing};
use crate::lineage::{
    Plan, column_index, is_driven_by, is_row_by_row, join_of, source_of, whole_aggregate, with_child,
};
use crate::narrow::JoinKeysExec;
use crate::scan::ScanExec;

/// A fragment that reads fewer rows than this is not worth a second thread.
const PARALLEL_ROWS: u64 = 20_000;
/// A join or an aggregate within partitions takes about this many rows at a time, so that it holds little.
const SLICE_ROWS: u64 = 50_000;
/// The small side of a join is sent to the other if it has at most so many rows, and the other so many times more.
const BROADCAST_ROWS: u64 = 50_000;
const BROADCAST_GAIN: u64 = 4;

#[derive(Clone)]
enum Spread {
    Split(Split),
    /// It reads only replicated tables, of so many rows, and gives the same wherever it runs.
    Anywhere(u64),
    /// It has to run once, on the node that was asked.
    Once,
}

#[derive(Clone)]
struct Split {
    /// The columns whose value, which is never NULL, tells from which partition a row stems.
    affinity: Vec<usize>,
    /// Other partitions give no rows.
    partitions: PartitionSet,
    /// The largest of its tables, whose primaries run it.
    table: Arc<Table>,
    /// How many rows it reads by scans of partitioned tables, and of replicated ones.
    scanned: u64,
    replicated: u64,
    /// Whether it holds rows or groups in proportion to the partitions that it reads, or goes through an index.
    accumulates: bool,
    selective: bool,
}

pub fn distribute(plan: Plan) -> Result<Plan> {
    let (plan, spread) = place(plan)?;
    Ok(gathered(plan, &spread))
}

fn gathered(plan: Plan, spread: &Spread) -> Plan {
    let Spread::Split(split) = spread else { return plan };
    // Its join is not in the fragment, and needs the keys of all partitions.
    if let Some(keys) = plan.downcast_ref::<JoinKeysExec>() {
        return Arc::new(JoinKeysExec::new(gathered(keys.input.clone(), spread), keys.spec));
    }
    // Each slice goes through the replicated tables and the indexes anew.
    let is_cheap = split.accumulates && !split.selective;
    let slices = if is_cheap { split.scanned / SLICE_ROWS.max(split.replicated * 8) } else { 1 };
    let slicing = Slicing {
        partitions: PartitionSet::all().len().div_ceil(slices.max(1) as usize),
        parallel: split.scanned >= PARALLEL_ROWS,
    };
    Arc::new(GatherExec::new(plan, split.table.clone(), split.partitions, slicing))
}

fn place(plan: Plan) -> Result<(Plan, Spread)> {
    if let Some(scan) = plan.downcast_ref::<ScanExec>() {
        let spread = of_scan(scan);
        return Ok((plan, spread));
    }
    let placed = plan.children().into_iter().cloned().map(place).collect::<Result<Vec<_>>>()?;
    let (mut children, mut spreads): (Vec<Plan>, Vec<Spread>) = placed.into_iter().unzip();
    if let Some(rows) = rows_to_broadcast(&plan, &spreads)? {
        children[0] = Arc::new(BroadcastExec::new(gathered(children[0].clone(), &spreads[0])));
        spreads[0] = Spread::Anywhere(rows);
    }
    match (of_operator(&plan, &spreads)?, plan.fetch(), &spreads[..]) {
        (spread @ (Spread::Split(_) | Spread::Anywhere(_)), None, _) => {
            return Ok((replace_children_if_necessary(plan, children)?, spread));
        }
        (spread @ Spread::Split(_), fetch, _) => {
            let each = gathered(replace_children_if_necessary(plan, children)?, &spread);
            return Ok((Arc::new(GlobalLimitExec::new(each, 0, fetch)), Spread::Once));
        }
        (_, _, [spread @ Spread::Split(_)]) => {
            if let Some(whole) = in_two_steps(&plan, &children[0], spread)? {
                return Ok((whole, Spread::Once));
            }
        }
        _ => {}
    }
    let children = children.into_iter().zip(&spreads).map(|(child, spread)| gathered(child, spread)).collect();
    Ok((replace_children_if_necessary(plan, children)?, Spread::Once))
}

/// About how many rows the left side of a join has, if it is worth sending them to the right side's nodes, and the join
/// could not run there otherwise.
fn rows_to_broadcast(plan: &Plan, children: &[Spread]) -> Result<Option<u64>> {
    let [Spread::Once | Spread::Split(_), right @ Spread::Split(Split { scanned, .. })] = children else {
        return Ok(None);
    };
    let is_split = |children: &[Spread]| of_operator(plan, children).map(|spread| matches!(spread, Spread::Split(_)));
    if is_split(children)? || !is_split(&[Spread::Anywhere(0), right.clone()])? {
        return Ok(None);
    }
    let statistics = StatisticsContext::new().compute(&**plan.children()[0], &StatisticsArgs::new())?;
    let rows = statistics.num_rows.get_value().map(|rows| *rows as u64);
    Ok(rows.filter(|rows| *rows <= BROADCAST_ROWS.min(scanned / BROADCAST_GAIN)))
}

fn of_scan(scan: &ScanExec) -> Spread {
    let selective = scan.access.is_selective() || scan.spec.limit.is_some();
    let scanned = if selective { 0 } else { scan.spec.table_rows };
    match scan.table.replicated {
        // Another node could stop at other rows.
        true if scan.spec.limit.is_some() => Spread::Once,
        true => Spread::Anywhere(scanned),
        false => {
            let is_affinity =
                |at: &usize| Some(scan.table.unaliased(scan.spec.columns[*at])) == scan.table.affinity_column;
            Spread::Split(Split {
                affinity: (0..scan.spec.columns.len()).filter(is_affinity).collect(),
                partitions: scan.access.partitions().unwrap_or_else(PartitionSet::all),
                table: scan.table.clone(),
                scanned,
                replicated: 0,
                accumulates: false,
                selective,
            })
        }
    }
}

/// Its limit aside.
fn of_operator(plan: &Plan, children: &[Spread]) -> Result<Spread> {
    if plan.output_ordering().is_some() || plan.output_partitioning().partition_count() != 1 {
        return Ok(Spread::Once);
    }
    let is_partial = plan.downcast_ref::<AggregateExec>().is_some_and(|it| matches!(it.mode(), AggregateMode::Partial));
    let (is_aggregate, join) = (whole_aggregate(plan).is_some(), join_of(plan).map(|(join, _)| join));
    let affinity = || affinity_of(plan, children);
    Ok(match (children, join) {
        ([Spread::Anywhere(rows)], _) if (is_row_by_row(plan) || is_aggregate) && is_repeatable(plan)? => {
            Spread::Anywhere(*rows)
        }
        ([Spread::Anywhere(left), Spread::Anywhere(right)], Some(_)) if is_repeatable(plan)? => {
            Spread::Anywhere(left + right)
        }
        ([Spread::Split(input)], _) if is_row_by_row(plan) || is_partial => {
            Spread::Split(Split { affinity: affinity(), ..input.clone() })
        }
        ([Spread::Split(input)], _) if is_aggregate && !affinity().is_empty() => {
            Spread::Split(Split { affinity: affinity(), accumulates: true, ..input.clone() })
        }
        ([Spread::Split(split), Spread::Anywhere(rows)], Some(join)) if is_driven_by(join, 0) => {
            let replicated = split.replicated + rows;
            Spread::Split(Split { affinity: affinity(), replicated, accumulates: true, ..split.clone() })
        }
        ([Spread::Anywhere(rows), Spread::Split(split)], Some(join)) if is_driven_by(join, 1) => {
            Spread::Split(Split { affinity: affinity(), replicated: split.replicated + rows, ..split.clone() })
        }
        ([Spread::Split(left), Spread::Split(right)], Some(join)) if is_colocated(plan, left, right) => {
            Spread::Split(Split {
                affinity: affinity(),
                partitions: match join {
                    JoinType::Inner | JoinType::LeftSemi | JoinType::RightSemi => left.partitions & right.partitions,
                    _ if is_driven_by(join, 0) => left.partitions,
                    _ if is_driven_by(join, 1) => right.partitions,
                    _ => left.partitions | right.partitions,
                },
                table: if left.scanned > right.scanned { &left.table } else { &right.table }.clone(),
                scanned: left.scanned + right.scanned,
                replicated: left.replicated + right.replicated,
                accumulates: true,
                selective: left.selective || right.selective,
            })
        }
        _ => Spread::Once,
    })
}

/// The columns on which a hash join compares its sides.
fn compared(plan: &Plan) -> impl Iterator<Item = (usize, usize)> {
    let pairs = plan.downcast_ref::<HashJoinExec>().map(HashJoinExec::on).unwrap_or_default();
    pairs.iter().filter_map(|(left, right)| column_index(left).zip(column_index(right)))
}

fn affinity_of(plan: &Plan, children: &[Spread]) -> Vec<usize> {
    let tells = |(child, column): (usize, usize)| matches!(&children[child], Spread::Split(it) if it.affinity.contains(&column));
    let is_inner = join_of(plan).is_some_and(|(join, _)| join == JoinType::Inner);
    let equals_one_that_tells = |source| {
        let mut pairs = compared(plan).map(|(left, right)| [(0, left), (1, right)]);
        is_inner && pairs.any(|pair| pair.contains(&source) && pair.into_iter().any(tells))
    };
    let is_affinity =
        |column: &usize| source_of(plan, *column).is_some_and(|it| tells(it) || equals_one_that_tells(it));
    (0..plan.schema().fields().len()).filter(is_affinity).collect()
}

fn is_colocated(plan: &Plan, left: &Split, right: &Split) -> bool {
    let type_of = |child: usize, column| plan.children()[child].schema().field(column).data_type().clone();
    // NOT IN has to know of NULLs and of emptiness in all partitions.
    plan.downcast_ref::<HashJoinExec>().is_some_and(|join| !join.null_aware)
        && compared(plan)
            .any(|(a, b)| left.affinity.contains(&a) && right.affinity.contains(&b) && type_of(0, a) == type_of(1, b))
}

fn is_repeatable(plan: &Plan) -> Result<bool> {
    let stop_at_chance =
        &mut |expr: &_| Ok(if is_volatile(expr) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    Ok(plan.apply_expressions(stop_at_chance)? != TreeNodeRecursion::Stop)
}

/// The operator over a split input, if most of its work can be done before the rows are gathered.
fn in_two_steps(plan: &Plan, input: &Plan, spread: &Spread) -> Result<Option<Plan>> {
    if let Some(whole) = whole_aggregate(plan) {
        let (groups, filters, schema) = (whole.group_expr(), whole.filter_expr().to_vec(), whole.input_schema());
        let step = |mode, groups, functions, input| {
            AggregateExec::try_new(mode, groups, functions, filters.clone(), input, schema.clone())
        };
        let first = step(AggregateMode::Partial, groups.clone(), whole.aggr_expr().to_vec(), input.clone())?;
        let (groups, functions) = (first.group_expr().as_final(), first.aggr_expr().to_vec());
        return Ok(Some(Arc::new(step(AggregateMode::Final, groups, functions, gathered(Arc::new(first), spread))?)));
    }
    let Some(fetch) = plan.fetch() else { return Ok(None) };
    let first: Plan = if let Some(sort) = plan.downcast_ref::<SortExec>() {
        Arc::new(SortExec::new(sort.expr().clone(), input.clone()).with_fetch(Some(fetch)))
    } else if let Some(limit) = plan.downcast_ref::<GlobalLimitExec>() {
        Arc::new(LocalLimitExec::new(input.clone(), limit.skip().saturating_add(fetch)))
    } else if plan.is::<LocalLimitExec>() {
        Arc::new(LocalLimitExec::new(input.clone(), fetch))
    } else {
        return Ok(None);
    };
    with_child(plan, 0, gathered(first, spread)).map(Some)
}

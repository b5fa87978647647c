//! `ORDER BY` with `LIMIT`: the scan may stop early if an index has that order. The sort stays, and has little to do.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use firesteel_sql_index::OrderBy;

use crate::lineage::{Plan, column_index, source_of, with_child};
use crate::scan::{ScanExec, ScanSpec};

pub fn apply(plan: Plan) -> Result<Plan> {
    let rewrite = |plan: Plan| {
        let hinted = plan.downcast_ref::<SortExec>().and_then(|sort| {
            let key = |key: &datafusion::physical_expr::PhysicalSortExpr| {
                // An index has NULL as its lowest value.
                let descending = Some(key.options.descending).filter(|it| *it != key.options.nulls_first)?;
                Some(OrderBy { column: column_index(&key.expr)?, descending })
            };
            hint(sort.input(), sort.expr().iter().map(key).collect::<Option<_>>()?, sort.fetch()?)
        });
        Ok(match hinted {
            Some(input) => Transformed::yes(with_child(&plan, 0, input?)?),
            None => Transformed::no(plan),
        })
    };
    plan.transform_up(rewrite).data()
}

fn hint(plan: &Plan, mut order: Vec<OrderBy>, limit: usize) -> Option<Result<Plan>> {
    if let Some(scan) = plan.downcast_ref::<ScanExec>().filter(|scan| scan.spec.limit.is_none()) {
        order.iter_mut().for_each(|key| key.column = scan.spec.columns[key.column]);
        let scan = ScanExec::new(scan.table.clone(), ScanSpec { order, limit: Some(limit), ..scan.spec.clone() });
        return scan.access.is_ordered().then(|| Ok(Arc::new(scan) as Plan));
    }
    let input = plan.downcast_ref::<ProjectionExec>()?.input();
    for key in &mut order {
        key.column = source_of(plan, key.column)?.1;
    }
    Some(hint(input, order, limit)?.and_then(|input| with_child(plan, 0, input)))
}

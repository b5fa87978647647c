//! Refusing a plan that is small as it is written, and vast to the optimizer, which cannot be interrupted.
//!
//! A part that a plan uses twice is optimized twice, and a condition that is pushed down takes the definitions of its
//! columns along. Either doubles with each level of nesting.

use std::collections::HashMap;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use firesteel_sql_api::{Error, ErrorKind};

const MAX_STEPS: usize = 5000;
const MAX_GROWTH: usize = 20_000;

/// Returns the number of steps.
pub fn check(plan: &LogicalPlan) -> Result<usize, Error> {
    let mut steps = 0;
    definitions(plan, &mut steps).map(|_| steps)
}

fn too_complex(why: String) -> Error {
    ErrorKind::Other.says(format!("The query is too complex: {why}"))
}

/// For each column, by its name: how many operations it stands for.
fn definitions<'p>(plan: &'p LogicalPlan, steps: &mut usize) -> Result<HashMap<&'p str, usize>, Error> {
    *steps += 1;
    if *steps > MAX_STEPS {
        return Err(too_complex(format!("its plan has more than {MAX_STEPS} steps")));
    }
    let (mut sizes, names) =
        (HashMap::new(), |plan: &'p LogicalPlan| plan.schema().fields().iter().map(|it| &**it.name()));
    for input in plan.inputs() {
        let of_input = definitions(input, steps)?;
        let is_union = matches!(plan, LogicalPlan::Union(_));
        for (name, theirs) in names(if is_union { plan } else { input }).zip(names(input)) {
            let size: &mut usize = sizes.entry(name).or_default();
            *size = of_input.get(theirs).map_or(*size, |theirs| *theirs.max(size));
        }
    }
    let condition = match plan {
        LogicalPlan::Projection(projection) => {
            let size = |expr| weigh(expr, &sizes);
            return Ok(names(plan)
                .zip(projection.expr.iter().map(size).map(|(own, added)| own.saturating_add(added)))
                .collect());
        }
        LogicalPlan::Filter(filter) => Some(&filter.predicate),
        LogicalPlan::Join(join) => join.filter.as_ref(),
        _ => None,
    };
    if condition.is_some_and(|condition| weigh(condition, &sizes).1 > MAX_GROWTH) {
        return Err(too_complex(format!("the columns of a condition stand for more than {MAX_GROWTH} operations")));
    }
    Ok(sizes)
}

/// Its own operations, and those that its columns stand for.
fn weigh(expr: &Expr, sizes: &HashMap<&str, usize>) -> (usize, usize) {
    let (mut own, mut added) = (0, 0usize);
    let _ = expr.apply(|part| {
        match part {
            Expr::Column(column) => added = added.saturating_add(sizes.get(&*column.name).copied().unwrap_or(0)),
            Expr::Alias(_) => {}
            _ => own += 1,
        }
        Ok(TreeNodeRecursion::Continue)
    });
    (own, added)
}

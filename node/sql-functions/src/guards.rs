//! Keeps `x <> 0 AND 10 / x > 1` from dividing by zero.
//!
//! H2 stops at the first condition that decides, while DataFusion computes each for a whole batch, and in any order. So an
//! operand that can fail is made NULL in the rows that an earlier condition has decided, where its value does not matter.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, binary_expr, when};
use datafusion::optimizer::AnalyzerRule;

use crate::choices::can_be_copied;

/// How many of the nearest earlier conditions guard an operand.
const MAX_GUARDS: usize = 8;

#[derive(Debug)]
pub(crate) struct Guards;

impl AnalyzerRule for Guards {
    fn name(&self) -> &str {
        "guards"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let guarded = plan.transform_up_with_subqueries(|plan| {
            let names = NamePreserver::new(&plan);
            plan.map_expressions(|expr| {
                if !can_fail(&expr) {
                    return Ok(Transformed::no(expr));
                }
                let name = names.save(&expr);
                Ok(expr.transform_up(guard)?.update_data(|expr| name.restore(expr)))
            })
        });
        Ok(guarded?.data)
    }
}

/// Which argument of the call can make it fail: a divisor, or a value that is converted to something other than text.
fn risky_argument(expr: &Expr) -> Option<usize> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let n = match call.name() {
        "divide" | "remainder" | "MOD" => 1,
        "convert" if call.args[2].as_literal().is_some_and(|to| !to.data_type().is_string()) => 0,
        "PARSEDATETIME" => 0,
        _ => return None,
    };
    call.args[n].any_column_refs().then_some(n)
}

fn can_fail(expr: &Expr) -> bool {
    expr.exists(|node| Ok(risky_argument(node).is_some())).unwrap_or(false)
}

fn guard(expr: Expr) -> Result<Transformed<Expr>> {
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) = expr else {
        return Ok(Transformed::no(expr));
    };
    let right = right.transform_down(|mut node| {
        let (Some(n), Expr::ScalarFunction(call)) = (risky_argument(&node), &mut node) else {
            // What an aggregate reads is not decided by a condition on its group.
            let skips = matches!(node, Expr::AggregateFunction(_) | Expr::WindowFunction(_));
            return Ok(Transformed::new(
                node,
                false,
                if skips { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue },
            ));
        };
        // A condition on another table would keep this one from being checked where its rows are.
        let tables: Vec<_> = call.args[n].column_refs().into_iter().map(|column| &column.relation).collect();
        let is_near =
            |it: &Expr| !it.contains_outer() && it.column_refs().iter().all(|it| tables.contains(&&it.relation));
        let earlier = split_binary(&left, op).into_iter().rev().take(MAX_GUARDS);
        let earlier = earlier.filter(|it| can_be_copied(it) && is_near(it) && !is_guarded(it));
        let Some(earlier) = earlier.cloned().reduce(|a, b| binary_expr(b, op, a)) else {
            return Ok(Transformed::no(node));
        };
        let undecided = if op == Operator::And { earlier.is_not_false() } else { earlier.is_not_true() };
        call.args[n] = when(undecided, std::mem::take(&mut call.args[n])).end()?;
        Ok(Transformed::new(node, true, TreeNodeRecursion::Jump))
    })?;
    Ok(right.update_data(|right| binary_expr(*left, op, right)))
}

/// Copying such a condition would copy its guards too.
fn is_guarded(expr: &Expr) -> bool {
    expr.exists(|node| Ok(matches!(node, Expr::Case(_)))).unwrap_or(true)
}

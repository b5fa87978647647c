//! Expressions that are true, false or unknown.

use datafusion::logical_expr::{Expr, Operator, lit, not};
use firesteel_sql_api::SqlType;
use firesteel_sql_dialect::{self as ast, Comparison, invalid};
use firesteel_sql_functions::{self as functions, literal};

use super::Binder;
use super::array::elements;
use super::scope::Scope;
use crate::Result;

/// The values of a row, or the one value that anything else is.
pub(super) fn cells(expr: &ast::Expr) -> &[ast::Expr] {
    if let ast::Expr::Row(cells) = expr { cells } else { std::slice::from_ref(expr) }
}

impl Binder<'_> {
    /// A condition of which it matters only whether it is true, so that it may be false where it should be unknown.
    pub(super) fn test(&mut self, expr: &ast::Expr, scope: &Scope<'_>) -> Result<Expr> {
        match expr {
            ast::Expr::And(all) => self.connective(Operator::And, all, scope, Self::test),
            ast::Expr::Or(all) => self.connective(Operator::Or, all, scope, Self::test),
            ast::Expr::Quantified { .. } => self.subquery_test(expr, scope),
            _ => self.condition(expr, scope),
        }
    }

    fn condition(&mut self, expr: &ast::Expr, scope: &Scope<'_>) -> Result<Expr> {
        self.expect_type(expr, SqlType::Boolean.into());
        self.expr(expr, scope).and_then(|bound| self.columns.condition(bound))
    }

    fn connective(
        &mut self,
        operator: Operator,
        all: &[ast::Expr],
        scope: &Scope<'_>,
        bind: fn(&mut Self, &ast::Expr, &Scope<'_>) -> Result<Expr>,
    ) -> Result<Expr> {
        let all = all.iter().map(|one| bind(self, one, scope)).collect::<Result<_>>()?;
        self.columns.connect(operator, all)
    }

    pub(super) fn predicate(&mut self, expr: &ast::Expr, scope: &Scope<'_>) -> Result<Expr> {
        match expr {
            ast::Expr::And(all) => self.connective(Operator::And, all, scope, Self::condition),
            ast::Expr::Or(all) => self.connective(Operator::Or, all, scope, Self::condition),
            ast::Expr::Not(inner) => self.condition(inner, scope).map(not),
            ast::Expr::IsNull(inner) => self.expr(inner, scope).map(Expr::is_null),
            ast::Expr::Compare(left, comparison, right) => self.comparison(left, *comparison, right, scope),
            ast::Expr::Between { value, low, high } => {
                let mut all = self.peers(&[value, low, high], scope)?;
                let value = self.repeatable(all.remove(0))?;
                let again = self.columns.copy(&value)?;
                let above = self.columns.compare(value, Operator::GtEq, all.remove(0))?;
                let below = self.columns.compare(again, Operator::LtEq, all.remove(0))?;
                self.columns.connect(Operator::And, vec![above, below])
            }
            ast::Expr::InList(value, list) => self.in_list(value, list, scope),
            ast::Expr::Like { value, pattern, escape, ignore_case } => {
                let parts: Vec<_> = [&**value, pattern].into_iter().chain(escape.as_deref()).collect();
                for part in &parts {
                    self.expect_type(part, SqlType::Varchar.into());
                }
                let mut parts = self.operands(&parts, scope)?;
                let schema = self.columns.schema(&parts)?;
                functions::like(parts.remove(0), parts.remove(0), parts.pop(), *ignore_case, &schema)
            }
            _ => unreachable!("{expr} gives a value"),
        }
    }

    fn comparison(
        &mut self,
        left: &ast::Expr,
        comparison: Comparison,
        right: &ast::Expr,
        scope: &Scope<'_>,
    ) -> Result<Expr> {
        let (lefts, rights) = (cells(left), cells(right));
        if lefts.len() != rights.len() {
            return Err(invalid(format!("Column count does not match: {left} is compared with {right}")));
        }
        let pairs = lefts
            .iter()
            .zip(rights)
            .map(|(left, right)| self.peers(&[left, right], scope).map(|mut both| (both.remove(0), both.remove(0))));
        let pairs = pairs.collect::<Result<_>>()?;
        self.compare_rows(pairs, comparison)
    }

    /// Rows are ordered by the first pair of values that differs.
    pub(super) fn compare_rows(&mut self, mut pairs: Vec<(Expr, Expr)>, comparison: Comparison) -> Result<Expr> {
        let (operator, strict) = match comparison {
            Comparison::Equal | Comparison::NotEqual => {
                let equal = comparison == Comparison::Equal;
                let (each, all) = if equal { (Operator::Eq, Operator::And) } else { (Operator::NotEq, Operator::Or) };
                let compared = pairs.into_iter().map(|(left, right)| self.columns.compare(left, each, right));
                return self.columns.connect(all, compared.collect::<Result<_>>()?);
            }
            Comparison::Same => {
                let compared = pairs.into_iter().map(|(left, right)| self.same(left, right)).collect::<Result<_>>()?;
                return self.columns.connect(Operator::And, compared);
            }
            Comparison::Distinct => return self.compare_rows(pairs, Comparison::Same).map(not),
            Comparison::Less => (Operator::Lt, Comparison::Less),
            Comparison::LessOrEqual => (Operator::LtEq, Comparison::Less),
            Comparison::Greater => (Operator::Gt, Comparison::Greater),
            Comparison::GreaterOrEqual => (Operator::GtEq, Comparison::Greater),
        };
        if pairs.len() == 1 {
            let (left, right) = pairs.remove(0);
            return self.columns.compare(left, operator, right);
        }
        let rest = pairs.split_off(pairs.len() / 2);
        let again = pairs.iter().map(|(left, right)| Ok((self.columns.copy(left)?, self.columns.copy(right)?)));
        let again = again.collect::<Result<_>>()?;
        let tied = vec![self.compare_rows(again, Comparison::Equal)?, self.compare_rows(rest, comparison)?];
        let either = vec![self.compare_rows(pairs, strict)?, self.columns.connect(Operator::And, tied)?];
        self.columns.connect(Operator::Or, either)
    }

    fn same(&mut self, left: Expr, right: Expr) -> Result<Expr> {
        if !left.any_column_refs() || !right.any_column_refs() {
            return self.columns.compare(left, Operator::IsNotDistinctFrom, right);
        }
        // This one may become the key of a join.
        let ty = functions::common_type(&self.columns.types_of([&left, &right])?)?;
        let (left, right) = (self.columns.convert(left, &ty)?, self.columns.convert(right, &ty)?);
        let (left, right) = (self.repeatable(left)?, self.repeatable(right)?);
        Ok(self.columns.same(left, right)?.into_iter().reduce(Expr::and).unwrap_or_else(|| lit(true)))
    }

    fn in_list(&mut self, value: &ast::Expr, list: &[ast::Expr], scope: &Scope<'_>) -> Result<Expr> {
        if matches!(value, ast::Expr::Row(_)) {
            let each =
                list.iter().map(|row| self.comparison(value, Comparison::Equal, row, scope)).collect::<Result<_>>()?;
            return self.columns.connect(Operator::Or, each);
        }
        let mut all = self.peers(&std::iter::once(value).chain(list).collect::<Vec<_>>(), scope)?;
        let value = all.remove(0);
        if let [ast::Expr::Parameter(index)] = list
            && let Some(elements) = elements(self.argument(*index)?)?
        {
            self.columns.spend(elements.len())?;
            all = elements.iter().map(literal).collect::<Result<_>>()?;
        }
        let schema = self.columns.schema(all.iter().chain([&value]))?;
        functions::in_list(value, all, &schema)
    }
}

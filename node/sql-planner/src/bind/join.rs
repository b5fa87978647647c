//! Joins.

use std::rc::Rc;

use datafusion::common::JoinType;
use datafusion::logical_expr::{Expr, Operator};
use firesteel_sql_api::ErrorKind;
use firesteel_sql_dialect::{Constraint, Join, JoinKind, invalid};

use super::scope::{Field, Scope, find};
use super::{Binder, Bound};
use crate::columns::or_else;
use crate::rel::{Op, Rel, col, columns_in};
use crate::{Result, unnest};

impl Binder<'_> {
    pub(super) fn join(&mut self, join: &Join, outer: Option<&Scope<'_>>) -> Result<Bound> {
        let (left, right) = (self.source(&join.left, outer)?, self.source(&join.right, outer)?);
        self.join_bound(join, left, right, outer)
    }

    fn join_bound(&mut self, join: &Join, left: Bound, right: Bound, outer: Option<&Scope<'_>>) -> Result<Bound> {
        let pairs = common_columns(&join.constraint, &left.fields, &right.fields)?;
        let width = left.fields.len();
        let mut fields = left.fields;
        fields.extend(right.fields);
        self.columns.spend(fields.len())?;
        for (at, field) in fields.iter_mut().enumerate() {
            field.info.nullable |=
                join.kind == JoinKind::Full || join.kind == if at < width { JoinKind::Right } else { JoinKind::Left };
        }
        let on = if let Constraint::On(on) = &join.constraint {
            let scope = Scope::new(&fields, outer);
            on.conjuncts().iter().map(|condition| self.test(condition, &scope)).collect::<Result<_>>()
        } else {
            let equal = |&(left, right): &(usize, usize)| {
                self.columns.compare(col(&fields[left].column), Operator::Eq, col(&fields[right].column))
            };
            pairs.iter().map(equal).collect()
        }?;
        let mut rel = match join.kind {
            JoinKind::Inner => self.inner_join(left.rel, right.rel, on),
            JoinKind::Left => self.outer_join(left.rel, right.rel, JoinType::Left, on),
            JoinKind::Right => self.outer_join(right.rel, left.rel, JoinType::Left, on),
            JoinKind::Full => self.outer_join(left.rel, right.rel, JoinType::Full, on),
        }?;

        // One column stands for each pair, in the place of the left one.
        let (mut merged, mut computed) = (Vec::new(), Vec::new());
        for (left, right) in pairs {
            let kept = &fields[if join.kind == JoinKind::Right { right } else { left }];
            let mut field = Field { table: None, ..kept.clone() };
            if join.kind == JoinKind::Full {
                let mut both = self.columns.unify(vec![col(&fields[left].column), col(&fields[right].column)])?;
                let either = self.columns.name(&kept.info.name, or_else(both.remove(0), both.remove(0)))?;
                (field.column, field.info) = (either.1.clone(), self.computed(field.info.name, &either.0)?);
                computed.push(either);
            }
            (fields[left].merged, fields[right].merged) = (true, true);
            merged.push((left, field));
        }
        rel = Op::Extend(rel, computed).build()?;
        merged.sort_by_key(|(at, _)| std::cmp::Reverse(*at));
        merged.into_iter().for_each(|(at, field)| fields.insert(at, field));
        Ok(Bound { rel, fields })
    }

    fn is_deferred(&self, condition: &Expr) -> bool {
        condition.column_refs().into_iter().any(|column| self.deferred.contains_key(column))
    }

    fn inner_join(&mut self, left: Rc<Rel>, right: Rc<Rel>, on: Vec<Expr>) -> Result<Rc<Rel>> {
        let (later, on) = on.into_iter().partition(|condition| self.is_deferred(condition));
        self.keep(Op::Join { left, right, kind: JoinType::Inner, on }.build()?, later, "ON")
    }

    /// A subquery in the condition is computed on the side whose columns it names.
    fn outer_join(&mut self, mut left: Rc<Rel>, mut right: Rc<Rel>, kind: JoinType, on: Vec<Expr>) -> Result<Rc<Rel>> {
        let mut needed = columns_in(&on);
        needed.retain(|column| self.deferred.contains_key(column));
        for column in needed {
            let origins = self.origins(&column);
            let names = |side: &Rel| side.columns.iter().any(|column| origins.contains(column));
            match (names(&left), names(&right)) {
                (_, false) => left = self.attach(left, [column].into(), "ON")?,
                (false, true) => right = self.attach(right, [column].into(), "ON")?,
                (true, true) if kind == JoinType::Full => {
                    return Err(ErrorKind::Unsupported
                        .says("A subquery in the ON of a FULL JOIN cannot name columns of both sides"));
                }
                (true, true) => {}
            }
        }
        // Those that name both sides are computed on the right, as if that were a subquery of the left.
        let mut needed = columns_in(&on);
        needed.retain(|column| !left.columns.contains(column));
        let right = self.attach(right, needed, "ON")?;
        unnest::join(&mut self.columns, left, &right, kind, on)
    }
}

/// The pairs that `USING` or `NATURAL` equates, as positions among the fields of both sides.
fn common_columns(constraint: &Constraint, left: &[Field], right: &[Field]) -> Result<Vec<(usize, usize)>> {
    let shown = |fields: &'_ [Field]| -> Vec<String> {
        fields.iter().filter(|field| !field.hidden && !field.merged).map(|field| field.info.name.clone()).collect()
    };
    let names = match constraint {
        Constraint::None | Constraint::On(_) => Vec::new(),
        Constraint::Using(names) => names.clone(),
        Constraint::Natural => {
            let theirs = shown(right);
            shown(left).into_iter().filter(|name| theirs.contains(name)).collect()
        }
    };
    let mut pairs = Vec::new();
    for name in &names {
        let at = |fields| find(fields, None, name)?.ok_or_else(|| Scope::new(fields, None).not_found(None, name));
        let pair = (at(left)?, left.len() + at(right)?);
        if pairs.contains(&pair) {
            return Err(invalid(format!("Duplicate column name \"{name}\" in USING")));
        }
        pairs.push(pair);
    }
    Ok(pairs)
}

//! Turns correlated subqueries into joins.
//!
//! The conditions that name the outer query's columns are pulled up through the subquery until they are the condition
//! of a join. Equalities pass a grouping, a window or a limit by becoming its keys. Wherever that is not enough, the
//! subquery is joined with the distinct outer values that it needs, the *domain*, and goes on with the domain's columns
//! in their place. What is left to pull up from there are equalities, so every subquery can be unnested.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use datafusion::common::{Column, JoinType};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, SortExpr, lit};
use firesteel_sql_functions::error;

use crate::Result;
use crate::columns::{Columns, Substitutes, or_else, renaming};
use crate::rel::{Named, Op, Rel, col, columns_in, exprs_of, names_of};

/// A join whose right side may name the left's columns. One that is an aggregate without keys needs [`beside`].
pub(crate) fn join(
    columns: &mut Columns,
    left: Rc<Rel>,
    right: &Rc<Rel>,
    kind: JoinType,
    on: Vec<Expr>,
) -> Result<Rc<Rel>> {
    let mut unnest = Unnest::new(columns, left, right);
    let Pulled { rel: right, conditions } = unnest.pull(right)?;
    Op::Join { left: unnest.outer, right, kind, on: [on, conditions].concat() }.build()
}

/// Adds to each row the one row that an aggregate without keys gives for it.
pub(crate) fn beside(columns: &mut Columns, outer: Rc<Rel>, totals: &Rc<Rel>) -> Result<Rc<Rel>> {
    let mut unnest = Unnest::new(columns, outer, totals);
    match &totals.op {
        Op::Aggregate { input, aggregates, .. } if !unnest.correlated.is_empty() => {
            let grouped = unnest.group(input, &[], aggregates)?;
            let outer = unnest.outer.clone();
            unnest.with_empty_groups(outer, grouped)
        }
        _ => Op::Join { left: unnest.outer, right: totals.clone(), kind: JoinType::Inner, on: Vec::new() }.build(),
    }
}

struct Unnest<'a> {
    columns: &'a mut Columns,
    /// Shared, once a domain reads it.
    outer: Rc<Rel>,
    /// Those of its columns that the subquery names.
    correlated: BTreeSet<Column>,
    shared: HashMap<*const Rel, Pulled>,
}

/// What a relation gives for one outer row are the rows of `rel`, which is not correlated, that meet the conditions.
#[derive(Clone)]
struct Pulled {
    rel: Rc<Rel>,
    conditions: Vec<Expr>,
}

/// The distinct values of some outer columns, under new names.
struct Domain {
    rel: Rc<Rel>,
    substitutes: Substitutes,
    /// That a row of it is the outer row's.
    conditions: Vec<Expr>,
}

/// A [`Pulled`] in which the rows of one outer row are all those with some one value of `keys`.
struct Keyed {
    pulled: Pulled,
    keys: Vec<Column>,
    substitutes: Substitutes,
}

impl<'a> Unnest<'a> {
    fn new(columns: &'a mut Columns, outer: Rc<Rel>, inner: &Rel) -> Self {
        let correlated = outer.columns.iter().filter(|column| inner.free.contains(column)).cloned().collect();
        Self { columns, outer, correlated, shared: HashMap::new() }
    }

    fn outer_in<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> BTreeSet<Column> {
        &columns_in(exprs) & &self.correlated
    }

    /// The conditions that name outer columns, and the others.
    fn split(&self, conditions: &[Expr]) -> (Vec<Expr>, Vec<Expr>) {
        conditions
            .iter()
            .flat_map(split_conjunction)
            .cloned()
            .partition(|condition| !self.outer_in([condition]).is_empty())
    }

    fn pull(&mut self, rel: &Rc<Rel>) -> Result<Pulled> {
        if rel.free.is_disjoint(&self.correlated) {
            return Ok(Pulled { rel: rel.clone(), conditions: Vec::new() });
        }
        match &rel.op {
            Op::Plan(_) => unreachable!("a plan has no free columns"),
            Op::Shared(input) => self.shared(input),
            Op::Filter(input, conditions) => {
                let (pulled, (above, here)) = (self.pull(input)?, self.split(conditions));
                Ok(Pulled {
                    rel: Op::Filter(pulled.rel, here).build()?,
                    conditions: [pulled.conditions, above].concat(),
                })
            }
            Op::Project(input, named) => self.project(input, named),
            Op::Extend(input, named) => {
                let (pulled, named) = self.computing(input, named)?;
                Ok(Pulled { rel: Op::Extend(pulled.rel, named).build()?, ..pulled })
            }
            Op::Join { left, right, kind: JoinType::Inner, on } => {
                let (left, right, (above, on)) = (self.pull(left)?, self.pull(right)?, self.split(on));
                let rel = Op::Join { left: left.rel, right: right.rel, kind: JoinType::Inner, on }.build()?;
                Ok(Pulled { rel, conditions: [left.conditions, right.conditions, above].concat() })
            }
            Op::Join { left, right, kind: JoinType::Full, on } => self.full_join(rel, left, right, on),
            Op::Join { left, right, kind, on } => self.left_join(left, right, *kind, on),
            Op::Aggregate { input, keys, aggregates } if keys.is_empty() => {
                let grouped = self.group(input, keys, aggregates)?;
                let domain = self.domain(&(&rel.free & &self.correlated))?;
                let conditions = self.columns.substitute_all(grouped.conditions, &domain.substitutes)?;
                let rel = self.with_empty_groups(domain.rel, Pulled { conditions, ..grouped })?;
                Ok(Pulled { rel, conditions: domain.conditions })
            }
            Op::Aggregate { input, keys, aggregates } => self.group(input, keys, aggregates),
            Op::Window(input, named) => self.window(input, named),
            Op::Slice { input, skip: 0, fetch: None, .. } => self.pull(input),
            Op::Slice { input, order, skip, fetch } => self.slice(input, order, *skip, *fetch),
            Op::Union(inputs, columns) => self.union(rel, inputs, columns),
        }
    }

    fn domain(&mut self, needed: &BTreeSet<Column>) -> Result<Domain> {
        if !matches!(self.outer.op, Op::Shared(_)) {
            self.outer = Op::Shared(self.outer.clone()).build()?;
        }
        let named = self.columns.rename(needed)?;
        let (keys, substitutes) = (names_of(&named), renaming(&named));
        let conditions = self.matching(&keys, needed)?;
        let input = Op::Project(self.outer.clone(), named).build()?;
        Ok(Domain { rel: Op::Aggregate { input, keys, aggregates: Vec::new() }.build()?, substitutes, conditions })
    }

    fn matching<'c>(&mut self, left: &[Column], right: impl IntoIterator<Item = &'c Column>) -> Result<Vec<Expr>> {
        let pairs = left.iter().zip(right).map(|(left, right)| self.columns.same(col(left), col(right)));
        Ok(pairs.collect::<Result<Vec<_>>>()?.concat())
    }

    /// Joins with the domain of what the conditions name and of what is `needed` besides. The keys are in their order.
    fn with_domain(&mut self, pulled: Pulled, needed: &BTreeSet<Column>) -> Result<Keyed> {
        let Domain { rel: left, substitutes, conditions } =
            self.domain(&(needed | &self.outer_in(&pulled.conditions)))?;
        let on = self.columns.substitute_all(pulled.conditions, &substitutes)?;
        let keys = left.columns.clone();
        let rel = Op::Join { left, right: pulled.rel, kind: JoinType::Inner, on }.build()?;
        Ok(Keyed { pulled: Pulled { rel, conditions }, keys, substitutes })
    }

    /// Pulls a relation over which something is to be computed that names the `needed` outer columns.
    fn supplying(&mut self, input: &Rc<Rel>, needed: &BTreeSet<Column>) -> Result<(Pulled, Substitutes)> {
        let pulled = self.pull(input)?;
        if needed.is_empty() {
            return Ok((pulled, Substitutes::new()));
        }
        self.with_domain(pulled, needed).map(|keyed| (keyed.pulled, keyed.substitutes))
    }

    fn computing(&mut self, input: &Rc<Rel>, named: &[Named]) -> Result<(Pulled, Vec<Named>)> {
        let (pulled, substitutes) = self.supplying(input, &self.outer_in(exprs_of(named)))?;
        Ok((pulled, self.columns.substitute_named(named, &substitutes)?))
    }

    /// The same for an operator that looks at several rows at once.
    fn keyed(&mut self, input: &Rc<Rel>, needed: &BTreeSet<Column>) -> Result<Keyed> {
        let pulled = self.pull(input)?;
        let own: HashSet<_> = pulled.rel.columns.iter().collect();
        let is_inner = |expr: &Expr| expr.column_refs().iter().any(|column| own.contains(column));
        let (inner, mut conditions): (Vec<_>, Vec<_>) = pulled.conditions.iter().cloned().partition(is_inner);
        let sides = |condition| {
            let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition else { return None };
            let (inner, outer) = if is_inner(&left) { (*left, *right) } else { (*right, *left) };
            (!is_inner(&outer) && self.outer_in([&inner]).is_empty()).then_some((inner, outer))
        };
        let Some(equalities) = inner.into_iter().map(sides).collect::<Option<Vec<_>>>().filter(|_| needed.is_empty())
        else {
            return self.with_domain(pulled, needed);
        };
        let (mut keys, mut computed) = (Vec::new(), Vec::new());
        for (inner, outer) in equalities {
            let key = if let Expr::Column(column) = inner {
                column
            } else {
                let named = self.columns.name("key", inner)?;
                computed.push(named.clone());
                named.1
            };
            conditions.push(col(&key).eq(outer));
            if !keys.contains(&key) {
                keys.push(key);
            }
        }
        let rel = Op::Extend(pulled.rel, computed).build()?;
        Ok(Keyed { pulled: Pulled { rel, conditions }, keys, substitutes: Substitutes::new() })
    }

    fn shared(&mut self, input: &Rc<Rel>) -> Result<Pulled> {
        if let Some(known) = self.shared.get(&Rc::as_ptr(input)) {
            return Ok(known.clone());
        }
        let pulled = self.pull(input)?;
        let pulled = Pulled { rel: Op::Shared(pulled.rel).build()?, ..pulled };
        self.shared.insert(Rc::as_ptr(input), pulled.clone());
        Ok(pulled)
    }

    /// What the conditions name passes under new names, since the input may be in the plan twice.
    fn project(&mut self, input: &Rc<Rel>, named: &[Named]) -> Result<Pulled> {
        let (pulled, named) = self.computing(input, named)?;
        let read = columns_in(&pulled.conditions);
        let passing = self.columns.rename(pulled.rel.columns.iter().filter(|column| read.contains(column)))?;
        let conditions = self.columns.substitute_all(pulled.conditions, &renaming(&passing))?;
        Ok(Pulled { rel: Op::Project(pulled.rel, [named, passing].concat()).build()?, conditions })
    }

    fn left_join(&mut self, left: &Rc<Rel>, right: &Rc<Rel>, kind: JoinType, on: &[Expr]) -> Result<Pulled> {
        let right = self.pull(right)?;
        let on = [on, &right.conditions].concat();
        let (left, substitutes) = self.supplying(left, &self.outer_in(&on))?;
        let on = self.columns.substitute_all(on, &substitutes)?;
        Ok(Pulled { rel: Op::Join { left: left.rel, right: right.rel, kind, on }.build()?, ..left })
    }

    fn over_domain(&mut self, input: &Rc<Rel>, needed: &BTreeSet<Column>) -> Result<Keyed> {
        let pulled = self.pull(input)?;
        self.with_domain(pulled, needed)
    }

    fn full_join(&mut self, join: &Rel, left: &Rc<Rel>, right: &Rc<Rel>, on: &[Expr]) -> Result<Pulled> {
        let needed = &join.free & &self.correlated;
        let (left, right) = (self.over_domain(left, &needed)?, self.over_domain(right, &needed)?);
        let mut on = self.columns.substitute_all(on.to_vec(), &left.substitutes)?;
        on.append(&mut self.matching(&left.keys, &right.keys)?);
        let either = left
            .keys
            .iter()
            .zip(&right.keys)
            .map(|(left, right)| self.columns.name("key", or_else(col(left), col(right))));
        let either = either.collect::<Result<Vec<_>>>()?;
        let conditions = self.matching(&names_of(&either), &needed)?;
        let joined = Op::Join { left: left.pulled.rel, right: right.pulled.rel, kind: JoinType::Full, on }.build()?;
        Ok(Pulled { rel: Op::Extend(joined, either).build()?, conditions })
    }

    fn union(&mut self, union: &Rel, inputs: &[(Rc<Rel>, Vec<Column>)], columns: &[Column]) -> Result<Pulled> {
        let needed = &union.free & &self.correlated;
        let inputs = inputs.iter().map(|(input, columns)| {
            self.over_domain(input, &needed).map(|keyed| (keyed.pulled.rel, [columns.clone(), keyed.keys].concat()))
        });
        let inputs = inputs.collect::<Result<_>>()?;
        let keys = names_of(&self.columns.rename(&needed)?);
        let conditions = self.matching(&keys, &needed)?;
        Ok(Pulled { rel: Op::Union(inputs, [columns, &keys].concat()).build()?, conditions })
    }

    /// An outer row for which the input is empty gets no group.
    fn group(&mut self, input: &Rc<Rel>, keys: &[Column], aggregates: &[Named]) -> Result<Pulled> {
        let Keyed { pulled, keys: mut all_keys, substitutes } =
            self.keyed(input, &self.outer_in(exprs_of(aggregates)))?;
        all_keys.retain(|key| !keys.contains(key));
        all_keys.extend_from_slice(keys);
        let aggregates = self.columns.substitute_named(aggregates, &substitutes)?;
        Ok(Pulled { rel: Op::Aggregate { input: pulled.rel, keys: all_keys, aggregates }.build()?, ..pulled })
    }

    /// Joins each row with its group, or else with what the aggregates give for no rows, which for a count is not null.
    fn with_empty_groups(&mut self, left: Rc<Rel>, grouped: Pulled) -> Result<Rc<Rel>> {
        let Op::Aggregate { input, keys, aggregates } = &grouped.rel.op else { unreachable!("it comes from `group`") };
        let (mut aggregates, mut filled) = (aggregates.clone(), Vec::new());
        for (aggregate, column) in &mut aggregates {
            let Expr::AggregateFunction(call) = &*aggregate else { continue };
            let ty = self.columns.type_of(&col(column))?;
            let empty = call.func.default_value(&ty).map_err(error)?;
            if !empty.is_null() {
                let found = self.columns.fresh(&column.name, ty)?;
                filled.push((or_else(col(&found), lit(empty)), std::mem::replace(column, found)));
            }
        }
        let right = Op::Aggregate { input: input.clone(), keys: keys.clone(), aggregates }.build()?;
        Op::Extend(Op::Join { left, right, kind: JoinType::Left, on: grouped.conditions }.build()?, filled).build()
    }

    fn window(&mut self, input: &Rc<Rel>, (function, column): &Named) -> Result<Pulled> {
        let Keyed { pulled, keys, substitutes } = self.keyed(input, &self.outer_in([function]))?;
        let mut function = self.columns.substitute(function.clone(), &substitutes)?;
        if let Expr::WindowFunction(function) = &mut function {
            function.params.partition_by.retain(|key| key.try_as_col().is_none_or(|key| !keys.contains(key)));
            function.params.partition_by.extend(keys.iter().map(col));
        }
        Ok(Pulled { rel: Op::Window(pulled.rel, Box::new((function, column.clone()))).build()?, ..pulled })
    }

    fn slice(&mut self, input: &Rc<Rel>, order: &[SortExpr], skip: usize, fetch: Option<usize>) -> Result<Pulled> {
        let Keyed { pulled, keys, substitutes } =
            self.keyed(input, &self.outer_in(order.iter().map(|key| &key.expr)))?;
        let order = order.iter().map(|key| Ok(key.with_expr(self.columns.substitute(key.expr.clone(), &substitutes)?)));
        let order = order.collect::<Result<_>>()?;
        let (numbered, number) = self.columns.number_rows(pulled.rel, &keys, order)?;
        let bound = |rows: usize| lit(i64::try_from(rows).unwrap_or(i64::MAX));
        let last = fetch.map(|fetch| number.clone().lt_eq(bound(skip.saturating_add(fetch))));
        let kept = last.into_iter().chain((skip > 0).then(|| number.gt(bound(skip)))).collect();
        Ok(Pulled { rel: Op::Filter(numbered, kept).build()?, ..pulled })
    }
}

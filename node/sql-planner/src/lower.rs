//! From relations that have no free columns to DataFusion's plans.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::{Column, JoinConstraint, JoinType, NullEquality, Result as Outcome};
use datafusion::logical_expr::{
    Aggregate, Expr, Filter, Join, LogicalPlan, LogicalPlanBuilder, MaterializedCte, MaterializedCteId,
    MaterializedCtePlan, MaterializedCteScan, Operator, Projection, Sort, Union, Window,
};
use firesteel_sql_functions::{error, external};

use crate::Result;
use crate::columns::Columns;
use crate::rel::{Named, Op, Rel, col};

/// What `EXPLAIN` calls the rows that are computed once.
const SHARED: &str = "outer_rows";

/// The root must be a projection or a union, which say what its columns are.
pub(crate) fn lower(columns: &Columns, root: &Rel) -> Result<LogicalPlan> {
    let read = root.columns.iter().cloned().collect();
    let mut lowering = Lowering { columns, read, readers: HashMap::new(), scans: HashMap::new(), bodies: Vec::new() };
    lowering.survey(root);
    let mut plan = lowering.plan(root).map_err(error)?;
    for (id, body) in lowering.bodies.into_iter().rev() {
        let shared = MaterializedCte::try_new(id, SHARED, body, Arc::new(plan)).map_err(error)?;
        plan = LogicalPlan::MaterializedCte(MaterializedCtePlan::Cte(shared));
    }
    Ok(plan)
}

struct Lowering<'a> {
    columns: &'a Columns,
    /// The optimizer does not prune what is shared, so only these columns are kept of it.
    read: HashSet<Column>,
    readers: HashMap<*const Rel, usize>,
    scans: HashMap<*const Rel, LogicalPlan>,
    /// Each comes after those that it reads.
    bodies: Vec<(MaterializedCteId, Arc<LogicalPlan>)>,
}

fn aliased((expr, column): &Named) -> Expr {
    expr.clone().alias_qualified(column.relation.clone(), &column.name)
}

fn project(input: Arc<LogicalPlan>, exprs: impl IntoIterator<Item = Expr>) -> Outcome<LogicalPlan> {
    Projection::try_new(exprs.into_iter().collect(), input).map(LogicalPlan::Projection)
}

impl Lowering<'_> {
    fn survey(&mut self, rel: &Rel) {
        if let Op::Shared(input) = &rel.op {
            let readers = self.readers.entry(Rc::as_ptr(input)).or_default();
            *readers += 1;
            if *readers > 1 {
                return;
            }
        }
        self.read.extend(rel.op.reads());
        rel.op.inputs().into_iter().for_each(|input| self.survey(input));
    }

    fn input(&mut self, rel: &Rel) -> Outcome<Arc<LogicalPlan>> {
        self.plan(rel).map(Arc::new)
    }

    fn all_of(&self, conditions: &[Expr]) -> Outcome<Expr> {
        self.columns.connect(Operator::And, conditions.to_vec()).map_err(external)
    }

    fn plan(&mut self, rel: &Rel) -> Outcome<LogicalPlan> {
        match &rel.op {
            Op::Plan(plan) => Ok((**plan).clone()),
            Op::Shared(input) => self.shared(input),
            Op::Filter(input, conditions) => {
                Filter::try_new(self.all_of(conditions)?, self.input(input)?).map(LogicalPlan::Filter)
            }
            Op::Project(input, named) => project(self.input(input)?, named.iter().map(aliased)),
            Op::Extend(input, named) => {
                let input = self.input(input)?;
                let kept = input.schema().columns().into_iter().filter(|column| self.read.contains(column));
                project(input, kept.map(Expr::Column).chain(named.iter().map(aliased)))
            }
            Op::Join { left, right, kind, on } => {
                let on = (!on.is_empty() || *kind != JoinType::Inner).then(|| self.all_of(on)).transpose()?;
                let (left, right) = (self.input(left)?, self.input(right)?);
                Join::try_new(
                    left,
                    right,
                    Vec::new(),
                    on,
                    *kind,
                    JoinConstraint::On,
                    NullEquality::NullEqualsNothing,
                    false,
                )
                .map(LogicalPlan::Join)
            }
            Op::Aggregate { input, keys, aggregates } => Aggregate::try_new(
                self.input(input)?,
                keys.iter().map(col).collect(),
                aggregates.iter().map(aliased).collect(),
            )
            .map(LogicalPlan::Aggregate),
            Op::Window(input, named) => {
                Window::try_new(vec![aliased(named)], self.input(input)?).map(LogicalPlan::Window)
            }
            Op::Slice { input, order, skip, fetch } => {
                let mut plan = self.plan(input)?;
                if !order.is_empty() {
                    plan = LogicalPlan::Sort(Sort { expr: order.clone(), input: Arc::new(plan), fetch: None });
                }
                if *skip == 0 && fetch.is_none() {
                    Ok(plan)
                } else {
                    LogicalPlanBuilder::new(plan).limit(*skip, *fetch)?.build()
                }
            }
            Op::Union(inputs, columns) => {
                let inputs = inputs.iter().map(|(input, own)| {
                    let renamed = own.iter().zip(columns).map(|(own, column)| col(own).alias(&column.name));
                    project(self.input(input)?, renamed).map(Arc::new)
                });
                Union::try_new_with_loose_types(inputs.collect::<Outcome<_>>()?).map(LogicalPlan::Union)
            }
        }
    }

    fn shared(&mut self, input: &Rc<Rel>) -> Outcome<LogicalPlan> {
        let key = Rc::as_ptr(input);
        if self.readers[&key] == 1 {
            return self.plan(input);
        }
        if !self.scans.contains_key(&key) {
            let body = self.input(input)?;
            let kept = body.schema().columns().into_iter().filter(|column| self.read.contains(column));
            let body = Arc::new(project(body, kept.map(Expr::Column))?);
            let id = MaterializedCteId::next();
            let scan = MaterializedCteScan::new(id, SHARED, body.schema().clone());
            self.scans.insert(key, LogicalPlan::MaterializedCte(MaterializedCtePlan::Scan(scan)));
            self.bodies.push((id, body));
        }
        Ok(self.scans[&key].clone())
    }
}

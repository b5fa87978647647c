//! Relational operators that may name columns of the queries around them, which DataFusion's plans cannot.
//!
//! Every column of a statement has a name of its own, so an expression means the same wherever it is moved.

use std::collections::{BTreeSet, HashSet};
use std::rc::Rc;

use datafusion::common::{Column, JoinType};
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr};
use firesteel_sql_dialect::invalid;

use crate::{MAX_OPERATORS, MAX_PLAN_DEPTH, Result};

/// An expression, and the column that holds it.
pub(crate) type Named = (Expr, Column);

pub(crate) struct Rel {
    pub op: Op,
    pub columns: Vec<Column>,
    /// The columns that it names and that something around it must supply.
    pub free: BTreeSet<Column>,
    size: usize,
    depth: usize,
}

pub(crate) enum Op {
    Plan(Box<LogicalPlan>),
    /// Computed once however often it is read, so that all readers see the same rows.
    Shared(Rc<Rel>),
    Filter(Rc<Rel>, Vec<Expr>),
    /// Only these columns, which are new.
    Project(Rc<Rel>, Vec<Named>),
    /// These columns too.
    Extend(Rc<Rel>, Vec<Named>),
    /// Inner, left, full, left semi or left anti.
    Join {
        left: Rc<Rel>,
        right: Rc<Rel>,
        kind: JoinType,
        on: Vec<Expr>,
    },
    Aggregate {
        input: Rc<Rel>,
        keys: Vec<Column>,
        aggregates: Vec<Named>,
    },
    Window(Rc<Rel>, Box<Named>),
    Slice {
        input: Rc<Rel>,
        order: Vec<SortExpr>,
        skip: usize,
        fetch: Option<usize>,
    },
    /// Each input with those of its columns that become the union's, which are the second.
    Union(Vec<(Rc<Rel>, Vec<Column>)>, Vec<Column>),
}

impl Op {
    pub fn inputs(&self) -> Vec<&Rc<Rel>> {
        match self {
            Self::Plan(_) => Vec::new(),
            Self::Shared(input)
            | Self::Filter(input, _)
            | Self::Project(input, _)
            | Self::Extend(input, _)
            | Self::Aggregate { input, .. }
            | Self::Window(input, _)
            | Self::Slice { input, .. } => vec![input],
            Self::Join { left, right, .. } => vec![left, right],
            Self::Union(inputs, _) => inputs.iter().map(|(input, _)| input).collect(),
        }
    }

    /// The columns that this operator itself names.
    pub fn reads(&self) -> BTreeSet<Column> {
        match self {
            Self::Plan(_) | Self::Shared(_) => BTreeSet::new(),
            Self::Filter(_, conditions) | Self::Join { on: conditions, .. } => columns_in(conditions),
            Self::Project(_, named) | Self::Extend(_, named) => columns_in(exprs_of(named)),
            Self::Aggregate { keys, aggregates, .. } => {
                columns_in(exprs_of(aggregates)).into_iter().chain(keys.clone()).collect()
            }
            Self::Window(_, named) => columns_in([&named.0]),
            Self::Slice { order, .. } => columns_in(order.iter().map(|key| &key.expr)),
            Self::Union(inputs, _) => inputs.iter().flat_map(|(_, columns)| columns.clone()).collect(),
        }
    }

    fn columns(&self) -> Vec<Column> {
        match self {
            Self::Plan(plan) => plan.schema().columns(),
            Self::Shared(input)
            | Self::Filter(input, _)
            | Self::Slice { input, .. }
            | Self::Join { left: input, kind: JoinType::LeftSemi | JoinType::LeftAnti, .. } => input.columns.clone(),
            Self::Project(_, named) => names_of(named),
            Self::Extend(input, named) => [input.columns.clone(), names_of(named)].concat(),
            Self::Join { left, right, .. } => [left.columns.as_slice(), &right.columns].concat(),
            Self::Aggregate { keys, aggregates, .. } => [keys.clone(), names_of(aggregates)].concat(),
            Self::Window(input, named) => [input.columns.clone(), vec![named.1.clone()]].concat(),
            Self::Union(_, columns) => columns.clone(),
        }
    }

    /// The relation that this operator gives. One that would do nothing is left out.
    pub fn build(self) -> Result<Rc<Rel>> {
        match &self {
            Self::Filter(input, none) if none.is_empty() => return Ok(input.clone()),
            Self::Extend(input, none) if none.is_empty() => return Ok(input.clone()),
            Self::Slice { input, order, skip: 0, fetch: None } if order.is_empty() => return Ok(input.clone()),
            _ => {}
        }
        let inputs = self.inputs();
        let below: usize =
            if matches!(self, Self::Shared(_)) { 0 } else { inputs.iter().map(|input| input.size).sum() };
        let depth = inputs.iter().map(|input| input.depth + 1).max().unwrap_or(0);
        if below >= MAX_OPERATORS || depth > MAX_PLAN_DEPTH {
            return Err(invalid(format!(
                "The query is too complex: it takes more than {MAX_OPERATORS} steps, or more than {MAX_PLAN_DEPTH} in a row"
            )));
        }
        let supplied: HashSet<_> = inputs.iter().flat_map(|input| &input.columns).collect();
        let mut free = self.reads();
        free.retain(|column| !supplied.contains(column));
        free.extend(inputs.iter().flat_map(|input| input.free.iter().cloned()));
        Ok(Rc::new(Rel { columns: self.columns(), free, size: below + 1, depth, op: self }))
    }
}

impl Rel {
    /// A plan in place of relations that were lowered into it, which it counts as in the limits.
    pub fn lowered(plan: LogicalPlan, from: &[&Self]) -> Rc<Self> {
        let size = from.iter().map(|rel| rel.size + 1).sum::<usize>().max(1);
        let depth = from.iter().map(|rel| rel.depth + 1).max().unwrap_or(0);
        let op = Op::Plan(Box::new(plan));
        Rc::new(Self { columns: op.columns(), free: BTreeSet::new(), size, depth, op })
    }

    pub fn leaf(plan: LogicalPlan) -> Rc<Self> {
        Self::lowered(plan, &[])
    }
}

pub(crate) fn columns_in<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> BTreeSet<Column> {
    exprs.into_iter().flat_map(Expr::column_refs).cloned().collect()
}

pub(crate) fn exprs_of(named: &[Named]) -> impl Iterator<Item = &Expr> {
    named.iter().map(|(expr, _)| expr)
}

pub(crate) fn names_of(named: &[Named]) -> Vec<Column> {
    named.iter().map(|(_, column)| column.clone()).collect()
}

pub(crate) fn col(column: &Column) -> Expr {
    Expr::Column(column.clone())
}

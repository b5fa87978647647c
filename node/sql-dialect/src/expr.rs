//! Expressions.

use firesteel_sql_api::ColumnType;
use firesteel_sql_rows::Datum;

use crate::{Order, Query, TableName};

/// Parentheses leave no trace. `x NOT IN`, `NOT LIKE`, `NOT BETWEEN` and `IS NOT NULL` are a [`Expr::Not`] around the
/// plain form.
#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    /// A number has its sign, and is an INT if it fits, else a BIGINT, else a DECIMAL.
    Literal(Datum<'static>),
    /// Counted from 0.
    Parameter(usize),
    Column {
        table: Option<TableName>,
        name: String,
    },
    /// Two or more, of which none is an `And`.
    And(Vec<Expr>),
    /// Two or more, of which none is an `Or`.
    Or(Vec<Expr>),
    Not(Box<Expr>),
    Negate(Box<Expr>),
    Arithmetic(Box<Expr>, Arithmetic, Box<Expr>),
    Compare(Box<Expr>, Comparison, Box<Expr>),
    IsNull(Box<Expr>),
    Between {
        value: Box<Expr>,
        low: Box<Expr>,
        high: Box<Expr>,
    },
    InList(Box<Expr>, Vec<Expr>),
    Like {
        value: Box<Expr>,
        pattern: Box<Expr>,
        escape: Option<Box<Expr>>,
        ignore_case: bool,
    },
    Case {
        operand: Option<Box<Expr>>,
        branches: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    /// Also `CONVERT(x, type)` and `x::type`.
    Cast(Box<Expr>, ColumnType),
    Call(Box<Call>),
    /// `(a, b)`.
    Row(Vec<Expr>),
    /// A query that gives one value.
    Subquery(Box<Query>),
    Exists(Box<Query>),
    /// `value > ALL (query)` and `value > ANY (query)`. `value IN (query)` is `= ANY`.
    Quantified {
        value: Box<Expr>,
        comparison: Comparison,
        all: bool,
        query: Box<Query>,
    },
}

impl Expr {
    pub fn column(name: impl Into<String>) -> Self {
        Self::Column { table: None, name: name.into() }
    }

    pub fn call(name: &str, arguments: Vec<Self>) -> Self {
        Self::Call(Box::new(Call { name: name.to_owned(), arguments, ..Call::default() }))
    }

    /// The conditions that must all hold for this one to.
    pub fn conjuncts(&self) -> &[Self] {
        match self {
            Self::And(all) => all,
            one => std::slice::from_ref(one),
        }
    }

    #[must_use]
    pub fn and(self, other: Self) -> Self {
        let list = |expr| if let Self::And(all) = expr { all } else { vec![expr] };
        let mut all = list(self);
        all.append(&mut list(other));
        Self::And(all)
    }

    /// The expressions right below this one. Those inside a subquery are not among them.
    pub fn children(&self) -> Vec<&Self> {
        match self {
            Self::Literal(_) | Self::Parameter(_) | Self::Column { .. } | Self::Subquery(_) | Self::Exists(_) => vec![],
            Self::And(all) | Self::Or(all) | Self::Row(all) => all.iter().collect(),
            Self::Not(one) | Self::Negate(one) | Self::IsNull(one) | Self::Cast(one, _) => vec![one],
            Self::Quantified { value, .. } => vec![value],
            Self::Arithmetic(left, _, right) | Self::Compare(left, _, right) => vec![left, right],
            Self::Between { value, low, high } => vec![value, low, high],
            Self::InList(value, list) => std::iter::once(&**value).chain(list).collect(),
            Self::Like { value, pattern, escape, .. } => {
                [&**value, pattern].into_iter().chain(escape.as_deref()).collect()
            }
            Self::Case { operand, branches, otherwise } => {
                let branches = branches.iter().flat_map(|(when, then)| [when, then]);
                operand.as_deref().into_iter().chain(branches).chain(otherwise.as_deref()).collect()
            }
            Self::Call(call) => {
                let partitions = call.over.iter().flat_map(|window| &window.partition_by);
                let orders = call.order_by.iter().chain(call.over.iter().flat_map(|window| &window.order_by));
                call.arguments
                    .iter()
                    .chain(&call.filter)
                    .chain(partitions)
                    .chain(orders.map(|order| &order.expr))
                    .collect()
            }
        }
    }

    /// Whether `test` holds for this expression or for one below it, outside its subqueries.
    pub fn any(&self, test: &mut dyn FnMut(&Self) -> bool) -> bool {
        test(self) || self.children().into_iter().any(|child| child.any(test))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    /// `||`.
    Concatenate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    /// `IS` and `IS NOT DISTINCT FROM`, for which null is a value like any other.
    Same,
    /// `IS NOT` and `IS DISTINCT FROM`.
    Distinct,
}

/// A function, an aggregate or a window function. Keywords among the arguments, like the `DAY` of `DATEADD`, are strings.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Call {
    /// In upper case.
    pub name: String,
    /// `COUNT(*)` has none.
    pub arguments: Vec<Expr>,
    pub distinct: bool,
    pub order_by: Vec<Order>,
    pub filter: Option<Expr>,
    pub over: Option<Window>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Window {
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<Order>,
    pub frame: Option<Frame>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub unit: FrameUnit,
    pub start: FrameBound,
    pub end: FrameBound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameUnit {
    Rows,
    Range,
    Groups,
}

/// A distance of `None` is `UNBOUNDED`.
#[derive(Clone, Debug, PartialEq)]
pub enum FrameBound {
    Preceding(Option<Expr>),
    Current,
    Following(Option<Expr>),
}

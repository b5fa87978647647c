//! Queries.

use firesteel_sql_api::ColumnType;

use crate::{Expr, TableName};

#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub with: Vec<CommonTable>,
    pub body: Body,
    pub order_by: Vec<Order>,
    /// Also `TOP` and `FETCH FIRST`. As in H2, one that is null or negative is no limit.
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
}

impl From<Body> for Query {
    fn from(body: Body) -> Self {
        Self { with: Vec::new(), body, order_by: Vec::new(), limit: None, offset: None }
    }
}

impl From<Select> for Query {
    fn from(select: Select) -> Self {
        Body::Select(Box::new(select)).into()
    }
}

/// One query of a `WITH`. It is recursive if it names itself.
#[derive(Clone, Debug, PartialEq)]
pub struct CommonTable {
    pub name: String,
    pub columns: Vec<String>,
    pub query: Query,
    /// Whether its `WITH` says `RECURSIVE`.
    pub recursive: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Select(Box<Select>),
    /// At least one row, and all of one length.
    Values(Vec<Vec<Expr>>),
    /// A query in parentheses that has a `WITH`, an order or a limit of its own.
    Nested(Box<Query>),
    /// Set operations, applied from left to right.
    Set(Box<Body>, Vec<(SetOperator, Body)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperator {
    Union { all: bool },
    Intersect { all: bool },
    Except { all: bool },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Select {
    pub distinct: bool,
    pub items: Vec<Item>,
    pub from: Option<Source>,
    pub filter: Option<Expr>,
    pub group_by: Vec<Expr>,
    pub having: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    /// `*` or `table.*`.
    All(Option<TableName>),
    /// [`Item::label`] tells what its column is called.
    Expr { expr: Expr, alias: Option<String> },
}

impl Item {
    /// The name of its column in a result: the alias, a column's own name, or the expression as H2 would write it.
    pub fn label(&self) -> String {
        match self {
            Self::All(None) => "*".to_owned(),
            Self::All(Some(table)) => format!("{table}.*"),
            Self::Expr { alias: Some(name), .. } | Self::Expr { expr: Expr::Column { name, .. }, .. } => name.clone(),
            Self::Expr { expr, .. } => expr.label(),
        }
    }
}

impl From<Expr> for Item {
    fn from(expr: Expr) -> Self {
        Self::Expr { expr, alias: None }
    }
}

/// What a `FROM` reads.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Table {
        name: TableName,
        alias: Option<String>,
    },
    /// `columns`, unless it is empty, renames the query's.
    Query {
        query: Box<Query>,
        alias: Option<String>,
        columns: Vec<String>,
    },
    /// `TEXT_SEARCH(...)` and `SYSTEM_RANGE(...)`.
    Function {
        name: String,
        arguments: Vec<Expr>,
        alias: Option<String>,
    },
    /// `TABLE(name type = array, ...)`, where an array is a parameter or an [`Expr::Row`].
    Arrays {
        columns: Vec<(String, ColumnType, Expr)>,
        distinct: bool,
        alias: Option<String>,
    },
    Join(Box<Join>),
}

/// A comma and `CROSS JOIN` are inner joins with no constraint.
#[derive(Clone, Debug, PartialEq)]
pub struct Join {
    pub left: Source,
    pub right: Source,
    pub kind: JoinKind,
    pub constraint: Constraint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Constraint {
    None,
    On(Expr),
    Using(Vec<String>),
    Natural,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Order {
    /// In a query's `ORDER BY`, a whole number (or a parameter) is a position in the select list, and a bare name is an
    /// alias before it is a column.
    pub expr: Expr,
    pub descending: bool,
    /// As it was asked for, or else with nulls as the lowest values.
    pub nulls_first: bool,
}

//! The columns of one statement with their types, and expressions built over them.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, ScalarValue, TableReference};
use datafusion::functions_aggregate::expr_fn::{first_value, min};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Case, Expr, ExprSchemable, Operator, SortExpr, WindowFrame, binary_expr, cast, lit};
use firesteel_sql_dialect::invalid;
use firesteel_sql_functions::{self as functions, error};

use crate::rel::{Named, Op, Rel, col, columns_in};
use crate::{MAX_EXPRESSIONS, Result};

/// Columns, and what is to stand in their place.
pub(crate) type Substitutes = HashMap<Column, Expr>;

/// How much of a name is kept in one that is made from it, for `EXPLAIN`.
const HINT_CHARS: usize = 24;

#[derive(Default)]
pub(crate) struct Columns {
    types: HashMap<Column, DataType>,
    tables: HashSet<String>,
    spent: usize,
}

impl Columns {
    /// Counts the parts of expressions that are made, since a short text can stand for very many.
    pub fn spend(&mut self, parts: usize) -> Result<()> {
        self.spent += parts;
        if self.spent > MAX_EXPRESSIONS {
            return Err(invalid(format!(
                "The query is too complex: it has more than {MAX_EXPRESSIONS} columns and operations"
            )));
        }
        Ok(())
    }

    pub fn copy(&mut self, expr: &Expr) -> Result<Expr> {
        let mut parts = 0;
        expr.apply(|_| {
            parts += 1;
            Ok(TreeNodeRecursion::Continue)
        })
        .map_err(error)?;
        self.spend(parts).map(|()| expr.clone())
    }

    /// A name that no other scan has. It needs no quotes, so that it survives being sent to another node as text.
    pub fn table(&mut self, hint: &str) -> TableReference {
        let plain = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' };
        let mut name: String = hint.chars().take(HINT_CHARS).map(plain).collect();
        if !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
            name.insert(0, 't');
        }
        while !self.tables.insert(name.clone()) {
            name = format!("{name}_{}", self.tables.len());
        }
        TableReference::bare(name)
    }

    pub fn learn(&mut self, schema: &DFSchema) -> Result<()> {
        self.types
            .extend(schema.columns().into_iter().zip(schema.fields().iter().map(|field| field.data_type().clone())));
        self.spend(schema.fields().len())
    }

    pub fn fresh(&mut self, hint: &str, ty: DataType) -> Result<Column> {
        let hint: String = hint.chars().take_while(|&c| c != '#').take(HINT_CHARS).collect();
        let column = Column::new_unqualified(format!("{hint}#{}", self.types.len()));
        self.types.insert(column.clone(), ty);
        self.spend(1).map(|()| column)
    }

    /// The expression, with a new column for it.
    pub fn name(&mut self, hint: &str, expr: Expr) -> Result<Named> {
        let column = self.fresh(hint, self.type_of(&expr)?)?;
        Ok((expr, column))
    }

    pub fn rename<'a>(&mut self, columns: impl IntoIterator<Item = &'a Column>) -> Result<Vec<Named>> {
        columns.into_iter().map(|column| self.name(&column.name, col(column))).collect()
    }

    /// The columns that these expressions name.
    pub fn schema<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>) -> Result<DFSchema> {
        let field = |column: Column| {
            let ty = self.types[&column].clone();
            (column.relation, Arc::new(Field::new(column.name, ty, true)))
        };
        DFSchema::new_with_metadata(
            columns_in(exprs).into_iter().map(field).collect(),
            HashMap::<String, String>::new(),
        )
        .map_err(error)
    }

    pub fn type_of(&self, expr: &Expr) -> Result<DataType> {
        match expr {
            Expr::Column(column) => Ok(self.types[column].clone()),
            Expr::Literal(value, _) => Ok(value.data_type()),
            _ => expr.get_type(&self.schema([expr])?).map_err(error),
        }
    }

    pub fn types_of<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>) -> Result<Vec<DataType>> {
        exprs.into_iter().map(|expr| self.type_of(expr)).collect()
    }

    pub fn null_like(&self, expr: &Expr) -> Result<Expr> {
        ScalarValue::try_from(self.type_of(expr)?).map(lit).map_err(error)
    }

    pub fn convert(&self, expr: Expr, ty: &DataType) -> Result<Expr> {
        let schema = self.schema([&expr])?;
        functions::convert(expr, ty, &schema)
    }

    /// All in the type that holds each of them.
    pub fn unify(&self, exprs: Vec<Expr>) -> Result<Vec<Expr>> {
        let ty = functions::common_type(&self.types_of(&exprs)?)?;
        exprs.into_iter().map(|expr| self.convert(expr, &ty)).collect()
    }

    pub fn compare(&self, left: Expr, operator: Operator, right: Expr) -> Result<Expr> {
        let schema = self.schema([&left, &right])?;
        functions::compare(left, operator, right, &schema)
    }

    pub fn condition(&self, expr: Expr) -> Result<Expr> {
        let schema = self.schema([&expr])?;
        functions::condition(expr, &schema)
    }

    /// `AND` or `OR` of them all, as a tree that is no deeper than it must be.
    pub fn connect(&self, operator: Operator, mut all: Vec<Expr>) -> Result<Expr> {
        if all.len() < 2 {
            return self.condition(all.pop().unwrap_or_else(|| lit(operator == Operator::And)));
        }
        let right = self.connect(operator, all.split_off(all.len().div_ceil(2)))?;
        let left = self.connect(operator, all)?;
        Ok(binary_expr(left, operator, right))
    }

    /// `||` of them all. DataFusion's time grows fast with the depth of an expression, so a long chain is cut into runs.
    pub fn concatenate(&self, parts: Vec<Expr>) -> Result<Expr> {
        const RUN: usize = 8;
        let join = |left: Expr, right: &Expr| {
            let schema = self.schema([&left, right])?;
            functions::arithmetic(left, Operator::StringConcat, right.clone(), &schema)
        };
        let runs = parts.chunks(RUN).map(|run| run[1..].iter().try_fold(run[0].clone(), join));
        let mut runs: Vec<_> = runs.collect::<Result<_>>()?;
        if runs.len() == 1 { Ok(runs.remove(0)) } else { self.concatenate(runs) }
    }

    /// Conditions that hold if two values of one type are equal or both null.
    ///
    /// They are plain equalities. A join of DataFusion's treats null alike in all its keys, and its optimizer mixes up
    /// the keys of joins that differ in this.
    pub fn same(&mut self, left: Expr, right: Expr) -> Result<Vec<Expr>> {
        let ty = self.type_of(&left)?;
        if ty == DataType::Null {
            return Ok(Vec::new());
        }
        let zero = lit(ScalarValue::new_default(&ty).map_err(error)?);
        let nulls = self.copy(&left)?.is_null().eq(self.copy(&right)?.is_null());
        Ok(vec![or_else(self.copy(&left)?, zero.clone()).eq(or_else(self.copy(&right)?, zero)), nulls])
    }

    /// An aggregate that gives the value of a group in which all are equal.
    pub fn any_value(&self, value: Expr) -> Result<Expr> {
        Ok(if self.type_of(&value)?.is_floating() { first_value(value, Vec::new()) } else { min(value) })
    }

    /// Adds a column that counts the rows from 1 among those with equal `keys`.
    pub fn number_rows(&mut self, rel: Rc<Rel>, keys: &[Column], order: Vec<SortExpr>) -> Result<(Rc<Rel>, Expr)> {
        let mut number = row_number();
        if let Expr::WindowFunction(function) = &mut number {
            function.params.partition_by = keys.iter().map(col).collect();
            function.params.order_by = order;
            function.params.window_frame = WindowFrame::new(None);
        }
        let named = self.name("row", number)?;
        let number = cast(col(&named.1), DataType::Int64);
        Ok((Op::Window(rel, Box::new(named)).build()?, number))
    }

    pub fn substitute(&mut self, expr: Expr, substitutes: &Substitutes) -> Result<Expr> {
        let replaced = expr.transform_up(|expr| match expr.try_as_col().and_then(|column| substitutes.get(column)) {
            Some(substitute) => self.copy(substitute).map(Transformed::yes).map_err(functions::external),
            None => Ok(Transformed::no(expr)),
        });
        Ok(replaced.map_err(error)?.data)
    }

    pub fn substitute_all(&mut self, exprs: Vec<Expr>, substitutes: &Substitutes) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.substitute(expr, substitutes)).collect()
    }

    pub fn substitute_named(&mut self, named: &[Named], substitutes: &Substitutes) -> Result<Vec<Named>> {
        named.iter().map(|(expr, column)| Ok((self.substitute(expr.clone(), substitutes)?, column.clone()))).collect()
    }
}

/// The results must be of one type already.
pub(crate) fn case(branches: Vec<(Expr, Expr)>, otherwise: Option<Expr>) -> Expr {
    let branches = branches.into_iter().map(|(when, then)| (Box::new(when), Box::new(then))).collect();
    Expr::Case(Case::new(None, branches, otherwise.map(Box::new)))
}

pub(crate) fn or_else(value: Expr, fallback: Expr) -> Expr {
    case(vec![(value.clone().is_null(), fallback)], Some(value))
}

/// From each of the old columns to the new one, given what [`Columns::rename`] gave.
pub(crate) fn renaming(named: &[Named]) -> Substitutes {
    named.iter().filter_map(|(old, new)| Some((old.try_as_col()?.clone(), col(new)))).collect()
}

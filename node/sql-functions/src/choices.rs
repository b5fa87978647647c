//! Functions that pick one of their arguments.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Case, Expr, Operator, binary_expr};
use firesteel_sql_api::Error;
use firesteel_sql_rows::Datum;

use crate::convert::{convert, type_of};
use crate::function::{BOOLEAN, Body, Function, Gives, Takes::Any};
use crate::operators::{check_ordered, comparable};
use crate::registry::apply;
use crate::row::Row;
use crate::types::common_type;

/// The most nodes of an argument that is written out twice. Without a limit, nested calls would double at each level.
const MAX_COPIED_NODES: usize = 64;

const THIRD: Gives = Gives::Derived(|types| types[2].clone());

pub(crate) static FUNCTIONS: &[Function] = &[
    Function::alike("COALESCE NVL IFNULL ISNULL", &[Any], |row| Ok(copy(present(row).next())))
        .repeating()
        .seeing_nulls(),
    Function::alike("GREATEST", &[Any], |row| Ok(copy(present(row).max()))).repeating().seeing_nulls(),
    Function::alike("LEAST", &[Any], |row| Ok(copy(present(row).min()))).repeating().seeing_nulls(),
    Function::alike("NULLIF", &[Any, Any], |row| Ok(copy(Some(row.get(0)).filter(|it| *it != row.get(1)))))
        .seeing_nulls(),
    Function::new("NVL2", &[Any; 3], THIRD, Body::Rows(|row| Ok(row.get(if row.has(0) { 1 } else { 2 }).borrowed())))
        .seeing_nulls(),
    Function::new(
        "CASEWHEN",
        &[BOOLEAN, Any, Any],
        THIRD,
        Body::Rows(|row| Ok(row.get(if row.is_true(0) { 1 } else { 2 }).borrowed())),
    )
    .seeing_nulls(),
    Function::new("DECODE", &[Any; 3], THIRD, Body::Rows(decode)).repeating().seeing_nulls(),
];

fn present<'a>(row: Row<'a>) -> impl Iterator<Item = &'a Datum<'a>> {
    row.0.iter().filter(|value| !value.is_null())
}

fn copy<'a>(value: Option<&'a Datum>) -> Datum<'a> {
    value.map_or(Datum::Null, Datum::borrowed)
}

fn decode(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let mut pairs = row.0[1..].chunks_exact(2);
    let otherwise = pairs.remainder().first();
    Ok(copy(pairs.find(|pair| pair[0] == row.0[0]).map(|pair| &pair[1]).or(otherwise)))
}

/// A function sees all its arguments computed. So where one that is not picked could fail, the call becomes a `CASE`.
pub(crate) fn plan(name: &str, mut arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr, Error> {
    match name {
        "COALESCE" => {
            let (mut values, _) = unify(arguments, schema)?;
            if values[1..].iter().all(is_plain) || !values[..values.len() - 1].iter().all(can_be_copied) {
                return apply(name, values);
            }
            let last = values.pop();
            Ok(case(values.into_iter().map(|value| (value.clone().is_not_null(), value)), last))
        }
        "NVL2" | "CASEWHEN" => {
            let (mut values, _) = unify(arguments.split_off(1), schema)?;
            if values.iter().all(is_plain) {
                arguments.append(&mut values);
                return apply(name, arguments);
            }
            let (test, otherwise) = (arguments.remove(0), values.pop());
            let test = if name == "NVL2" { test.is_not_null() } else { test };
            Ok(case([test].into_iter().zip(values), otherwise))
        }
        "DECODE" => {
            let value = arguments.remove(0);
            let (mut keys, mut results, pairs) = (Vec::new(), Vec::new(), arguments.len() / 2);
            for (n, argument) in arguments.into_iter().enumerate() {
                if n % 2 == 0 && n / 2 < pairs { &mut keys } else { &mut results }.push(argument);
            }
            let ((value, keys, _), (mut results, _)) = (comparable(value, keys, schema)?, unify(results, schema)?);
            let otherwise = results.split_off(pairs).pop();
            if results.iter().chain(&otherwise).all(is_plain) || !can_be_copied(&value) {
                let pairs = keys.into_iter().zip(results).flat_map(<[Expr; 2]>::from);
                return apply(name, [value].into_iter().chain(pairs).chain(otherwise).collect());
            }
            let tests = keys.into_iter().map(|key| binary_expr(value.clone(), Operator::IsNotDistinctFrom, key));
            Ok(case(tests.zip(results), otherwise))
        }
        "NULLIF" => {
            let own = type_of(&arguments[0], schema)?;
            let (value, mut other, _) = comparable(arguments.remove(0), arguments, schema)?;
            other.insert(0, value);
            let result = apply(name, other)?;
            // A number keeps its type, as it would in `CASE WHEN a = b THEN NULL ELSE a END`.
            if own.is_integer() && type_of(&result, schema)?.is_integer() {
                convert(result, &own, schema)
            } else {
                Ok(result)
            }
        }
        _ => {
            let (values, ty) = unify(arguments, schema)?;
            check_ordered(&ty)?;
            apply(name, values)
        }
    }
}

fn unify(values: Vec<Expr>, schema: &DFSchema) -> Result<(Vec<Expr>, DataType), Error> {
    let ty = common_type(&values.iter().map(|value| type_of(value, schema)).collect::<Result<Vec<_>, _>>()?)?;
    Ok((values.into_iter().map(|value| convert(value, &ty, schema)).collect::<Result<_, _>>()?, ty))
}

fn case(branches: impl Iterator<Item = (Expr, Expr)>, otherwise: Option<Expr>) -> Expr {
    let branches = branches.map(|(test, value)| (Box::new(test), Box::new(value))).collect();
    Expr::Case(Case::new(None, branches, otherwise.map(Box::new)))
}

fn is_plain(expr: &Expr) -> bool {
    matches!(expr, Expr::Column(_) | Expr::Literal(..))
}

pub(crate) fn can_be_copied(expr: &Expr) -> bool {
    let mut nodes = 0;
    let walk = expr.apply(|node| {
        nodes += 1;
        let is_query =
            matches!(node, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_));
        let stops = nodes > MAX_COPIED_NODES || is_query || node.is_volatile_node();
        Ok(if stops { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    matches!(walk, Ok(TreeNodeRecursion::Continue))
}

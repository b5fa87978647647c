//! Operators, with their operands converted as H2 converts them.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, Like, Operator, binary_expr, lit};
use firesteel_sql_api::{Error, ErrorKind, SqlType};
use firesteel_sql_rows::Datum;

use crate::builder::scalar_of;
use crate::convert::{constant, convert, convert_to, null_of, type_of};
use crate::registry::{apply, arguments_of};
use crate::types::{FREE, common_type, decimal, digits, sql_type};
use crate::{call, column_type, scalar};

/// The time that DataFusion takes to plan nested calls grows with the cube of their depth. Short chains stay nested all the
/// same, so that `a + b + 1` has the `a + b` in it that a query may be grouped by.
const MAX_NESTED_LINKS: usize = 8;

/// `+`, `-`, `*`, `/`, `%` and `||`.
pub fn arithmetic(left: Expr, op: Operator, right: Expr, schema: &DFSchema) -> Result<Expr, Error> {
    let types = [type_of(&left, schema)?, type_of(&right, schema)?];
    let name = match op {
        Operator::Plus => "add",
        Operator::Minus => "subtract",
        Operator::Multiply => "multiply",
        Operator::Divide => "divide",
        Operator::Modulo => "remainder",
        Operator::StringConcat if types == [DataType::Binary, DataType::Binary] => {
            return apply("join_bytes", vec![left, right]);
        }
        Operator::StringConcat => {
            let left = convert_to(left, SqlType::Varchar, schema)?;
            let mut pieces = if is_long(&left, &["join"]) { spread(left, "join") } else { vec![left] };
            pieces.push(convert_to(right, SqlType::Varchar, schema)?);
            return apply("join", pieces);
        }
        _ => return Err(unsupported(op, &types)),
    };
    if types.iter().any(DataType::is_temporal) {
        return with_dates(left, op, right, &types, schema);
    }
    let (left, right) = match common_type(&types)? {
        DataType::Null => return null_of(&FREE),
        ty if ty.is_decimal() => (as_decimal(left, &types[0], schema)?, as_decimal(right, &types[1], schema)?),
        ty if ty.is_numeric() => (convert(left, &ty, schema)?, convert(right, &ty, schema)?),
        _ => return Err(unsupported(op, &types)),
    };
    if !matches!(op, Operator::Plus | Operator::Minus) || !is_long(&left, &["add", "subtract"]) {
        return apply(name, vec![left, right]);
    }
    let mut terms = spread(left, "add_all");
    terms.extend((op == Operator::Minus).then(|| lit("-")).into_iter().chain([right]));
    apply("add_all", terms)
}

/// Whether it is a chain of these functions that is to go on as one call of many arguments.
fn is_long(expr: &Expr, names: &[&str]) -> bool {
    let links =
        std::iter::successors(Some(expr), |link| names.iter().find_map(|name| arguments_of(link, name)?.first()));
    arguments_of(expr, "add_all").is_some() || links.count() > MAX_NESTED_LINKS
}

/// Its arguments if it is a call of that function, or else itself.
fn spread(expr: Expr, name: &str) -> Vec<Expr> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == name => call.args,
        other => vec![other],
    }
}

/// With no more digits than it needs, so that results stay in the narrow type for as long as they can.
fn as_decimal(expr: Expr, ty: &DataType, schema: &DFSchema) -> Result<Expr, Error> {
    match constant(&expr, ty) {
        _ if ty.is_decimal() => Ok(expr),
        Some(value) if !value.is_null() => Ok(lit(scalar(&value.convert(SqlType::Decimal.into())?)?)),
        _ => convert(expr, &decimal(digits(ty).0 + digits(ty).1, digits(ty).1), schema),
    }
}

/// A number counts days.
fn with_dates(left: Expr, op: Operator, right: Expr, types: &[DataType; 2], schema: &DFSchema) -> Result<Expr, Error> {
    let is_day = |ty: &DataType| matches!(ty, DataType::Date32 | DataType::Timestamp(..));
    let (day, amount, [day_type, ty]) = match op {
        Operator::Plus | Operator::Minus if is_day(&types[0]) => (left, right, [&types[0], &types[1]]),
        Operator::Plus if is_day(&types[1]) => (right, left, [&types[1], &types[0]]),
        _ => return Err(unsupported(op, types)),
    };
    let (unit, amount) = match ty {
        DataType::Null => return null_of(day_type),
        _ if is_day(ty) && op == Operator::Minus => return call("DATEDIFF", vec![lit("DAY"), amount, day], schema),
        DataType::Time64(_) => {
            let midnight = lit(scalar(&Datum::Time(0))?);
            ("MICROSECOND", call("DATEDIFF", vec![lit("MICROSECOND"), midnight, amount], schema)?)
        }
        _ if ty.is_integer() => ("DAY", convert(amount, &DataType::Int64, schema)?),
        _ if ty.is_numeric() => ("SECOND", arithmetic(amount, Operator::Multiply, lit(86_400), schema)?),
        _ => return Err(unsupported(op, types)),
    };
    let amount = if op == Operator::Minus { negate(amount, schema)? } else { amount };
    call("DATEADD", vec![lit(unit), amount, day], schema)
}

fn unsupported(op: Operator, types: &[DataType; 2]) -> Error {
    let [left, right] = types.each_ref().map(|ty| sql_type(ty).name());
    ErrorKind::Unsupported.says(format!("{left} {op} {right} is not supported"))
}

pub fn negate(expr: Expr, schema: &DFSchema) -> Result<Expr, Error> {
    call("negate", vec![expr], schema)
}

/// `=`, `<>`, `<`, `<=`, `>`, `>=` and `IS [NOT] DISTINCT FROM`. A literal takes the type of the other side where that is
/// exact, so that a column is compared as it is.
pub fn compare(left: Expr, op: Operator, right: Expr, schema: &DFSchema) -> Result<Expr, Error> {
    let (left, mut right, ty) = match constant(&left, &DataType::Null) {
        Some(_) if constant(&right, &DataType::Null).is_none() => {
            let (right, mut left, ty) = comparable(right, vec![left], schema)?;
            (left.remove(0), vec![right], ty)
        }
        _ => comparable(left, vec![right], schema)?,
    };
    if matches!(op, Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq) {
        check_ordered(&ty)?;
    }
    Ok(binary_expr(left, op, right.remove(0)))
}

pub(crate) fn check_ordered(ty: &DataType) -> Result<(), Error> {
    match sql_type(ty) {
        SqlType::Other => Err(ErrorKind::Unsupported.says("Values of type OTHER have no order, only equality")),
        _ => Ok(()),
    }
}

pub fn in_list(value: Expr, list: Vec<Expr>, schema: &DFSchema) -> Result<Expr, Error> {
    if list.is_empty() {
        return Ok(lit(false));
    }
    let (value, list, _) = comparable(value, list, schema)?;
    Ok(value.in_list(list, false))
}

/// A value and those that it is compared with, all in one type.
pub(crate) fn comparable(
    value: Expr,
    others: Vec<Expr>,
    schema: &DFSchema,
) -> Result<(Expr, Vec<Expr>, DataType), Error> {
    let own = common_type(&[type_of(&value, schema)?])?;
    let is_literal = constant(&value, &own).is_some();
    let mut types = vec![own.clone()];
    let mut narrowed = Vec::with_capacity(others.len());
    for other in others {
        let other = if is_literal { other } else { narrow(other, &own)? };
        types.push(type_of(&other, schema)?);
        narrowed.push(other);
    }
    let ty = Some(common_type(&types)?).filter(|ty| !ty.is_null()).unwrap_or(DataType::Boolean);
    let others = narrowed.into_iter().map(|other| convert(other, &ty, schema)).collect::<Result<_, _>>()?;
    Ok((convert(value, &ty, schema)?, others, ty))
}

fn narrow(expr: Expr, to: &DataType) -> Result<Expr, Error> {
    let ty = column_type(to);
    let value = match constant(&expr, to) {
        Some(_) if matches!(ty.sql, SqlType::Null | SqlType::Varchar | SqlType::Other) => return Ok(expr),
        // Read with all that it spells, so that '1.5' does not equal 2.
        Some(text @ Datum::Varchar(_)) if to.is_integer() => text.convert(SqlType::Decimal.into())?,
        Some(text @ Datum::Varchar(_)) if ty.sql == SqlType::Date => text.convert(SqlType::Timestamp.into())?,
        Some(text @ Datum::Varchar(_)) => text.convert(ty.sql.into())?,
        Some(value) => value,
        None => return Ok(expr),
    };
    match value.exactly(ty).and_then(|exact| scalar_of(exact, to).ok()) {
        Some(exact) => Ok(lit(exact)),
        None => Ok(lit(scalar(&value)?)),
    }
}

/// Without `ESCAPE`, a backslash escapes.
pub fn like(
    value: Expr,
    pattern: Expr,
    escape: Option<Expr>,
    ignore_case: bool,
    schema: &DFSchema,
) -> Result<Expr, Error> {
    let value = convert_to(value, SqlType::Varchar, schema)?;
    let pattern = call("like_pattern", vec![pattern, escape.unwrap_or_else(|| lit("\\"))], schema)?;
    Ok(Expr::Like(Like::new(false, Box::new(value), Box::new(pattern), None, ignore_case)))
}

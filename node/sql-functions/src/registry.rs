//! The scalar functions by name, and calls of them.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, ScalarUDF, Volatility, lit};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_rows::Datum;

use crate::convert::{constant, convert, convert_to, sent_date, type_of};
use crate::function::{Function, Operand, Takes};
use crate::types::{FREE, TIMESTAMP};
use crate::{arithmetic, choices, dates, encodings, numbers, strings};

/// A constant result that is longer is not made a literal.
const MAX_FOLDED_BYTES: usize = 4096;

/// Every zone's midnight is a multiple of a quarter of an hour.
const ZONE_STEP_MICROS: i64 = 15 * 60 * 1_000_000;

pub(crate) fn functions() -> impl Iterator<Item = &'static Function> {
    [
        arithmetic::FUNCTIONS,
        choices::FUNCTIONS,
        crate::concat::FUNCTIONS,
        crate::convert::FUNCTIONS,
        dates::FUNCTIONS,
        encodings::FUNCTIONS,
        numbers::FUNCTIONS,
        strings::FUNCTIONS,
    ]
    .into_iter()
    .flatten()
}

static BY_NAME: LazyLock<HashMap<&str, (&Function, Arc<ScalarUDF>)>> = LazyLock::new(|| {
    let entries = functions().flat_map(|function| {
        let udf = Arc::new(function.udf());
        function.names.split(' ').map(move |name| (name, (function, udf.clone())))
    });
    entries.collect()
});

pub(crate) fn udfs() -> impl Iterator<Item = Arc<ScalarUDF>> {
    functions().map(|function| BY_NAME[function.name()].1.clone())
}

/// A call of the scalar function of that name, which is in upper case.
pub fn call(name: &str, arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr, Error> {
    let Some((function, _)) = BY_NAME.get(name) else {
        return Err(match name {
            "ENCRYPT" | "DECRYPT" | "COMPRESS" | "EXPAND" => {
                ErrorKind::Unsupported.says(format!("Function \"{name}\" is not supported: do this in the client"))
            }
            _ => ErrorKind::Parsing.says(format!("Function \"{name}\" not found")),
        });
    };
    let most = function.takes.len();
    check_count(name, arguments.len(), most - function.optional, (!function.repeats).then_some(most))?;
    let converted = arguments.into_iter().enumerate().map(|(n, it)| take(it, function.takes[n.min(most - 1)], schema));
    let arguments = converted.collect::<Result<Vec<_>, _>>()?;
    match function.name() {
        name @ ("COALESCE" | "NULLIF" | "GREATEST" | "LEAST" | "NVL2" | "CASEWHEN" | "DECODE") => {
            choices::plan(name, arguments, schema)
        }
        name @ ("DATEADD" | "EXTRACT" | "CURRENT_TIMESTAMP" | "CURRENT_DATE" | "CURRENT_TIME") => {
            dates::plan(name, arguments, schema)
        }
        name @ ("ROUND" | "TRUNCATE" | "RAND") => numbers::plan(name, arguments, schema),
        name => apply(name, arguments),
    }
}

pub(crate) fn check_count(name: &str, count: usize, least: usize, most: Option<usize>) -> Result<(), Error> {
    let expected = match most {
        _ if count >= least && most.is_none_or(|most| count <= most) => return Ok(()),
        Some(most) if most == least => least.to_string(),
        Some(most) => format!("{least} to {most}"),
        None => format!("{least} or more"),
    };
    Err(ErrorKind::Parsing.says(format!("Invalid parameter count for \"{name}\": expected {expected}, got {count}")))
}

pub(crate) fn take(argument: Expr, takes: Takes, schema: &DFSchema) -> Result<Expr, Error> {
    if let Takes::Only(ty) = takes {
        return convert_to(argument, ty, schema);
    }
    let ty = match (takes, type_of(&argument, schema)?) {
        (_, DataType::UInt64) => DataType::Int64,
        (Takes::Number, DataType::Null | DataType::Boolean) => DataType::Int32,
        (Takes::Number, ty) if !ty.is_numeric() => FREE,
        (Takes::Moment, ty) if !ty.is_temporal() || has_time_of_day(&argument) => TIMESTAMP,
        (Takes::Moment, ty) => ty,
        _ => return Ok(argument),
    };
    convert(argument, &ty, schema)
}

/// Clients send a `java.util.Date` or a Python `datetime` as they send a day.
fn has_time_of_day(argument: &Expr) -> bool {
    sent_date(argument).is_some()
        && matches!(constant(argument, &TIMESTAMP), Some(Datum::Timestamp(micros)) if micros % ZONE_STEP_MICROS != 0)
}

/// A call whose arguments have the right types. It becomes a literal if they are literals, unless that fails: the
/// failure is left to the rows that reach it.
pub(crate) fn apply(name: &str, arguments: Vec<Expr>) -> Result<Expr, Error> {
    Ok(fold(BY_NAME[name].0, &arguments).map_or_else(|| unfolded(name, arguments), lit))
}

pub(crate) fn unfolded(name: &str, arguments: Vec<Expr>) -> Expr {
    Expr::ScalarFunction(ScalarFunction::new_udf(BY_NAME[name].1.clone(), arguments))
}

fn fold(function: &Function, arguments: &[Expr]) -> Option<ScalarValue> {
    let literals: Vec<_> = arguments.iter().map(Expr::as_literal).collect::<Option<_>>()?;
    if function.volatility != Volatility::Immutable {
        return None;
    }
    let types: Vec<_> = literals.iter().map(|it| it.data_type()).collect();
    let operands = literals.iter().map(|it| it.to_array().ok().map(|array| Operand { array, constant: true }));
    let result = function.run(&operands.collect::<Option<Vec<_>>>()?, 1, &function.result_type(&types)).ok()?;
    let room = literals.iter().map(|it| it.size()).max().unwrap_or(0).max(MAX_FOLDED_BYTES);
    ScalarValue::try_from_array(&result, 0).ok().filter(|value| value.size() <= room)
}

/// The arguments, if it is a call of that function.
pub(crate) fn arguments_of<'a>(expr: &'a Expr, name: &str) -> Option<&'a [Expr]> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == name => Some(&call.args),
        _ => None,
    }
}

//! Calls of aggregate functions.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::functions_aggregate::{bit_and_or_xor, bool_and_or, count, min_max, variance};
use datafusion::logical_expr::expr::{AggregateFunction, Sort};
use datafusion::logical_expr::{AggregateUDF, Expr, lit};
use firesteel_sql_api::{Error, ErrorKind, SqlType};

use crate::convert::{convert, type_of};
use crate::frames::framed;
use crate::function::{BOOLEAN, DOUBLE, Takes};
use crate::operators::check_ordered;
use crate::registry::{apply, check_count, take};
use crate::{concat, sum};

/// The names, the function that does the work, and what it takes.
static AGGREGATES: LazyLock<[(&str, Arc<AggregateUDF>, Takes); 12]> = LazyLock::new(|| {
    [
        ("COUNT", count::count_udaf(), Takes::Any),
        ("SUM", sum::udf(false), Takes::Number),
        ("AVG", sum::udf(true), Takes::Number),
        ("MIN", min_max::min_udaf(), Takes::Any),
        ("MAX", min_max::max_udaf(), Takes::Any),
        ("BIT_AND", framed(bit_and_or_xor::bit_and_udaf()), Takes::Number),
        ("BIT_OR", framed(bit_and_or_xor::bit_or_udaf()), Takes::Number),
        ("BOOL_AND EVERY", framed(bool_and_or::bool_and_udaf()), BOOLEAN),
        ("BOOL_OR", framed(bool_and_or::bool_or_udaf()), BOOLEAN),
        ("VAR_POP VARP STDDEV_POP STDDEVP", framed(variance::var_pop_udaf()), DOUBLE),
        ("VAR_SAMP VAR VARIANCE STDDEV_SAMP STDDEV", framed(variance::var_samp_udaf()), DOUBLE),
        ("GROUP_CONCAT STRING_AGG LISTAGG", concat::udf(), Takes::Any),
    ]
});

pub(crate) fn udfs() -> impl Iterator<Item = Arc<AggregateUDF>> {
    AGGREGATES.iter().map(|(_, function, _)| function.clone())
}

fn find(name: &str) -> Option<(Arc<AggregateUDF>, Takes)> {
    let (_, function, takes) = AGGREGATES.iter().find(|(names, ..)| names.split(' ').any(|known| known == name))?;
    Some((function.clone(), *takes))
}

/// By a name in upper case.
pub fn is_aggregate(name: &str) -> bool {
    find(name).is_some()
}

/// An expression around one aggregate function. `COUNT(*)` has no arguments.
pub fn aggregate(
    name: &str,
    mut arguments: Vec<Expr>,
    distinct: bool,
    order_by: Vec<Sort>,
    schema: &DFSchema,
) -> Result<Expr, Error> {
    let (function, takes) =
        find(name).ok_or_else(|| ErrorKind::Parsing.says(format!("Function \"{name}\" not found")))?;
    let is_concat = function.name() == "GROUP_CONCAT";
    let call = |arguments, distinct| {
        Expr::AggregateFunction(AggregateFunction::new_udf(function, arguments, distinct, None, Vec::new(), None))
    };
    if name == "COUNT" && arguments.is_empty() {
        return Ok(call(vec![lit(1_i64)], false));
    }
    check_count(name, arguments.len(), 1, Some(if is_concat { 2 } else { 1 }))?;
    if is_concat {
        return Ok(call(concat::arguments(arguments, distinct, order_by, schema)?, false));
    }
    let value = take(arguments.remove(0), takes, schema)?;
    let value = match (name, type_of(&value, schema)?) {
        (_, DataType::Null) => convert(value, &DataType::Int32, schema)?,
        ("BIT_AND" | "BIT_OR", ty) if !ty.is_integer() => convert(value, &DataType::Int64, schema)?,
        ("MIN" | "MAX", ty) => check_ordered(&ty).map(|()| value)?,
        _ => value,
    };
    let counts_repeats = matches!(takes, Takes::Only(SqlType::Double)) || matches!(name, "COUNT" | "SUM" | "AVG");
    let result = call(vec![value], distinct && counts_repeats);
    if name.starts_with("STDDEV") { apply("SQRT", vec![result]) } else { Ok(result) }
}

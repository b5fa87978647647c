//! A function that fails the query, for what only the rows can show to be wrong.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{ColumnarValue, Expr, ScalarUDF, Volatility, create_udf, lit};
use firesteel_sql_api::ErrorKind;
use firesteel_sql_functions::external;

/// Volatile, so that the optimizer does not move it to where it would meet rows that the query leaves out.
pub(crate) static REFUSE_IF: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
    let arguments = vec![DataType::Boolean, DataType::Utf8];
    Arc::new(create_udf("refuse_if", arguments, DataType::Boolean, Volatility::Volatile, Arc::new(run)))
});

/// The condition itself, which is thus never true.
pub(crate) fn refuse_if(condition: Expr, message: String) -> Expr {
    REFUSE_IF.call(vec![condition, lit(message)])
}

fn run(arguments: &[ColumnarValue]) -> Result<ColumnarValue> {
    let holds = match &arguments[0] {
        ColumnarValue::Array(conditions) => conditions.as_boolean().true_count() > 0,
        ColumnarValue::Scalar(condition) => *condition == ScalarValue::Boolean(Some(true)),
    };
    if holds {
        let message = arguments[1].to_array(1)?;
        return Err(external(ErrorKind::Other.says(message.as_string::<i32>().value(0))));
    }
    Ok(arguments[0].clone())
}

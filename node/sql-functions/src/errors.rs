//! Errors on their way through DataFusion.

use std::fmt::Display;

use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use firesteel_sql_api::{Error, ErrorKind};

use crate::column_type;

/// Wraps an error so that [`error`] gives it back unchanged.
pub fn external(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

pub fn error(error: DataFusionError) -> Error {
    let mut cause: Option<&(dyn std::error::Error + 'static)> = Some(&error);
    while let Some(link) = cause {
        if let Some(ours) = link.downcast_ref::<Error>() {
            return ours.clone();
        }
        cause = link.source();
    }
    let root = error.find_root();
    let kind = match root {
        DataFusionError::ArrowError(error, _) => return from_arrow(error),
        DataFusionError::NotImplemented(_) => ErrorKind::Unsupported,
        DataFusionError::Plan(_) | DataFusionError::SchemaError(..) => ErrorKind::Parsing,
        _ => ErrorKind::Other,
    };
    kind.says(root.message())
}

pub(crate) fn from_arrow(error: &ArrowError) -> Error {
    match error {
        ArrowError::DivideByZero => division_by_zero(),
        ArrowError::CastError(message) => ErrorKind::Conversion.says(format!("Data conversion error: {message}")),
        _ => ErrorKind::Other.says(error.to_string()),
    }
}

pub(crate) fn division_by_zero() -> Error {
    ErrorKind::Other.says("Division by zero")
}

pub(crate) fn out_of_range(what: impl Display, ty: &DataType) -> Error {
    ErrorKind::Other.says(format!("Numeric value out of range: {what} does not fit {}", column_type(ty)))
}

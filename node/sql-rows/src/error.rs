//! Why an entry could not be read.

use firesteel_sql_api::{Error, ErrorKind};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReadError {
    /// The metadata that was given may be behind: catch up, call `learn`, and try once more.
    UnknownSchema {
        type_id: i32,
        schema_id: i32,
    },
    Failed(Error),
}

pub(crate) fn malformed(error: firesteel_binary::Error) -> Error {
    ErrorKind::Conversion.says(format!("Invalid binary value: {error}"))
}

impl From<ReadError> for Error {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::UnknownSchema { type_id, schema_id } => {
                malformed(firesteel_binary::Error::UnknownSchema { type_id, schema_id })
            }
            ReadError::Failed(error) => error,
        }
    }
}

impl From<Error> for ReadError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<firesteel_binary::Error> for ReadError {
    fn from(error: firesteel_binary::Error) -> Self {
        match error {
            firesteel_binary::Error::UnknownSchema { type_id, schema_id } => Self::UnknownSchema { type_id, schema_id },
            error => Self::Failed(malformed(error)),
        }
    }
}

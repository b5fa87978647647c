//! Why a statement failed, in the terms that Ignite's clients know.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
}

/// It travels between nodes by position, so kinds may be appended and nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorKind {
    /// Also a limit that was reached, arithmetic that failed, and whatever the grid refused.
    Other,
    Parsing,
    Unsupported,
    KeyUpdate,
    NoSuchTable,
    WrongStatementKind,
    IndexExists,
    NoSuchIndex,
    TableExists,
    NoSuchColumn,
    ColumnExists,
    Conversion,
    /// Also a timeout.
    Cancelled,
    DuplicateKey,
    NullKey,
    NullValue,
    KeyTooLong,
    ValueTooLong,
    KeyScale,
    ValueScale,
    ReadOnly,
}

impl ErrorKind {
    pub fn says(self, message: impl Into<String>) -> Error {
        Error { kind: self, message: message.into() }
    }

    const fn facts(self) -> (i32, &'static str) {
        match self {
            Self::Other => (1, "50000"),
            Self::Parsing => (1001, "42000"),
            Self::Unsupported => (1002, "0A000"),
            Self::KeyUpdate => (2003, "42000"),
            Self::NoSuchTable => (3001, "42000"),
            Self::WrongStatementKind => (3003, "42000"),
            Self::IndexExists => (3005, "42000"),
            Self::NoSuchIndex => (3006, "42000"),
            Self::TableExists => (3007, "42000"),
            Self::NoSuchColumn => (3008, "42000"),
            Self::ColumnExists => (3009, "42000"),
            Self::Conversion => (3013, "0700B"),
            Self::Cancelled => (3014, "57014"),
            Self::DuplicateKey => (4001, "23000"),
            Self::NullKey => (4003, "22004"),
            Self::NullValue => (4004, "22004"),
            Self::KeyTooLong => (4007, "23000"),
            Self::ValueTooLong => (4008, "23000"),
            Self::KeyScale => (4009, "23000"),
            Self::ValueScale => (4010, "23000"),
            Self::ReadOnly => (4011, "90097"),
        }
    }

    /// The status from which Ignite's JDBC driver derives the SQLSTATE.
    pub const fn code(self) -> i32 {
        self.facts().0
    }

    pub const fn sql_state(self) -> &'static str {
        self.facts().1
    }
}

//! The error reply to one request. Clients and their tests match on some of Ignite's texts, so those are kept.

use firesteel_grid::{Abort, Error as GridError};
use firesteel_metadata::MAX_NAME_BYTES;

use crate::budget::NeverFits;

/// As much of an SQL error as is sent. It may repeat the client's text, and an error gets no grant.
const MAX_SQL_MESSAGE_BYTES: usize = 2 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Failed = 1,
    InvalidOp = 2,
    NodeUnavailable = 11,
    Unsupported = 100,
    NoSuchCache = 1000,
    CacheExists = 1001,
    InvalidCache = 1002,
    TooManyCursors = 1010,
    NoSuchResource = 1011,
    TooManyTransactions = 1020,
    NoSuchTransaction = 1021,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Failure {
    pub status: Status,
    pub message: Box<str>,
}

impl Failure {
    #[cold]
    pub fn new(status: Status, message: impl Into<Box<str>>) -> Self {
        Self { status, message: message.into() }
    }

    /// The request could be read, but asks for something that makes no sense or is over a limit.
    pub fn invalid(message: impl Into<Box<str>>) -> Self {
        Self::new(Status::Failed, message)
    }

    pub fn unsupported(feature: &str) -> Self {
        Self::new(Status::Unsupported, format!("This version of Firesteel does not support {feature}"))
    }

    pub fn needs_classes(feature: &str) -> Self {
        let message = format!("Firesteel does not support {feature}, which need Java or .NET classes on the server");
        Self::new(Status::Unsupported, message)
    }

    pub fn invalid_cache(reason: impl std::fmt::Display) -> Self {
        Self::new(Status::InvalidCache, format!("Invalid cache configuration: {reason}"))
    }
}

/// As much of a name as a message may repeat. An error has to be small, since it gets no grant.
pub(super) fn shortened(name: &str) -> &str {
    &name[..name.floor_char_boundary(MAX_NAME_BYTES)]
}

impl From<firesteel_binary::Error> for Failure {
    #[cold]
    fn from(error: firesteel_binary::Error) -> Self {
        Self::invalid(format!("Malformed request: {error}"))
    }
}

impl From<NeverFits> for Failure {
    #[cold]
    fn from(error: NeverFits) -> Self {
        Self::invalid(error.to_string())
    }
}

impl From<firesteel_sql_api::Error> for Failure {
    #[cold]
    fn from(firesteel_sql_api::Error { kind, message }: firesteel_sql_api::Error) -> Self {
        let message = &message[..message.floor_char_boundary(MAX_SQL_MESSAGE_BYTES)];
        Self::new(Status::Failed, format!("{}: {message}", kind.sql_state()))
    }
}

impl From<GridError> for Failure {
    #[cold]
    fn from(error: GridError) -> Self {
        match error {
            GridError::NoSuchCache(id) => {
                Self::new(Status::NoSuchCache, format!("Cache does not exist [cacheId= {id}]"))
            }
            GridError::CacheExists(name) => Self::new(
                Status::CacheExists,
                format!("Failed to start cache (a cache with the same name is already started): {name}"),
            ),
            GridError::InvalidCache(reason) => Self::invalid_cache(reason),
            GridError::NotTransactional(_) => {
                Self::invalid(format!("Transaction spans operations on atomic cache: {error}"))
            }
            GridError::RolledBack { cause: Abort::TimedOut(_), .. } => {
                Self::invalid(format!("Cache transaction timed out: {error}"))
            }
            GridError::TooManyTransactions => Self::new(Status::TooManyTransactions, error.to_string()),
            GridError::RolledBack { cause: Abort::Conflict(_), .. } => {
                Self::invalid(format!("Failed to prepare transaction: {error}"))
            }
            other => Self::new(Status::Failed, other.to_string()),
        }
    }
}

//! Why a request failed.

use std::borrow::Cow;
use std::fmt::Display;

use http::StatusCode;

/// How much of a client's text a message repeats.
const EXCERPT_CHARS: usize = 100;
/// The same for an error of SQL, as a whole.
const MAX_SQL_MESSAGE_BYTES: usize = 2 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Failure {
    /// 200 for a command that failed, as in Ignite. Any other says that the command had no effect.
    pub status: StatusCode,
    pub message: String,
}

pub(crate) type Fallible<T = ()> = Result<T, Failure>;

impl Failure {
    pub fn new(message: impl Display) -> Self {
        Self::refusal(StatusCode::OK, message)
    }

    pub fn refusal(status: StatusCode, message: impl Display) -> Self {
        Self { status, message: message.to_string() }
    }

    /// Clients match on this text.
    pub fn missing(parameter: &str) -> Self {
        Self::new(format!("Failed to find mandatory parameter in request: {parameter}"))
    }

    pub fn reworded(self, reword: impl FnOnce(String) -> String) -> Self {
        Self { status: self.status, message: reword(self.message) }
    }

    /// For what went wrong while the answer of a write was being given. The client must not just try again.
    pub fn after_write(self) -> Self {
        Self::new(format!("the command was carried out, but its answer cannot be given: {}", self.message))
    }
}

impl From<firesteel_grid::Error> for Failure {
    fn from(error: firesteel_grid::Error) -> Self {
        Self::new(error)
    }
}

impl From<firesteel_binary::Error> for Failure {
    fn from(error: firesteel_binary::Error) -> Self {
        Self::new(error)
    }
}

impl From<firesteel_sql_api::Error> for Failure {
    fn from(firesteel_sql_api::Error { kind, message }: firesteel_sql_api::Error) -> Self {
        let message = &message[..message.floor_char_boundary(MAX_SQL_MESSAGE_BYTES)];
        Self::new(format!("{}: {message}", kind.sql_state()))
    }
}

/// The start of a client's text, for a message.
pub(crate) fn excerpt(text: &str) -> Cow<'_, str> {
    match text.char_indices().nth(EXCERPT_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]).into(),
        None => text.into(),
    }
}

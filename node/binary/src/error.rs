//! Why a value or a type description was refused. The same input meets the same error on every node.

use crate::{Decimal, MAX_DECODED_GROWTH, MAX_DECODED_VALUES, MAX_DEPTH};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the data ends in the middle of a value")]
    Truncated,
    #[error("{0} bytes follow the end of the value")]
    TrailingBytes(usize),
    #[error("a length or count is negative ({0})")]
    NegativeLength(i32),
    #[error("unknown type code {0}")]
    UnknownTypeCode(u8),
    #[error("expected type code {expected}, found {found}")]
    UnexpectedTypeCode { expected: u8, found: u8 },
    #[error("a string is not valid UTF-8")]
    InvalidString,
    #[error("values are nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("malformed complex object: {0}")]
    MalformedObject(&'static str),
    #[error("a wrapped object lies outside its envelope, or is itself an envelope")]
    MalformedEnvelope,
    #[error("a handle does not point at an earlier object")]
    DanglingHandle,
    #[error("the value is too tangled to copy: its handles overlap, or it is both very large and deeply nested")]
    TooTangled,
    #[error(
        "the value holds more than {} objects and containers, which is too many to copy",
        crate::rewrite::MAX_PARTS
    )]
    TooManyParts,
    #[error(
        "the value is too large to decode: it holds more than {MAX_DECODED_VALUES} values, or its names and repeated \
         references add more than {MAX_DECODED_GROWTH} bytes"
    )]
    TooLargeToDecode,
    #[error("the text is not a decimal number")]
    InvalidDecimal,
    #[error("a decimal number takes more than {} bytes", Decimal::MAX_BYTES)]
    DecimalTooLong,
    #[error("the fields {0} cannot be in one object: their names have the same id, which ignores letter case")]
    DuplicateField(Box<str>),
    #[error("binary type {0} has no name that can be registered")]
    UnnamedType(i32),
    #[error("a key cannot be null")]
    NullKey,
    /// The caller's metadata may be behind: the client can have registered the schema through another node.
    #[error("schema {schema_id} of binary type {type_id} is not registered")]
    UnknownSchema { type_id: i32, schema_id: i32 },
    /// Two descriptions of one type disagree. Clients match on parts of the text.
    #[error("{0}")]
    TypeConflict(Box<str>),
    #[error("a binary type may have at most {limit} {what}")]
    TypeTooLarge { what: &'static str, limit: u32 },
}

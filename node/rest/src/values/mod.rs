//! From a parameter's text to a binary value, and from a binary value to JSON.
//!
//! JSON has fewer types than Java. The `shape` that a text is to take comes from the request, the cache's query
//! entities or the registered types, and only failing those from the JSON itself (`infer`). A value that does not fit
//! its shape is refused, never rounded or cut.

mod infer;
mod join;
mod objects;
mod read;
mod scalar;
mod shape;
#[cfg(test)]
mod tests;
mod time;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

use firesteel_binary::BinaryType;

pub(crate) use self::join::{End, join};
pub(crate) use self::read::{Role, encode};
pub(crate) use self::write::{Unwritable, write_key, write_value};

/// The registered types, by id.
pub(crate) type Types = BTreeMap<i32, Arc<BinaryType>>;

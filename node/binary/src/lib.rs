//! Ignite's binary values: walk, hash, read a field, build.
//!
//! Every key and value that a client sends is one *value*: a [type code](code) and a body whose layout the code
//! decides. Nothing says how long a value is, so a server has to [walk](Reader::value) it just to find the next one.
//!
//! Follow a `put`. The connector cuts the key and the value out of the request with a [`Reader`]. It [`unwrap`]s the
//! value, since Java sends some objects inside an envelope, and from then on the value is only bytes. The grid turns
//! the key into its [`canonical_key`], so that the same key finds the same entry whichever client wrote it, and picks
//! the partition from its [`affinity_hash`], which is the hash that Java would compute. A later `get` sends the stored
//! bytes back through [`write_wrapped`].
//!
//! REST has to see inside values and to make them, which it does with the tree of a [`Value`]. A typed cache checks
//! what it is given against a [`DeclaredType`]. SQL reads the fields of an [`Object`] by position, and writes a [`Draft`].
//!
//! All input is untrusted. No function here panics on any bytes, allocates by a length that the input merely claims,
//! or descends deeper than [`MAX_DEPTH`].

pub mod code;
mod decimal;
mod declared;
mod decode;
mod draft;
mod encode;
mod error;
mod fields;
#[doc(hidden)]
pub mod fuzz;
mod hash;
mod key;
mod leaf;
mod object;
mod reader;
mod registration;
mod rewrite;
mod types;
mod value;
mod wrap;

pub use decimal::Decimal;
pub use declared::{DeclaredType, describe_type};
pub use decode::{MAX_DECODED_GROWTH, MAX_DECODED_VALUES};
pub use draft::{Draft, Part};
pub use encode::Encoded;
pub use error::Error;
pub use hash::{name_id, schema_id, string_hash, value_hash};
pub use key::{affinity_hash, canonical_key, in_first_order, values_equal};
pub use object::{Object, object_type_id};
pub use reader::{MAX_DEPTH, Reader};
pub use types::{BinaryType, EnumValue, Field, Schema};
pub use value::{Constant, Record, TypeName, Value};
pub use wrap::{unwrap, write_wrapped};

/// A length, a count or an offset as it is written.
fn le_bytes(length: usize) -> [u8; 4] {
    (length as u32).to_le_bytes()
}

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
//! All input is untrusted. No function here panics on any bytes, allocates by a length that the input merely claims,
//! or descends deeper than [`MAX_DEPTH`].

pub mod code;
mod error;
mod hash;
mod key;
mod object;
mod reader;
mod rewrite;
mod types;
mod wrap;

pub use error::Error;
pub use hash::{name_id, schema_id, string_hash, value_hash};
pub use key::{affinity_hash, canonical_key, values_equal};
pub use object::{Object, object_type_id};
pub use reader::{MAX_DEPTH, Reader};
pub use types::{BinaryType, EnumValue, Field, Schema};
pub use wrap::{unwrap, write_wrapped};

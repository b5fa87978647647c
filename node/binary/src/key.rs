//! When two keys are the same key, and which partition a key belongs to.
//!
//! Ignite compares the bytes of keys, so there one logical key can be several: a client may be set to full footers,
//! pyignite widens offsets one byte earlier than Java, and the Node.js client computes another hash for the header.
//! Only Java has handles, and each client has its own order for the elements of a hash set. We bring every key into the
//! form that Java writes with compact footers, with nothing shared and with sets in order, and compare that.
//!
//! What the clients themselves tell apart stays apart: an `int` and a `long`, decimals of different scales, objects
//! whose fields come in a different order. Only the keys of tables are also brought [into one order](in_first_order).

use std::borrow::Cow;
use std::collections::HashMap;

use crate::hash::bytes_hash;
use crate::leaf::is_canonical_leaf;
use crate::rewrite::{Form, Rewritten, layout, rewrite};
use crate::{BinaryType, Draft, Error, Object, Part, Reader, code, object_type_id, unwrap, value_hash};

/// One byte string per logical key, whichever client wrote it, and still a value that every client can read.
///
/// Borrows primitives, strings, and flat objects as Java and pyignite write them.
#[inline]
pub fn canonical_key(key: &[u8]) -> Result<Cow<'_, [u8]>, Error> {
    let mut reader = Reader::new(key);
    reader.value()?;
    reader.finish()?;
    match key {
        [code::NULL] => Err(Error::NullKey),
        _ if is_canonical_leaf(key) => Ok(Cow::Borrowed(key)),
        _ => canonical_compound(key),
    }
}

fn canonical_compound(key: &[u8]) -> Result<Cow<'_, [u8]>, Error> {
    let key = unwrap(key)?;
    if is_canonical_flat_object(&key) {
        return Ok(key);
    }
    let key = match rewrite(&key, 0, Form::Canonical)? {
        None => key,
        Some(Rewritten { bytes, has_choices: false }) => bytes.into(),
        // Whether this second step succeeds depends on nothing that differs between clients.
        Some(Rewritten { bytes, has_choices: true }) => {
            rewrite(&bytes, 0, Form::Plain).ok().flatten().map_or(bytes, |plain| plain.bytes).into()
        }
    };
    if *key == [code::NULL] { Err(Error::NullKey) } else { Ok(key) }
}

/// Spares the usual composite key its copy. May say no to a canonical key, never yes to another.
fn is_canonical_flat_object(key: &[u8]) -> bool {
    let Ok(object) = Object::parse(key) else { return false };
    let Ok(mut fields) = Reader::at(&key[..object.raw_start], object.fields_start) else { return false };
    let mut last = None;
    for slot in object.slots() {
        if slot.offset != fields.position() || !fields.value().is_ok_and(is_canonical_leaf) {
            return false;
        }
        last = Some(slot);
    }
    last.is_some()
        && fields.finish().is_ok()
        && layout(&object, Form::Canonical, last.as_ref()) == (object.flags, object.schema_id)
        && bytes_hash(object.data()) == object.hash
}

/// A canonical key with its fields in the order in which its type first registered them together, or `None` if they are
/// in that order. Schemas are only ever appended, so the answer is the same on every node and for all time.
pub fn in_first_order(key: &[u8], ty: Option<&BinaryType>) -> Result<Option<Vec<u8>>, Error> {
    let object = Object::parse(key)?;
    if !object.is_plain() {
        return Ok(None);
    }
    let ids = object.field_ids(ty)?;
    let Some(first) = ty.and_then(|ty| ty.first_schema_with(&ids)).filter(|first| first.id != object.schema_id) else {
        return Ok(None);
    };
    let positions: HashMap<i32, usize> = ids.iter().copied().zip(0..).collect();
    let fields = first.field_ids.iter().map(|id| (*id, Part::Kept(positions[id]))).collect();
    let reordered = Draft { type_id: object.type_id, base: Some(object), fields }.write(&[])?;
    Ok(Some(canonical_key(&reordered)?.into_owned()))
}

/// The hash that picks a canonical key's partition: that of its field `affinity_field` if it is a complex object that
/// has a value there, else its own. `ty` is the key's registered type, without which a field cannot be found.
#[inline]
pub fn affinity_hash(key: &[u8], affinity_field: Option<i32>, ty: Option<&BinaryType>) -> Result<i32, Error> {
    let (Some(field_id), Some(_)) = (affinity_field, object_type_id(key)) else { return value_hash(key) };
    match Object::parse(key)?.field(field_id, ty)? {
        None | Some([code::NULL]) => value_hash(key),
        Some(field) => value_hash(field),
    }
}

/// Whether two values are the same by the rule for keys. Those that have no canonical form are compared as bytes.
pub fn values_equal(a: &[u8], b: &[u8]) -> bool {
    a == b || matches!((canonical_key(a), canonical_key(b)), (Ok(a), Ok(b)) if a == b)
}

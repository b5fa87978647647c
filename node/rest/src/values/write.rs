//! From a binary value to JSON, in the forms that Ignite's REST API gives.

use std::collections::HashMap;

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;
use firesteel_binary::{Error, MAX_DECODED_VALUES, Record, Value, code};
use serde::Serialize;
use uuid::Uuid;

use super::{Types, scalar, time};
use crate::failure::{Failure, Fallible};
use crate::reply::Reply;

/// About what a decoded tree takes for each byte of a value of small parts.
const TREE_BYTES_PER_BYTE: usize = 8;

#[derive(Debug)]
pub(crate) enum Unwritable {
    /// Nothing has been written. This node's metadata may just be behind.
    UnknownSchema(Error),
    Failed(Failure),
}

impl From<Failure> for Unwritable {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<Unwritable> for Failure {
    fn from(unwritable: Unwritable) -> Self {
        match unwritable {
            Unwritable::UnknownSchema(error) => error.into(),
            Unwritable::Failed(failure) => failure,
        }
    }
}

pub(crate) fn write_value(reply: &mut Reply, bytes: &[u8], types: &Types) -> Result<(), Unwritable> {
    decoded(reply, bytes, types, value)
}

/// As the name of a member.
pub(crate) fn write_key(reply: &mut Reply, bytes: &[u8], types: &Types) -> Result<(), Unwritable> {
    decoded(reply, bytes, types, name)
}

fn decoded(
    reply: &mut Reply,
    bytes: &[u8],
    types: &Types,
    write: fn(&mut Reply, &Value, &Types) -> Fallible,
) -> Result<(), Unwritable> {
    let tree_bytes = match bytes.first() {
        Some(code::BYTE..=code::BYTE_ARRAY) => 0,
        Some(code::SHORT_ARRAY..=code::BOOL_ARRAY) => bytes.len(),
        _ => (bytes.len() * TREE_BYTES_PER_BYTE).min(MAX_DECODED_VALUES * size_of::<Value>()),
    };
    reply.hold.grow(tree_bytes)?;
    let written = match Value::decode(bytes, |id| types.get(&id).map(|ty| &**ty)) {
        Ok(tree) => write(reply, &tree, types).map_err(Unwritable::Failed),
        Err(error @ Error::UnknownSchema { .. }) => Err(Unwritable::UnknownSchema(error)),
        Err(error) => Err(Unwritable::Failed(error.into())),
    };
    reply.hold.shrink(tree_bytes);
    written
}

fn value(reply: &mut Reply, tree: &Value, types: &Types) -> Fallible {
    match tree {
        Value::Null => reply.raw("null"),
        Value::Byte(number) => reply.json(number),
        Value::Short(number) => reply.json(number),
        Value::Int(number) => reply.json(number),
        Value::Long(number) => reply.json(number),
        Value::Float(number) => real(reply, *number),
        Value::Double(number) => real(reply, *number),
        Value::Decimal(number) => reply.raw(&number.to_string()),
        Value::Bool(truth) => reply.json(truth),
        Value::Char(unit) => reply.json(&String::from_utf16_lossy(&[*unit])),
        Value::String(text) => reply.json(text),
        Value::Uuid(id) => reply.json(&Uuid::from_u128(*id)),
        Value::Date(millis) => reply.json(&time::show_date(*millis)),
        Value::Time(millis) => reply.json(&time::show_time(*millis)),
        Value::Timestamp { millis, nanos } => reply.json(&time::show_timestamp(*millis, *nanos)),
        Value::ByteArray(bytes) => reply.json(&format_args!("{}", Base64Display::new(bytes, &BASE64_STANDARD))),
        Value::ShortArray(numbers) => reply.json(numbers),
        Value::IntArray(numbers) => reply.json(numbers),
        Value::LongArray(numbers) => reply.json(numbers),
        Value::FloatArray(numbers) => array(reply, numbers.iter().copied(), real),
        Value::DoubleArray(numbers) => array(reply, numbers.iter().copied(), real),
        Value::CharArray(units) => reply.json(&String::from_utf16_lossy(units)),
        Value::BoolArray(truths) => reply.json(truths),
        Value::Array { elements, .. }
        | Value::ObjectArray { elements, .. }
        | Value::EnumArray { elements, .. }
        | Value::Collection { elements, .. } => array(reply, elements, |reply, element| value(reply, element, types)),
        Value::Map { entries, .. } => {
            reply.raw("{")?;
            reply.each(entries, |reply, (key, entry)| {
                name(reply, key, types)?;
                reply.raw(":")?;
                value(reply, entry, types)
            })?;
            reply.raw("}")
        }
        Value::Enum(constant) => match &constant.name {
            Some(name) => reply.json(name),
            None => reply.json(&constant.ordinal),
        },
        Value::Object(record) => object(reply, record, types),
        Value::Class(ty) => reply.json(ty.name.as_ref().ok_or_else(|| needs_java("a class"))?),
        Value::Proxy { .. } => Err(needs_java("a proxy")),
        Value::Opaque(_) => Err(needs_java("an object in Java's own serialized form")),
        // Clients match on this text.
        Value::Cycle(_) => Err(Failure::new("Failed convert to JSON object for circular references")),
    }
}

fn needs_java(what: &str) -> Failure {
    Failure::new(format!("{what} has no JSON form: it takes a Java client to read it"))
}

fn real(reply: &mut Reply, number: impl Into<f64> + Serialize + Copy) -> Fallible {
    match number.into() {
        f64::INFINITY => reply.json("Infinity"),
        f64::NEG_INFINITY => reply.json("-Infinity"),
        wide if wide.is_nan() => reply.json("NaN"),
        _ => reply.json(&number),
    }
}

fn array<T>(
    reply: &mut Reply,
    elements: impl IntoIterator<Item = T>,
    write: impl FnMut(&mut Reply, T) -> Fallible,
) -> Fallible {
    reply.raw("[")?;
    reply.each(elements, write)?;
    reply.raw("]")
}

/// What is not a string in JSON becomes one of its JSON text.
fn name(reply: &mut Reply, key: &Value, types: &Types) -> Fallible {
    if matches!(key, Value::Null) {
        return reply.json("");
    }
    let json = reply.aside(|reply| value(reply, key, types))?;
    let json = String::from_utf8_lossy(&json);
    if json.starts_with('"') { reply.raw(&json) } else { reply.json(&json) }
}

/// As in Ignite, it shows every field of its type, in the type's order, and null for those that it lacks.
fn object(reply: &mut Reply, record: &Record, types: &Types) -> Fallible {
    if let Some(id) = scalar::show_ignite_uuid(record) {
        return reply.json(&id);
    }
    if record.fields.is_empty() && !record.raw.is_empty() {
        return Err(needs_java(&format!(
            "{}, which is all raw data,",
            record.ty.name.as_deref().unwrap_or("an object")
        )));
    }
    let own = record.fields.iter().map(|(name, field)| (&**name, field));
    let Some(ty) = types.get(&record.ty.id) else {
        // One of Ignite's own tuples, which nobody registers.
        return members(reply, ["key", "value"].into_iter().zip(own.map(|(_, field)| field)), types);
    };
    let own: HashMap<&str, &Value> = own.collect();
    let all = ty.fields.iter().map(|field| (&*field.name, own.get(&*field.name).copied().unwrap_or(&Value::Null)));
    members(reply, all, types)
}

fn members<'a>(reply: &mut Reply, fields: impl Iterator<Item = (&'a str, &'a Value<'a>)>, types: &Types) -> Fallible {
    reply.raw("{")?;
    reply.each(fields, |reply, (name, field)| {
        reply.json(name)?;
        reply.raw(":")?;
        value(reply, field, types).map_err(|failure| failure.reworded(|reason| format!("field {name:?}: {reason}")))
    })?;
    reply.raw("}")
}

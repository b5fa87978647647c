//! From a parameter's text to a binary value.
//!
//! JSON is taken apart one level at a time, so that a number is still its digits when we learn what it is to become.

use std::borrow::Cow;
use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use firesteel_binary::{Encoded, MAX_DECODED_VALUES, TypeName, Value, code};
use firesteel_metadata::{MAX_NAME_BYTES, QueryEntity};
use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::infer::Guesses;
use super::objects::Layouts;
use super::shape::Shape;
use super::{Types, scalar};
use crate::budget::Hold;
use crate::failure::{Failure, Fallible, excerpt};

/// How deep JSON may nest.
pub(super) const MAX_DEPTH: usize = 64;
/// What an element or a member takes while it is being converted.
const PART_BYTES: usize = 2 * size_of::<Value>() + size_of::<Part>();

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Key,
    Value,
}

/// `hold` is left paying for the bytes.
pub(crate) fn encode(
    text: &str,
    type_name: &str,
    role: Role,
    (types, entities): (&Types, &[QueryEntity]),
    hold: &mut Hold,
) -> Fallible<Encoded> {
    let before = hold.bytes();
    let (layouts, guesses) = (Layouts::default(), Guesses::default());
    let mut reader = Reader { types, entities, role, hold, layouts, guesses, depth: 0, values: 0 };
    let known = |id| types.get(&id).map(|ty| &**ty);
    let encoded = reader.parameter(text, type_name).and_then(|value| Ok(value.encode(known)?));
    hold.shrink_to(before);
    let mut encoded = encoded.map_err(|failure| {
        let (type_name, text) = (excerpt(type_name), excerpt(text));
        failure.reworded(|reason| {
            format!("Failed to convert value to specified type [type={type_name}, val={text}, reason={reason}]")
        })
    })?;
    encoded.bytes.shrink_to_fit();
    hold.grow(encoded.bytes.len())?;
    Ok(encoded)
}

pub(super) struct Reader<'a, 'h> {
    pub types: &'a Types,
    pub entities: &'a [QueryEntity],
    pub role: Role,
    pub layouts: Layouts<'a>,
    pub guesses: Guesses<'a>,
    hold: &'h mut Hold,
    depth: usize,
    values: usize,
}

/// A member of an object, or with an empty name an element of an array.
pub(super) type Part<'a> = (String, &'a str);

impl<'a> Reader<'a, '_> {
    fn parameter(&mut self, text: &'a str, type_name: &'a str) -> Fallible<Value<'a>> {
        if type_name.len() > MAX_NAME_BYTES {
            return Err(Failure::new(format!("the name of a type may have at most {MAX_NAME_BYTES} bytes")));
        }
        let shape = Shape::named(type_name);
        if shape.is_scalar() {
            return scalar::parse(text.into(), shape);
        }
        // For the strings that are copied out of it.
        self.hold.grow(text.len())?;
        let json: &RawValue = serde_json::from_str(text.trim_start_matches('\u{FEFF}')).map_err(not_json)?;
        match self.value(json.get(), shape)? {
            Value::Null => Err(Failure::new("a key or a value cannot be null")),
            value => Ok(value),
        }
    }

    /// `json` is one valid value, without space around it.
    pub fn value(&mut self, json: &'a str, shape: Shape<'a>) -> Fallible<Value<'a>> {
        self.values += 1;
        if self.values > MAX_DECODED_VALUES {
            return Err(Failure::new(format!("JSON may hold at most {MAX_DECODED_VALUES} values")));
        }
        if json == "null" {
            return Ok(Value::Null);
        }
        if !json.starts_with(['[', '{']) {
            return self.leaf(json, shape);
        }
        if self.depth == MAX_DEPTH {
            return Err(Failure::new(format!("JSON may be nested at most {MAX_DEPTH} deep")));
        }
        self.depth += 1;
        let parts = self.parts(json)?;
        let value = if json.starts_with('[') { self.array(&parts, shape) } else { self.object(parts, shape) };
        self.depth -= 1;
        value?.ok_or_else(|| misfit(json, shape))
    }

    fn leaf(&mut self, json: &'a str, shape: Shape<'a>) -> Fallible<Value<'a>> {
        let is_string = json.starts_with('"');
        let text = if is_string { unquote(json)? } else { json.into() };
        match shape {
            _ if shape.is_scalar() => scalar::parse(text, shape),
            Shape::Any | Shape::Code(code::OBJECT) => match json {
                _ if is_string => Ok(Value::String(text)),
                "true" | "false" => Ok(Value::Bool(json == "true")),
                _ => scalar::number(json),
            },
            Shape::Code(code::BYTE_ARRAY) if is_string => match BASE64_STANDARD.decode(&*text) {
                Ok(bytes) => Ok(Value::ByteArray(bytes.into())),
                Err(error) => Err(Failure::new(format!("a byte array has to be Base64: {error}"))),
            },
            Shape::Code(code::CHAR_ARRAY) if is_string => Ok(Value::CharArray(text.encode_utf16().collect())),
            _ => self.constant(&text, shape)?.ok_or_else(|| misfit(json, shape)),
        }
    }

    fn parts(&mut self, json: &'a str) -> Fallible<Vec<Part<'a>>> {
        let mut refusal = None;
        let parts =
            serde_json::Deserializer::from_str(json).deserialize_any(Parts { hold: self.hold, refusal: &mut refusal });
        parts.map_err(|error| refusal.unwrap_or_else(|| not_json(error)))
    }

    fn elements(&mut self, parts: &[Part<'a>], shape: Shape<'a>) -> Fallible<Vec<Value<'a>>> {
        parts.iter().map(|(_, json)| self.value(json, shape)).collect()
    }

    /// `None` if an array cannot take that shape.
    fn array(&mut self, parts: &[Part<'a>], shape: Shape<'a>) -> Fallible<Option<Value<'a>>> {
        macro_rules! primitives {
            ($code:ident, $variant:ident) => {{
                let shape = Shape::Code(code::$code);
                let elements = parts.iter().map(|(_, json)| match self.leaf(json, shape)? {
                    Value::$variant(element) => Ok(element as _),
                    _ => Err(misfit(json, shape)),
                });
                elements.collect::<Fallible<Vec<_>>>()?
            }};
        }
        Ok(Some(match shape {
            Shape::Any | Shape::Code(code::OBJECT | code::COLLECTION) => Value::list(self.elements(parts, Shape::Any)?),
            Shape::Set => {
                Value::Collection { kind: code::kind::LINKED_HASH_SET, elements: self.elements(parts, Shape::Any)? }
            }
            Shape::Code(code::BYTE_ARRAY) => Value::ByteArray(Cow::Owned(primitives!(BYTE, Byte))),
            Shape::Code(code::SHORT_ARRAY) => Value::ShortArray(primitives!(SHORT, Short)),
            Shape::Code(code::INT_ARRAY) => Value::IntArray(primitives!(INT, Int)),
            Shape::Code(code::LONG_ARRAY) => Value::LongArray(primitives!(LONG, Long)),
            Shape::Code(code::FLOAT_ARRAY) => Value::FloatArray(primitives!(FLOAT, Float)),
            Shape::Code(code::DOUBLE_ARRAY) => Value::DoubleArray(primitives!(DOUBLE, Double)),
            Shape::Code(code::CHAR_ARRAY) => Value::CharArray(primitives!(CHAR, Char)),
            Shape::Code(code::BOOL_ARRAY) => Value::BoolArray(primitives!(BOOL, Bool)),
            Shape::Code(code::OBJECT_ARRAY) => object_array(self.elements(parts, Shape::Code(code::OBJECT))?, None),
            Shape::Code(code::ENUM_ARRAY) => {
                let elements = self.elements(parts, Shape::Code(code::ENUM))?;
                Value::EnumArray { element_type: common_type(&elements).unwrap_or(TypeName::OBJECT), elements }
            }
            Shape::Code(array) => match code::element_of(array) {
                Some(element_code) => {
                    Value::Array { element_code, elements: self.elements(parts, Shape::Code(element_code))? }
                }
                None => return Ok(None),
            },
            Shape::ArrayOf(name) => match Shape::named(name) {
                shape @ Shape::Named(name) if self.enum_named(name).is_some() => {
                    Value::EnumArray { element_type: TypeName::new(name), elements: self.elements(parts, shape)? }
                }
                shape @ Shape::Named(name) => object_array(self.elements(parts, shape)?, Some(TypeName::new(name))),
                // A built-in class has its code as its id.
                shape @ Shape::Code(code @ code::BYTE..=code::BOOL) => {
                    object_array(self.elements(parts, shape)?, Some(TypeName { id: code.into(), name: None }))
                }
                shape => object_array(self.elements(parts, shape)?, None),
            },
            Shape::IgniteUuid | Shape::Named(_) => return Ok(None),
        }))
    }
}

fn object_array<'a>(elements: Vec<Value<'a>>, declared: Option<TypeName<'a>>) -> Value<'a> {
    let element_type = declared.or_else(|| common_type(&elements)).unwrap_or(TypeName::OBJECT);
    Value::ObjectArray { element_type, elements }
}

/// Java cannot put an `Object[]` into a field for an array of some class.
fn common_type<'a>(elements: &[Value<'a>]) -> Option<TypeName<'a>> {
    let mut types = elements.iter().filter(|element| **element != Value::Null).map(|element| match element {
        Value::Object(record) => Some(&record.ty),
        Value::Enum(constant) => Some(&constant.ty),
        _ => None,
    });
    let first = types.next()??;
    types.all(|ty| ty == Some(first)).then(|| first.clone())
}

fn unquote(json: &str) -> Fallible<Cow<'_, str>> {
    serde_json::from_str(json)
        .map(Cow::Borrowed)
        .or_else(|_| serde_json::from_str(json).map(Cow::Owned))
        .map_err(not_json)
}

fn not_json(error: serde_json::Error) -> Failure {
    Failure::new(format!("it is not valid JSON: {error}"))
}

fn misfit(json: &str, shape: Shape) -> Failure {
    let wanted = match shape {
        Shape::Code(code) => firesteel_binary::describe_type(&[code], |_| None),
        Shape::Named(name) => format!("an object of the type {name}"),
        Shape::ArrayOf(name) => format!("an array of {name}"),
        Shape::Any | Shape::Set | Shape::IgniteUuid => format!("{shape:?}"),
    };
    Failure::new(format!("{} cannot become {wanted}", excerpt(json)))
}

/// Splits an array or an object, and pays for each part before it is kept.
struct Parts<'r> {
    hold: &'r mut Hold,
    refusal: &'r mut Option<Failure>,
}

impl Parts<'_> {
    fn pay<E: serde::de::Error>(&mut self) -> Result<(), E> {
        *self.refusal = self.hold.grow(PART_BYTES).err();
        self.refusal.as_ref().map_or(Ok(()), |failure| Err(E::custom(&failure.message)))
    }
}

impl<'a> Visitor<'a> for Parts<'_> {
    type Value = Vec<Part<'a>>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an array or an object")
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut elements: A) -> Result<Self::Value, A::Error> {
        let mut parts = Vec::new();
        while let Some(json) = elements.next_element::<&RawValue>()? {
            self.pay()?;
            parts.push((String::new(), json.get()));
        }
        Ok(parts)
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut members: A) -> Result<Self::Value, A::Error> {
        let mut parts = Vec::new();
        while let Some((name, json)) = members.next_entry::<String, &RawValue>()? {
            self.pay()?;
            parts.push((name, json.get()));
        }
        Ok(parts)
    }
}

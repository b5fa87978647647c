//! The bytes that the real Java client wrote, and the types that it registered for them.

use firesteel_binary::{BinaryType, Constant, TypeName, Value};

pub fn written(name: &str) -> Vec<u8> {
    let hex = include_str!("java.txt").lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).unwrap();
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

pub fn record<'a>(type_name: &'a str, fields: impl IntoIterator<Item = (&'a str, Value<'a>)>) -> Value<'a> {
    Value::object(type_name, fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
}

pub fn text(text: &str) -> Value<'_> {
    Value::String(text.into())
}

pub fn green() -> Value<'static> {
    Value::Enum(Box::new(Constant { ty: TypeName::new("fixture.Color"), ordinal: 1, name: Some("GREEN".into()) }))
}

pub fn among<'a>(types: &'a [BinaryType]) -> impl Fn(i32) -> Option<&'a BinaryType> {
    |id| types.iter().find(|ty| ty.id == id)
}

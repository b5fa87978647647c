//! Values that are written as plain text: numbers, strings, UUIDs, dates and times.

use std::borrow::Cow;
use std::str::FromStr;

use firesteel_binary::{Record, TypeName, Value, code};
use uuid::Uuid;

use super::shape::Shape;
use super::time;
use crate::failure::{Failure, Fallible, excerpt};

/// Enough to tell any two doubles apart.
const DOUBLE_DIGITS: usize = 17;
/// Ignite builds this type in, with a fixed id. Its objects are three longs of raw data.
const IGNITE_UUID_TYPE: i32 = 63;

/// `shape` is [scalar](Shape::is_scalar).
pub(super) fn parse<'a>(text: Cow<'a, str>, shape: Shape) -> Fallible<Value<'a>> {
    let word = text.trim();
    let (value, expected) = match shape {
        Shape::Code(code::BYTE) => (whole(word).map(Value::Byte), "a whole number from -128 to 127"),
        Shape::Code(code::SHORT) => (whole(word).map(Value::Short), "a whole number that fits a short"),
        Shape::Code(code::INT) => (whole(word).map(Value::Int), "a whole number that fits an int"),
        Shape::Code(code::LONG) => (whole(word).map(Value::Long), "a whole number that fits a long"),
        Shape::Code(code::FLOAT) => (real(word, f32::is_finite).map(Value::Float), "a number that fits a float"),
        Shape::Code(code::DOUBLE) => (real(word, f64::is_finite).map(Value::Double), "a number that fits a double"),
        Shape::Code(code::DECIMAL) => return Ok(Value::Decimal(word.parse()?)),
        Shape::Code(code::BOOL) => (word.to_ascii_lowercase().parse().ok().map(Value::Bool), "true or false"),
        Shape::Code(code::CHAR) => {
            let unit = text.parse::<char>().ok().and_then(|letter| u32::from(letter).try_into().ok());
            (unit.map(Value::Char), "one character")
        }
        Shape::Code(code::UUID) => (Uuid::try_parse(word).ok().map(|id| Value::Uuid(id.as_u128())), "a UUID"),
        Shape::Code(code::DATE) => (time::date(word), "a date such as 2018-01-31"),
        Shape::Code(code::TIME) => (time::time(word), "a time such as 23:59:01"),
        Shape::Code(code::TIMESTAMP) => (time::timestamp(word), "a timestamp such as 2018-01-31 23:59:01.5"),
        Shape::IgniteUuid => (ignite_uuid(word), "an IgniteUuid"),
        _ => return Ok(Value::String(text)),
    };
    value.ok_or_else(|| Failure::new(format!("{:?} is not {expected}", excerpt(&text))))
}

fn whole<T: FromStr>(text: &str) -> Option<T> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0'))
}

/// Infinity has to be asked for by name.
fn real<T: FromStr + Copy>(text: &str, is_finite: fn(T) -> bool) -> Option<T> {
    text.parse().ok().filter(|&number| is_finite(number) || !text.contains(|letter: char| letter.is_ascii_digit()))
}

/// A JSON number as the first of int, long, double and decimal that keeps all its digits.
pub(super) fn number(text: &str) -> Fallible<Value<'static>> {
    if !text.contains(['.', 'e', 'E']) {
        if let Ok(long) = text.parse::<i64>() {
            return Ok(long.try_into().map_or(Value::Long(long), Value::Int));
        }
    } else if let Some(double) = text.parse().ok().filter(|&double| keeps_digits(double, text)) {
        return Ok(Value::Double(double));
    }
    Ok(Value::Decimal(text.parse()?))
}

fn keeps_digits(double: f64, text: &str) -> bool {
    let digits = |text: &str| {
        let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
        mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
    };
    let given = digits(text);
    match given.len() {
        0 => true,
        // Some writers give the fewest digits that tell the double from its neighbours, and some round to a fixed number.
        count @ ..=DOUBLE_DIGITS => {
            given == digits(&format!("{double:e}")) || given == digits(&format!("{double:.*e}", count - 1))
        }
        _ => false,
    }
}

/// A counter in hexadecimal digits, last one first, then a UUID.
fn ignite_uuid(text: &str) -> Option<Value<'static>> {
    let (counter, global) = text.split_once('-')?;
    let counter = u64::from_str_radix(&counter.chars().rev().collect::<String>(), 16).ok()?;
    let (high, low) = Uuid::try_parse(global).ok()?.as_u64_pair();
    let raw = [counter, high, low].map(u64::to_le_bytes).concat().into();
    Some(Value::Object(Box::new(Record { ty: TypeName { id: IGNITE_UUID_TYPE, name: None }, fields: Vec::new(), raw })))
}

pub(super) fn show_ignite_uuid(record: &Record) -> Option<String> {
    let (IGNITE_UUID_TYPE, (&[counter, high, low], [])) = (record.ty.id, record.raw.as_chunks()) else { return None };
    let [counter, high, low] = [counter, high, low].map(u64::from_le_bytes);
    Some(format!("{}-{}", format!("{counter:x}").chars().rev().collect::<String>(), Uuid::from_u64_pair(high, low)))
}

//! Numeric functions.

use bigdecimal::{RoundingMode, Signed};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, lit};
use firesteel_sql_api::{Error, ErrorKind, SqlType};
use firesteel_sql_rows::{Datum, Decimal};
use rand::RngCore;

use crate::arrow_type;
use crate::convert::{constant, convert, convert_to, type_of};
use crate::errors::{division_by_zero, out_of_range};
use crate::function::{DOUBLE, Function, INT, LONG, Takes};
use crate::registry::{apply, call, take};
use crate::row::{Row, RowBody, check_size};
use crate::types::{FREE, WIDE, decimal, digits, is_free};

const fn real(names: &'static str, body: RowBody) -> Function {
    Function::rows(names, &[DOUBLE], SqlType::Double, body)
}

const fn bits(names: &'static str, body: RowBody) -> Function {
    Function::rows(names, &[LONG, LONG], SqlType::BigInt, body)
}

fn map(row: Row, function: fn(f64) -> f64) -> Result<Datum<'static>, Error> {
    Ok(Datum::Double(function(row.double(0))))
}

pub(crate) static FUNCTIONS: &[Function] = &[
    real("ACOS", |row| map(row, f64::acos)),
    real("ASIN", |row| map(row, f64::asin)),
    real("ATAN", |row| map(row, f64::atan)),
    real("COS", |row| map(row, f64::cos)),
    real("COSH", |row| map(row, f64::cosh)),
    real("SIN", |row| map(row, f64::sin)),
    real("SINH", |row| map(row, f64::sinh)),
    real("TAN", |row| map(row, f64::tan)),
    real("TANH", |row| map(row, f64::tanh)),
    real("COT", |row| if row.double(0) == 0.0 { Err(division_by_zero()) } else { map(row, |x| x.tan().recip()) }),
    real("CEILING CEIL", |row| map(row, f64::ceil)),
    real("FLOOR", |row| map(row, f64::floor)),
    real("DEGREES", |row| map(row, f64::to_degrees)),
    real("RADIANS", |row| map(row, f64::to_radians)),
    real("EXP", |row| map(row, f64::exp)),
    real("LN LOG", |row| map(row, f64::ln)),
    real("LOG10", |row| map(row, f64::log10)),
    real("SQRT", |row| map(row, f64::sqrt)),
    real("ROUNDMAGIC", |row| map(row, round_magic)),
    Function::rows("ATAN2", &[DOUBLE; 2], SqlType::Double, |row| Ok(Datum::Double(row.double(0).atan2(row.double(1))))),
    Function::rows("POWER POW", &[DOUBLE; 2], SqlType::Double, |row| {
        Ok(Datum::Double(row.double(0).powf(row.double(1))))
    }),
    Function::rows("PI", &[], SqlType::Double, |_| Ok(Datum::Double(std::f64::consts::PI))),
    Function::rows("ZERO", &[], SqlType::Int, |_| Ok(Datum::Int(0))),
    bits("BITAND", |row| Ok(Datum::BigInt(row.int(0) & row.int(1)))),
    bits("BITOR", |row| Ok(Datum::BigInt(row.int(0) | row.int(1)))),
    bits("BITXOR", |row| Ok(Datum::BigInt(row.int(0) ^ row.int(1)))),
    bits("MOD", |row| match row.int(1) {
        0 => Err(division_by_zero()),
        divisor => Ok(Datum::BigInt(row.int(0).wrapping_rem(divisor))),
    }),
    Function::rows("BITGET", &[LONG, INT], SqlType::Boolean, |row| {
        Ok(Datum::Boolean((0..64).contains(&row.int(1)) && row.int(0) >> row.int(1) & 1 == 1))
    }),
    Function::alike("ABS", &[Takes::Number], abs),
    Function::rows("SIGN", &[Takes::Number], SqlType::Int, |row| Ok(Datum::Int(sign(row)))),
    Function::alike("ROUND", &[Takes::Number, INT], |row| round(row, RoundingMode::HalfUp)).optional(1),
    Function::rows("TRUNCATE TRUNC", &[Takes::Any, INT], SqlType::Double, |row| round(row, RoundingMode::Down))
        .optional(1),
    Function::rows("RAND RANDOM", &[INT], SqlType::Double, |_| Ok(Datum::Double(rand::random())))
        .optional(1)
        .volatile(),
    Function::rows("seeded_rand", &[INT], SqlType::Double, |row| Ok(Datum::Double(first_random(row.int(0))))),
    Function::rows("RANDOM_UUID UUID", &[], SqlType::Uuid, |_| Ok(Datum::Uuid(uuid::Uuid::new_v4().as_u128())))
        .volatile(),
    Function::rows("SECURE_RAND", &[INT], SqlType::Binary, |row| {
        check_size(row.count(0))?;
        let mut bytes = vec![0; row.count(0).max(1)];
        rand::rng().fill_bytes(&mut bytes);
        Ok(Datum::Binary(bytes.into()))
    })
    .volatile(),
];

pub(crate) fn plan(name: &str, mut arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr, Error> {
    if name == "RAND" {
        return apply(if arguments.is_empty() { name } else { "seeded_rand" }, arguments);
    }
    let ty = type_of(&arguments[0], schema)?;
    let first = arguments.remove(0);
    if name == "TRUNCATE" {
        if ty.is_temporal() || ty.is_string() && arguments.is_empty() {
            if !arguments.is_empty() {
                return Err(ErrorKind::Parsing.says("TRUNCATE of a date takes no digits"));
            }
            return call("DATE_TRUNC", vec![lit("DAY"), convert_to(first, SqlType::Timestamp, schema)?], schema);
        }
        arguments.insert(0, take(first, Takes::Number, schema)?);
        return apply(name, arguments);
    }
    if !ty.is_decimal() || is_free(&ty) {
        arguments.insert(0, first);
        return apply(name, arguments);
    }
    // Rounding up may take one more digit before the point. Those that it clears after the point are dropped.
    let (whole, scale) = digits(&ty);
    let places = match arguments.first().map(|places| constant(places, &FREE)) {
        None => 0,
        Some(Some(Datum::Int(places))) => places.clamp(0, scale as i32) as u32,
        Some(_) => scale,
    };
    arguments.insert(0, convert(first, &decimal(whole + 1 + scale, scale), schema)?);
    convert(apply(name, arguments)?, &decimal(whole + 1 + places, places), schema)
}

fn sign(row: Row) -> i32 {
    match row.get(0) {
        Datum::Decimal(value) => match value.parts() {
            Some((unscaled, _)) => unscaled.signum() as i32,
            None if value.to_big().is_negative() => -1,
            None => 1,
        },
        Datum::Real(_) | Datum::Double(_) if row.double(0) == 0.0 => 0,
        Datum::Real(_) | Datum::Double(_) if row.double(0) < 0.0 => -1,
        Datum::Real(_) | Datum::Double(_) => 1,
        _ => row.int(0).signum() as i32,
    }
}

fn abs(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let value = row.get(0);
    let positive = match value {
        _ if sign(row) >= 0 => Some(value.borrowed()),
        Datum::TinyInt(value) => value.checked_abs().map(Datum::TinyInt),
        Datum::SmallInt(value) => value.checked_abs().map(Datum::SmallInt),
        Datum::Int(value) => value.checked_abs().map(Datum::Int),
        Datum::BigInt(value) => value.checked_abs().map(Datum::BigInt),
        Datum::Decimal(value) => Some(Datum::Decimal(match value.parts() {
            Some((unscaled, scale)) if unscaled != i128::MIN => Decimal::new(-unscaled, scale),
            _ => value.to_big().abs().into(),
        })),
        _ => Some(Datum::Double(-row.double(0))),
    };
    positive.ok_or_else(|| out_of_range(format_args!("ABS({value})"), &arrow_type(value.sql_type().into())))
}

/// Exact numbers are rounded exactly, where H2 goes through a double.
fn round(row: Row<'_>, mode: RoundingMode) -> Result<Datum<'_>, Error> {
    let exact = match row.get(0) {
        Datum::Real(_) | Datum::Double(_) => {
            let (value, factor) = (row.double(0), 10_f64.powf(row.int(1) as f64));
            let shifted = if mode == RoundingMode::Down { (value * factor).trunc() } else { (value * factor).round() };
            return Ok(Datum::Double(match shifted {
                0.0 => 0.0,
                // It has no digits that far after the point.
                _ if shifted.abs() >= 2_f64.powi(53) || shifted.is_nan() => value,
                _ => shifted / factor,
            }));
        }
        Datum::Decimal(value) => value.clone(),
        _ => Decimal::new(row.int(0).into(), 0),
    };
    let places = row.int(1).max(-i64::from(WIDE) - 1);
    if places >= exact.scale().into() {
        return Ok(row.get(0).borrowed());
    }
    Ok(Datum::Decimal(exact.to_big().with_scale_round(places, mode).into()))
}

/// Takes a run of zeros or nines near the end of a long fraction for the noise of binary arithmetic.
fn round_magic(value: f64) -> f64 {
    if value.abs() < 1e-13 {
        return 0.0;
    }
    let written = value.to_string();
    if !(1e-3..1e7).contains(&value.abs()) || written.len() < 16 {
        return value;
    }
    let kept = &written[..written.len() - 2];
    let start = &kept[..kept.len() - 1];
    let cleaned = match &start[start.len() - 3..] {
        "000" => start.to_owned(),
        "999" => format!("{start}9999"),
        _ => kept.to_owned(),
    };
    cleaned.parse().unwrap_or(value)
}

/// The first double of `java.util.Random` with that seed, by the generator that Java specifies.
fn first_random(seed: i64) -> f64 {
    const MULTIPLIER: u64 = 0x5_DEEC_E66D;
    let next = |state: u64| state.wrapping_mul(MULTIPLIER).wrapping_add(11) & ((1 << 48) - 1);
    let first = next(seed as u64 ^ MULTIPLIER);
    ((first >> 22 << 27) + (next(first) >> 21)) as f64 / (1_u64 << 53) as f64
}

//! A typed SQL value, its order and its text.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

use firesteel_sql_api::SqlType;
use serde::{Deserialize, Serialize};

use crate::time::{DAY_MICROS, write_time};
use crate::{Date, Decimal};

/// A typed SQL value.
///
/// `Eq`, `Ord` and `Hash` are those of the sort key: NULL is lowest and equals itself, 1.0 equals 1.00, -0.0 equals 0.0,
/// NaN is highest, strings go by their UTF-8 bytes and UUIDs are unsigned. Values of different types are never equal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Datum<'a> {
    Null,
    Boolean(bool),
    TinyInt(i8),
    SmallInt(i16),
    Int(i32),
    BigInt(i64),
    Real(f32),
    Double(f64),
    Decimal(Decimal),
    Varchar(Cow<'a, str>),
    Date(Date),
    /// Microseconds since midnight.
    Time(i64),
    /// Microseconds since the epoch.
    Timestamp(i64),
    /// `to_be_bytes` gives its 16 bytes.
    Uuid(u128),
    Binary(Cow<'a, [u8]>),
    /// A binary value that stands alone, without an envelope.
    Other(Cow<'a, [u8]>),
}

/// What a datum is ordered by.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank<'a> {
    Null,
    /// Unsigned, with how many of its bytes count.
    Number(u128, usize),
    Decimal(&'a Decimal),
    Bytes(&'a [u8]),
}

impl Datum<'_> {
    #[inline]
    pub fn sql_type(&self) -> SqlType {
        match self {
            Self::Null => SqlType::Null,
            Self::Boolean(_) => SqlType::Boolean,
            Self::TinyInt(_) => SqlType::TinyInt,
            Self::SmallInt(_) => SqlType::SmallInt,
            Self::Int(_) => SqlType::Int,
            Self::BigInt(_) => SqlType::BigInt,
            Self::Real(_) => SqlType::Real,
            Self::Double(_) => SqlType::Double,
            Self::Decimal(_) => SqlType::Decimal,
            Self::Varchar(_) => SqlType::Varchar,
            Self::Date(_) => SqlType::Date,
            Self::Time(_) => SqlType::Time,
            Self::Timestamp(_) => SqlType::Timestamp,
            Self::Uuid(_) => SqlType::Uuid,
            Self::Binary(_) => SqlType::Binary,
            Self::Other(_) => SqlType::Other,
        }
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn into_owned(self) -> Datum<'static> {
        match self {
            Self::Varchar(text) => Datum::Varchar(text.into_owned().into()),
            Self::Binary(bytes) => Datum::Binary(bytes.into_owned().into()),
            Self::Other(bytes) => Datum::Other(bytes.into_owned().into()),
            scalar => scalar.copied(),
        }
    }

    /// A copy that allocates nothing for text and bytes.
    pub fn borrowed(&self) -> Datum<'_> {
        match self {
            Self::Varchar(text) => Datum::Varchar(Cow::Borrowed(text)),
            Self::Binary(bytes) => Datum::Binary(Cow::Borrowed(bytes)),
            Self::Other(bytes) => Datum::Other(Cow::Borrowed(bytes)),
            scalar => scalar.copied(),
        }
    }

    fn copied(&self) -> Datum<'static> {
        match self {
            Self::Null => Datum::Null,
            Self::Boolean(truth) => Datum::Boolean(*truth),
            Self::TinyInt(number) => Datum::TinyInt(*number),
            Self::SmallInt(number) => Datum::SmallInt(*number),
            Self::Int(number) => Datum::Int(*number),
            Self::BigInt(number) => Datum::BigInt(*number),
            Self::Real(number) => Datum::Real(*number),
            Self::Double(number) => Datum::Double(*number),
            Self::Decimal(number) => Datum::Decimal(number.clone()),
            Self::Date(date) => Datum::Date(*date),
            Self::Time(micros) => Datum::Time(*micros),
            Self::Timestamp(micros) => Datum::Timestamp(*micros),
            Self::Uuid(id) => Datum::Uuid(*id),
            Self::Varchar(_) | Self::Binary(_) | Self::Other(_) => self.clone().into_owned(),
        }
    }

    #[inline]
    fn rank(&self) -> Rank<'_> {
        let signed =
            |number: i64, bytes: usize| Rank::Number((i128::from(number) + (1_i128 << (8 * bytes - 1))) as u128, bytes);
        let float = |number: f64| {
            // Adding zero turns -0.0 into 0.0.
            let bits = if number.is_nan() { i64::MAX } else { (number + 0.0).to_bits().cast_signed() };
            signed(if bits < 0 { bits ^ i64::MAX } else { bits }, 8)
        };
        match self {
            Self::Null => Rank::Null,
            Self::Boolean(truth) => Rank::Number((*truth).into(), 1),
            Self::TinyInt(number) => signed((*number).into(), 1),
            Self::SmallInt(number) => signed((*number).into(), 2),
            Self::Int(number) => signed((*number).into(), 4),
            Self::BigInt(number) | Self::Time(number) | Self::Timestamp(number) => signed(*number, 8),
            Self::Real(number) => float((*number).into()),
            Self::Double(number) => float(*number),
            Self::Decimal(number) => Rank::Decimal(number),
            Self::Varchar(text) => Rank::Bytes(text.as_bytes()),
            Self::Date(date) => signed(date.day().into(), 4),
            Self::Uuid(id) => Rank::Number(*id, 16),
            Self::Binary(bytes) | Self::Other(bytes) => Rank::Bytes(bytes),
        }
    }

    /// Appends bytes that sort as the values of one type do. None is a prefix of another, so inverting them reverses
    /// the order. NULL is the byte 0, and all others start with 1.
    pub fn write_sort_key(&self, out: &mut Vec<u8>) {
        out.push(u8::from(!self.is_null()));
        match self.rank() {
            Rank::Null => {}
            Rank::Number(number, bytes) => out.extend_from_slice(&number.to_be_bytes()[16 - bytes..]),
            Rank::Decimal(number) => number.write_sort_key(out),
            Rank::Bytes(bytes) => {
                for (at, run) in bytes.split(|byte| *byte == 0).enumerate() {
                    out.extend_from_slice(if at == 0 { &[] } else { &[0, 0xFF] });
                    out.extend_from_slice(run);
                }
                out.extend_from_slice(&[0, 0]);
            }
        }
    }
}

impl Ord for Datum<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        let kind = |datum: &Self| (!datum.is_null(), datum.sql_type() as u8);
        kind(self).cmp(&kind(other)).then_with(|| self.rank().cmp(&other.rank()))
    }
}

impl PartialOrd for Datum<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Datum<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Datum<'_> {}

impl Hash for Datum<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self.rank() {
            Rank::Null => state.write_u8(0),
            Rank::Number(number, _) => number.hash(state),
            Rank::Decimal(number) => number.trimmed().parts().hash(state),
            Rank::Bytes(bytes) => bytes.hash(state),
        }
    }
}

/// As Java prints a float or a double.
fn write_float<T: Copy + Into<f64> + fmt::Debug + fmt::LowerExp>(f: &mut fmt::Formatter, number: T) -> fmt::Result {
    let wide: f64 = number.into();
    if wide.is_infinite() {
        return f.write_str(if wide < 0.0 { "-Infinity" } else { "Infinity" });
    }
    match format!("{number:e}").split_once('e') {
        Some((digits, exponent)) if wide != 0.0 && !(1e-3..1e7).contains(&wide.abs()) => {
            write!(f, "{digits}{}E{exponent}", if digits.contains('.') { "" } else { ".0" })
        }
        _ => write!(f, "{number:?}"),
    }
}

/// As `CAST(.. AS VARCHAR)` in H2; `NULL` for null.
impl fmt::Display for Datum<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Boolean(truth) => f.write_str(if *truth { "TRUE" } else { "FALSE" }),
            Self::TinyInt(number) => number.fmt(f),
            Self::SmallInt(number) => number.fmt(f),
            Self::Int(number) => number.fmt(f),
            Self::BigInt(number) => number.fmt(f),
            Self::Real(number) => write_float(f, *number),
            Self::Double(number) => write_float(f, *number),
            Self::Decimal(number) => number.fmt(f),
            Self::Varchar(text) => text.fmt(f),
            Self::Date(date) => date.fmt(f),
            Self::Time(micros) => write_time(f, *micros),
            Self::Timestamp(micros) => {
                write!(f, "{} ", Date::new(micros.div_euclid(DAY_MICROS) as i32))?;
                write_time(f, micros.rem_euclid(DAY_MICROS))
            }
            Self::Uuid(id) => uuid::Uuid::from_u128(*id).fmt(f),
            Self::Binary(bytes) | Self::Other(bytes) => bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}")),
        }
    }
}

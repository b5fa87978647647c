//! Between datums and Ignite's binary values.

use std::borrow::Cow;

use firesteel_binary::{Reader, canonical_key, code, in_first_order, object_type_id, unwrap, write_wrapped};
use firesteel_metadata::Metadata;
use firesteel_sql_api::{ColumnType, Error, ErrorKind, SqlType};

use crate::convert::FIXED_DIGITS;
use crate::error::malformed;
use crate::time::{DAY_MICROS, DAY_MILLIS, is_some_midnight};
use crate::{Date, Datum, Decimal, Types, java};

fn far_off(millis: i64) -> Error {
    ErrorKind::Conversion.says(format!("The instant {millis} ms from the epoch is out of range for a TIMESTAMP"))
}

#[inline]
fn timestamp(millis: i64, nanos: i32) -> Option<Datum<'static>> {
    millis.checked_mul(1000)?.checked_add((nanos / 1000).into()).map(Datum::Timestamp)
}

#[inline]
fn sized(body: &[u8]) -> Option<&[u8]> {
    let (length, rest) = body.split_first_chunk()?;
    rest.get(..u32::from_le_bytes(*length) as usize)
}

/// A value in the one form in which it equals a key, so that equal objects have equal bytes whoever wrote them.
pub(crate) fn comparable<'a>(value: Cow<'a, [u8]>, types: &Types) -> Cow<'a, [u8]> {
    let value = match canonical_key(&value) {
        Ok(Cow::Owned(canonical)) => canonical.into(),
        _ => value,
    };
    let ty = object_type_id(&value).and_then(|id| types.get(&id));
    ty.and_then(|ty| in_first_order(&value, Some(ty)).ok()?).map_or(value, Cow::Owned)
}

impl<'a> Datum<'a> {
    /// The value that `bytes` start with, if it is sound and is null or in the usual form of that type.
    #[inline(always)]
    pub(crate) fn read_as(sql: SqlType, bytes: &'a [u8]) -> Option<Self> {
        let (&code, body) = bytes.split_first()?;
        let long = || body.first_chunk().copied().map(i64::from_le_bytes);
        Some(match (sql, code) {
            (SqlType::Int, code::INT) => Self::Int(i32::from_le_bytes(*body.first_chunk()?)),
            (SqlType::BigInt, code::LONG) => Self::BigInt(long()?),
            (SqlType::Double, code::DOUBLE) => Self::Double(f64::from_le_bytes(*body.first_chunk()?)),
            (SqlType::Varchar, code::STRING) => Self::Varchar(str::from_utf8(sized(body)?).ok()?.into()),
            (SqlType::Decimal, code::DECIMAL) => {
                let (scale, rest) = body.split_first_chunk()?;
                Self::Decimal(Decimal::decode(i32::from_le_bytes(*scale), sized(rest)?).ok()?)
            }
            (SqlType::Date, code::DATE) => Self::Date(Date::new(Date::of_instant(long()?)?.day())),
            (SqlType::Timestamp, code::TIMESTAMP) => {
                timestamp(long()?, i32::from_le_bytes(*body.get(8..)?.first_chunk()?))?
            }
            (SqlType::Timestamp, code::DATE) => timestamp(long()?, 0)?,
            (SqlType::Time, code::TIME) => Self::Time(long()?.rem_euclid(DAY_MILLIS) * 1000),
            (SqlType::Boolean, code::BOOL) => Self::Boolean(*body.first()? != 0),
            (SqlType::TinyInt, code::BYTE) => Self::TinyInt(body.first()?.cast_signed()),
            (SqlType::SmallInt, code::SHORT) => Self::SmallInt(i16::from_le_bytes(*body.first_chunk()?)),
            (SqlType::Real, code::FLOAT) => Self::Real(f32::from_le_bytes(*body.first_chunk()?)),
            (SqlType::Uuid, code::UUID) => Self::Uuid(u128::from_le_bytes(*body.first_chunk()?).rotate_left(64)),
            (SqlType::Binary, code::BYTE_ARRAY) => Self::Binary(sized(body)?.into()),
            (_, code::NULL) => Self::Null,
            _ => return None,
        })
    }

    /// From a binary value. An instant that is midnight somewhere is a DATE, since clients send both with one type code.
    pub fn decode(value: &'a [u8]) -> Result<Self, Error> {
        let mut whole = Reader::new(value);
        whole.value().and_then(|_| whole.finish()).map_err(malformed)?;
        let mut body = Reader::new(&value[1..]);
        match value[0] {
            code::NULL => Ok(Self::Null),
            code::CHAR => {
                let unit = body.i16().map_err(malformed)?.cast_unsigned();
                Ok(Self::Varchar(String::from_utf16_lossy(&[unit]).into()))
            }
            code::DATE => {
                let millis = body.i64().map_err(malformed)?;
                let date = Date::of_instant(millis).filter(|_| is_some_midnight(millis));
                date.map(Self::Date).or_else(|| timestamp(millis, 0)).ok_or_else(|| far_off(millis))
            }
            code::OPTIMIZED => Ok(java::decode(value).unwrap_or(Self::Other(value.into()))),
            code => match crate::form::sql_type_of(code) {
                Some(sql) => Self::read_as(sql, value).ok_or_else(|| match sql {
                    SqlType::Timestamp => far_off(body.i64().unwrap_or_default()),
                    SqlType::Decimal => malformed(firesteel_binary::Error::DecimalTooLong),
                    _ => malformed(firesteel_binary::Error::InvalidString),
                }),
                None => unwrap(value).map(Self::Other).map_err(malformed),
            },
        }
    }

    /// As [`decode`](Self::decode), and an object takes the form in which it equals the same one in a cell.
    pub fn argument(value: &'a [u8], metadata: &Metadata) -> Result<Self, Error> {
        Ok(match Self::decode(value)? {
            Self::Other(value) => Self::Other(comparable(value, &metadata.types)),
            scalar => scalar,
        })
    }

    /// Appends it as a binary value. A date goes as it was sent.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut put = |code: u8, body: &[u8]| {
            out.push(code);
            out.extend_from_slice(body);
        };
        match self {
            Self::Null => put(code::NULL, &[]),
            Self::Boolean(truth) => put(code::BOOL, &[(*truth).into()]),
            Self::TinyInt(number) => put(code::BYTE, &number.to_le_bytes()),
            Self::SmallInt(number) => put(code::SHORT, &number.to_le_bytes()),
            Self::Int(number) => put(code::INT, &number.to_le_bytes()),
            Self::BigInt(number) => put(code::LONG, &number.to_le_bytes()),
            Self::Real(number) => put(code::FLOAT, &number.to_le_bytes()),
            Self::Double(number) => put(code::DOUBLE, &number.to_le_bytes()),
            Self::Decimal(number) => {
                put(code::DECIMAL, &[]);
                number.encode(out);
            }
            Self::Varchar(text) => {
                put(code::STRING, &(text.len() as u32).to_le_bytes());
                out.extend_from_slice(text.as_bytes());
            }
            Self::Date(date) => put(code::DATE, &date.sent().unwrap_or(date.everywhere()).to_le_bytes()),
            Self::Time(micros) => put(code::TIME, &(micros.rem_euclid(DAY_MICROS) / 1000).to_le_bytes()),
            Self::Timestamp(micros) => {
                put(code::TIMESTAMP, &micros.div_euclid(1000).to_le_bytes());
                out.extend_from_slice(&(micros.rem_euclid(1000) as i32 * 1000).to_le_bytes());
            }
            Self::Uuid(id) => put(code::UUID, &id.rotate_left(64).to_le_bytes()),
            Self::Binary(bytes) => {
                put(code::BYTE_ARRAY, &(bytes.len() as u32).to_le_bytes());
                out.extend_from_slice(bytes);
            }
            Self::Other(value) => out.extend_from_slice(value),
        }
    }

    /// Appends it as a cell of a reply, in a column of that type: an object in its envelope, a decimal at the declared
    /// scale or else without trailing zeros, and a date as 10:00 UTC.
    pub fn write_cell(&self, ty: ColumnType, out: &mut Vec<u8>) {
        match self {
            Self::Other(value) => write_wrapped(out, value),
            Self::Date(date) => Self::Date(Date::new(date.day())).encode(out),
            Self::Decimal(number) => Self::Decimal(number.as_declared(ty)).encode(out),
            _ => self.encode(out),
        }
    }
}

impl Decimal {
    /// The one form of its value in a column of that type.
    pub(crate) fn as_declared(&self, ty: ColumnType) -> Self {
        let is_fixed = |scale: &u32| *scale < FIXED_DIGITS || ty.precision.is_some_and(|digits| digits <= FIXED_DIGITS);
        let fixed = ty.scale.filter(is_fixed).map(|scale| self.rounded(scale.min(FIXED_DIGITS).cast_signed()));
        fixed.filter(|fixed| fixed == self).unwrap_or_else(|| self.trimmed())
    }
}

//! From Arrow's arrays and scalars to datums.

use std::borrow::Cow;

use datafusion::arrow::array::{Array, AsArray, BinaryArray, FixedSizeBinaryArray, LargeBinaryArray, StringArray};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Decimal256Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type,
    Int64Type, Time64MicrosecondType, TimeUnit, TimestampMicrosecondType, UInt64Type, i256,
};
use datafusion::common::ScalarValue;
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_rows::{Date, Datum, Decimal};

use crate::wide;

/// An array whose type has been looked at once, for reading many of its rows.
pub struct Cells<'a> {
    nulls: Option<&'a NullBuffer>,
    values: Values<'a>,
}

enum Values<'a> {
    Null,
    Boolean(&'a BooleanBuffer),
    TinyInt(&'a [i8]),
    SmallInt(&'a [i16]),
    Int(&'a [i32]),
    BigInt(&'a [i64]),
    Rank(&'a [u64]),
    Real(&'a [f32]),
    Double(&'a [f64]),
    Narrow(&'a [i128], i8),
    Wide(&'a [i256], i8),
    Varchar(&'a StringArray),
    Date(&'a [i32]),
    Time(&'a [i64]),
    Timestamp(&'a [i64]),
    Uuid(&'a FixedSizeBinaryArray),
    Binary(&'a BinaryArray),
    Other(&'a LargeBinaryArray),
}

impl<'a> Cells<'a> {
    pub fn of(array: &'a dyn Array) -> Result<Self, Error> {
        let values = match array.data_type() {
            DataType::Null => Values::Null,
            DataType::Boolean => Values::Boolean(array.as_boolean().values()),
            DataType::Int8 => Values::TinyInt(array.as_primitive::<Int8Type>().values()),
            DataType::Int16 => Values::SmallInt(array.as_primitive::<Int16Type>().values()),
            DataType::Int32 => Values::Int(array.as_primitive::<Int32Type>().values()),
            DataType::Int64 => Values::BigInt(array.as_primitive::<Int64Type>().values()),
            DataType::UInt64 => Values::Rank(array.as_primitive::<UInt64Type>().values()),
            DataType::Float32 => Values::Real(array.as_primitive::<Float32Type>().values()),
            DataType::Float64 => Values::Double(array.as_primitive::<Float64Type>().values()),
            DataType::Decimal128(_, scale) => Values::Narrow(array.as_primitive::<Decimal128Type>().values(), *scale),
            DataType::Decimal256(_, scale) => Values::Wide(array.as_primitive::<Decimal256Type>().values(), *scale),
            DataType::Utf8 => Values::Varchar(array.as_string()),
            DataType::Date32 => Values::Date(array.as_primitive::<Date32Type>().values()),
            DataType::Time64(TimeUnit::Microsecond) => {
                Values::Time(array.as_primitive::<Time64MicrosecondType>().values())
            }
            DataType::Timestamp(TimeUnit::Microsecond, _) => {
                Values::Timestamp(array.as_primitive::<TimestampMicrosecondType>().values())
            }
            DataType::FixedSizeBinary(16) => Values::Uuid(array.as_fixed_size_binary()),
            DataType::Binary => Values::Binary(array.as_binary()),
            DataType::LargeBinary => Values::Other(array.as_binary()),
            other => return Err(foreign(other)),
        };
        Ok(Self { nulls: array.nulls(), values })
    }

    #[inline]
    pub fn get(&self, row: usize) -> Datum<'a> {
        if self.nulls.is_some_and(|nulls| nulls.is_null(row)) {
            return Datum::Null;
        }
        match self.values {
            Values::Null => Datum::Null,
            Values::Boolean(values) => Datum::Boolean(values.value(row)),
            Values::TinyInt(values) => Datum::TinyInt(values[row]),
            Values::SmallInt(values) => Datum::SmallInt(values[row]),
            Values::Int(values) => Datum::Int(values[row]),
            Values::BigInt(values) => Datum::BigInt(values[row]),
            Values::Rank(values) => Datum::BigInt(values[row] as i64),
            Values::Real(values) => Datum::Real(values[row]),
            Values::Double(values) => Datum::Double(values[row]),
            Values::Narrow(values, scale) => Datum::Decimal(Decimal::new(values[row], scale.into())),
            Values::Wide(values, scale) => Datum::Decimal(wide::to_decimal(values[row], scale)),
            Values::Varchar(values) => Datum::Varchar(Cow::Borrowed(values.value(row))),
            Values::Date(values) => Datum::Date(Date::new(values[row])),
            Values::Time(values) => Datum::Time(values[row]),
            Values::Timestamp(values) => Datum::Timestamp(values[row]),
            Values::Uuid(values) => uuid(values.value(row)),
            Values::Binary(values) => Datum::Binary(Cow::Borrowed(values.value(row))),
            Values::Other(values) => Datum::Other(Cow::Borrowed(values.value(row))),
        }
    }
}

pub fn datum_at(array: &dyn Array, row: usize) -> Result<Datum<'_>, Error> {
    Ok(Cells::of(array)?.get(row))
}

pub fn datum(scalar: &ScalarValue) -> Result<Datum<'_>, Error> {
    Ok(match scalar {
        _ if scalar.is_null() => Datum::Null,
        ScalarValue::Boolean(Some(value)) => Datum::Boolean(*value),
        ScalarValue::Int8(Some(value)) => Datum::TinyInt(*value),
        ScalarValue::Int16(Some(value)) => Datum::SmallInt(*value),
        ScalarValue::Int32(Some(value)) => Datum::Int(*value),
        ScalarValue::Int64(Some(value)) => Datum::BigInt(*value),
        ScalarValue::UInt64(Some(value)) => Datum::BigInt(*value as i64),
        ScalarValue::Float32(Some(value)) => Datum::Real(*value),
        ScalarValue::Float64(Some(value)) => Datum::Double(*value),
        ScalarValue::Decimal128(Some(value), _, scale) => Datum::Decimal(Decimal::new(*value, (*scale).into())),
        ScalarValue::Decimal256(Some(value), _, scale) => Datum::Decimal(wide::to_decimal(*value, *scale)),
        ScalarValue::Utf8(Some(value)) => Datum::Varchar(Cow::Borrowed(value)),
        ScalarValue::Date32(Some(value)) => Datum::Date(Date::new(*value)),
        ScalarValue::Time64Microsecond(Some(value)) => Datum::Time(*value),
        ScalarValue::TimestampMicrosecond(Some(value), _) => Datum::Timestamp(*value),
        ScalarValue::FixedSizeBinary(16, Some(value)) => uuid(value),
        ScalarValue::Binary(Some(value)) => Datum::Binary(Cow::Borrowed(value)),
        ScalarValue::LargeBinary(Some(value)) => Datum::Other(Cow::Borrowed(value)),
        other => return Err(foreign(&other.data_type())),
    })
}

fn uuid(bytes: &[u8]) -> Datum<'static> {
    Datum::Uuid(bytes.first_chunk().map_or(0, |bytes| u128::from_be_bytes(*bytes)))
}

fn foreign(ty: &DataType) -> Error {
    ErrorKind::Unsupported.says(format!("SQL has no type for values of {ty}"))
}

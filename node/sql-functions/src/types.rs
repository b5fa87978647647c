//! The Arrow type of each SQL type, and the type in which two values meet.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use firesteel_sql_api::{ColumnType, Error, ErrorKind, SqlType};

/// The digits of a `Decimal128`, and of a `Decimal256`.
pub(crate) const NARROW: u8 = 38;
pub(crate) const WIDE: u8 = 76;

/// A `Decimal256` of this scale has no declared scale. Every `Decimal128` fits it exactly.
pub(crate) const FREE_SCALE: i8 = 38;
pub(crate) const FREE: DataType = DataType::Decimal256(WIDE, FREE_SCALE);
/// Holds the same values as [`FREE`]. Its precision only marks that they come from a division and are rounded already, so
/// that their products may be rounded too.
pub(crate) const QUOTIENT: DataType = DataType::Decimal256(WIDE - 1, FREE_SCALE);

pub(crate) const TIME: DataType = DataType::Time64(TimeUnit::Microsecond);
pub(crate) const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

pub fn arrow_type(ty: ColumnType) -> DataType {
    match ty.sql {
        SqlType::Boolean => DataType::Boolean,
        SqlType::TinyInt => DataType::Int8,
        SqlType::SmallInt => DataType::Int16,
        SqlType::Int => DataType::Int32,
        SqlType::BigInt => DataType::Int64,
        SqlType::Real => DataType::Float32,
        SqlType::Double => DataType::Float64,
        SqlType::Decimal => ty.scale.map_or(FREE, |scale| decimal(ty.precision.unwrap_or(u32::MAX), scale)),
        SqlType::Varchar => DataType::Utf8,
        SqlType::Date => DataType::Date32,
        SqlType::Time => TIME,
        SqlType::Timestamp => TIMESTAMP,
        SqlType::Uuid => DataType::FixedSizeBinary(16),
        SqlType::Binary => DataType::Binary,
        SqlType::Other => DataType::LargeBinary,
        SqlType::Null => DataType::Null,
    }
}

pub fn column_type(ty: &DataType) -> ColumnType {
    match ty {
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) if !is_free(ty) => ColumnType {
            sql: SqlType::Decimal,
            precision: Some(u32::from(*precision)),
            scale: u32::try_from(*scale).ok(),
        },
        _ => sql_type(ty).into(),
    }
}

pub(crate) fn sql_type(ty: &DataType) -> SqlType {
    match ty {
        DataType::Null => SqlType::Null,
        DataType::Boolean => SqlType::Boolean,
        DataType::Int8 => SqlType::TinyInt,
        DataType::Int16 => SqlType::SmallInt,
        DataType::Int32 => SqlType::Int,
        // DataFusion's ranking functions count without a sign.
        DataType::Int64 | DataType::UInt64 => SqlType::BigInt,
        DataType::Float32 => SqlType::Real,
        DataType::Float64 => SqlType::Double,
        DataType::Decimal128(..) | DataType::Decimal256(..) => SqlType::Decimal,
        DataType::Utf8 => SqlType::Varchar,
        DataType::Date32 => SqlType::Date,
        DataType::Time64(_) => SqlType::Time,
        DataType::Timestamp(..) => SqlType::Timestamp,
        DataType::FixedSizeBinary(16) => SqlType::Uuid,
        DataType::Binary => SqlType::Binary,
        _ => SqlType::Other,
    }
}

/// The smallest type for decimals of that size. It has at least 38 digits before the point if it cannot have them all.
pub(crate) fn decimal(precision: u32, scale: u32) -> DataType {
    let precision = precision.max(scale).max(1);
    if precision <= u32::from(NARROW) {
        DataType::Decimal128(precision as u8, scale as i8)
    } else if scale < FREE_SCALE as u32 {
        DataType::Decimal256(precision.min(WIDE.into()) as u8, scale as i8)
    } else {
        FREE
    }
}

pub(crate) fn is_free(ty: &DataType) -> bool {
    matches!(ty, DataType::Decimal256(_, FREE_SCALE))
}

/// The digits before and after the point that an exact number of this type may have.
pub(crate) fn digits(ty: &DataType) -> (u32, u32) {
    match ty {
        DataType::Null | DataType::Boolean => (1, 0),
        DataType::Int8 => (3, 0),
        DataType::Int16 => (5, 0),
        DataType::Int32 => (10, 0),
        DataType::Int64 | DataType::UInt64 => (19, 0),
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) if !is_free(ty) => {
            (u32::from(*precision) - *scale as u32, *scale as u32)
        }
        _ => (NARROW.into(), FREE_SCALE as u32),
    }
}

/// A decimal type of that size for what is computed from two values. It has no declared scale if one of them has none.
pub(crate) fn derived(a: &DataType, b: &DataType, whole: u32, scale: u32) -> DataType {
    if *a == QUOTIENT || *b == QUOTIENT { QUOTIENT } else { decimal(whole + scale, scale) }
}

/// Types of one family convert to each other, and of two types H2 takes the one of higher rank.
fn family_and_rank(ty: SqlType) -> (Option<u8>, u8) {
    match ty {
        SqlType::Null => (None, 0),
        SqlType::Varchar => (None, 1),
        SqlType::Boolean => (Some(0), 2),
        SqlType::TinyInt => (Some(0), 3),
        SqlType::SmallInt => (Some(0), 4),
        SqlType::Int => (Some(0), 5),
        SqlType::BigInt => (Some(0), 6),
        SqlType::Decimal => (Some(0), 7),
        SqlType::Real => (Some(0), 8),
        SqlType::Double => (Some(0), 9),
        SqlType::Time => (Some(1), 10),
        SqlType::Date => (Some(2), 11),
        SqlType::Timestamp => (Some(2), 12),
        SqlType::Binary => (Some(3), 13),
        SqlType::Uuid => (Some(3), 14),
        SqlType::Other => (None, 15),
    }
}

/// The type in which values of these types are compared, or stand in one column.
pub fn common_type(types: &[DataType]) -> Result<DataType, Error> {
    types.iter().try_fold(DataType::Null, |a, b| {
        let (left, right) = (sql_type(&a), sql_type(b));
        let highest = match (family_and_rank(left), family_and_rank(right)) {
            ((Some(one), _), (Some(other), _)) if one != other => {
                let message =
                    format!("Data conversion error: {} and {} have no common type", left.name(), right.name());
                return Err(ErrorKind::Conversion.says(message));
            }
            ((_, one), (_, other)) if one > other => left,
            _ => right,
        };
        Ok(match highest {
            SqlType::Decimal if a.is_null() => b.clone(),
            SqlType::Decimal if b.is_null() => a,
            SqlType::Decimal => {
                let (one, other) = (digits(&a), digits(b));
                derived(&a, b, one.0.max(other.0), one.1.max(other.1))
            }
            _ => arrow_type(highest.into()),
        })
    })
}

//! From datums to Arrow's arrays and scalars.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, BooleanBuilder, Date32Builder, Decimal128Builder, Decimal256Builder,
    FixedSizeBinaryBuilder, Float32Builder, Float64Builder, Int8Builder, Int16Builder, Int32Builder, Int64Builder,
    LargeBinaryBuilder, NullArray, StringBuilder, Time64MicrosecondBuilder, TimestampMicrosecondBuilder,
};
use datafusion::arrow::datatypes::{DataType, i256};
use datafusion::common::ScalarValue;
use firesteel_sql_api::{ColumnType, Error, ErrorKind};
use firesteel_sql_rows::{Datum, Decimal};

use crate::errors::{error, from_arrow};
use crate::types::{FREE_SCALE, arrow_type, column_type, decimal, is_free};
use crate::wide;

/// Arrow tells -0.0 from 0.0 and one NaN from another, in comparisons, groups and joins. SQL does not, so arrays hold neither.
#[inline]
pub(crate) fn canonical(value: f64) -> f64 {
    if value.is_nan() { f64::NAN } else { value + 0.0 }
}

/// Makes an array of datums.
pub struct ColumnBuilder {
    ty: DataType,
    values: Values,
}

enum Values {
    Null(usize),
    Boolean(BooleanBuilder),
    TinyInt(Int8Builder),
    SmallInt(Int16Builder),
    Int(Int32Builder),
    BigInt(Int64Builder),
    Real(Float32Builder),
    Double(Float64Builder),
    Narrow { values: Decimal128Builder, scale: i32, bound: u128 },
    Wide { values: Decimal256Builder, scale: i8, bound: i256 },
    Varchar(StringBuilder),
    Date(Date32Builder),
    Time(Time64MicrosecondBuilder),
    Timestamp(TimestampMicrosecondBuilder),
    Uuid(FixedSizeBinaryBuilder),
    Binary(BinaryBuilder),
    Other(LargeBinaryBuilder),
}

/// Does the same with whichever of Arrow's builders it is.
macro_rules! each {
    ($values:expr, $builder:ident => $work:expr, $count:ident => $nulls:expr) => {
        match $values {
            Values::Null($count) => $nulls,
            Values::Boolean($builder) => $work,
            Values::TinyInt($builder) => $work,
            Values::SmallInt($builder) => $work,
            Values::Int($builder) => $work,
            Values::BigInt($builder) => $work,
            Values::Real($builder) => $work,
            Values::Double($builder) => $work,
            Values::Narrow { values: $builder, .. } => $work,
            Values::Wide { values: $builder, .. } => $work,
            Values::Varchar($builder) => $work,
            Values::Date($builder) => $work,
            Values::Time($builder) => $work,
            Values::Timestamp($builder) => $work,
            Values::Uuid($builder) => $work,
            Values::Binary($builder) => $work,
            Values::Other($builder) => $work,
        }
    };
}

impl ColumnBuilder {
    pub fn new(ty: ColumnType, capacity: usize) -> Self {
        Self::of(&arrow_type(ty), capacity)
    }

    pub(crate) fn of(ty: &DataType, rows: usize) -> Self {
        let values = match *ty {
            DataType::Boolean => Values::Boolean(BooleanBuilder::with_capacity(rows)),
            DataType::Int8 => Values::TinyInt(Int8Builder::with_capacity(rows)),
            DataType::Int16 => Values::SmallInt(Int16Builder::with_capacity(rows)),
            DataType::Int32 => Values::Int(Int32Builder::with_capacity(rows)),
            DataType::Int64 => Values::BigInt(Int64Builder::with_capacity(rows)),
            DataType::Float32 => Values::Real(Float32Builder::with_capacity(rows)),
            DataType::Float64 => Values::Double(Float64Builder::with_capacity(rows)),
            DataType::Decimal128(precision, scale) => Values::Narrow {
                values: Decimal128Builder::with_capacity(rows).with_data_type(ty.clone()),
                scale: scale.into(),
                bound: 10_u128.pow(precision.into()),
            },
            DataType::Decimal256(_, scale) => Values::Wide {
                values: Decimal256Builder::with_capacity(rows).with_data_type(ty.clone()),
                scale,
                bound: wide::bound(ty),
            },
            DataType::Utf8 => Values::Varchar(StringBuilder::with_capacity(rows, rows * 8)),
            DataType::Date32 => Values::Date(Date32Builder::with_capacity(rows)),
            DataType::Time64(_) => Values::Time(Time64MicrosecondBuilder::with_capacity(rows)),
            DataType::Timestamp(..) => Values::Timestamp(TimestampMicrosecondBuilder::with_capacity(rows)),
            DataType::FixedSizeBinary(_) => Values::Uuid(FixedSizeBinaryBuilder::with_capacity(rows, 16)),
            DataType::Binary => Values::Binary(BinaryBuilder::with_capacity(rows, rows * 8)),
            DataType::LargeBinary => Values::Other(LargeBinaryBuilder::with_capacity(rows, rows * 8)),
            _ => Values::Null(0),
        };
        Self { ty: ty.clone(), values }
    }

    /// A datum of another SQL type is converted. A decimal is never rounded: one that does not fit is an error.
    #[inline]
    pub fn push(&mut self, datum: Datum) -> Result<(), Error> {
        match (&mut self.values, &datum) {
            (Values::Boolean(values), Datum::Boolean(value)) => values.append_value(*value),
            (Values::TinyInt(values), Datum::TinyInt(value)) => values.append_value(*value),
            (Values::SmallInt(values), Datum::SmallInt(value)) => values.append_value(*value),
            (Values::Int(values), Datum::Int(value)) => values.append_value(*value),
            (Values::BigInt(values), Datum::BigInt(value)) => values.append_value(*value),
            (Values::Real(values), Datum::Real(value)) => values.append_value(canonical((*value).into()) as f32),
            (Values::Double(values), Datum::Double(value)) => values.append_value(canonical(*value)),
            (Values::Narrow { values, scale, bound }, Datum::Decimal(value)) => {
                let unscaled = value.unscaled_at(*scale).filter(|unscaled| unscaled.unsigned_abs() < *bound);
                values.append_value(unscaled.ok_or_else(|| misfit(value, &self.ty))?);
            }
            (Values::Wide { values, scale, bound }, Datum::Decimal(value)) => {
                let unscaled = wide::from_decimal(value, *scale).filter(|unscaled| wide::within(*unscaled, *bound));
                values.append_value(unscaled.ok_or_else(|| misfit(value, &self.ty))?);
            }
            (Values::Varchar(values), Datum::Varchar(value)) => {
                check_offset(values.values_slice().len() + value.len())?;
                values.append_value(value);
            }
            (Values::Date(values), Datum::Date(value)) => values.append_value(value.day()),
            (Values::Time(values), Datum::Time(value)) => values.append_value(*value),
            (Values::Timestamp(values), Datum::Timestamp(value)) => values.append_value(*value),
            (Values::Uuid(values), Datum::Uuid(value)) => {
                values.append_value(value.to_be_bytes()).map_err(|error| from_arrow(&error))?;
            }
            (Values::Binary(values), Datum::Binary(value)) => {
                check_offset(values.values_slice().len() + value.len())?;
                values.append_value(value);
            }
            (Values::Other(values), Datum::Other(value)) => values.append_value(value),
            _ => return self.push_unusual(datum),
        }
        Ok(())
    }

    fn push_unusual(&mut self, datum: Datum) -> Result<(), Error> {
        if datum.is_null() {
            each!(&mut self.values, values => values.append_null(), count => *count += 1);
            return Ok(());
        }
        let (from, to) = (datum.sql_type(), column_type(&self.ty).sql);
        match datum.convert(to.into())? {
            converted if converted.sql_type() != from => self.push(converted),
            _ => Err(ErrorKind::Conversion.says(format!("Data conversion error: {} to {}", from.name(), self.ty))),
        }
    }

    /// Leaves the builder empty.
    pub fn finish(&mut self) -> ArrayRef {
        each!(&mut self.values, values => Arc::new(values.finish()), count => Arc::new(NullArray::new(std::mem::take(count))))
    }
}

#[inline]
fn check_offset(bytes: usize) -> Result<(), Error> {
    match i32::try_from(bytes) {
        Ok(_) => Ok(()),
        Err(_) => Err(ErrorKind::Other.says("The values of one column take more than 2 GiB in one batch of rows")),
    }
}

#[cold]
fn misfit(value: &Decimal, ty: &DataType) -> Error {
    let room = match is_free(ty) {
        true => format!("DECIMAL, which has {FREE_SCALE} digits before the point and {FREE_SCALE} after it"),
        false => column_type(ty).to_string(),
    };
    // In plain notation, a small number with a large exponent would be a huge text.
    let shown = value.to_big().to_string();
    ErrorKind::Conversion.says(format!("Numeric value out of range: {shown:.100} does not fit {room}"))
}

/// A decimal gets a type of just its own digits. It is an error if there is none.
pub fn scalar(datum: &Datum) -> Result<ScalarValue, Error> {
    let ty = match datum {
        Datum::Decimal(value) => {
            let scale = value.scale().max(0) as u32;
            decimal(value.whole_digits().saturating_add(scale), scale)
        }
        _ => arrow_type(datum.sql_type().into()),
    };
    scalar_of(datum.borrowed(), &ty)
}

pub(crate) fn scalar_of(datum: Datum, ty: &DataType) -> Result<ScalarValue, Error> {
    let mut builder = ColumnBuilder::of(ty, 1);
    builder.push(datum)?;
    ScalarValue::try_from_array(&builder.finish(), 0).map_err(error)
}

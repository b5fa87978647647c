//! Literals, and conversions of expressions from one type to another.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Int64Type};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, lit};
use firesteel_sql_api::{ColumnType, Error, ErrorKind, SqlType};
use firesteel_sql_rows::Datum;

use crate::arithmetic::widen;
use crate::builder::scalar_of;
use crate::errors::{error, from_arrow, out_of_range};
use crate::function::{Body, Function, Gives, Operand, Takes};
use crate::registry::{apply, arguments_of};
use crate::types::{TIMESTAMP, digits};
use crate::{Cells, ColumnBuilder, arrow_type, column_type, datum, scalar, wide};

pub(crate) static FUNCTIONS: &[Function] = &[
    // A value, the name of a type for those who read plans, and a NULL of that type.
    Function::new("convert", &[Takes::Any; 3], Gives::Derived(|types| types[2].clone()), Body::Columns(convert_column)),
    // A day, and the instant as which a client sent it.
    Function::alike("sent_date", &[Takes::Any; 2], |row| Ok(row.get(0).borrowed())),
    Function::alike("first_bytes", &[Takes::Any; 2], |row| {
        Ok(Datum::Binary(row.bytes(0)[..row.count(1).min(row.bytes(0).len())].into()))
    }),
];

pub(crate) fn type_of(expr: &Expr, schema: &DFSchema) -> Result<DataType, Error> {
    expr.get_type(schema).map_err(error)
}

/// A literal or an argument. A date that a client sent is still that very instant where it meets a timestamp.
pub fn literal(datum: &Datum) -> Result<Expr, Error> {
    let value = lit(scalar(datum)?);
    Ok(match datum {
        Datum::Date(date) if date.sent().is_some() => {
            let instant = lit(scalar_of(datum.borrowed(), &TIMESTAMP)?);
            crate::registry::unfolded("sent_date", vec![value, instant])
        }
        _ => value,
    })
}

/// The day and the instant, if it is a date that a client sent.
pub(crate) fn sent_date(expr: &Expr) -> Option<(&Expr, &Expr)> {
    arguments_of(expr, "sent_date").map(|both| (&both[0], &both[1]))
}

/// Its value if it is a literal, for use as a value of that type.
pub(crate) fn constant<'a>(expr: &'a Expr, wanted: &DataType) -> Option<Datum<'a>> {
    match sent_date(expr).map_or(expr, |(day, instant)| if *wanted == TIMESTAMP { instant } else { day }) {
        Expr::Literal(value, _) => datum(value).ok(),
        _ => None,
    }
}

pub(crate) fn null_of(ty: &DataType) -> Result<Expr, Error> {
    ScalarValue::try_from(ty).map(lit).map_err(error)
}

/// Converts as H2 does, and fails on a value that does not fit.
pub fn convert(expr: Expr, to: &DataType, schema: &DFSchema) -> Result<Expr, Error> {
    if let Some((day, instant)) = sent_date(&expr) {
        return convert(
            if matches!(to, DataType::Timestamp(..) | DataType::Time64(_)) { instant } else { day }.clone(),
            to,
            schema,
        );
    }
    let from = type_of(&expr, schema)?;
    // DataFusion knows that these keep order and equality, and sees a column through them.
    let widens = to.is_signed_integer() && from.is_integer() && digits(&from) <= digits(to);
    if from == *to {
        Ok(expr)
    } else if widens && !matches!(expr, Expr::Literal(..)) {
        Ok(Expr::Cast(Cast::new(Box::new(expr), to.clone())))
    } else {
        apply("convert", vec![expr, lit(column_type(to).to_string()), null_of(to)?])
    }
}

pub(crate) fn convert_to(expr: Expr, to: SqlType, schema: &DFSchema) -> Result<Expr, Error> {
    convert(expr, &arrow_type(to.into()), schema)
}

/// `CAST`, which also cuts text and bytes to the length of the type.
pub fn cast(expr: Expr, to: ColumnType, schema: &DFSchema) -> Result<Expr, Error> {
    let converted = convert(expr, &arrow_type(to), schema)?;
    match (to.sql, to.precision.and_then(|length| i32::try_from(length).ok())) {
        (SqlType::Varchar, Some(length)) => apply("LEFT", vec![converted, lit(length)]),
        (SqlType::Binary, Some(length)) => apply("first_bytes", vec![converted, lit(length)]),
        _ => Ok(converted),
    }
}

/// The expression as a `BOOLEAN`.
pub fn condition(expr: Expr, schema: &DFSchema) -> Result<Expr, Error> {
    convert(expr, &DataType::Boolean, schema)
}

fn convert_column(operands: &[Operand], to: &DataType) -> Result<ArrayRef, Error> {
    let array = &operands[0].array;
    let from = array.data_type();
    let by_arrow = |to| compute::cast(array, to).map_err(|error| from_arrow(&error));
    if to.is_floating() && from.is_integer() || (from, to) == (&DataType::Float32, &DataType::Float64) {
        return by_arrow(to);
    }
    if to.is_decimal() && digits(from).1 <= digits(to).1 {
        if from.is_decimal() {
            return add_digits(array, digits(from), to);
        } else if from.is_integer() {
            let whole = by_arrow(&DataType::Int64)?.as_primitive::<Int64Type>().unary::<_, Decimal128Type>(i128::from);
            return add_digits(&whole, digits(from), to);
        }
    }
    let (cells, ty) = (Cells::of(array)?, column_type(to));
    let mut builder = ColumnBuilder::of(to, array.len());
    for row in 0..array.len() {
        builder.push(convert_cell(cells.get(row), ty, to)?)?;
    }
    Ok(builder.finish())
}

/// Differs from an assignment: text with a fraction is no integer, and integers are also their bytes, highest first.
fn convert_cell<'a>(value: Datum<'a>, ty: ColumnType, to: &DataType) -> Result<Datum<'a>, Error> {
    let bytes = |bytes: &[u8]| Datum::Binary(bytes.to_vec().into());
    let refused = |value: &Datum| {
        ErrorKind::Conversion.says(format!("Data conversion error converting \"{:.80}\" to {ty}", value.to_string()))
    };
    match (&value, to) {
        (Datum::Varchar(_), _) if to.is_integer() => match value.exactly(ty) {
            Some(whole) => Ok(whole),
            None => value.borrowed().convert(ty).and(Err(refused(&value))),
        },
        (Datum::Binary(given), _) if to.is_integer() && given.len() <= to.primitive_width().unwrap_or(0) => {
            let unused = 64 - 8 * to.primitive_width().unwrap_or(8);
            let number = given.iter().fold(0_i64, |number, byte| number << 8 | i64::from(*byte));
            Ok(Datum::BigInt(number << unused >> unused))
        }
        (Datum::TinyInt(number), DataType::Binary) => Ok(bytes(&number.to_be_bytes())),
        (Datum::SmallInt(number), DataType::Binary) => Ok(bytes(&number.to_be_bytes())),
        (Datum::Int(number), DataType::Binary) => Ok(bytes(&number.to_be_bytes())),
        (Datum::BigInt(number), DataType::Binary) => Ok(bytes(&number.to_be_bytes())),
        _ => value.convert(ty),
    }
}

/// From decimals of those digits to a type whose scale is no smaller.
fn add_digits(array: &dyn Array, (whole, scale): (u32, u32), to: &DataType) -> Result<ArrayRef, Error> {
    let (factor, bound) = (wide::power(digits(to).1 - scale), wide::bound(to));
    let is_narrow = matches!(to, DataType::Decimal128(..));
    if let Some(narrow) = array.as_primitive_opt::<Decimal128Type>().filter(|_| is_narrow && whole <= digits(to).0) {
        let factor = factor.as_i128();
        let values = narrow.unary::<_, Decimal128Type>(|value| value.wrapping_mul(factor));
        return Ok(Arc::new(values.with_data_type(to.clone())));
    }
    let values = widen(array).try_unary::<_, Decimal256Type, _>(|value| {
        let shifted = wide::multiply(value, factor).filter(|shifted| wide::within(*shifted, bound));
        shifted.ok_or_else(|| out_of_range(wide::to_decimal(value, scale as i8), to))
    })?;
    Ok(match is_narrow {
        true => Arc::new(values.unary::<_, Decimal128Type>(|value| value.as_i128()).with_data_type(to.clone())),
        false => Arc::new(values.with_data_type(to.clone())),
    })
}

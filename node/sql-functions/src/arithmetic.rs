//! Arithmetic on columns of numbers, which fails rather than overflow.

use std::sync::Arc;

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{Signed, Zero};
use datafusion::arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray, PrimitiveArray, new_null_array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Float32Type, Float64Type, i256};
use datafusion::arrow::error::ArrowError;
use firesteel_sql_api::{Error, ErrorKind};

use crate::builder::canonical;
use crate::errors::{division_by_zero, from_arrow, out_of_range};
use crate::function::{Body, Function, Gives, Operand, Takes};
use crate::types::{FREE_SCALE, QUOTIENT, derived, digits, is_free};
use crate::wide;

/// How many more digits a quotient has after the point than its dividend, as in H2.
const QUOTIENT_DIGITS: u32 = 25;

/// Both operands have one type, or both are decimals.
pub(crate) static FUNCTIONS: &[Function] = &[
    binary("add", |types| result_type(Op::Add, types), |operands, ty| apply(Op::Add, operands, ty)),
    binary("subtract", |types| result_type(Op::Subtract, types), |operands, ty| apply(Op::Subtract, operands, ty)),
    binary("multiply", |types| result_type(Op::Multiply, types), |operands, ty| apply(Op::Multiply, operands, ty)),
    binary("divide", |types| result_type(Op::Divide, types), |operands, ty| apply(Op::Divide, operands, ty)),
    binary("remainder", |types| result_type(Op::Remainder, types), |operands, ty| apply(Op::Remainder, operands, ty)),
    // A long sum, from left to right. A "-" comes before each term that is subtracted.
    Function::new("add_all", &[Takes::Any], Gives::Derived(sum_type), Body::Columns(add_all)).repeating(),
    Function::new("negate", &[Takes::Number], Gives::Derived(|types| types[0].clone()), Body::Columns(negate)),
];

const fn binary(
    name: &'static str,
    ty: fn(&[DataType]) -> DataType,
    body: fn(&[Operand], &DataType) -> Result<ArrayRef, Error>,
) -> Function {
    Function::new(name, &[Takes::Any, Takes::Any], Gives::Derived(ty), Body::Columns(body))
}

#[derive(Clone, Copy, PartialEq)]
enum Op {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Op {
    fn overflow(self, ty: &DataType) -> Error {
        let result = match self {
            Self::Add => "a sum",
            Self::Subtract => "a difference",
            Self::Multiply => "a product",
            Self::Divide | Self::Remainder => "a quotient",
        };
        out_of_range(result, ty)
    }
}

/// Decimals get as many digits as any result can have, up to those of the widest type.
fn result_type(op: Op, types: &[DataType]) -> DataType {
    let (a, b) = (&types[0], &types[1]);
    if !a.is_decimal() {
        return a.clone();
    }
    let ((a_whole, a_scale), (b_whole, b_scale)) = (digits(a), digits(b));
    match op {
        Op::Add | Op::Subtract => derived(a, b, a_whole.max(b_whole) + 1, a_scale.max(b_scale)),
        Op::Multiply => derived(a, b, a_whole + b_whole, a_scale + b_scale),
        Op::Divide => QUOTIENT,
        Op::Remainder => derived(a, b, a_whole.max(b_whole), a_scale.max(b_scale)),
    }
}

fn apply(op: Op, operands: &[Operand], ty: &DataType) -> Result<ArrayRef, Error> {
    let (a, b) = (&operands[0], &operands[1]);
    match ty {
        DataType::Float64 => pairwise::<Float64Type>(a, b, ty, |a, b| floats(op, a, b)),
        // A double has more than twice the digits, so rounding twice gives what rounding once would.
        DataType::Float32 => {
            pairwise::<Float32Type>(a, b, ty, |a, b| floats(op, a.into(), b.into()).map(|it| it as f32 + 0.0))
        }
        DataType::Decimal128(..) => narrow_decimals(op, a, b, ty),
        DataType::Decimal256(..) => wide_decimals(op, a, b, ty),
        _ => {
            let kernel = match op {
                Op::Add => numeric::add,
                Op::Subtract => numeric::sub,
                Op::Multiply => numeric::mul,
                Op::Divide => numeric::div,
                Op::Remainder => numeric::rem,
            };
            kernel(a, b).map_err(|error| match error {
                ArrowError::ArithmeticOverflow(_) => op.overflow(ty),
                other => from_arrow(&other),
            })
        }
    }
}

fn sum_type(types: &[DataType]) -> DataType {
    let terms = types.iter().filter(|ty| !ty.is_string()).cloned();
    terms.reduce(|sum, term| result_type(Op::Add, &[sum, term])).unwrap_or(DataType::Null)
}

fn add_all(operands: &[Operand], _: &DataType) -> Result<ArrayRef, Error> {
    let mut sum = operands[0].clone();
    for (before, term) in operands.iter().zip(&operands[1..]).filter(|(_, term)| !term.array.data_type().is_string()) {
        let op = if before.array.data_type().is_string() { Op::Subtract } else { Op::Add };
        let ty = result_type(op, &[sum.array.data_type().clone(), term.array.data_type().clone()]);
        sum = Operand { constant: sum.constant && term.constant, array: apply(op, &[sum, term.clone()], &ty)? };
    }
    Ok(sum.array)
}

fn negate(operands: &[Operand], ty: &DataType) -> Result<ArrayRef, Error> {
    let array = &operands[0].array;
    Ok(match ty {
        DataType::Float64 => Arc::new(array.as_primitive::<Float64Type>().unary::<_, Float64Type>(|it| canonical(-it))),
        DataType::Float32 => {
            Arc::new(array.as_primitive::<Float32Type>().unary::<_, Float32Type>(|it| canonical((-it).into()) as f32))
        }
        _ => numeric::neg(array).map_err(|_| out_of_range("the negative of the lowest value", ty))?,
    })
}

/// Leaves out the rows in which an operand is NULL.
fn pairwise<T: ArrowPrimitiveType>(
    a: &Operand,
    b: &Operand,
    ty: &DataType,
    op: impl Fn(T::Native, T::Native) -> Result<T::Native, Error>,
) -> Result<ArrayRef, Error> {
    let rows = if a.constant { b.array.len() } else { a.array.len() };
    if [a, b].iter().any(|operand| operand.constant && operand.array.is_null(0)) {
        return Ok(new_null_array(ty, rows));
    }
    let nulls = NullBuffer::union(a.array.nulls().filter(|_| !a.constant), b.array.nulls().filter(|_| !b.constant));
    let (left, right) = (a.array.as_primitive::<T>().values(), b.array.as_primitive::<T>().values());
    let (left_step, right_step) = (usize::from(!a.constant), usize::from(!b.constant));
    let mut values = vec![T::Native::default(); rows];
    for (row, value) in values.iter_mut().enumerate() {
        if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
            *value = op(left[row * left_step], right[row * right_step])?;
        }
    }
    Ok(Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(ty.clone())))
}

#[inline]
fn floats(op: Op, a: f64, b: f64) -> Result<f64, Error> {
    Ok(canonical(match op {
        Op::Add => a + b,
        Op::Subtract => a - b,
        Op::Multiply => a * b,
        Op::Divide | Op::Remainder if b == 0.0 => return Err(division_by_zero()),
        Op::Divide => a / b,
        Op::Remainder => a % b,
    }))
}

/// The type has room for every result, so nothing here can overflow.
fn narrow_decimals(op: Op, a: &Operand, b: &Operand, ty: &DataType) -> Result<ArrayRef, Error> {
    if op == Op::Multiply {
        return pairwise::<Decimal128Type>(a, b, ty, |a, b| Ok(a * b));
    }
    let [left, right] = [a, b].map(|operand| 10_i128.pow(digits(ty).1 - digits(operand.array.data_type()).1));
    if op == Op::Remainder {
        return pairwise::<Decimal128Type>(a, b, ty, |a, b| {
            (a * left).checked_rem(b * right).ok_or_else(division_by_zero)
        });
    }
    let right = if op == Op::Subtract { -right } else { right };
    pairwise::<Decimal128Type>(a, b, ty, |a, b| Ok(a * left + b * right))
}

fn wide_decimals(op: Op, a: &Operand, b: &Operand, ty: &DataType) -> Result<ArrayRef, Error> {
    let (a_type, b_type) = (a.array.data_type(), b.array.data_type());
    let (a_scale, b_scale, scale) = (digits(a_type).1, digits(b_type).1, digits(ty).1);
    let [a, b] = [a, b].map(|operand| Operand { array: Arc::new(widen(&operand.array)), ..*operand });
    let bound = wide::bound(ty);
    let fit = |value: Option<i256>| value.filter(|it| wide::within(*it, bound)).ok_or_else(|| op.overflow(ty));
    let (left, right) = (wide::power(scale - a_scale), wide::power(scale - b_scale));
    let shift = |value, factor| if factor == i256::ONE { Some(value) } else { wide::multiply(value, factor) };
    let shifted = |a, b| shift(a, left).zip(shift(b, right));
    let plain_product = a_scale + b_scale == scale;
    pairwise::<Decimal256Type>(&a, &b, ty, |a, b| match op {
        Op::Add => fit(shifted(a, b).and_then(|(a, b)| a.checked_add(b))),
        Op::Subtract => fit(shifted(a, b).and_then(|(a, b)| a.checked_sub(b))),
        Op::Multiply if plain_product => fit(wide::multiply(a, b)),
        Op::Multiply => fit(free_product(wide::trim(a, a_scale), wide::trim(b, b_scale), *ty == QUOTIENT)?),
        Op::Divide => quotient(a, a_type, b, b_scale),
        Op::Remainder if b == i256::ZERO => Err(division_by_zero()),
        Op::Remainder => fit(shifted(a, b).and_then(|(a, b)| a.checked_rem(b))),
    })
}

/// The unscaled values of any decimals. The type of the result says nothing of their scale.
pub(crate) fn widen(array: &dyn Array) -> PrimitiveArray<Decimal256Type> {
    match array.as_primitive_opt::<Decimal128Type>() {
        Some(narrow) => narrow.unary(i256::from_i128),
        None => array.as_primitive().clone(),
    }
}

/// None if it is too large.
fn free_product((a, a_scale): (i256, u32), (b, b_scale): (i256, u32), rounds: bool) -> Result<Option<i256>, Error> {
    let scale = a_scale + b_scale;
    if let Some(missing) = (FREE_SCALE as u32).checked_sub(scale) {
        return Ok(wide::multiply(a, b).and_then(|product| wide::multiply(product, wide::power(missing))));
    }
    let product = wide::to_big(a) * wide::to_big(b);
    let excess = wide::to_big(wide::power(scale - FREE_SCALE as u32));
    if !rounds && !(&product % &excess).is_zero() {
        let message = format!(
            "Numeric value out of range: a product has more than {FREE_SCALE} digits after the point. ROUND or CAST its factors"
        );
        return Err(ErrorKind::Other.says(message));
    }
    Ok(wide::from_big(&divide_half_down(&product, &excess)))
}

/// The unscaled value of a [`QUOTIENT`].
pub(crate) fn quotient(a: i256, a_type: &DataType, b: i256, b_scale: u32) -> Result<i256, Error> {
    if b == i256::ZERO {
        return Err(division_by_zero());
    }
    let (a, a_scale) = if is_free(a_type) { wide::trim(a, FREE_SCALE as u32) } else { (a, digits(a_type).1) };
    let scale = (a_scale + QUOTIENT_DIGITS).min(FREE_SCALE as u32);
    let dividend = wide::to_big(a) * wide::to_big(wide::power(scale - a_scale + b_scale));
    wide::from_big(&divide_half_down(&dividend, &wide::to_big(b)))
        .and_then(|value| wide::multiply(value, wide::power(FREE_SCALE as u32 - scale)))
        .filter(|value| wide::within(*value, wide::bound(&QUOTIENT)))
        .ok_or_else(|| Op::Divide.overflow(&QUOTIENT))
}

fn divide_half_down(a: &BigInt, b: &BigInt) -> BigInt {
    let whole = a / b;
    let rest = a - &whole * b;
    if rest.magnitude() * 2_u8 > *b.magnitude() { whole + a.signum() * b.signum() } else { whole }
}

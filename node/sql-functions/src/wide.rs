//! Decimals as whole numbers of 256 bits.

use bigdecimal::BigDecimal;
use bigdecimal::num_bigint::{BigInt, Sign};
use datafusion::arrow::datatypes::{DataType, i256};
use firesteel_sql_rows::Decimal;

use crate::types::{FREE_SCALE, WIDE, digits};

static POWERS: std::sync::LazyLock<Vec<i256>> = std::sync::LazyLock::new(|| {
    let ten = i256::from_i128(10);
    std::iter::successors(Some(i256::ONE), |power| power.checked_mul(ten)).collect()
});

/// Ten to a power of at most 76.
pub(crate) fn power(exponent: u32) -> i256 {
    POWERS[exponent as usize]
}

/// The magnitude that the values of a decimal type stay below.
pub(crate) fn bound(ty: &DataType) -> i256 {
    let (whole, scale) = digits(ty);
    power(whole + scale)
}

#[inline]
pub(crate) fn within(value: i256, bound: i256) -> bool {
    value < bound && value > bound.wrapping_neg()
}

#[inline]
pub(crate) fn multiply(a: i256, b: i256) -> Option<i256> {
    match (a.to_i128(), b.to_i128()) {
        // Two such numbers have at most 254 bits between them.
        (Some(_), Some(_)) => Some(a.wrapping_mul(b)),
        _ => a.checked_mul(b),
    }
}

pub(crate) fn to_big(value: i256) -> BigInt {
    BigInt::from_signed_bytes_le(&value.to_le_bytes())
}

pub(crate) fn from_big(value: &BigInt) -> Option<i256> {
    let bytes = value.to_signed_bytes_le();
    let mut all = [if value.sign() == Sign::Minus { 0xff } else { 0 }; 32];
    all.get_mut(..bytes.len())?.copy_from_slice(&bytes);
    Some(i256::from_le_bytes(all))
}

/// The value and its scale, without the zeros at the end of its fraction.
pub(crate) fn trim(mut value: i256, mut scale: u32) -> (i256, u32) {
    for step in [32, 16, 8, 4, 2, 1] {
        // A multiple of a power of ten is one of that power of two, which is far quicker to see.
        if scale >= step && value.to_parts().0.trailing_zeros() >= step {
            let shorter = value.wrapping_div(power(step));
            if shorter.wrapping_mul(power(step)) == value {
                (value, scale) = (shorter, scale - step);
            }
        }
    }
    (value, scale)
}

pub(crate) fn to_decimal(value: i256, scale: i8) -> Decimal {
    let (value, scale) = if scale == FREE_SCALE { trim(value, scale as u32) } else { (value, scale as u32) };
    match value.to_i128() {
        Some(value) => Decimal::new(value, scale as i32),
        None => BigDecimal::new(to_big(value), scale.into()).into(),
    }
}

/// The unscaled value at that scale, if it is exact and fits.
pub(crate) fn from_decimal(decimal: &Decimal, scale: i8) -> Option<i256> {
    let shift = |decimal: &Decimal| {
        let missing = u32::try_from(i64::from(scale) - i64::from(decimal.scale())).ok();
        let factor = power(missing.filter(|missing| *missing <= WIDE.into())?);
        match decimal.parts() {
            Some((unscaled, _)) => multiply(i256::from_i128(unscaled), factor),
            None => multiply(from_big(&decimal.to_big().as_bigint_and_exponent().0)?, factor),
        }
    };
    shift(decimal).or_else(|| (decimal.whole_digits() <= WIDE.into()).then(|| shift(&decimal.trimmed()))?)
}

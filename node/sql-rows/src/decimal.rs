//! Decimal numbers of any size. Those of up to 38 digits take no allocation.

use std::cmp::Ordering;
use std::fmt;
use std::io::Write;
use std::str::FromStr;

use bigdecimal::num_bigint::{BigInt, Sign};
use bigdecimal::{BigDecimal, RoundingMode, ToPrimitive};
use firesteel_sql_api::{Error, ErrorKind};
use serde::{Deserialize, Serialize};

/// A whole number times ten to the power of minus its scale. It is compared by value, so 1.0 equals 1.00.
#[derive(Clone, Serialize, Deserialize)]
pub struct Decimal(Digits);

#[derive(Clone, Serialize, Deserialize)]
enum Digits {
    /// In halves, since the alignment of an `i128` would make every datum half as large again.
    Small { high: i64, low: u64, scale: i32 },
    /// Big-endian two's complement that does not fit an `i128`.
    Large { bytes: Box<[u8]>, scale: i32 },
}

#[inline]
fn power_of_ten(exponent: u32) -> Option<i128> {
    const POWERS: [i128; 39] = {
        let (mut powers, mut at) = ([1; 39], 1);
        while at < powers.len() {
            powers[at] = powers[at - 1] * 10;
            at += 1;
        }
        powers
    };
    POWERS.get(exponent as usize).copied()
}

fn too_long() -> Error {
    let limit = Decimal::MAX_DIGITS;
    ErrorKind::Conversion.says(format!("A decimal number may have {limit} digits, and an exponent of as much"))
}

impl Decimal {
    /// The most digits, and the largest scale either way, of a number that comes from outside.
    pub const MAX_DIGITS: u32 = 2400;

    #[inline]
    pub fn new(unscaled: i128, scale: i32) -> Self {
        Self(Digits::Small { high: (unscaled >> 64) as i64, low: unscaled as u64, scale })
    }

    fn of(unscaled: &BigInt, scale: i32) -> Self {
        match unscaled.to_i128() {
            Some(small) => Self::new(small, scale),
            None => Self(Digits::Large { bytes: unscaled.to_signed_bytes_be().into(), scale }),
        }
    }

    /// From the parts of a binary value: a big-endian magnitude whose top bit is the sign.
    #[inline]
    pub(crate) fn decode(scale: i32, magnitude: &[u8]) -> Result<Self, Error> {
        // A byte holds more than 2.4 digits.
        if scale.unsigned_abs() > Self::MAX_DIGITS || magnitude.len() > Self::MAX_DIGITS as usize * 5 / 12 {
            return Err(too_long());
        }
        let (&first, rest) = magnitude.split_first().unwrap_or((&0, &[]));
        if rest.len() < 16 {
            let unsigned = rest.iter().fold(i128::from(first & 0x7F), |sum, &byte| sum << 8 | i128::from(byte));
            return Ok(Self::new(if first & 0x80 == 0 { unsigned } else { -unsigned }, scale));
        }
        let sign = if first & 0x80 == 0 { Sign::Plus } else { Sign::Minus };
        Ok(Self::of(&BigInt::from_bytes_be(sign, &[&[first & 0x7F], rest].concat()), scale))
    }

    /// Appends all that follows the type code, in as few bytes as Java takes.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let mut write = |magnitude: &[u8]| {
            let padding = usize::from(magnitude.first().is_none_or(|byte| byte & 0x80 != 0));
            out.extend_from_slice(&self.scale().to_le_bytes());
            out.extend_from_slice(&((padding + magnitude.len()) as u32).to_le_bytes());
            let first = out.len();
            out.resize(first + padding, 0);
            out.extend_from_slice(magnitude);
            out[first] |= u8::from(self.sign().is_lt()) << 7;
        };
        match self.parts().map(|(unscaled, _)| unscaled.unsigned_abs()) {
            Some(magnitude) => write(&magnitude.to_be_bytes()[magnitude.leading_zeros() as usize / 8..]),
            None => write(&self.unscaled().magnitude().to_bytes_be()),
        }
    }

    #[inline]
    pub fn scale(&self) -> i32 {
        let (Digits::Small { scale, .. } | Digits::Large { scale, .. }) = self.0;
        scale
    }

    /// The unscaled value and the scale, if the first fits.
    #[inline]
    pub fn parts(&self) -> Option<(i128, i32)> {
        match self.0 {
            Digits::Small { high, low, scale } => Some((i128::from(high) << 64 | i128::from(low), scale)),
            Digits::Large { .. } => None,
        }
    }

    fn unscaled(&self) -> BigInt {
        match &self.0 {
            Digits::Small { .. } => self.parts().map_or(0, |parts| parts.0).into(),
            Digits::Large { bytes, .. } => BigInt::from_signed_bytes_be(bytes),
        }
    }

    fn sign(&self) -> Ordering {
        self.parts().map_or_else(|| self.unscaled().cmp(&BigInt::ZERO), |(unscaled, _)| unscaled.cmp(&0))
    }

    /// The unscaled value at another scale, if that is exact and fits.
    #[inline]
    pub fn unscaled_at(&self, scale: i32) -> Option<i128> {
        match self.parts() {
            Some((unscaled, own)) if own == scale || unscaled == 0 => Some(unscaled),
            Some((unscaled, own)) if own < scale => unscaled.checked_mul(power_of_ten(scale.abs_diff(own))?),
            _ if self.scale() <= scale => None,
            _ => Some(self.rounded(scale)).filter(|rounded| rounded == self)?.parts().map(|parts| parts.0),
        }
    }

    pub fn to_big(&self) -> BigDecimal {
        BigDecimal::new(self.unscaled(), self.scale().into())
    }

    /// At that scale, rounded half up.
    pub fn rounded(&self, scale: i32) -> Self {
        let small = self.parts().and_then(|(unscaled, own)| {
            let factor = power_of_ten(scale.abs_diff(own))?;
            if own <= scale {
                return unscaled.checked_mul(factor);
            }
            Some(unscaled / factor + if (unscaled % factor).abs() >= factor / 2 { unscaled.signum() } else { 0 })
        });
        match small {
            Some(unscaled) => Self::new(unscaled, scale),
            None => self.to_big().with_scale_round(scale.into(), RoundingMode::HalfUp).into(),
        }
    }

    /// Without zeros at the end of its fraction. The scale is 0 or more.
    pub fn trimmed(&self) -> Self {
        let Some((mut unscaled, mut scale)) = self.parts().filter(|parts| parts.1 >= 0) else {
            let shortest = self.to_big().normalized();
            return if shortest.fractional_digit_count() < 0 { shortest.with_scale(0) } else { shortest }.into();
        };
        while scale > 0 && unscaled % 10 == 0 {
            (unscaled, scale) = (unscaled / 10, scale - 1);
        }
        Self::new(unscaled, scale)
    }

    /// The digits before the point, 0 for less than one.
    pub fn whole_digits(&self) -> u32 {
        let digits = match self.parts() {
            Some((0, _)) => return 0,
            Some((unscaled, _)) => unscaled.unsigned_abs().ilog10() + 1,
            None => self.to_big().digits() as u32,
        };
        digits.saturating_add_signed(self.scale().saturating_neg())
    }

    /// Whether it has at most this many digits before the point.
    #[inline]
    pub(crate) fn has_whole_digits(&self, most: u32) -> bool {
        let bound = most.checked_add_signed(self.scale()).and_then(power_of_ten);
        match (self.parts(), bound) {
            (Some((unscaled, _)), Some(bound)) => unscaled.unsigned_abs() < bound.cast_unsigned(),
            _ => self.whole_digits() <= most,
        }
    }

    /// The nearest one.
    pub fn to_f64(&self) -> f64 {
        match self.parts() {
            // Both numbers are exact, and one division rounds once.
            Some((unscaled, scale @ 0..=22)) if unscaled.unsigned_abs() < 1 << 53 => {
                unscaled as f64 / power_of_ten(scale.cast_unsigned()).unwrap_or(1) as f64
            }
            _ => format!("{}e{}", self.unscaled(), -i64::from(self.scale())).parse().unwrap_or(f64::NAN),
        }
    }

    /// The sign, the place of the first digit, the digits without the zeros at their end, and a terminator.
    pub(crate) fn write_sort_key(&self, out: &mut Vec<u8>) {
        let sign = self.sign();
        out.push((sign as i8 + 1).cast_unsigned());
        if sign.is_eq() {
            return;
        }
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        _ = match self.parts() {
            Some((unscaled, _)) => write!(out, "{}", unscaled.unsigned_abs()),
            None => write!(out, "{}", self.unscaled().magnitude()),
        };
        let place = ((out.len() - start - 4) as i32).saturating_sub(self.scale());
        out[start..start + 4].copy_from_slice(&(place ^ i32::MIN).to_be_bytes());
        while out.pop_if(|digit| *digit == b'0').is_some() {}
        out.push(0);
        if sign.is_lt() {
            out[start..].iter_mut().for_each(|byte| *byte = !*byte);
        }
    }
}

impl From<BigDecimal> for Decimal {
    fn from(big: BigDecimal) -> Self {
        let (unscaled, scale) = big.into_bigint_and_scale();
        Self::of(&unscaled, scale.clamp(i32::MIN.into(), i32::MAX.into()) as i32)
    }
}

impl Ord for Decimal {
    fn cmp(&self, other: &Self) -> Ordering {
        let scale = self.scale().max(other.scale());
        match (self.unscaled_at(scale), other.unscaled_at(scale)) {
            (Some(own), Some(other)) => own.cmp(&other),
            _ => self.to_big().cmp(&other.to_big()),
        }
    }
}

impl PartialOrd for Decimal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Decimal {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Decimal {}

/// With all the digits of its scale, and no exponent.
impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let sign = if self.sign().is_lt() { "-" } else { "" };
        let digits = match self.parts() {
            Some((0, ..=0)) => return f.write_str("0"),
            Some((unscaled, _)) => unscaled.unsigned_abs().to_string(),
            None => self.unscaled().magnitude().to_string(),
        };
        let places = self.scale().unsigned_abs() as usize;
        if self.scale() <= 0 {
            return write!(f, "{sign}{digits}{}", "0".repeat(places));
        }
        let digits = "0".repeat((places + 1).saturating_sub(digits.len())) + &digits;
        let (whole, fraction) = digits.split_at(digits.len() - places);
        write!(f, "{sign}{whole}.{fraction}")
    }
}

impl fmt::Debug for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// As Java's `new BigDecimal(text)`.
impl FromStr for Decimal {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = || crate::convert::inconvertible(&text, firesteel_sql_api::SqlType::Decimal);
        let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let unsigned = number.strip_prefix(['-', '+']).unwrap_or(number);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let (digits, count) = (whole.bytes().chain(fraction.bytes()), whole.len() + fraction.len());
        if count == 0 || !digits.clone().all(|digit| digit.is_ascii_digit()) {
            return Err(invalid());
        }
        let scale = fraction.len() as i64 - i64::from(exponent.parse::<i32>().map_err(|_| invalid())?);
        if scale.unsigned_abs().max(count as u64) > Self::MAX_DIGITS.into() {
            return Err(too_long());
        }
        let sign = if number.starts_with('-') { -1 } else { 1 };
        if count <= 38 {
            let unscaled = digits.fold(0, |sum, digit| sum * 10 + i128::from(digit - b'0'));
            return Ok(Self::new(sign * unscaled, scale as i32));
        }
        let unscaled = BigInt::parse_bytes(&digits.collect::<Vec<_>>(), 10).ok_or_else(invalid)?;
        Ok(Self::of(&(unscaled * sign), scale as i32))
    }
}

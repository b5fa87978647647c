//! Java's `BigDecimal`, as bytes and as text.

use std::fmt::{self, Write};
use std::str::FromStr;

use crate::Error;

/// A whole number times ten to the power of minus `scale`. As in Java, 1.0 is not equal to 1.00.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decimal {
    scale: i32,
    negative: bool,
    /// Big-endian, without leading zeros. Empty for zero, which is never negative.
    magnitude: Vec<u8>,
}

impl Decimal {
    /// The longest magnitude that is turned into text or made from it, which takes quadratic time: some 2,400 digits.
    pub const MAX_BYTES: usize = 1024;

    /// From the bytes of a decimal value, whose top bit is the sign.
    pub(crate) fn new(scale: i32, signed_magnitude: &[u8]) -> Self {
        let (&first, rest) = signed_magnitude.split_first().unwrap_or((&0, &[]));
        let magnitude: Vec<u8> = [first & 0x7F].iter().chain(rest).copied().skip_while(|&byte| byte == 0).collect();
        Self { scale, negative: first & 0x80 != 0 && !magnitude.is_empty(), magnitude }
    }

    pub(crate) fn within_limit(self) -> Result<Self, Error> {
        if self.magnitude.len() > Self::MAX_BYTES { Err(Error::DecimalTooLong) } else { Ok(self) }
    }

    /// Appends all that follows the type code, in as few bytes as Java takes.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let padding = usize::from(self.magnitude.first().is_none_or(|byte| byte & 0x80 != 0));
        out.extend_from_slice(&self.scale.to_le_bytes());
        out.extend_from_slice(&crate::le_bytes(padding + self.magnitude.len()));
        let first = out.len();
        out.resize(first + padding, 0);
        out.extend_from_slice(&self.magnitude);
        out[first] |= u8::from(self.negative) << 7;
    }

    fn digits(&self) -> Result<String, fmt::Error> {
        const LIMB: u64 = 10_000_000_000_000_000;
        let mut limbs = vec![0];
        for &byte in &self.magnitude {
            let mut carry = u64::from(byte);
            for limb in &mut limbs {
                let sum = *limb * 256 + carry;
                (*limb, carry) = (sum % LIMB, sum / LIMB);
            }
            limbs.extend((carry != 0).then_some(carry));
        }
        let mut digits = limbs.pop().unwrap_or(0).to_string();
        limbs.iter().rev().try_for_each(|limb| write!(digits, "{limb:016}"))?;
        Ok(digits)
    }
}

/// As `BigDecimal.toString`, which keeps the scale and is also a JSON number.
impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (sign, digits) = (if self.negative { "-" } else { "" }, self.digits()?);
        let exponent = digits.len() as i64 - 1 - i64::from(self.scale);
        match usize::try_from(self.scale) {
            Ok(0) => write!(f, "{sign}{digits}"),
            Ok(scale) if exponent >= 0 => {
                let (whole, fraction) = digits.split_at(digits.len() - scale);
                write!(f, "{sign}{whole}.{fraction}")
            }
            Ok(scale) if exponent >= -6 => write!(f, "{sign}0.{digits:0>scale$}"),
            _ => match digits.split_at(1) {
                (first, "") => write!(f, "{sign}{first}E{exponent:+}"),
                (first, rest) => write!(f, "{sign}{first}.{rest}E{exponent:+}"),
            },
        }
    }
}

/// As `new BigDecimal(text)`.
impl FromStr for Decimal {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let unsigned = number.strip_prefix(['-', '+']).unwrap_or(number);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let digits = whole.bytes().chain(fraction.bytes());
        if whole.len() + fraction.len() == 0 || !digits.clone().all(|digit| digit.is_ascii_digit()) {
            return Err(Error::InvalidDecimal);
        }
        let scale = exponent.parse().ok().and_then(|exponent| (fraction.len() as i64).checked_sub(exponent));
        let scale = scale.and_then(|scale| i32::try_from(scale).ok()).ok_or(Error::InvalidDecimal)?;

        let mut magnitude: Vec<u8> = Vec::new();
        for digit in digits {
            let mut carry = digit - b'0';
            for byte in &mut magnitude {
                [*byte, carry] = (u16::from(*byte) * 10 + u16::from(carry)).to_le_bytes();
            }
            magnitude.extend((carry != 0).then_some(carry));
            if magnitude.len() > Self::MAX_BYTES {
                return Err(Error::DecimalTooLong);
            }
        }
        magnitude.reverse();
        Ok(Self { scale, negative: number.starts_with('-') && !magnitude.is_empty(), magnitude })
    }
}

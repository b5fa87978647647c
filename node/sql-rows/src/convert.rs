//! From one SQL type to another, by the rules of H2.

use std::borrow::Cow;
use std::fmt::Display;

use firesteel_sql_api::{ColumnType, Error, ErrorKind, SqlType};

use crate::time::{DAY_MICROS, parse_time, parse_timestamp};
use crate::{Date, Datum, Decimal};

/// The most digits after the point to which a DECIMAL is padded.
pub(crate) const FIXED_DIGITS: u32 = 38;

/// A value as a message shows it.
pub(crate) fn shown(value: &dyn Display) -> String {
    let text = value.to_string();
    text.char_indices().nth(80).map_or_else(|| text.clone(), |(end, _)| format!("{}...", &text[..end]))
}

pub(crate) fn inconvertible(value: &dyn Display, to: SqlType) -> Error {
    ErrorKind::Conversion.says(format!("Data conversion error converting \"{}\" to {}", shown(value), to.name()))
}

fn out_of_range(value: &dyn Display, to: ColumnType) -> Error {
    ErrorKind::Conversion.says(format!("Numeric value out of range: \"{}\" does not fit {to}", shown(value)))
}

pub(crate) fn is_integer(sql: SqlType) -> bool {
    matches!(sql, SqlType::TinyInt | SqlType::SmallInt | SqlType::Int | SqlType::BigInt)
}

fn parse_truth(text: &str) -> Option<bool> {
    let is_among = |words: [&str; 3]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    is_among(["true", "t", "yes"]).then_some(true).or(is_among(["false", "f", "no"]).then_some(false)).or(match text {
        "y" | "Y" => Some(true),
        "n" | "N" => Some(false),
        _ => None,
    })
}

fn parse_hex(text: &str) -> Option<Vec<u8>> {
    let digit = |digit: u8| char::from(digit).to_digit(16);
    let (pairs, []) = text.as_bytes().as_chunks() else { return None };
    pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect()
}

/// The value that a text spells, of the given type or one that converts to it.
fn parse(text: &str, to: SqlType) -> Option<Datum<'static>> {
    let text = text.trim();
    let decimal = || text.parse().ok().map(Datum::Decimal);
    match to {
        SqlType::Boolean => parse_truth(text).map(Datum::Boolean).or_else(decimal),
        SqlType::Real | SqlType::Double => decimal().or_else(|| text.parse().ok().map(Datum::Double)),
        SqlType::Date | SqlType::Timestamp => parse_timestamp(text).map(Datum::Timestamp),
        SqlType::Time => parse_time(text).map(Datum::Time),
        SqlType::Uuid => uuid::Uuid::try_parse(text).ok().map(|id| Datum::Uuid(id.as_u128())),
        SqlType::Binary => parse_hex(text).map(|bytes| Datum::Binary(bytes.into())),
        _ => decimal(),
    }
}

impl<'a> Datum<'a> {
    fn integer(&self) -> Option<i64> {
        match *self {
            Self::Boolean(truth) => Some(truth.into()),
            Self::TinyInt(number) => Some(number.into()),
            Self::SmallInt(number) => Some(number.into()),
            Self::Int(number) => Some(number.into()),
            Self::BigInt(number) => Some(number),
            _ => None,
        }
    }

    /// A float counts as the shortest decimal that stands for it, as in Java.
    fn decimal(&self) -> Option<Decimal> {
        match self {
            Self::Decimal(number) => Some(number.clone()),
            Self::Real(number) => format!("{number:?}").parse().ok(),
            Self::Double(number) => format!("{number:?}").parse().ok(),
            _ => self.integer().map(|number| Decimal::new(number.into(), 0)),
        }
    }

    fn float(&self) -> Option<f64> {
        match self {
            Self::Real(number) => Some((*number).into()),
            Self::Double(number) => Some(*number),
            Self::Decimal(number) => Some(number.to_f64()),
            _ => self.integer().map(|number| number as f64),
        }
    }

    /// In UTF-16 units, as Java counts, or in bytes; but only if that is more than `most`.
    #[inline]
    pub(crate) fn length_over(&self, most: u32) -> Option<usize> {
        let length = match self {
            Self::Varchar(text) if text.len() > most as usize => text.encode_utf16().count(),
            Self::Binary(bytes) => bytes.len(),
            _ => 0,
        };
        (length > most as usize).then_some(length)
    }

    /// As H2's `CAST`: numbers are rounded half up, text is parsed, and overflow is an error. So is a string or a binary
    /// that is too long.
    pub fn convert(self, to: ColumnType) -> Result<Self, Error> {
        match (self.into_type(to.sql)?, to.precision) {
            (Self::Decimal(number), precision) => {
                let pads = |scale: &u32| *scale <= FIXED_DIGITS || i64::from(*scale) < number.scale().into();
                let number = to.scale.filter(pads).map_or_else(|| number.clone(), |scale| number.rounded(scale as i32));
                match precision.map(|digits| digits.saturating_sub(to.scale.unwrap_or(0))) {
                    Some(whole) if !number.has_whole_digits(whole) => Err(out_of_range(&number, to)),
                    _ => Ok(Self::Decimal(number)),
                }
            }
            (datum, Some(most)) if datum.length_over(most).is_some() => {
                Err(ErrorKind::ValueTooLong.says(format!("Value too long for {to}: \"{}\"", shown(&datum))))
            }
            (datum, _) => Ok(datum),
        }
    }

    /// Converts it, with no regard to length or scale.
    #[inline]
    pub(crate) fn into_type(self, to: SqlType) -> Result<Self, Error> {
        if self.sql_type() == to || self.is_null() { Ok(self) } else { self.changed_to(to) }
    }

    fn changed_to(&self, to: SqlType) -> Result<Datum<'static>, Error> {
        let refused = || match self {
            Self::Other(value) => inconvertible(&firesteel_binary::describe_type(value, |_| None), to),
            _ => inconvertible(self, to),
        };
        let overflow = || out_of_range(self, to.into());
        Ok(match (self, to) {
            (_, SqlType::Other) => {
                let mut value = Vec::new();
                self.encode(&mut value);
                Datum::Other(value.into())
            }
            (Self::Other(value), _) => match Datum::decode(value)? {
                Datum::Other(_) => return Err(refused()),
                scalar => scalar.into_type(to)?.into_owned(),
            },
            (_, SqlType::Varchar) => Datum::Varchar(self.to_string().into()),
            (Self::Varchar(text), _) => parse(text, to).ok_or_else(refused)?.into_type(to)?,
            (_, SqlType::Boolean) => Datum::Boolean(self.float().ok_or_else(refused)? != 0.0),
            (_, SqlType::TinyInt | SqlType::SmallInt | SqlType::Int | SqlType::BigInt) => {
                let whole = match self {
                    Self::Decimal(number) => number.rounded(0).unscaled_at(0).ok_or_else(overflow)?,
                    Self::Real(_) | Self::Double(_) => {
                        self.float().filter(|number| !number.is_nan()).ok_or_else(refused)?.round() as i128
                    }
                    _ => self.integer().ok_or_else(refused)?.into(),
                };
                let narrowed = match to {
                    SqlType::TinyInt => whole.try_into().map(Datum::TinyInt),
                    SqlType::SmallInt => whole.try_into().map(Datum::SmallInt),
                    SqlType::Int => whole.try_into().map(Datum::Int),
                    _ => whole.try_into().map(Datum::BigInt),
                };
                narrowed.map_err(|_| overflow())?
            }
            (_, SqlType::Real | SqlType::Double) => {
                let wide = self.float().ok_or_else(refused)?;
                let datum = if to == SqlType::Real { Datum::Real(wide as f32) } else { Datum::Double(wide) };
                let was_finite = wide.is_finite() || matches!(self, Self::Decimal(_));
                if was_finite && datum.float().is_some_and(f64::is_infinite) {
                    return Err(overflow());
                }
                datum
            }
            (_, SqlType::Decimal) => Datum::Decimal(self.decimal().ok_or_else(refused)?),
            (Self::Date(date), SqlType::Timestamp) => {
                Datum::Timestamp(date.sent().unwrap_or(date.midnight()).checked_mul(1000).ok_or_else(overflow)?)
            }
            (Self::Date(date), SqlType::Time) => {
                Datum::Time(date.sent().unwrap_or(0).rem_euclid(DAY_MICROS / 1000) * 1000)
            }
            (Self::Time(micros), SqlType::Timestamp) => Datum::Timestamp(*micros),
            (Self::Timestamp(micros), SqlType::Date) => Datum::Date(Date::new(micros.div_euclid(DAY_MICROS) as i32)),
            (Self::Timestamp(micros), SqlType::Time) => Datum::Time(micros.rem_euclid(DAY_MICROS)),
            (Self::Uuid(id), SqlType::Binary) => Datum::Binary(Cow::Owned(id.to_be_bytes().into())),
            (Self::Binary(bytes), SqlType::Uuid) => {
                Datum::Uuid(u128::from_be_bytes((**bytes).try_into().map_err(|_| refused())?))
            }
            _ => return Err(refused()),
        })
    }

    /// The one value of that type that equals this one, if there is one. NULL stays NULL. Lengths are not looked at.
    ///
    /// None for anything but text against VARCHAR, since H2 converts the text then, and for anything but OTHER against OTHER.
    pub fn exactly(&self, to: ColumnType) -> Option<Self> {
        /// From here on, several integers are the same double.
        const DENSE: f64 = (1_u64 << 53) as f64;
        let from = self.sql_type();
        let converted = match (self, to.sql) {
            _ if from == to.sql || self.is_null() => self.clone(),
            (Self::Other(_), _) | (_, SqlType::Varchar | SqlType::Other | SqlType::Time)
                if from != SqlType::Varchar =>
            {
                return None;
            }
            (Self::Varchar(_), SqlType::Other) => return None,
            (Self::Varchar(text), _) => return parse(text, to.sql)?.exactly(to),
            (Self::Real(_) | Self::Double(_), _) if is_integer(to.sql) && self.float()?.abs() >= DENSE => return None,
            // H2 compares these in the type that they are converted to.
            (Self::Decimal(_), SqlType::Real | SqlType::Double) | (Self::Date(_), SqlType::Timestamp) => {
                self.changed_to(to.sql).ok()?
            }
            _ => self.changed_to(to.sql).ok().filter(|there| there.changed_to(from).is_ok_and(|back| back == *self))?,
        };
        match converted {
            Self::Decimal(_) => converted.clone().convert(to).ok().filter(|fitted| *fitted == converted),
            _ => Some(converted),
        }
    }
}

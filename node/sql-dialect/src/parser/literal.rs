//! Constants.

use firesteel_sql_api::{ErrorKind, SqlType};
use firesteel_sql_rows::{Datum, Decimal};

use super::{Parser, Result};
use crate::lexer::Kind;

const MAX_NUMBER_CHARS: usize = 1000;

/// A number whose exponent takes it further than this from the point is a DOUBLE: no DECIMAL could hold it.
const MAX_SCALE: i32 = 36;

/// The types that may precede a string, each with the letters of its JDBC escape.
const TYPED: [(&str, &str, SqlType); 4] = [
    ("DATE", "{ D", SqlType::Date),
    ("TIME", "{ T", SqlType::Time),
    ("TIMESTAMP", "{ TS", SqlType::Timestamp),
    ("UUID", "{ GUID", SqlType::Uuid),
];

impl Parser<'_> {
    /// The constant that comes next, if one does. A sign is not a part of it.
    pub(super) fn literal(&mut self) -> Result<Option<Datum<'static>>> {
        Ok(Some(match self.peek().kind {
            Kind::Number => self.number("")?,
            Kind::Text => Datum::Varchar(self.next().value().into()),
            Kind::Bytes => self.bytes()?,
            _ if self.take("NULL") => Datum::Null,
            _ if self.take("TRUE") => Datum::Boolean(true),
            _ if self.take("FALSE") => Datum::Boolean(false),
            _ => return self.typed_literal(),
        }))
    }

    fn typed_literal(&mut self) -> Result<Option<Datum<'static>>> {
        for (word, escape, ty) in TYPED {
            let escaped = self.take(escape);
            if escaped || self.ahead(1).kind == Kind::Text && self.take(word) {
                let text = self.string()?;
                if escaped {
                    self.expect("}")?;
                }
                return Datum::Varchar(text.into()).convert(ty.into()).map(Some);
            }
        }
        Ok(None)
    }

    pub(super) fn number(&mut self, sign: &str) -> Result<Datum<'static>> {
        let digits = self.peek().text;
        if digits.len() > MAX_NUMBER_CHARS {
            return Err(self.expected(&format!("a number of at most {MAX_NUMBER_CHARS} digits")));
        }
        let number = number(sign, digits).ok_or_else(|| self.expected("a number"))?;
        if matches!(number, Datum::Double(double) if !double.is_finite()) {
            return Err(ErrorKind::Conversion.says(format!("Numeric value out of range: {sign}{digits}")));
        }
        self.next();
        Ok(number)
    }

    fn bytes(&mut self) -> Result<Datum<'static>> {
        let digits: Option<Vec<_>> = self.peek().value().chars().map(|digit| digit.to_digit(16)).collect();
        let digits =
            digits.filter(|digits| digits.len() % 2 == 0).ok_or_else(|| self.expected("pairs of hex digits"))?;
        self.next();
        Ok(Datum::Binary(digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()))
    }
}

fn number(sign: &str, digits: &str) -> Option<Datum<'static>> {
    let narrowed = |whole: i64| i32::try_from(whole).map_or(Datum::BigInt(whole), Datum::Int);
    if let Some(hex) = digits.strip_prefix("0x").or_else(|| digits.strip_prefix("0X")) {
        return i64::from_str_radix(&format!("{sign}{hex}"), 16).ok().map(narrowed);
    }
    let text = format!("{sign}{digits}");
    if let Some(long) = text.strip_suffix(['L', 'l']) {
        return long.parse().ok().map(Datum::BigInt);
    }
    if let Ok(whole) = text.parse() {
        return Some(narrowed(whole));
    }
    let double = text.parse().ok()?;
    let exponent = text.split_once(['e', 'E']).map_or(Ok(0), |(_, exponent)| exponent.parse::<i32>());
    if !exponent.is_ok_and(|exponent| exponent.unsigned_abs() <= MAX_SCALE.unsigned_abs()) {
        return Some(Datum::Double(double));
    }
    let exact: Decimal = text.parse().ok()?;
    let too_fine = exact.scale() > MAX_SCALE && text.contains(['e', 'E']);
    Some(if too_fine { Datum::Double(double) } else { Datum::Decimal(exact) })
}

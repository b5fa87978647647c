//! A cell of a result, as text.

use firesteel_sql_rows::Datum;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Cell {
    Null,
    Truth(bool),
    /// A finite one, in a form that JSON has too.
    Number(String),
    Text(String),
}

pub(crate) type Row = Vec<Cell>;

impl Cell {
    /// From a binary value.
    pub fn decode(value: &[u8]) -> anyhow::Result<Self> {
        let datum = Datum::decode(value)?;
        Ok(match datum {
            Datum::Null => Self::Null,
            Datum::Boolean(truth) => Self::Truth(truth),
            Datum::TinyInt(_) | Datum::SmallInt(_) | Datum::Int(_) | Datum::BigInt(_) | Datum::Decimal(_) => {
                Self::Number(datum.to_string())
            }
            Datum::Real(number) if number.is_finite() => Self::Number(datum.to_string()),
            Datum::Double(number) if number.is_finite() => Self::Number(datum.to_string()),
            _ => Self::Text(datum.to_string()),
        })
    }

    /// `None` for NULL.
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Null => None,
            Self::Truth(truth) => Some(if *truth { "true" } else { "false" }),
            Self::Number(text) | Self::Text(text) => Some(text),
        }
    }
}

impl From<Option<&str>> for Cell {
    fn from(text: Option<&str>) -> Self {
        text.map_or(Self::Null, |text| Self::Text(text.into()))
    }
}

//! The forms in which entries hold the cells of a column. One SQL type can have several.

use firesteel_binary::{DeclaredType, code};
use firesteel_sql_api::{Error, SqlType};

use crate::convert::{inconvertible, is_integer};
use crate::{Date, Datum, java};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// With the type's own code.
    Plain(SqlType),
    /// A VARCHAR of one UTF-16 unit.
    Char,
    /// A TIMESTAMP of milliseconds: `java.util.Date`.
    UtilDate,
    SqlDate,
    LocalDate,
    LocalTime,
    LocalDateTime,
    Instant,
}

const CODES: [(u8, SqlType); 14] = [
    (code::BOOL, SqlType::Boolean),
    (code::BYTE, SqlType::TinyInt),
    (code::SHORT, SqlType::SmallInt),
    (code::INT, SqlType::Int),
    (code::LONG, SqlType::BigInt),
    (code::FLOAT, SqlType::Real),
    (code::DOUBLE, SqlType::Double),
    (code::DECIMAL, SqlType::Decimal),
    (code::STRING, SqlType::Varchar),
    (code::DATE, SqlType::Date),
    (code::TIME, SqlType::Time),
    (code::TIMESTAMP, SqlType::Timestamp),
    (code::UUID, SqlType::Uuid),
    (code::BYTE_ARRAY, SqlType::Binary),
];

pub(crate) fn sql_type_of(code: u8) -> Option<SqlType> {
    CODES.iter().find(|pair| pair.0 == code).map(|pair| pair.1)
}

/// The SQL type of a column whose field is declared with this Java class.
pub fn sql_type_of_java(name: &str) -> SqlType {
    Form::of_java(name).sql_type()
}

impl Form {
    pub const ANY: Self = Self::Plain(SqlType::Other);

    /// That of a Java class, or of a short name such as `int`.
    pub fn of_java(name: &str) -> Self {
        match name.trim() {
            "java.sql.Date" => Self::SqlDate,
            "java.time.LocalDate" => Self::LocalDate,
            "java.time.LocalTime" => Self::LocalTime,
            "java.time.LocalDateTime" => Self::LocalDateTime,
            "java.time.Instant" => Self::Instant,
            name => DeclaredType::named(name).code().and_then(Self::of_code).unwrap_or(Self::ANY),
        }
    }

    fn of_code(code: u8) -> Option<Self> {
        match code {
            code::CHAR => Some(Self::Char),
            code::DATE => Some(Self::UtilDate),
            code => sql_type_of(code).map(Self::Plain),
        }
    }

    pub fn sql_type(self) -> SqlType {
        match self {
            Self::Plain(sql) => sql,
            Self::Char => SqlType::Varchar,
            Self::SqlDate | Self::LocalDate => SqlType::Date,
            Self::LocalTime => SqlType::Time,
            Self::UtilDate | Self::LocalDateTime | Self::Instant => SqlType::Timestamp,
        }
    }

    /// The type code of its values, if they all have the same.
    pub fn code(self) -> Option<u8> {
        match self {
            Self::Plain(sql) => CODES.iter().find(|pair| pair.1 == sql).map(|pair| pair.0),
            Self::Char => Some(code::CHAR),
            Self::UtilDate => Some(code::DATE),
            _ => Some(code::OPTIMIZED),
        }
    }

    /// The form of a whole key or value. Only Java could read its own form of a date.
    pub fn alone(self) -> Self {
        if self == Self::SqlDate { Self::Plain(SqlType::Date) } else { self }
    }

    /// The form of a field of a binary type. Once the field is registered, that decides: its type cannot change, and
    /// clients read it by that type.
    pub fn in_field(self, type_name: &str, registered: Option<i32>) -> Self {
        match registered.map(|code| u8::try_from(code).ok().and_then(Self::of_code)) {
            Some(Some(Self::UtilDate)) if self.sql_type() == SqlType::Date => Self::Plain(SqlType::Date),
            Some(Some(form)) => form,
            Some(None) => self,
            None if type_name.contains(['.', '$']) => self,
            // It is not the name of a Java class.
            None => self.alone(),
        }
    }

    /// Whether a value of that type has just one set of bytes in this form, so that its key can be worked out.
    pub fn is_unique_for(self, sql: SqlType) -> bool {
        let own = self.sql_type();
        is_integer(own) && is_integer(sql)
            || own == sql && matches!(sql, SqlType::Boolean | SqlType::Varchar | SqlType::Uuid | SqlType::Binary)
    }

    /// Appends a binary value. Fails unless this form can hold the datum.
    pub fn write(self, datum: &Datum, in_key: bool, out: &mut Vec<u8>) -> Result<(), Error> {
        let sql = self.sql_type();
        let refused = || inconvertible(datum, sql);
        let converted = match datum.borrowed().into_type(sql)? {
            Datum::Date(date) if in_key => Datum::Date(Date::of_instant(date.midnight()).ok_or_else(refused)?),
            Datum::Real(number) if in_key => Datum::Real(number + 0.0),
            Datum::Double(number) if in_key => Datum::Double(number + 0.0),
            converted => converted,
        };
        match (self, &converted) {
            (Self::Plain(_), _) | (_, Datum::Null) => converted.encode(out),
            (Self::Char, Datum::Varchar(text)) => {
                let mut units = text.encode_utf16();
                let (Some(unit), None) = (units.next(), units.next()) else { return Err(refused()) };
                out.push(code::CHAR);
                out.extend_from_slice(&unit.to_le_bytes());
            }
            (Self::UtilDate, Datum::Timestamp(micros)) => {
                out.push(code::DATE);
                out.extend_from_slice(&micros.div_euclid(1000).to_le_bytes());
            }
            _ => java::encode(out, self, &converted).ok_or_else(refused)?,
        }
        Ok(())
    }
}

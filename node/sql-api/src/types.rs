//! The types of columns.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum SqlType {
    Boolean,
    TinyInt,
    SmallInt,
    Int,
    BigInt,
    Real,
    Double,
    Decimal,
    Varchar,
    Date,
    Time,
    Timestamp,
    Uuid,
    Binary,
    /// Any binary value, which SQL only passes on and compares for equality.
    Other,
    /// That of a bare `NULL`.
    Null,
}

impl SqlType {
    /// Its name, its code in `java.sql.Types`, and the Java class of its values.
    const fn facts(self) -> (&'static str, i32, &'static str) {
        match self {
            Self::Boolean => ("BOOLEAN", 16, "java.lang.Boolean"),
            Self::TinyInt => ("TINYINT", -6, "java.lang.Byte"),
            Self::SmallInt => ("SMALLINT", 5, "java.lang.Short"),
            Self::Int => ("INTEGER", 4, "java.lang.Integer"),
            Self::BigInt => ("BIGINT", -5, "java.lang.Long"),
            Self::Real => ("REAL", 7, "java.lang.Float"),
            Self::Double => ("DOUBLE", 8, "java.lang.Double"),
            Self::Decimal => ("DECIMAL", 3, "java.math.BigDecimal"),
            Self::Varchar => ("VARCHAR", 12, "java.lang.String"),
            Self::Date => ("DATE", 91, "java.sql.Date"),
            Self::Time => ("TIME", 92, "java.sql.Time"),
            Self::Timestamp => ("TIMESTAMP", 93, "java.sql.Timestamp"),
            Self::Uuid => ("UUID", 1111, "java.util.UUID"),
            Self::Binary => ("BINARY", -2, "[B"),
            Self::Other => ("OTHER", 1111, "java.lang.Object"),
            Self::Null => ("NULL", 0, "java.lang.Void"),
        }
    }

    pub const fn name(self) -> &'static str {
        self.facts().0
    }

    pub const fn jdbc_code(self) -> i32 {
        self.facts().1
    }

    pub const fn java_class(self) -> &'static str {
        self.facts().2
    }
}

/// A type as it is declared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ColumnType {
    pub sql: SqlType,
    /// The most digits, characters or bytes.
    pub precision: Option<u32>,
    pub scale: Option<u32>,
}

impl From<SqlType> for ColumnType {
    fn from(sql: SqlType) -> Self {
        Self { sql, precision: None, scale: None }
    }
}

impl fmt::Display for ColumnType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.sql.name())?;
        match (self.precision, self.scale) {
            (Some(precision), Some(scale)) => write!(f, "({precision}, {scale})"),
            (Some(precision), None) => write!(f, "({precision})"),
            (None, _) => Ok(()),
        }
    }
}

/// A column of a result, or a parameter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ColumnInfo {
    /// The schema and the table, if it comes straight from one.
    pub origin: Option<(String, String)>,
    pub name: String,
    pub ty: ColumnType,
    pub nullable: bool,
}

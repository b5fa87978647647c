//! The names of types.

use firesteel_sql_api::{ColumnType, SqlType};

use super::{Parser, Result, invalid, unsupported};
use crate::lexer::Kind;

/// A name of several words comes before the name that it starts with.
const NAMES: [(SqlType, &[&str]); 15] = [
    (SqlType::Boolean, &["BOOLEAN", "BOOL", "BIT"]),
    (SqlType::TinyInt, &["TINYINT"]),
    (SqlType::SmallInt, &["SMALLINT", "INT2", "YEAR"]),
    (SqlType::Int, &["INT", "INTEGER", "MEDIUMINT", "INT4", "SIGNED", "SQL_INTEGER"]),
    (SqlType::BigInt, &["BIGINT", "INT8", "LONG", "SQL_BIGINT"]),
    (SqlType::Real, &["REAL", "FLOAT4"]),
    (SqlType::Double, &["DOUBLE PRECISION", "DOUBLE", "FLOAT", "FLOAT8", "SQL_DOUBLE"]),
    (SqlType::Decimal, &["DECIMAL", "DEC", "NUMERIC", "NUMBER", "SQL_DECIMAL"]),
    (
        SqlType::Varchar,
        &[
            "VARCHAR",
            "CHARACTER VARYING",
            "CHAR VARYING",
            "CHARACTER",
            "CHAR",
            "NCHAR",
            "VARCHAR2",
            "NVARCHAR",
            "NVARCHAR2",
            "LONGVARCHAR",
            "VARCHAR_CASESENSITIVE",
            "TEXT",
            "TINYTEXT",
            "MEDIUMTEXT",
            "LONGTEXT",
            "NTEXT",
            "CLOB",
            "NCLOB",
            "SQL_VARCHAR",
        ],
    ),
    (SqlType::Date, &["DATE", "SQL_DATE"]),
    (SqlType::Time, &["TIME", "SQL_TIME"]),
    (SqlType::Timestamp, &["TIMESTAMP", "DATETIME", "DATETIME2", "SMALLDATETIME", "SQL_TIMESTAMP"]),
    (SqlType::Uuid, &["UUID", "UNIQUEIDENTIFIER"]),
    (
        SqlType::Binary,
        &[
            "BINARY VARYING",
            "BINARY",
            "VARBINARY",
            "LONGVARBINARY",
            "RAW",
            "BYTEA",
            "BLOB",
            "TINYBLOB",
            "MEDIUMBLOB",
            "LONGBLOB",
        ],
    ),
    (SqlType::Other, &["OTHER", "OBJECT", "JAVA_OBJECT", "ARRAY"]),
];

/// The most bits of a `FLOAT(bits)` that is a REAL.
const REAL_BITS: u32 = 24;

impl Parser<'_> {
    pub(super) fn column_type(&mut self) -> Result<ColumnType> {
        let first = self.peek();
        let Some(&(sql, _)) = NAMES.iter().find(|(_, names)| self.take_any(names)) else {
            if first.kind != Kind::Word {
                return Err(self.expected("a type"));
            }
            let name = self.any_name()?;
            return Err(match name.as_str() {
                "GEOMETRY" | "ENUM" | "VARCHAR_IGNORECASE" | "IDENTITY" | "SERIAL" | "BIGSERIAL" => {
                    unsupported(format!("The type {name} is not supported"))
                }
                _ => invalid(format!("Unknown data type: \"{name}\"")),
            });
        };
        let (mut precision, mut scale) = (None, None);
        if !self.take("( MAX )") && self.take("(") {
            precision = Some(self.whole_number()?);
            self.take_any(&["CHAR", "BYTE"]);
            if matches!(sql, SqlType::Decimal | SqlType::Double | SqlType::Real) {
                scale = self.after(",", Self::whole_number)?;
            }
            self.expect(")")?;
        }
        if self.sees("WITH TIME ZONE") || self.sees("UNSIGNED") {
            let what = if self.sees("UNSIGNED") { "UNSIGNED" } else { "WITH TIME ZONE" };
            return Err(unsupported(format!("The type {} {what} is not supported", sql.name())));
        }
        self.take("WITHOUT TIME ZONE");
        match (sql, precision) {
            (SqlType::Decimal | SqlType::Varchar | SqlType::Binary, Some(0)) => {
                Err(invalid(format!("A {} cannot have a size of 0", sql.name())))
            }
            (SqlType::Decimal, Some(digits)) if scale > precision => {
                Err(invalid(format!("A DECIMAL of {digits} digits cannot have more than that after the point")))
            }
            (SqlType::Decimal, Some(_)) => Ok(ColumnType { sql, precision, scale: scale.or(Some(0)) }),
            (SqlType::Varchar | SqlType::Binary, _) => Ok(ColumnType { sql, precision, scale: None }),
            (_, Some(..=REAL_BITS)) if first.is("FLOAT") && scale.is_none() => Ok(SqlType::Real.into()),
            _ => Ok(sql.into()),
        }
    }
}

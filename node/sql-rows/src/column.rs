//! A column: where its cells are, and what they must meet.

use std::borrow::Cow;

use firesteel_binary::name_id;
use firesteel_metadata::QueryField;
use firesteel_sql_api::{ColumnType, Error, ErrorKind, SqlType};

use crate::convert::{inconvertible, is_integer};
use crate::form::Form;
use crate::{Date, Datum, Decimal};

/// Equal columns read the same cells from the same entries.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub name: String,
    pub ty: ColumnType,
    /// The constraint on writes. Rows older than the column hold NULL all the same, so never tell an optimizer.
    pub not_null: bool,
    pub default: Datum<'static>,
    /// Left out of `*`. `_KEY` and `_VAL` are not hidden in a table that declares no columns.
    pub hidden: bool,
    /// Whether it is the key or a part of it, and so cannot be updated.
    pub in_key: bool,
    /// As the query entity has it, such as `address.city`.
    pub field: String,
    pub java_type: String,
    pub(crate) form: Form,
    pub(crate) source: Source,
}

/// Which part of the key, or of the value, a column is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Whole,
    /// The whole, undecoded.
    Bytes,
    /// The id of a field, then those of the fields within it.
    Field(Vec<i32>),
}

impl Source {
    pub fn field(path: &str) -> Self {
        Self::Field(path.split('.').map(name_id).collect())
    }
}

impl Column {
    pub(crate) fn new(name: String, field: &QueryField, source: Source, in_key: bool) -> Self {
        let form = Form::of_java(&field.java_type);
        let form = if source == Source::Whole { form.alone() } else { form };
        let sql = form.sql_type();
        let has_length = matches!(sql, SqlType::Varchar | SqlType::Binary | SqlType::Decimal);
        let precision = u32::try_from(field.precision).ok().filter(|digits| has_length && *digits > 0);
        let scale = u32::try_from(field.scale).ok().filter(|_| sql == SqlType::Decimal);
        let default = field.default.as_deref().and_then(|value| Datum::decode(value).ok());
        let default = match default.map(|it| it.clone().into_type(sql).unwrap_or(it)) {
            Some(Datum::Date(date)) => Datum::Date(Date::new(date.day())),
            default => default.map_or(Datum::Null, Datum::into_owned),
        };
        Self {
            name,
            ty: ColumnType { sql, precision: if form == Form::Char { Some(1) } else { precision }, scale },
            not_null: field.not_null || !matches!(source, Source::Field(_)),
            default,
            hidden: false,
            in_key,
            field: field.name.clone(),
            java_type: field.java_type.clone(),
            form,
            source,
        }
    }

    /// The ids that lead to its field. Empty unless it is one.
    #[inline]
    pub(crate) fn path(&self) -> &[i32] {
        if let Source::Field(path) = &self.source { path } else { &[] }
    }

    pub(crate) fn blame(&self, error: Error) -> Error {
        error.kind.says(format!("{} [column={}]", error.message, self.name))
    }

    /// The cell that `bytes` start with, if that takes no conversion.
    #[inline(always)]
    pub(crate) fn read_plainly<'a>(&self, bytes: &'a [u8]) -> Option<Datum<'a>> {
        let datum = Datum::read_as(self.ty.sql, bytes)?;
        match &datum {
            Datum::Decimal(number) if !self.plainly_fits(number) => None,
            _ => Some(datum),
        }
    }

    /// The cell that a stored value stands for, of whatever type a client wrote it.
    pub(crate) fn read<'a>(&self, value: Cow<'a, [u8]>) -> Result<Datum<'a>, Error> {
        let stored = match value {
            _ if *value == [firesteel_binary::code::NULL] => Ok(Datum::Null),
            _ if self.ty.sql == SqlType::Other => return Ok(Datum::Other(value)),
            Cow::Borrowed(value) => Datum::decode(value),
            Cow::Owned(value) => Datum::decode(&value).map(Datum::into_owned),
        };
        let cell = stored.and_then(|stored| match stored {
            // Rounding would show a number that the entry does not hold.
            Datum::Real(_) | Datum::Double(_) | Datum::Decimal(_) if is_integer(self.ty.sql) => {
                stored.exactly(self.ty).ok_or_else(|| inconvertible(&stored, self.ty.sql))
            }
            _ => stored.into_type(self.ty.sql),
        });
        match cell.map_err(|error| self.blame(error))? {
            Datum::Decimal(number) => self.fit(number).map(Datum::Decimal),
            Datum::Date(date) => Ok(Datum::Date(Date::new(date.day()))),
            cell => Ok(cell),
        }
    }

    /// A value of any type as a cell of this column, if it meets the constraints.
    pub fn admit<'a>(&self, value: Datum<'a>) -> Result<Datum<'a>, Error> {
        match value.into_type(self.ty.sql).map_err(|error| self.blame(error))? {
            Datum::Decimal(number) if self.in_key => Ok(Datum::Decimal(self.fit(number)?.as_declared(self.ty))),
            Datum::Decimal(number) => self.fit(number).map(Datum::Decimal),
            cell => self.check(&cell).map(|()| cell),
        }
    }

    /// Refuses NULL and excess length.
    #[inline]
    pub(crate) fn check(&self, cell: &Datum) -> Result<(), Error> {
        if cell.is_null() && self.not_null {
            return Err(self.null_refused());
        }
        match self.ty.precision.and_then(|most| Some((most, cell.length_over(most)?))) {
            Some((most, length)) => Err(self.too_long(format!("Maximum length: {most}, actual length: {length}"))),
            None => Ok(()),
        }
    }

    pub(crate) fn null_refused(&self) -> Error {
        let kind = if self.in_key { ErrorKind::NullKey } else { ErrorKind::NullValue };
        kind.says(format!("Null value is not allowed for column '{}'", self.name))
    }

    fn too_long(&self, sizes: String) -> Error {
        let kind = if self.in_key { ErrorKind::KeyTooLong } else { ErrorKind::ValueTooLong };
        kind.says(format!("Value for a column '{}' is too long. {sizes}", self.name))
    }

    #[inline]
    fn most_whole_digits(&self) -> Option<u32> {
        self.ty.precision.map(|digits| digits.saturating_sub(self.ty.scale.unwrap_or(0)))
    }

    #[inline]
    fn plainly_fits(&self, number: &Decimal) -> bool {
        self.ty.scale.is_none_or(|most| i64::from(number.scale()) <= most.into())
            && self.most_whole_digits().is_none_or(|most| number.has_whole_digits(most))
    }

    /// Nothing is rounded, but zeros past the scale are dropped.
    fn fit(&self, mut number: Decimal) -> Result<Decimal, Error> {
        if let Some(most) = self.ty.scale.filter(|most| i64::from(number.scale()) > (*most).into()) {
            let scale = number.trimmed().scale();
            if scale.cast_unsigned() > most {
                let kind = if self.in_key { ErrorKind::KeyScale } else { ErrorKind::ValueScale };
                let sizes = format!("Maximum scale: {most}, actual scale: {scale}");
                return Err(kind.says(format!("Value for a column '{}' is out of range. {sizes}", self.name)));
            }
            number = number.rounded(most.cast_signed());
        }
        match self.most_whole_digits().filter(|most| !number.has_whole_digits(*most)) {
            Some(most) => {
                Err(self
                    .too_long(format!("Maximum digits before the point: {most}, actual: {}", number.whole_digits())))
            }
            None => Ok(number),
        }
    }
}

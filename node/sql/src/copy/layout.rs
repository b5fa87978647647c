//! Which field of a record goes to which column, and the header that may tell.

use firesteel_sql_api::{Error, ErrorKind, SqlType};
use firesteel_sql_dialect::CopyFrom;
use firesteel_sql_rows::Datum;

use super::csv::{Field, Record};
use crate::write::Destination;

pub(super) struct Layout {
    columns: Vec<Slot>,
    null: String,
    /// Whether the first record is a header, if the statement says.
    has_header: Option<bool>,
    records: u64,
}

struct Slot {
    name: String,
    ty: SqlType,
    field: usize,
}

impl Slot {
    fn cell<'a>(&self, Field { text, is_quoted }: Field<'a>, null: &str) -> Result<Datum<'a>, Error> {
        if (!is_quoted && text == null) || (text.is_empty() && self.ty != SqlType::Varchar) {
            return Ok(Datum::Null);
        }
        let cell = Datum::Varchar(text.into());
        // `CAST` would round 2.5, and much of the world means a thousand by 1.000.
        let is_whole = matches!(self.ty, SqlType::TinyInt | SqlType::SmallInt | SqlType::Int | SqlType::BigInt);
        let is_doubtful = |(_, fraction): (_, &str)| fraction.len() == 3 || cell.exactly(self.ty.into()).is_none();
        if is_whole && text.trim().split_once('.').is_some_and(is_doubtful) {
            return Err(
                ErrorKind::Conversion.says(format!("{} takes whole numbers, and not \"{text:.80}\"", self.name))
            );
        }
        Ok(cell)
    }
}

/// A name without what people vary in it: `Country Code` is `COUNTRY_CODE`.
fn essence(name: &str) -> String {
    name.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_uppercase).collect()
}

impl Layout {
    pub fn new(Destination { table, columns, .. }: &Destination, copy: &CopyFrom) -> Self {
        let slot = |(field, &column): (usize, &usize)| {
            let column = &table.columns[column];
            Slot { name: column.name.clone(), ty: column.ty.sql, field }
        };
        let (columns, null) =
            (columns.iter().enumerate().map(slot).collect(), copy.null_string.clone().unwrap_or_default());
        Self { columns, null, has_header: copy.header, records: 0 }
    }

    /// One for each column. None for the header.
    pub fn cells<'a>(&mut self, record: &'a Record) -> Result<Option<Vec<Datum<'a>>>, Error> {
        self.records += 1;
        let mut fields: Vec<_> = record.fields().collect();
        // Spreadsheets pad every row to the longest that they ever had.
        while fields.len() > self.columns.len() && fields.pop_if(|field| field.text.is_empty()).is_some() {}
        if fields.len() != self.columns.len() {
            return Err(self.wrong_width(&fields));
        }
        if self.records == 1 && self.has_header != Some(false) && self.take_header(&fields)? {
            return Ok(None);
        }
        let cell = |slot: &Slot| slot.cell(fields[slot.field], &self.null);
        self.columns.iter().map(cell).collect::<Result<_, _>>().map(Some)
    }

    fn take_header(&mut self, fields: &[Field]) -> Result<bool, Error> {
        let names: Vec<_> = fields.iter().map(|field| essence(field.text)).collect();
        let position = |slot: &Slot| {
            let name = Some(essence(&slot.name)).filter(|name| !name.is_empty())?;
            if names[slot.field] == name { Some(slot.field) } else { names.iter().position(|it| *it == name) }
        };
        let positions: Vec<_> = self.columns.iter().map(position).collect();
        let mut distinct: Vec<_> = positions.iter().flatten().collect();
        distinct.sort_unstable();
        distinct.dedup();
        if distinct.len() == self.columns.len() {
            self.columns.iter_mut().zip(positions.iter().flatten()).for_each(|(slot, field)| slot.field = *field);
            return Ok(true);
        }
        let misplaced = self.columns.iter().zip(&positions).find(|(slot, at)| at.is_some_and(|at| at != slot.field));
        let reason = match (self.has_header, misplaced) {
            (Some(true), Some((slot, _))) => {
                format!("the header has {} in another place; list the columns in the order of the file", slot.name)
            }
            (None, _) if distinct.len() * 2 >= self.columns.len() => {
                "it names some of the columns; add HEADER if it is a header, and HEADER OFF if it is a row".to_owned()
            }
            _ => return Ok(self.has_header == Some(true)),
        };
        Err(ErrorKind::Conversion.says(reason))
    }

    fn wrong_width(&self, fields: &[Field]) -> Error {
        let (found, wanted) = (fields.len(), self.columns.len());
        let splits =
            |sign: &&str| fields.iter().map(|field| field.text.matches(sign).count()).sum::<usize>() + 1 >= wanted;
        let hint = match [";", "\t", "|", ","].into_iter().find(splits).filter(|_| self.records == 1 && found < wanted)
        {
            Some(sign) => format!("; if '{0}' separates them, add DELIMITER '{0}'", sign.escape_default()),
            None if self.records == 1 && found == 1 => "; nothing but a header may come before the rows".to_owned(),
            None if self.records == 1 => "; list the file's columns after the table's name".to_owned(),
            None if found > wanted => "; a field that holds the delimiter needs quotes around it".to_owned(),
            None => String::new(),
        };
        let fields = if found == 1 { "field" } else { "fields" };
        ErrorKind::Conversion.says(format!("it has {found} {fields} for {wanted} columns{hint}"))
    }

    /// For a record whose cells did not fit their columns.
    pub fn with_hint(&self, error: Error) -> Error {
        let is_date = error.message.contains(" to DATE") || error.message.contains(" to TIMESTAMP");
        let form = if is_date { "; dates are written as 2020-02-29" } else { "" };
        let may_be_header = self.records == 1 && self.has_header.is_none();
        let header = if may_be_header { "; if this line is a header, add HEADER" } else { "" };
        error.kind.says(format!("{error}{form}{header}"))
    }
}

//! Makes entries from cells.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use firesteel_binary::{BinaryType, canonical_key};
use firesteel_metadata::Metadata;
use firesteel_sql_api::{Error, ErrorKind};

use crate::assembly::Assembly;
use crate::column::Source;
use crate::form::Form;
use crate::reader::open;
use crate::wire::comparable;
use crate::{Column, Datum, ReadError, Table, Types};

/// Makes entries from the cells of some columns. Cells may be of any type: it converts them, and checks the constraints.
#[derive(Clone)]
pub struct RowWriter {
    table: Arc<Table>,
    types: Arc<Types>,
    count: usize,
    /// For each column of the table, which of the cells is its.
    inputs: Vec<Option<usize>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Written {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    /// To be registered before the entry is written; then call [`RowWriter::learn`]. Nearly always empty.
    pub types: Vec<BinaryType>,
}

impl RowWriter {
    fn new(table: Arc<Table>, columns: &[usize], metadata: &Metadata) -> Result<Self, Error> {
        let mut inputs = vec![None; table.columns.len()];
        let mut paths = HashSet::new();
        for (input, &at) in columns.iter().enumerate() {
            let column = &table.columns[at];
            if column.source == Source::Bytes {
                return Err(ErrorKind::Unsupported.says(format!("The column {} cannot be written", column.name)));
            }
            if !paths.insert((column.in_key, column.path())) {
                return Err(ErrorKind::Parsing.says(format!("Duplicate column name \"{}\"", column.name)));
            }
            inputs[table.unaliased(at)] = Some(input);
        }
        Ok(Self { count: columns.len(), inputs, types: metadata.types.clone(), table })
    }

    /// For INSERT and MERGE. Refuses a column that is named twice, and a list without the key.
    pub fn inserting(table: Arc<Table>, columns: &[usize], metadata: &Metadata) -> Result<Self, Error> {
        let writer = Self::new(table, columns, metadata)?;
        let table = &writer.table;
        let is_missing = |at: &&usize| writer.inputs[**at].is_none() && table.columns[**at].default.is_null();
        match table.key_columns.iter().find(is_missing).filter(|_| writer.inputs[table.keys.whole].is_none()) {
            Some(at) => Err(table.columns[*at].null_refused()),
            None => Ok(writer),
        }
    }

    /// For UPDATE. Refuses a column that is named twice, and those of the key.
    pub fn updating(table: Arc<Table>, columns: &[usize], metadata: &Metadata) -> Result<Self, Error> {
        match columns.iter().map(|at| &table.columns[*at]).find(|column| column.in_key) {
            Some(column) => Err(ErrorKind::KeyUpdate
                .says(format!("SQL UPDATE can't modify key or its fields directly [column={}]", column.name))),
            None => Self::new(table, columns, metadata),
        }
    }

    /// Takes the binary types of newer metadata.
    pub fn learn(&mut self, metadata: &Metadata) {
        self.types = metadata.types.clone();
    }

    /// Columns that are not named get their defaults. Equal primary keys give the same stored key.
    pub fn insert(&self, cells: &[Datum]) -> Result<Written, ReadError> {
        self.check_count(cells)?;
        let mut assembly = Assembly::new(&self.table, &self.types);
        let key = self.side(&mut assembly, true, None, cells)?;
        let key = match canonical_key(&key)? {
            Cow::Owned(canonical) => canonical,
            Cow::Borrowed(_) => key,
        };
        let value = self.side(&mut assembly, false, None, cells)?;
        Ok(Written { key, value, types: assembly.news })
    }

    /// The entry with these cells changed, and all its other fields as they were.
    pub fn update(&self, key: &[u8], value: &[u8], cells: &[Datum]) -> Result<Written, ReadError> {
        self.check_count(cells)?;
        let mut assembly = Assembly::new(&self.table, &self.types);
        let value = self.side(&mut assembly, false, Some(value), cells)?;
        Ok(Written { key: key.into(), value, types: assembly.news })
    }

    fn check_count(&self, cells: &[Datum]) -> Result<(), Error> {
        if cells.len() == self.count { Ok(()) } else { Err(ErrorKind::Parsing.says("Column count does not match")) }
    }

    /// The key, or the value. If it is given whole, the columns that are named too are set in a copy of that.
    fn side(&self, to: &mut Assembly, in_key: bool, old: Option<&[u8]>, cells: &[Datum]) -> Result<Vec<u8>, ReadError> {
        let table = &*self.table;
        let whole = if in_key { table.keys.whole } else { table.values.whole };
        let is_field = |column: &Column| column.in_key == in_key && !column.path().is_empty();
        let is_object = table.columns[whole].form == Form::ANY;
        let has_fields = is_object && table.declared().iter().any(is_field);
        let given = match self.inputs[whole] {
            Some(input) => Some(self.whole(&table.columns[whole], &cells[input])?),
            None if old.is_none() && !has_fields && (in_key || !table.values.is_named) => {
                Some(self.whole(&table.columns[whole], &table.columns[whole].default)?)
            }
            None => None,
        };
        let base = given.as_deref().or(old);

        let mut values = Vec::with_capacity(table.columns.len());
        for (column, input) in table.declared().iter().zip(&self.inputs).filter(|(column, _)| is_field(column)) {
            let cell = match input {
                Some(input) => &cells[*input],
                None if base.is_none() => &column.default,
                None => continue,
            };
            values.push((column, cell.borrowed()));
        }
        resolve_overlaps(&mut values)?;
        for (column, cell) in &mut values {
            *cell = column.admit(std::mem::replace(cell, Datum::Null))?;
            if in_key && cell.is_null() && column.path().len() == 1 {
                return Err(column.null_refused().into());
            }
        }
        if let Some(base) = base.filter(|_| values.iter().all(|(_, cell)| cell.is_null() && !is_object)) {
            return Ok(base.into());
        }
        let object = base.map(open).transpose()?;
        if object.is_some_and(|object| object.is_none()) {
            let reason = format!("The column {} cannot be set: it is a field of what is no object", values[0].0.name);
            return Err(ErrorKind::Unsupported.says(reason).into());
        }
        let assignments: Vec<_> = values.iter().map(|(column, cell)| (*column, cell)).collect();
        to.object(in_key, object.flatten(), &assignments)
    }

    /// A key or a value that is one cell.
    fn whole(&self, column: &Column, cell: &Datum) -> Result<Vec<u8>, ReadError> {
        let mut bytes = Vec::new();
        let cell = column.admit(cell.borrowed())?;
        column.form.write(&cell, column.in_key, &mut bytes).map_err(|error| column.blame(error))?;
        if column.in_key {
            return Ok(comparable(bytes.into(), &self.types).into_owned());
        }
        if self.table.holds(&bytes) { Ok(bytes) } else { Err(self.table.wrong_type(false, &bytes, &self.types).into()) }
    }
}

/// Where an object is a column and so are fields within it, a NULL gives way to what is given for the other.
fn resolve_overlaps(values: &mut Vec<(&Column, Datum)>) -> Result<(), Error> {
    while let Some((outer, inner)) = find_overlap(values) {
        match (values[outer].1.is_null(), values[inner].1.is_null()) {
            (_, true) => values.remove(inner),
            (true, false) => values.remove(outer),
            (false, false) => {
                let (outer, inner) = (&values[outer].0.name, &values[inner].0.name);
                let reason = format!("The columns {outer} and {inner} cannot both be set, since one holds the other");
                return Err(ErrorKind::Unsupported.says(reason));
            }
        };
    }
    Ok(())
}

fn find_overlap(values: &[(&Column, Datum)]) -> Option<(usize, usize)> {
    let paths = || values.iter().map(|(column, _)| column.path()).enumerate();
    paths().filter(|(_, path)| path.len() > 1).find_map(|(inner, path)| {
        Some((paths().find(|(_, outer)| outer.len() < path.len() && path.starts_with(outer))?.0, inner))
    })
}

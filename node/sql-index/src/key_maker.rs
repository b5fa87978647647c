//! From an entry to its place in a sorted index.

use std::sync::Arc;

use firesteel_binary::Object;
use firesteel_grid::{Entry, Grid};
use firesteel_metadata::Metadata;
use firesteel_sql_api::SqlType;
use firesteel_sql_rows::{Datum, IndexColumn, ReadError, RowReader, Table};

use crate::item_key::{UNREADABLE, WHOLE, cut, push_cell};

/// An entry always gets the same key, unless it was [`UNREADABLE`] for lack of a type that has since been registered.
#[derive(Clone)]
pub(crate) struct KeyMaker {
    grid: Grid,
    reader: RowReader,
    descending: Arc<[bool]>,
    /// Whether a cell may be an object, whose fields are read in an order that depends on what is registered.
    has_objects: bool,
    key: Vec<u8>,
}

impl KeyMaker {
    pub fn new(grid: &Grid, table: &Arc<Table>, columns: &[IndexColumn]) -> Self {
        let positions: Vec<_> = columns.iter().map(|it| it.column).collect();
        Self {
            grid: grid.clone(),
            reader: RowReader::new(table.clone(), &positions, &grid.metadata()),
            descending: columns.iter().map(|it| it.descending).collect(),
            has_objects: positions.iter().any(|at| *at != table.key() && table.columns[*at].ty.sql == SqlType::Other),
            key: Vec::new(),
        }
    }

    /// With where the entry's key begins in it. None if the entry is not a row of the table.
    pub fn key_of(&mut self, entry: &Entry) -> Option<(&[u8], u16)> {
        let mut outcome = self.write_sort_key(entry, self.has_objects);
        if let Err(ReadError::UnknownSchema { .. }) = outcome {
            outcome = self.write_sort_key(entry, true);
        }
        match outcome {
            Ok(false) => return None,
            Ok(true) => cut(&mut self.key),
            Err(_) => self.key = vec![UNREADABLE],
        }
        let key_start = self.key.len() as u16;
        self.key.extend_from_slice(entry.key());
        Some((&self.key, key_start))
    }

    fn write_sort_key(&mut self, entry: &Entry, with_latest_types: bool) -> Result<bool, ReadError> {
        let metadata = with_latest_types.then(|| self.grid.metadata()).inspect(|latest| self.reader.learn(latest));
        let Some(row) = self.reader.row(entry.key(), entry.value())? else { return Ok(false) };
        self.key.clear();
        self.key.shrink_to(4096);
        self.key.push(WHOLE);
        for (at, descending) in self.descending.iter().enumerate() {
            let cell = row.cell(at).map_err(ReadError::Failed)?;
            if let (Datum::Other(value), Some(metadata), true) = (&cell, &metadata, self.has_objects) {
                check_registered(value, metadata)?;
            }
            push_cell(&cell, *descending, &mut self.key);
        }
        Ok(true)
    }
}

fn check_registered(value: &[u8], metadata: &Metadata) -> Result<(), ReadError> {
    match Object::parse(value).map(|object| (object.type_id(), object.schema_id())) {
        Ok((type_id, schema_id)) if metadata.types.get(&type_id).is_none_or(|ty| ty.schema(schema_id).is_none()) => {
            Err(ReadError::UnknownSchema { type_id, schema_id })
        }
        _ => Ok(()),
    }
}

//! Reads cells from entries. This is the inner loop of every scan.

use std::collections::HashMap;
use std::sync::Arc;

use firesteel_binary::{Object, code, unwrap};
use firesteel_metadata::Metadata;
use firesteel_sql_api::{Error, ErrorKind, SqlType};

use crate::column::Source;
use crate::error::malformed;
use crate::wire::comparable;
use crate::{Column, Datum, ReadError, Table, Types};

/// Full footers need no registration, so there is no other bound on how many schemas a reader meets.
const MAX_LAYOUTS: usize = 4096;

/// A field: the object that has it, and its position there.
pub(crate) type Spot<'a> = (Object<'a>, usize);

/// Reads some columns of a table from entries.
#[derive(Clone)]
pub struct RowReader {
    table: Arc<Table>,
    types: Arc<Types>,
    columns: Vec<usize>,
    /// Of the value and of the key, where a field of it is read.
    layouts: [Option<Layouts>; 2],
    has_nested: bool,
}

/// Where the objects of each schema have the fields of the reader's columns.
#[derive(Clone, Default)]
struct Layouts {
    /// The type and the schema of the last object, which is nearly always that of the next.
    current: Option<(i32, i32)>,
    positions: Vec<Option<u32>>,
    others: HashMap<(i32, i32), Vec<Option<u32>>>,
}

/// One entry, ready to give cells.
pub struct Row<'r, 'a> {
    reader: &'r RowReader,
    /// The value and the key.
    sides: [&'a [u8]; 2],
    objects: [Option<Object<'a>>; 2],
    /// By column, if any is nested.
    nested: Vec<Option<Spot<'a>>>,
}

/// The object whose fields are columns. A value of another kind has none.
#[inline]
pub(crate) fn open(side: &[u8]) -> Result<Option<Object<'_>>, ReadError> {
    match side.first() {
        Some(&code::OBJECT) => Ok(Some(Object::parse(side)?)),
        Some(&(code::OPTIMIZED | code::WRAPPED)) => {
            let reason =
                "The fields of an object that only Java can read, such as an Externalizable, cannot be columns";
            Err(ErrorKind::Unsupported.says(reason).into())
        }
        _ => Ok(None),
    }
}

/// Follows the rest of a path from a field.
pub(crate) fn descend<'a>(mut spot: Spot<'a>, path: &[i32], types: &Types) -> Result<Option<Spot<'a>>, ReadError> {
    for id in path {
        let Some(inner) = spot.0.nested(spot.1)? else { return Ok(None) };
        let ids = inner.field_ids(types.get(&inner.class_id()).map(Arc::as_ref))?;
        let Some(position) = ids.iter().position(|other| other == id) else { return Ok(None) };
        spot = (inner, position);
    }
    Ok(Some(spot))
}

impl Column {
    #[inline(always)]
    pub(crate) fn read_field<'a>(&self, object: &Object<'a>, at: usize, types: &Types) -> Result<Datum<'a>, Error> {
        match object.from_field(at).ok().and_then(|bytes| self.read_plainly(bytes)) {
            Some(cell) => Ok(cell),
            None => self.convert_field(object, at, types),
        }
    }

    #[inline(never)]
    fn convert_field<'a>(&self, object: &Object<'a>, at: usize, types: &Types) -> Result<Datum<'a>, Error> {
        let value = object.detached_field(at).map_err(|error| self.blame(malformed(error)))?;
        self.read(if self.ty.sql == SqlType::Other { comparable(value, types) } else { value })
    }

    #[inline]
    pub(crate) fn read_whole<'a>(&self, side: &'a [u8]) -> Result<Datum<'a>, Error> {
        self.read_plainly(side).map_or_else(|| self.read(unwrap(side).map_err(malformed)?), Ok)
    }
}

impl Layouts {
    #[cold]
    fn switch(
        &mut self,
        object: &Object,
        fields: &mut dyn Iterator<Item = Option<i32>>,
        types: &Types,
    ) -> Result<(), ReadError> {
        let wanted = (object.class_id(), object.schema_id());
        let positions = match self.others.remove(&wanted) {
            Some(known) => known,
            None => {
                let ids = object.field_ids(types.get(&wanted.0).map(Arc::as_ref))?;
                fields.map(|field| Some(ids.iter().position(|id| Some(*id) == field)? as u32)).collect()
            }
        };
        let previous = std::mem::replace(&mut self.positions, positions);
        if let Some(schema) = self.current.replace(wanted).filter(|_| self.others.len() < MAX_LAYOUTS) {
            self.others.insert(schema, previous);
        }
        Ok(())
    }
}

impl RowReader {
    pub fn new(table: Arc<Table>, columns: &[usize], metadata: &Metadata) -> Self {
        let all = || columns.iter().map(|at| &table.columns[*at]);
        let layouts = [false, true]
            .map(|in_key| all().any(|it| it.in_key == in_key && !it.path().is_empty()).then(Layouts::default));
        let has_nested = all().any(|column| column.path().len() > 1);
        Self { types: metadata.types.clone(), columns: columns.into(), layouts, has_nested, table }
    }

    /// Takes the binary types of newer metadata.
    pub fn learn(&mut self, metadata: &Metadata) {
        self.types = metadata.types.clone();
    }

    /// None if the entry is not a row of the table.
    #[inline]
    pub fn row<'r, 'a>(&'r mut self, key: &'a [u8], value: &'a [u8]) -> Result<Option<Row<'r, 'a>>, ReadError> {
        if !self.table.holds(value) {
            return Ok(None);
        }
        let (sides, mut objects) = ([value, key], [None; 2]);
        for (side, layouts) in self.layouts.iter_mut().enumerate() {
            let Some(layouts) = layouts else { continue };
            objects[side] = open(sides[side])?;
            if let Some(object) =
                objects[side].as_ref().filter(|it| layouts.current != Some((it.class_id(), it.schema_id())))
            {
                let columns = self.columns.iter().map(|at| &self.table.columns[*at]);
                layouts.switch(object, &mut columns.map(|column| column.path().first().copied()), &self.types)?;
            }
        }
        let mut row = Row { reader: self, sides, objects, nested: Vec::new() };
        if row.reader.has_nested {
            row.nested = (0..row.reader.columns.len()).map(|n| row.find_nested(n)).collect::<Result<_, _>>()?;
        }
        Ok(Some(row))
    }
}

impl<'r, 'a> Row<'r, 'a> {
    #[inline]
    fn column(&self, n: usize) -> &'r Column {
        &self.reader.table.columns[self.reader.columns[n]]
    }

    /// The outermost field on the way to a column's.
    #[inline]
    fn find(&self, n: usize, in_key: bool) -> Option<(&Object<'a>, usize)> {
        let side = usize::from(in_key);
        Some((self.objects[side].as_ref()?, self.reader.layouts[side].as_ref()?.positions[n]? as usize))
    }

    fn find_nested(&self, n: usize) -> Result<Option<Spot<'a>>, ReadError> {
        let column = self.column(n);
        match (column.path(), self.find(n, column.in_key)) {
            ([_, rest @ ..], Some((object, at))) => descend((*object, at), rest, &self.reader.types),
            _ => Ok(None),
        }
    }

    /// The cell of the reader's `n`th column: NULL, or exactly of the column's SQL type. A decimal fits the column, but
    /// may have a smaller scale.
    #[inline]
    pub fn cell(&self, n: usize) -> Result<Datum<'a>, Error> {
        let column = self.column(n);
        let spot = match &column.source {
            Source::Field(path) if path.len() == 1 => self.find(n, column.in_key),
            Source::Field(_) => self.nested[n].as_ref().map(|(object, at)| (object, *at)),
            Source::Whole if column.in_key && column.ty.sql == SqlType::Other && !self.reader.table.has_key_fields => {
                return Ok(Datum::Other(comparable(self.sides[1].into(), &self.reader.types)));
            }
            Source::Whole => return column.read_whole(self.sides[usize::from(column.in_key)]),
            Source::Bytes => return Ok(Datum::Binary(self.sides[usize::from(column.in_key)].into())),
        };
        match spot {
            Some((object, at)) => column.read_field(object, at, &self.reader.types),
            None => Ok(Datum::Null),
        }
    }

    pub fn cells(&self) -> Result<Vec<Datum<'a>>, Error> {
        (0..self.reader.columns.len()).map(|n| self.cell(n)).collect()
    }
}

//! What an entry must meet to be written to a cache that has tables.
//!
//! Queries rely on it: every cell of a row can be read, and a row is where its key columns say that it is.

use std::sync::Arc;

use firesteel_binary::{BinaryType, Object, code, describe_type};
use firesteel_metadata::{CacheDescriptor, Metadata};
use firesteel_sql_api::{Error, ErrorKind, SqlType};

use crate::reader::{descend, open};
use crate::{Datum, ReadError, Table, Types};

/// The constraints of a cache's tables.
#[derive(Debug)]
pub struct Check(Vec<Table>);

impl Check {
    /// None if the cache has no tables. It stays valid while binary types are registered.
    pub fn of(cache: &CacheDescriptor) -> Option<Self> {
        let tables = cache.config.query_entities.iter().map(|entity| Table::new(cache, entity, &Types::new()));
        Some(Self(tables.collect())).filter(|check| !check.0.is_empty())
    }

    fn keyed_by(&self, type_id: i32) -> impl Iterator<Item = &Table> {
        self.0.iter().filter(move |table| table.has_key_fields && table.keys.type_id == type_id)
    }

    /// Whether keys of this type have columns for fields, and so are one key whatever the order of those.
    pub fn orders_keys_of(&self, type_id: i32) -> bool {
        self.keyed_by(type_id).next().is_some()
    }

    /// What to register for a key whose schema is unknown, if a table tells what that is. pyignite does not register the
    /// schema of a key whose partition it has worked out.
    pub fn recognize(&self, key: &[u8], metadata: &Metadata) -> Option<BinaryType> {
        let key = Object::parse(key).ok()?;
        let ty = metadata.types.get(&key.type_id()).map(Arc::as_ref);
        self.keyed_by(key.type_id()).find_map(|table| table.recognize(&key, ty))
    }

    /// The key has to be canonical. An entry that is a row of no table passes.
    pub fn entry(&self, key: &[u8], value: &[u8], metadata: &Metadata) -> Result<(), ReadError> {
        for table in self.0.iter().filter(|table| table.holds(value)) {
            table.check_key(key, &metadata.types)?;
            table.check_cells(false, value, &metadata.types)?;
        }
        Ok(())
    }
}

impl Table {
    pub(crate) fn wrong_type(&self, in_key: bool, found: &[u8], types: &Types) -> Error {
        let (what, declared) = if in_key { ("keys", &self.key_type) } else { ("values", &self.value_type) };
        let found = describe_type(found, |id| types.get(&id).map(|ty| ty.name.clone()));
        let name = &self.name;
        ErrorKind::Conversion
            .says(format!("The table {name} has {what} of the type {declared}, and this one is {found}"))
    }

    pub(crate) fn check_key(&self, key: &[u8], types: &Types) -> Result<(), ReadError> {
        let whole = &self.columns[self.keys.whole];
        let is_of_its_type = match whole.ty.sql {
            SqlType::Other => self.keys.admits(key),
            SqlType::Date | SqlType::Time | SqlType::Timestamp if key.first() == Some(&code::OPTIMIZED) => true,
            _ => key.first().copied() == whole.form.code(),
        };
        if !is_of_its_type {
            return Err(self.wrong_type(true, key, types).into());
        }
        if self.has_key_fields && !open(key)?.is_some_and(|object| object.is_plain()) {
            let reason = format!("A key of the table {} must be a registered object with only named fields", self.name);
            return Err(ErrorKind::Conversion.says(reason).into());
        }
        self.check_cells(true, key, types)
    }

    /// Checks the columns of the key, or those of the value.
    pub(crate) fn check_cells(&self, in_key: bool, side: &[u8], types: &Types) -> Result<(), ReadError> {
        let whole = &self.columns[if in_key { self.keys.whole } else { self.values.whole }];
        if whole.ty.sql != SqlType::Other {
            whole.check(&whole.read_whole(side)?)?;
        }
        let mut columns = self.declared().iter().filter(|it| it.in_key == in_key && !it.path().is_empty()).peekable();
        let object = if columns.peek().is_some() { open(side)? } else { None };
        let ty = object.and_then(|object| types.get(&object.class_id())).map(Arc::as_ref);
        let ids = object.map(|object| object.field_ids(ty)).transpose()?.unwrap_or_default();
        let affinity_field = if in_key { self.affinity_field(ty) } else { None };
        for (usual, column) in columns.enumerate() {
            let path = column.path();
            let at =
                if ids.get(usual) == Some(&path[0]) { Some(usual) } else { ids.iter().position(|id| *id == path[0]) };
            let spot = object.zip(at).map(|spot| descend(spot, &path[1..], types)).transpose()?.flatten();
            let found = spot.map(|(object, at)| object.from_field(at)).transpose()?.filter(|it| it[0] != code::NULL);
            let (Some((object, at)), Some(found)) = (spot, found) else {
                // Such a key would be placed by its own hash, apart from the others whose affinity column is NULL.
                if affinity_field.is_some_and(|id| path == [id]) {
                    return Err(column.null_refused().into());
                }
                column.check(&Datum::Null)?;
                continue;
            };
            let form = if in_key { self.unique_form(column, ty) } else { None };
            if form.is_some_and(|form| form.code() != Some(found[0])) {
                let (declared, found) = (&column.java_type, describe_type(found, |_| None));
                let reason =
                    format!("The key column '{}' has the type {declared}, and this key holds {found}", column.name);
                return Err(ErrorKind::Conversion.says(reason).into());
            }
            if column.ty.sql != SqlType::Other {
                column.check(&column.read_field(&object, at, types)?)?;
            }
        }
        Ok(())
    }
}

//! Puts cells into the fields of a complex object, a new one or a copy of an old one.

use std::sync::Arc;

use firesteel_binary::{BinaryType, Draft, Field, Object, Part, Schema, code, name_id};
use firesteel_sql_api::{Error, ErrorKind, SqlType};

use crate::convert::shown;
use crate::form::Form;
use crate::{Column, Datum, ReadError, Table, Types};

/// The type of a field that may hold anything.
const ANY: i32 = code::OBJECT as i32;

/// A column, and the value that it is to have.
pub(crate) type Assignment<'a> = (&'a Column, &'a Datum<'a>);

pub(crate) struct Assembly<'a> {
    table: &'a Table,
    types: &'a Types,
    /// The encoded cells.
    given: Vec<u8>,
    /// What has to be registered.
    pub news: Vec<BinaryType>,
}

impl<'a> Assembly<'a> {
    pub fn new(table: &'a Table, types: &'a Types) -> Self {
        Self { table, types, given: Vec::with_capacity(256), news: Vec::new() }
    }

    /// The key or the value. Fields of `base` that are not assigned stay as they are.
    pub fn object(&mut self, in_key: bool, base: Option<Object>, cells: &[Assignment]) -> Result<Vec<u8>, ReadError> {
        let table = self.table;
        let (side, name) = if in_key { (&table.keys, &table.key_type) } else { (&table.values, &table.value_type) };
        if base.is_none() && !side.is_named {
            let what = if in_key { "key" } else { "value" };
            let reason = format!("A {what} of the table {} is a {name}, which cannot be made of columns", table.name);
            return Err(ErrorKind::Unsupported.says(reason).into());
        }
        self.given.clear();
        Ok(self.draft(name, base, cells, 0)?.write(&self.given)?)
    }

    /// `cells` are those within the object, which is `depth` fields deep.
    fn draft<'o>(
        &mut self,
        type_name: &str,
        base: Option<Object<'o>>,
        cells: &[Assignment],
        depth: usize,
    ) -> Result<Draft<'o>, ReadError> {
        let type_id = base.map_or_else(|| name_id(type_name), |base| base.class_id());
        let ty = self.types.get(&type_id).map(Arc::as_ref);
        let type_name = ty.map_or(type_name, |ty| &ty.name);
        let old_ids = base.map(|base| base.field_ids(ty)).transpose()?.unwrap_or_default();
        let mut fields = Vec::with_capacity(old_ids.len().max(cells.len()));
        fields.extend(old_ids.iter().enumerate().map(|(at, id)| (*id, Part::Kept(at))));
        let mut new_fields = Vec::new();

        for (usual, (column, cell)) in cells.iter().enumerate() {
            let id = column.path()[depth];
            let old = old_ids.iter().position(|other| *other == id);
            let known = ty.map_or(&[][..], |ty| &ty.fields);
            let registered = known.get(usual).filter(|it| it.id == id).or_else(|| known.iter().find(|it| it.id == id));
            let registered = registered.map(|field| field.type_code);
            let made = if column.path().len() == depth + 1 {
                self.leaf(column, cell, type_name, registered, old.is_some())?
            } else if cells[..usual].iter().any(|(earlier, _)| earlier.path()[depth] == id) {
                None
            } else {
                let within: Vec<_> = cells.iter().filter(|(it, _)| it.path()[depth] == id).copied().collect();
                let inner = base.zip(old).map(|(base, at)| base.nested(at)).transpose()?.flatten();
                self.branch(inner, &within, depth + 1)?
            };
            let Some((part, type_code)) = made else { continue };
            if registered.is_none() {
                let name = column.field.split('.').nth(depth).unwrap_or_default().into();
                new_fields.push(Field { name, type_code, id });
            }
            match old {
                Some(at) => fields[at].1 = part,
                None => fields.push((id, part)),
            }
        }

        let ids = |fields: &[(i32, Part)]| fields.iter().map(|(id, _)| *id).collect::<Vec<_>>();
        let is_key = cells.first().is_some_and(|(column, _)| column.in_key);
        if let Some(first) = ty.filter(|_| is_key).and_then(|ty| ty.first_schema_with(&ids(&fields))) {
            fields.sort_by_key(|(id, _)| first.field_ids.iter().position(|other| other == id));
        }
        let draft = Draft { type_id, base, fields };
        let id = draft.schema_id();
        if !new_fields.is_empty() || ty.is_none_or(|ty| ty.schema(id).is_none()) {
            self.news.push(BinaryType {
                id: type_id,
                name: type_name.into(),
                affinity_field: ty.and_then(|ty| ty.affinity_field.clone()),
                fields: new_fields,
                enum_values: None,
                schemas: vec![Schema { id, field_ids: ids(&draft.fields) }],
            });
        }
        Ok(draft)
    }

    /// A cell as a field, with the type code to register for that. None if the field is better left out.
    fn leaf<'o>(
        &mut self,
        column: &Column,
        cell: &Datum,
        type_name: &str,
        registered: Option<i32>,
        is_there: bool,
    ) -> Result<Option<(Part<'o>, i32)>, Error> {
        let form = column.form.in_field(type_name, registered);
        // There is no telling which type a client will register for it.
        if cell.is_null() && form == Form::ANY && registered.is_none() && !is_there {
            return Ok(None);
        }
        let start = self.given.len();
        form.write(cell, column.in_key, &mut self.given).map_err(|error| column.blame(error))?;
        let type_code = match form.code().unwrap_or(self.given[start]) {
            code::OPTIMIZED | code::PROXY | code::NULL => ANY,
            _ if column.java_type == SqlType::Other.java_class() => ANY,
            code::BINARY_ENUM => code::ENUM.into(),
            code => code.into(),
        };
        let is_alike = |known| known == ANY || known == type_code || known == i32::from(self.given[start]);
        let is_intact = || column.read(self.given[start..].into()).is_ok_and(|back| back == *cell);
        if !cell.is_null() && !(registered.is_none_or(is_alike) && (form.sql_type() == column.ty.sql || is_intact())) {
            let (field, value) = (&column.field, shown(cell));
            let reason = format!(
                "Type '{type_name}' has a different/incorrect type for field '{field}': it is registered with a type \
                 that cannot hold \"{value}\", and a field's type cannot change"
            );
            return Err(ErrorKind::Conversion.says(reason));
        }
        Ok(Some((Part::Given(start..self.given.len()), type_code)))
    }

    /// The object that holds nested columns. None if there is none and they are all NULL.
    fn branch<'o>(
        &mut self,
        base: Option<Object<'o>>,
        cells: &[Assignment],
        depth: usize,
    ) -> Result<Option<(Part<'o>, i32)>, ReadError> {
        if base.is_none() && cells.iter().all(|(_, cell)| cell.is_null()) {
            return Ok(None);
        }
        let (table, column) = (self.table, cells[0].0);
        let outer =
            table.declared().iter().find(|it| it.in_key == column.in_key && it.path() == &column.path()[..depth]);
        let known = base.and_then(|base| self.types.get(&base.class_id())).map(|ty| &ty.name);
        let declared = outer.map(|outer| &outer.java_type).filter(|name| *name != SqlType::Other.java_class());
        let Some(type_name) = known.or(declared) else {
            let (name, field) = (&column.name, &column.field);
            let reason = format!(
                "The column {name} cannot be set, since the type of the object around {field} is not known: \
                 declare that object as a field too"
            );
            return Err(ErrorKind::Unsupported.says(reason).into());
        };
        Ok(Some((Part::Object(Box::new(self.draft(type_name, base, cells, depth)?)), ANY)))
    }
}

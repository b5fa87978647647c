//! From the cells of a primary key to the stored key and its partition.
//!
//! This is sound because puts are [checked](crate::Check), and because the grid brings the fields of a table's keys into
//! one order.

use firesteel_binary::{
    BinaryType, Draft, Field, Object, Part, Schema, code, name_id, object_type_id, schema_id, value_hash,
};
use firesteel_metadata::PartitionId;
use firesteel_sql_api::SqlType;

use crate::form::Form;
use crate::{Column, Datum, Table};

/// The most fields of a key whose order is found by trying them all.
const MAX_PERMUTED_FIELDS: usize = 6;

/// Leaves the ids in the order that has this schema id, if there is one that keeps the first `fixed` in place.
fn permute(ids: &mut [i32], fixed: usize, schema: i32) -> bool {
    if fixed == ids.len() {
        return schema_id(ids.iter().copied()) == schema;
    }
    (fixed..ids.len()).any(|next| {
        ids.swap(fixed, next);
        let is_found = permute(ids, fixed + 1, schema);
        ids.swap(fixed, if is_found { fixed } else { next });
        is_found
    })
}

impl Table {
    /// The registration that a key lacks, if its schema is that of the key columns in some order.
    pub(crate) fn recognize(&self, key: &Object, ty: Option<&BinaryType>) -> Option<BinaryType> {
        let columns = || self.declared().iter().filter(|column| column.in_key && column.path().len() == 1);
        let mut ids: Vec<i32> = columns().map(|column| column.path()[0]).collect();
        let fixed = if ids.len() > MAX_PERMUTED_FIELDS { ids.len() } else { 0 };
        if ids.len() != key.field_count() || !permute(&mut ids, fixed, key.schema_id()) {
            return None;
        }
        let mut fields = Vec::new();
        for column in columns().filter(|column| ty.is_none_or(|ty| ty.field(&column.field).is_none())) {
            let id = column.path()[0];
            let found = key.from_field(ids.iter().position(|other| *other == id)?).ok()?[0];
            let type_code = Some(found).filter(|code| *code != code::NULL).or(column.form.code());
            let type_code = type_code.filter(|code| *code != code::OPTIMIZED).unwrap_or(code::OBJECT).into();
            fields.push(Field { name: column.field.clone(), type_code, id });
        }
        Some(BinaryType {
            id: self.keys.type_id,
            name: ty.map_or(&self.key_type, |ty| &ty.name).clone(),
            affinity_field: ty.and_then(|ty| ty.affinity_field.clone()),
            fields,
            enum_values: None,
            schemas: vec![Schema { id: key.schema_id(), field_ids: ids }],
        })
    }

    fn has_one_key_schema(&self) -> bool {
        self.keys.is_named && self.registered_key.as_ref().is_none_or(|ty| ty.schemas.len() <= 1)
    }

    /// The form that a key column has in every key, if each of its values has just one set of bytes there.
    pub(crate) fn unique_form(&self, column: &Column, ty: Option<&BinaryType>) -> Option<Form> {
        let form = match column.path() {
            [] => column.form,
            [id] if self.keys.is_named => {
                let registered = ty.and_then(|ty| ty.fields.iter().find(|field| field.id == *id));
                column.form.in_field(&self.key_type, registered.map(|field| field.type_code))
            }
            _ => return None,
        };
        form.is_unique_for(column.ty.sql).then_some(form)
    }

    /// The id of the field that places its keys.
    pub(crate) fn affinity_field(&self, ty: Option<&BinaryType>) -> Option<i32> {
        self.placed_by.or_else(|| ty?.affinity_field.as_deref().map(name_id))
    }

    pub(crate) fn find_affinity_column(&self) -> Option<usize> {
        let ty = self.registered_key.as_deref();
        let field = self.affinity_field(ty).filter(|_| self.keys.is_named);
        let at = self.declared().iter().position(|it| it.in_key && field.is_some_and(|id| it.path() == [id]));
        let at = at.unwrap_or(self.keys.whole);
        let column = &self.columns[at];
        // An INT that clients write as a long hashes as a long.
        (self.unique_form(column, ty) == Some(Form::Plain(column.ty.sql))).then_some(at)
    }

    /// Every stored key that a row can have whose `key_columns` equal these cells, each exactly of its column's type.
    /// That is one at most. None if it cannot be known.
    pub fn keys_for(&self, cells: &[Datum]) -> Option<Vec<Vec<u8>>> {
        if cells.len() != self.key_columns.len() {
            return None;
        }
        if self.key_columns == [self.keys.whole] {
            return self.keys_for_whole(&cells[0]);
        }
        let ty = self.registered_key.as_deref();
        let (mut given, mut fields, mut is_possible) = (Vec::new(), Vec::with_capacity(cells.len()), true);
        for (column, cell) in self.key_columns.iter().map(|at| &self.columns[*at]).zip(cells) {
            // A key may have a null field, or lack one.
            let form = self.unique_form(column, ty).filter(|_| cell.sql_type() == column.ty.sql)?;
            let start = given.len();
            is_possible &= form.write(cell, true, &mut given).is_ok();
            fields.push((column.path()[0], Part::Given(start..given.len())));
        }
        let ids: Vec<i32> = fields.iter().map(|(id, _)| *id).collect();
        if let Some(ty) = ty {
            let has_more = |all: &[i32]| all.len() > ids.len() && ids.iter().all(|id| all.contains(id));
            if ty.schemas.iter().any(|schema| has_more(&schema.field_ids)) {
                return None;
            }
            if let Some(first) = ty.first_schema_with(&ids).filter(|first| first.field_ids != ids) {
                fields.sort_by_key(|(id, _)| first.field_ids.iter().position(|other| other == id));
            }
        }
        // No key can be stored before its schema is registered, and the grid could not place this one.
        if !is_possible || ty.and_then(|ty| ty.first_schema_with(&ids)).is_none() {
            return (!is_possible).then(Vec::new);
        }
        Some(vec![Draft { type_id: self.keys.type_id, base: None, fields }.write(&given).ok()?])
    }

    /// The same for `_KEY = cell`.
    pub fn keys_for_whole(&self, cell: &Datum) -> Option<Vec<Vec<u8>>> {
        let column = &self.columns[self.keys.whole];
        match cell {
            Datum::Null => Some(Vec::new()),
            // Only the keys of such tables are stored in one order.
            Datum::Other(key)
                if !self.has_key_fields && object_type_id(key).is_some() && !self.has_one_key_schema() =>
            {
                None
            }
            Datum::Other(key) if column.ty.sql == SqlType::Other => {
                Some(self.keys.admits(key).then(|| key.to_vec()).into_iter().collect())
            }
            _ => {
                let form = self.unique_form(column, None).filter(|_| cell.sql_type() == column.ty.sql)?;
                let mut key = Vec::new();
                Some(form.write(cell, true, &mut key).is_ok().then_some(key).into_iter().collect())
            }
        }
    }

    /// The partition of the rows whose `affinity_column` equals the cell. None if there is no such column, or the cell
    /// is not exactly of its type.
    pub fn partition_for(&self, cell: &Datum) -> Option<PartitionId> {
        if self.columns[self.affinity_column?].ty.sql != cell.sql_type() {
            return None;
        }
        let mut value = Vec::new();
        cell.encode(&mut value);
        value_hash(&value).ok().map(PartitionId::of_hash)
    }
}

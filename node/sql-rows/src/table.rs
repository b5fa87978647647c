//! A query entity as SQL sees it.

use std::sync::Arc;

use firesteel_binary::{BinaryType, DeclaredType, code, name_id, object_type_id};
use firesteel_metadata::{CacheDescriptor, CacheMode, CacheUid, HIDDEN_COLUMNS, IndexKind, QueryEntity, QueryField};
use firesteel_sql_api::{ColumnInfo, SqlType};
use serde::{Deserialize, Serialize};

use crate::column::Source;
use crate::form::Form;
use crate::{Column, Types};

/// Stays the same through ALTER TABLE, and differs after DROP and CREATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableId {
    pub cache: CacheUid,
    pub value_type: i32,
}

#[derive(Debug)]
pub struct Table {
    pub schema: String,
    pub name: String,
    pub cache: CacheUid,
    pub cache_name: String,
    /// The metadata version that last changed its cache's columns or indexes.
    pub version: u64,
    pub replicated: bool,
    pub key_type: String,
    pub value_type: String,
    /// The declared ones, then `_KEY`, `_VAL`, [`KEY_BYTES`](crate::KEY_BYTES) and [`VALUE_BYTES`](crate::VALUE_BYTES).
    pub columns: Vec<Column>,
    /// The primary key: the declared column that is the whole key, or those that are its fields, or else `_KEY`.
    pub key_columns: Vec<usize>,
    /// A row's partition follows from this column, which is never NULL. Equal values *of one SQL type* are in the same
    /// partition in all tables.
    pub affinity_column: Option<usize>,
    /// The declared ones: none for the primary key or the affinity column.
    pub indexes: Vec<Index>,
    /// Whether its keys are complex objects of one type, with columns for fields.
    pub(crate) has_key_fields: bool,
    pub(crate) keys: Side,
    pub(crate) values: Side,
    /// The key's binary type as it was registered when this was made.
    pub(crate) registered_key: Option<Arc<BinaryType>>,
    /// The id of the field by which the cache places such keys, whatever their type says.
    pub(crate) placed_by: Option<i32>,
}

/// The type of a table's keys, or of its values.
#[derive(Debug)]
pub(crate) struct Side {
    pub type_id: i32,
    declared: DeclaredType,
    /// Whether the name is that of one type of complex object, or might be.
    pub is_named: bool,
    /// The column that is the whole of it: a declared one if there is one.
    pub whole: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Index {
    pub name: String,
    pub kind: IndexKind,
    pub columns: Vec<IndexColumn>,
    pub inline_size: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexColumn {
    pub column: usize,
    pub descending: bool,
}

impl Side {
    fn new(type_name: &str, whole: usize) -> Self {
        let declared = DeclaredType::named(type_name);
        let is_named =
            declared.code().is_none() && !declared.admits(&[code::NULL]) && Form::of_java(type_name) == Form::ANY;
        Self { type_id: name_id(type_name), declared, is_named, whole }
    }

    #[inline]
    pub fn admits(&self, value: &[u8]) -> bool {
        self.is_named && object_type_id(value) == Some(self.type_id) || self.declared.admits(value)
    }
}

impl Table {
    pub(crate) fn new(cache: &CacheDescriptor, entity: &QueryEntity, types: &Types) -> Self {
        let config = &cache.config;
        let names = config.column_names(entity);
        let declared = entity.fields.len();
        let [key_type, value_type] =
            [entity.key_type_name(), entity.value_type_name()].map(|name| name.unwrap_or(SqlType::Other.java_class()));
        let alias = |field: &Option<String>| names.find(field.as_deref()?).filter(|column| *column < declared);
        let keys = Side::new(key_type, alias(&entity.key_field).unwrap_or(declared));
        let values = Side::new(value_type, alias(&entity.value_field).unwrap_or(declared + 1));
        let key_has_fields = Form::of_java(key_type) == Form::ANY;

        let whole = |name: &String, at: usize, in_key: bool| {
            let type_name = if in_key { key_type } else { value_type };
            let mut field = entity.fields.get(at).cloned().unwrap_or_else(|| QueryField::new(name, type_name));
            if Form::of_java(type_name) != Form::ANY {
                field.java_type = type_name.into();
            }
            Column::new(name.clone(), &field, Source::Whole, in_key)
        };
        let column = |(at, name): (usize, &String)| match entity.fields.get(at) {
            Some(_) if at == keys.whole || at == values.whole => whole(name, at, at == keys.whole),
            Some(field) => Column::new(name.clone(), field, Source::field(&field.name), field.key && key_has_fields),
            None if at == declared => Column { hidden: declared > 0, ..whole(name, keys.whole, true) },
            None if at == declared + 1 => Column { hidden: declared > 0, ..whole(name, values.whole, false) },
            None => {
                let field = QueryField::new(name, SqlType::Binary.java_class());
                Column { hidden: true, ..Column::new(name.clone(), &field, Source::Bytes, at == declared + 2) }
            }
        };
        let columns: Vec<Column> = names.names.iter().enumerate().map(column).collect();
        let is_key_field = |at: &usize| keys.whole == declared && columns[*at].in_key;
        let mut key_columns: Vec<usize> = (0..declared).filter(is_key_field).collect();
        key_columns.extend(key_columns.is_empty().then_some(keys.whole));

        let indexes = entity.indexes.iter().map(|index| {
            let part = |(field, descending): &(String, bool)| {
                let column = match names.find(field)? {
                    at if at == declared => keys.whole,
                    at if at == declared + 1 => values.whole,
                    at => at,
                };
                Some(IndexColumn { column, descending: *descending })
            };
            Index {
                name: config.index_name(entity, index),
                kind: index.kind,
                columns: index.fields.iter().filter_map(part).collect(),
                inline_size: index.inline_size.try_into().ok(),
            }
        });
        let key_config = config.key_configs.iter().find(|key| name_id(&key.type_name) == keys.type_id);
        let mut table = Self {
            schema: config.schema_name(),
            name: config.table_name(entity),
            cache: cache.uid,
            cache_name: config.name.clone(),
            version: cache.altered.max(cache.uid.created),
            replicated: config.mode == CacheMode::Replicated,
            key_type: key_type.into(),
            value_type: value_type.into(),
            indexes: indexes.filter(|index| !index.columns.is_empty()).collect(),
            has_key_fields: keys.is_named && columns.iter().any(|column| column.in_key && !column.path().is_empty()),
            columns,
            key_columns,
            affinity_column: None,
            registered_key: types.get(&keys.type_id).cloned(),
            placed_by: key_config.map(|key| name_id(&key.affinity_field)),
            keys,
            values,
        };
        table.affinity_column = table.find_affinity_column();
        table
    }

    pub fn id(&self) -> TableId {
        TableId { cache: self.cache, value_type: self.values.type_id }
    }

    /// By its exact name. Finds hidden ones too.
    pub fn column(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name == name)
    }

    /// What `*` stands for, which are the first of `columns`.
    pub fn visible(&self) -> &[Column] {
        &self.columns[..self.columns.partition_point(|column| !column.hidden)]
    }

    pub(crate) fn declared(&self) -> &[Column] {
        &self.columns[..self.key()]
    }

    /// The position of `_KEY`.
    pub fn key(&self) -> usize {
        self.columns.len() - HIDDEN_COLUMNS.len()
    }

    /// The position of `_VAL`.
    pub fn val(&self) -> usize {
        self.key() + 1
    }

    pub fn key_bytes(&self) -> usize {
        self.key() + 2
    }

    pub fn value_bytes(&self) -> usize {
        self.key() + 3
    }

    /// The declared column for which `_KEY` or `_VAL` is another name; any other column itself.
    pub fn unaliased(&self, column: usize) -> usize {
        match column.checked_sub(self.key()) {
            Some(0) => self.keys.whole,
            Some(1) => self.values.whole,
            _ => column,
        }
    }

    pub fn info(&self, column: usize) -> ColumnInfo {
        let Column { name, ty, not_null, .. } = &self.columns[column];
        let nullable = !not_null && self.affinity_column != Some(column);
        ColumnInfo { origin: Some((self.schema.clone(), self.name.clone())), name: name.clone(), ty: *ty, nullable }
    }

    /// Whether an entry of its cache with this value is one of its rows.
    #[inline]
    pub fn holds(&self, value: &[u8]) -> bool {
        match value.first() {
            Some(&code::OPTIMIZED) => self.holds_opaque(value),
            _ => self.values.admits(value),
        }
    }

    fn holds_opaque(&self, value: &[u8]) -> bool {
        match self.columns[self.val()].ty.sql {
            SqlType::Other => self.values.admits(value),
            sql => crate::java::decode(value).is_some_and(|datum| datum.sql_type() == sql),
        }
    }
}

//! Query entities, which are the tables of SQL, and the names under which SQL knows them. The rules are Ignite's.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::CacheConfig;

/// The column that is an entry's whole key.
pub const KEY_COLUMN: &str = "_KEY";
pub const VALUE_COLUMN: &str = "_VAL";
/// The column that is an entry's key as it is stored.
pub const KEY_BYTES_COLUMN: &str = "_KEY_BYTES";
pub const VALUE_BYTES_COLUMN: &str = "_VAL_BYTES";
/// Every table has these, after those that it declares.
pub const HIDDEN_COLUMNS: [&str; 4] = [KEY_COLUMN, VALUE_COLUMN, KEY_BYTES_COLUMN, VALUE_BYTES_COLUMN];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct QueryEntity {
    pub key_type: Option<String>,
    pub value_type: Option<String>,
    pub table: Option<String>,
    pub key_field: Option<String>,
    pub value_field: Option<String>,
    pub fields: Vec<QueryField>,
    /// Pairs of field and alias.
    pub aliases: Vec<(String, String)>,
    pub indexes: Vec<QueryIndex>,
    /// The fields of columns that were dropped, which entries may still hold.
    pub dropped_fields: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryField {
    pub name: String,
    pub java_type: String,
    pub key: bool,
    pub not_null: bool,
    /// A binary value.
    pub default: Option<Vec<u8>>,
    /// -1 if unset.
    pub precision: i32,
    /// -1 if unset.
    pub scale: i32,
}

impl QueryField {
    /// A field of the value, with no constraints.
    pub fn new(name: impl Into<String>, java_type: impl Into<String>) -> Self {
        let (name, java_type) = (name.into(), java_type.into());
        Self { name, java_type, key: false, not_null: false, default: None, precision: -1, scale: -1 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexKind {
    Sorted,
    FullText,
    Spatial,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryIndex {
    pub name: Option<String>,
    pub kind: IndexKind,
    pub inline_size: i32,
    /// Each field with whether it descends. So Ignite's server reads the flag, although Java's client means the opposite.
    pub fields: Vec<(String, bool)>,
}

/// A class's name without its package and the classes around it.
pub fn simple_type_name(name: &str) -> String {
    let name = name.trim_end_matches('$');
    let simple = name.rsplit(['.', '$', '+']).next().unwrap_or(name);
    simple.strip_suffix("[]").map_or_else(|| simple.to_owned(), |element| format!("{element}_array"))
}

impl QueryEntity {
    /// The key's type, which may be declared by way of the key field.
    pub fn key_type_name(&self) -> Option<&str> {
        self.key_type.as_deref().or_else(|| self.type_of(self.key_field.as_deref()?))
    }

    pub fn value_type_name(&self) -> Option<&str> {
        self.value_type.as_deref().or_else(|| self.type_of(self.value_field.as_deref()?))
    }

    fn type_of(&self, field: &str) -> Option<&str> {
        self.fields.iter().find(|it| it.name == field).map(|it| &*it.java_type)
    }
}

/// The columns of a table: the declared ones, then the [hidden](HIDDEN_COLUMNS) ones.
pub struct ColumnNames<'a> {
    pub names: Vec<String>,
    by_field: HashMap<&'a str, usize>,
    by_folded_name: HashMap<String, usize>,
}

impl ColumnNames<'_> {
    /// The column that an entity means where it names a field: that field's, or else the one of that name in any case.
    pub fn find(&self, field: &str) -> Option<usize> {
        self.by_field.get(field).or_else(|| self.by_folded_name.get(&field.to_uppercase())).copied()
    }
}

impl CacheConfig {
    /// The schema of its tables.
    pub fn schema_name(&self) -> String {
        let Some(schema) = &self.sql_schema else { return self.name.clone() };
        let quoted = schema.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        quoted.map_or_else(|| schema.to_uppercase(), String::from)
    }

    pub fn table_name(&self, entity: &QueryEntity) -> String {
        self.folded(&entity.table.clone().unwrap_or_else(|| simple_type_name(entity.value_type_name().unwrap_or(""))))
    }

    pub fn column_names<'a>(&self, entity: &'a QueryEntity) -> ColumnNames<'a> {
        let aliases: HashMap<&str, &str> = entity.aliases.iter().map(|(field, alias)| (&**field, &**alias)).collect();
        let fields = || entity.fields.iter().map(|field| &*field.name);
        let name = |field: &str| {
            self.folded(aliases.get(field).copied().unwrap_or_else(|| field.rsplit('.').next().unwrap_or(field)))
        };
        let names: Vec<String> = fields().map(name).chain(HIDDEN_COLUMNS.map(String::from)).collect();
        let by_folded_name = names.iter().map(|name| name.to_uppercase()).zip(0..).collect();
        ColumnNames { names, by_field: fields().zip(0..).collect(), by_folded_name }
    }

    pub fn index_name(&self, entity: &QueryEntity, index: &QueryIndex) -> String {
        if let Some(name) = &index.name {
            return self.folded(name);
        }
        let mut name = self.table_name(entity);
        for (field, descends) in &index.fields {
            let way = if *descends { "desc" } else { "asc" };
            name += &format!("_{field}_{}", if index.kind == IndexKind::FullText { "text" } else { way });
        }
        self.folded(&(name + "_idx").replace(char::is_whitespace, "_").to_lowercase())
    }

    fn folded(&self, name: &str) -> String {
        if self.reported.sql_escape_all { name.to_owned() } else { name.to_uppercase() }
    }
}

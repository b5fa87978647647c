//! A cache's `queryEntities`, which are its tables.

use std::collections::BTreeSet;

use firesteel_binary::Reader;
use firesteel_metadata::{IndexKind, QueryEntity, QueryField, QueryIndex};
use firesteel_spring::default_value;
use serde::{Deserialize, Serialize};

use super::file::{Problem, Text, parse, parse_if_given as if_given, parse_or_default as or_default};
use super::value::{self, Choice, Scalar};

/// Ignite's value for a precision, a scale or an inline size that is not given.
const UNSET: i32 = -1;

/// An entity as the file has it.
pub type Written = Entity<Text>;
/// An entity as it is printed.
pub type Shown = Entity<Scalar>;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Entity<T> {
    #[serde(skip_serializing_if = "Option::is_none")]
    key_type: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_type: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    table: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_field: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_field: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<Vec<Field<T>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    aliases: Option<Vec<Alias<T>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    indexes: Option<Vec<Index<T>>>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Field<T> {
    name: T,
    r#type: T,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    not_null: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    default: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    precision: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scale: Option<T>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Alias<T> {
    field: T,
    alias: T,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Index<T> {
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    r#type: Option<T>,
    fields: Vec<T>,
    /// Those of the fields that do.
    #[serde(skip_serializing_if = "Option::is_none")]
    descending: Option<Vec<T>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    inline_size: Option<T>,
}

impl Choice for IndexKind {
    const WORDS: &'static [(&'static str, Self)] =
        &[("sorted", Self::Sorted), ("full-text", Self::FullText), ("geospatial", Self::Spatial)];
}

pub fn parse_all<W, T>(list: &Option<Vec<W>>, parse: impl Fn(&W) -> Result<T, Problem>) -> Result<Vec<T>, Problem> {
    list.iter().flatten().map(parse).collect()
}

fn number(key: &str, text: &Option<Text>) -> Result<i32, Problem> {
    let parser = |text: &str| text.trim().parse().map_err(|_| format!("{text:?} is not a whole number"));
    Ok(if_given(key, text, parser)?.unwrap_or(UNSET))
}

impl Written {
    pub fn parse(&self) -> Result<QueryEntity, Problem> {
        Ok(QueryEntity {
            key_type: if_given("keyType", &self.key_type, value::name)?,
            value_type: if_given("valueType", &self.value_type, value::name)?,
            table: if_given("table", &self.table, value::name)?,
            key_field: if_given("keyField", &self.key_field, value::name)?,
            value_field: if_given("valueField", &self.value_field, value::name)?,
            fields: parse_all(&self.fields, Field::parse)?,
            aliases: parse_all(&self.aliases, |Alias { field, alias }| {
                Ok((parse("field", field, value::name)?, parse("alias", alias, value::name)?))
            })?,
            indexes: parse_all(&self.indexes, Index::parse)?,
            dropped_fields: Vec::new(),
        })
    }
}

impl Field<Text> {
    fn parse(&self) -> Result<QueryField, Problem> {
        Ok(QueryField {
            name: parse("name", &self.name, value::name)?,
            java_type: parse("type", &self.r#type, value::name)?,
            key: or_default("key", &self.key, Choice::choose)?,
            not_null: or_default("notNull", &self.not_null, Choice::choose)?,
            default: self.default.as_ref().map(|text| default_value(&text.value)),
            precision: number("precision", &self.precision)?,
            scale: number("scale", &self.scale)?,
        })
    }
}

impl Index<Text> {
    fn parse(&self) -> Result<QueryIndex, Problem> {
        let names: BTreeSet<_> = self.fields.iter().map(|field| field.value.as_str()).collect();
        let own =
            |name: &str| names.get(name).copied().ok_or_else(|| format!("{name:?} is not among the index's fields"));
        let descending = BTreeSet::from_iter(parse_all(&self.descending, |name| parse("descending", name, own))?);
        let field = |name: &Text| Ok((parse("fields", name, value::name)?, descending.contains(name.value.as_str())));
        Ok(QueryIndex {
            name: if_given("name", &self.name, value::name)?,
            kind: if_given("type", &self.r#type, Choice::choose)?.unwrap_or(IndexKind::Sorted),
            inline_size: number("inlineSize", &self.inline_size)?,
            fields: self.fields.iter().map(field).collect::<Result<_, _>>()?,
        })
    }
}

impl From<&QueryEntity> for Shown {
    fn from(entity: &QueryEntity) -> Self {
        fn listed<T>(items: impl Iterator<Item = T>) -> Option<Vec<T>> {
            Some(items.collect::<Vec<_>>()).filter(|items| !items.is_empty())
        }
        let text = |text: &String| Scalar(text.clone());
        let switch = |on: bool| on.then(|| Scalar(on.to_string()));
        let number = |number: i32| (number != UNSET).then(|| Scalar(number.to_string()));
        Self {
            key_type: entity.key_type.as_ref().map(text),
            value_type: entity.value_type.as_ref().map(text),
            table: entity.table.as_ref().map(text),
            key_field: entity.key_field.as_ref().map(text),
            value_field: entity.value_field.as_ref().map(text),
            fields: listed(entity.fields.iter().map(|field| Field {
                name: text(&field.name),
                r#type: text(&field.java_type),
                key: switch(field.key),
                not_null: switch(field.not_null),
                default:
                    field.default.as_ref().and_then(|value| Some(Scalar(Reader::new(value).string().ok()?.into()))),
                precision: number(field.precision),
                scale: number(field.scale),
            })),
            aliases: listed(
                entity.aliases.iter().map(|(field, alias)| Alias { field: text(field), alias: text(alias) }),
            ),
            indexes: listed(entity.indexes.iter().map(|index| Index {
                name: index.name.as_ref().map(text),
                r#type: (index.kind != IndexKind::Sorted).then(|| Scalar(index.kind.name().into())),
                fields: index.fields.iter().map(|(name, _)| text(name)).collect(),
                descending: listed(index.fields.iter().filter(|(_, descends)| *descends).map(|(name, _)| text(name))),
                inline_size: number(index.inline_size),
            })),
        }
    }
}

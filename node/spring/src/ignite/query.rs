//! Query entities and their indexes, which are tables, and the settings of SQL.

use std::collections::BTreeMap;

use firesteel_metadata::{IndexKind, QueryEntity, QueryField, QueryIndex};

use super::{expiry, rules};
use crate::Translation;
use crate::bean::Bean;
use crate::note::Result;
use crate::value::Value;

const KINDS: &[(&str, IndexKind)] =
    &[("SORTED", IndexKind::Sorted), ("FULLTEXT", IndexKind::FullText), ("GEOSPATIAL", IndexKind::Spatial)];

/// The node's own `defaultQueryTimeout` is an older way to write that of its `SqlConfiguration`.
pub fn settings(node: &mut Bean, out: &mut Translation) -> Result<()> {
    let mut timeout = node.take("defaultQueryTimeout");
    if let Some(value) = node.take("sqlConfiguration") {
        let mut bean = value.bean("configuration.SqlConfiguration")?;
        timeout = bean.take("defaultQueryTimeout").or(timeout);
        bean.finish(rules::SQL)?;
    }
    if let Some(timeout) = timeout {
        out.set(timeout.place, "sqlTimeout", format!("{}ms", timeout.number::<i64>()?.clamp(0, expiry::CENTURY)));
    }
    Ok(())
}

/// A field's default as a binary value. It is kept as text, which SQL converts to the column's type.
pub fn default_value(text: &str) -> Vec<u8> {
    [&[firesteel_binary::code::STRING][..], &(text.len() as u32).to_le_bytes(), text.as_bytes()].concat()
}

pub fn entity(mut bean: Bean) -> Result<QueryEntity> {
    let mut arguments = bean.arguments(&["keyType|keyCls", "valType|valCls"])?.into_iter();
    let mut name = |property, argument: Option<Value>| match (bean.read(property, Value::name)?, argument) {
        (None, Some(argument)) => argument.name().map(Some),
        (name, _) => Ok(name),
    };
    let entity = QueryEntity {
        key_type: name("keyType", arguments.next())?,
        value_type: name("valueType", arguments.next())?,
        table: name("tableName", None)?,
        key_field: name("keyFieldName", None)?,
        value_field: name("valueFieldName", None)?,
        fields: fields(&mut bean)?,
        aliases: bean.read("aliases", |aliases| aliases.by_name(Value::name))?.unwrap_or_default(),
        indexes: bean.each("indexes", "cache.QueryIndex", index)?,
        dropped_fields: Vec::new(),
    };
    bean.finish(&[]).map(|()| entity)
}

fn fields(bean: &mut Bean) -> Result<Vec<QueryField>> {
    let types = bean.read("fields", |fields| fields.by_name(Value::name))?.unwrap_or_default();
    let positions: BTreeMap<_, _> = types.iter().zip(0..).map(|((name, _), at)| (name.clone(), at)).collect();
    let position = |value: &Value, name: &str| -> Result<usize> {
        positions.get(name).copied().ok_or_else(|| value.error(format!("{name:?} is not among the fields")))
    };
    let fields = types.into_iter().map(|(name, java_type)| QueryField {
        name,
        java_type,
        key: false,
        not_null: false,
        default: None,
        precision: -1,
        scale: -1,
    });
    let mut fields: Vec<_> = fields.collect();
    if let Some(value) = bean.take("keyFields") {
        for name in value.names()? {
            fields[position(&value, &name)?].key = true;
        }
    }
    if let Some(value) = bean.take("notNullFields") {
        for name in value.names()? {
            fields[position(&value, &name)?].not_null = true;
        }
    }
    for is_scale in [false, true] {
        let Some(value) = bean.take(if is_scale { "fieldsScale" } else { "fieldsPrecision" }) else { continue };
        for (name, digits) in value.by_name(Value::number)? {
            let field = &mut fields[position(&value, &name)?];
            *(if is_scale { &mut field.scale } else { &mut field.precision }) = digits;
        }
    }
    if let Some(value) = bean.take("defaultFieldValues") {
        for (name, text) in value.by_name(Value::text)? {
            fields[position(&value, &name)?].default = Some(default_value(&text));
        }
    }
    Ok(fields)
}

/// Its fields are paired with whether they descend, which is how Ignite reports them.
fn index(mut bean: Bean) -> Result<QueryIndex> {
    let mut index = QueryIndex { name: None, kind: IndexKind::Sorted, inline_size: -1, fields: Vec::new() };
    let mut arguments = bean.arguments(&["field|fields", "type", "asc", "name"])?.into_iter().peekable();
    let fields = arguments.next();
    if let Some(kind) = arguments.next_if(|kind| kind.switch().is_err()) {
        index.kind = kind.choice(KINDS)?;
    }
    let ascends = arguments.next().map_or(Ok(true), |ascends| ascends.switch())?;
    match bean.take("fields").or(fields) {
        Some(fields) if fields.is_map() => index.fields = fields.by_name(|ascends| Ok(!ascends.switch()?))?,
        Some(fields) => index.fields = fields.names()?.into_iter().map(|name| (name, !ascends)).collect(),
        None => {}
    }
    let mut seen = std::collections::BTreeSet::new();
    index.fields.retain(|(name, _)| seen.insert(name.clone()));
    index.name = bean.take("name").or(arguments.next()).map(|name| name.name()).transpose()?;
    index.kind = bean.read("indexType", |kind| kind.choice(KINDS))?.unwrap_or(index.kind);
    index.inline_size = bean.read("inlineSize", Value::number)?.unwrap_or(index.inline_size);
    bean.finish(&[]).map(|()| index)
}

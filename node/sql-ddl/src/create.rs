//! CREATE TABLE, which makes the cache, the types and the entity that Ignite would.

use std::collections::HashSet;

use firesteel_binary::name_id;
use firesteel_grid::Grid;
use firesteel_metadata::{
    Alteration, CacheConfig, CacheDescriptor, IfExists, KeyConfig, Metadata, QueryEntity, QueryField, cache_id,
};
use firesteel_sql_api::{Error, ErrorKind, SqlType};
use firesteel_sql_dialect::CreateTable;
use firesteel_sql_rows::sql_type_of_java;

use crate::columns::Fields;
use crate::options::Options;
use crate::target::{Target, no_such_column};
use crate::{Failure, invalid, refusal, verify};

/// The length of a UUID as text.
const UUID_LENGTH: usize = 36;

fn cache_name(schema: &str, table: &str) -> String {
    format!("SQL_{schema}_{table}")
}

/// Whether CREATE TABLE made up the table's value type, so that no client's class has a say in its fields.
pub(crate) fn has_generated_type(target: Target) -> bool {
    let prefix = cache_name(&target.cache.config.schema_name(), &target.name());
    let suffix = target.entity().value_type_name().and_then(|name| name.strip_prefix(&prefix)?.strip_prefix('_'));
    suffix.is_some_and(|id| id.len() == UUID_LENGTH && uuid::Uuid::try_parse(&id.replace('_', "-")).is_ok())
}

pub(crate) async fn table(
    grid: &Grid,
    metadata: &Metadata,
    schema: &str,
    statement: &CreateTable,
) -> Result<(), Failure> {
    let (schema, name) = (statement.table.schema.as_deref().unwrap_or(schema), &statement.table.name);
    let options = Options::parse(&statement.parameters)?;
    let config = configure(schema, statement, &options)?;
    if Target::find(metadata, schema, name).is_some() {
        let exists = ErrorKind::TableExists.says(format!("Table already exists: {name}"));
        return if statement.if_not_exists { Ok(()) } else { Err(exists.into()) };
    }
    match metadata.caches.get(&cache_id(&config.name)).filter(|cache| cache.config.name == config.name) {
        None => Ok(grid.create_cache(config, IfExists::Fail).await?),
        Some(cache) if options.cache_name.is_none() || cache.config.internal => {
            Err(refusal(format!("The cache {} exists already: name one for the table with CACHE_NAME", config.name)))
        }
        Some(cache) => attach(grid, metadata, cache, config, &options).await,
    }
}

/// Makes a table of the entries that a cache has already.
async fn attach(
    grid: &Grid,
    metadata: &Metadata,
    cache: &CacheDescriptor,
    wanted: CacheConfig,
    options: &Options<'_>,
) -> Result<(), Failure> {
    let (config, name) = (&cache.config, &wanted.name);
    if !config.query_entities.is_empty() {
        return Err(refusal(format!("Cache is already indexed: {name}")));
    }
    if config.sql_schema.is_some() && config.schema_name() != wanted.schema_name() {
        return Err(refusal(format!("The cache {name} has the SQL schema {}", config.schema_name())));
    }
    for key in &wanted.key_configs {
        let type_id = name_id(&key.type_name);
        let configured = config.key_configs.iter().find(|it| name_id(&it.type_name) == type_id);
        let field = configured.map(|it| name_id(&it.affinity_field));
        if field.or_else(|| metadata.types.get(&type_id)?.affinity_field_id()) != Some(name_id(&key.affinity_field)) {
            return Err(refusal(format!("AFFINITY_KEY cannot change how the cache {name} places its keys")));
        }
    }
    let is_generated = options.value_type.is_none() && options.wrap_value != Some(false);
    if is_generated && grid.find_cache(cache.uid.id).await?.size(firesteel_grid::Copies::Primary).await? > 0 {
        return Err(refusal(format!("The cache {name} has entries: name the type of their values with VALUE_TYPE")));
    }
    let (entities, sql_schema) = (wanted.query_entities, wanted.sql_schema);
    let alteration = Alteration { entities, sql_schema, escape_all: true, ..Alteration::of(cache, rand::random()) };
    verify::alter(grid, cache, alteration).await
}

fn configure(schema: &str, statement: &CreateTable, options: &Options) -> Result<CacheConfig, Error> {
    let (table, columns) = (&statement.table.name, &statement.columns);
    let mut entity = QueryEntity { table: Some(table.clone()), ..QueryEntity::default() };
    let mut fields = Fields::of(&entity, []);
    let mut names = HashSet::new();
    for column in columns {
        if !names.insert(&column.name) {
            return Err(invalid(format!("Duplicate column name: {}", column.name)));
        }
        fields.add(&mut entity, column)?;
    }
    if let Some(unknown) = statement.primary_key.iter().find(|name| !names.contains(name)) {
        return Err(no_such_column(unknown));
    }
    let key_names: HashSet<_> = statement.primary_key.iter().collect();
    let (keys, values): (Vec<_>, Vec<_>) = (0..columns.len()).partition(|at| key_names.contains(&columns[*at].name));
    if keys.is_empty() {
        return Err(invalid("No PRIMARY KEY defined for CREATE TABLE"));
    }

    let generated = format!("{}_{}", cache_name(schema, table), uuid::Uuid::new_v4().to_string().replace('-', "_"));
    let of = |columns: &[usize]| columns.iter().map(|at| &entity.fields[*at]).collect::<Vec<_>>();
    let wraps_key = options.wrap_key.unwrap_or(keys.len() > 1 || options.key_type.is_some());
    let key = part("KEY", &of(&keys), options.key_type, wraps_key, format!("{generated}_KEY"))?;
    let value = part("VALUE", &of(&values), options.value_type, options.wrap_value.unwrap_or(true), generated)?;
    if key.field.is_none() && name_id(&key.type_name) == name_id(&value.type_name) {
        return Err(invalid(format!(
            "Key and value type names should be different for CREATE TABLE: {}",
            key.type_name
        )));
    }

    let mut config = options.config.clone();
    if let Some(wanted) = options.affinity_key {
        let at = affinity_column(statement, wanted)?;
        if !keys.contains(&at) {
            return Err(invalid(format!("Affinity key column must be one of key columns: {wanted}")));
        }
        let key_config = KeyConfig { type_name: key.type_name.clone(), affinity_field: entity.fields[at].name.clone() };
        config.key_configs.extend(key.field.is_none().then_some(key_config));
    }
    keys.iter().for_each(|at| entity.fields[*at].key = key.field.is_none());
    (entity.key_type, entity.key_field) = (Some(key.type_name), key.field);
    (entity.value_type, entity.value_field) = (Some(value.type_name), value.field);
    config.name = options.cache_name.map_or_else(|| cache_name(schema, table), String::from);
    config.sql_schema = Some(format!("\"{schema}\""));
    config.reported.sql_escape_all = true;
    config.query_entities = vec![entity];
    Ok(config)
}

/// The key, or the value.
struct Part {
    type_name: String,
    /// The column that is the whole of it, unless it is a complex object.
    field: Option<String>,
}

fn part(
    what: &str,
    fields: &[&QueryField],
    named: Option<&str>,
    wraps: bool,
    generated: String,
) -> Result<Part, Error> {
    let built_in = named.map(sql_type_of_java).filter(|sql| *sql != SqlType::Other);
    let bare = |field: &QueryField, name: &str| Part { type_name: name.into(), field: Some(field.name.clone()) };
    match (fields, named, built_in) {
        ([only], Some(name), Some(sql)) if sql == sql_type_of_java(&only.java_type) => Ok(bare(only, name)),
        (_, Some(name), Some(sql)) => {
            Err(invalid(format!("{what}_TYPE={name} takes one column, of the type {}", sql.name())))
        }
        _ if wraps => Ok(Part { type_name: named.map_or(generated, String::from), field: None }),
        (_, Some(_), None) => Err(invalid(format!("WRAP_{what} cannot be false when {what}_TYPE is set"))),
        ([only], None, _) => Ok(bare(only, &only.java_type)),
        _ => Err(invalid(format!("WRAP_{what} cannot be false unless the {} is one column", what.to_lowercase()))),
    }
}

/// A name in single quotes is exact; any other is matched in any case.
fn affinity_column(statement: &CreateTable, wanted: &str) -> Result<usize, Error> {
    let exact = wanted.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
    let is_it = |name: &str| exact.map_or_else(|| name.to_uppercase() == wanted.to_uppercase(), |exact| name == exact);
    let mut found = statement.columns.iter().enumerate().filter(|(_, column)| is_it(&column.name));
    match (found.next(), found.next()) {
        (Some((at, _)), None) => Ok(at),
        (None, _) => Err(invalid(format!("Affinity key column with given name not found: {wanted}"))),
        _ => Err(invalid(format!("Ambiguous affinity column name, use single quotes for case sensitivity: {wanted}"))),
    }
}

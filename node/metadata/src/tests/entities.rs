//! The tables of SQL.

use super::*;

fn entity(value_type: &str, fields: &[&str]) -> QueryEntity {
    let fields = fields.iter().map(|name| QueryField::new(*name, "int")).collect();
    QueryEntity { value_type: Some(value_type.into()), fields, ..QueryEntity::default() }
}

fn index(name: Option<&str>, field: &str) -> QueryIndex {
    QueryIndex {
        name: name.map(Into::into),
        kind: IndexKind::Sorted,
        inline_size: -1,
        fields: vec![(field.into(), true)],
    }
}

fn alter(metadata: &Metadata, entities: Vec<QueryEntity>, token: u64) -> Command {
    Command::AlterCache(Box::new(Alteration { entities, ..Alteration::of(&metadata.caches[&cache_id("c")], token) }))
}

#[test]
fn an_alteration_needs_the_version_that_it_read_and_is_safe_to_repeat() {
    let mut metadata = cluster(1, 0, LossPolicy::Ignore);
    let [first, rival] = [1, 2].map(|token| alter(&metadata, vec![entity("A", &[])], token));
    metadata.apply(&first).unwrap();
    assert_eq!(metadata.apply(&rival), Err(Rejection::Outdated));
    metadata.apply(&alter(&metadata, vec![entity("B", &[])], 3)).unwrap();
    let before = metadata.clone();
    metadata.apply(&first).unwrap();
    assert_eq!(metadata, before);
}

#[test]
fn tables_that_clash_or_contradict_themselves_are_refused() {
    let mut metadata = cluster(1, 0, LossPolicy::Ignore);
    let indexed = |name, field| QueryEntity { indexes: vec![index(Some("i"), field)], ..entity(name, &["x"]) };
    for (entities, reason) in [
        (vec![entity("a.T", &[]), entity("b.t", &[])], "Table already exists: T"),
        (vec![indexed("A", "x"), indexed("B", "X")], "Index already exists: I"),
        (vec![indexed("A", "y")], "\"y\" is not among its fields"),
        (vec![entity("A", &["home.city", "work.city"])], "the column name CITY is taken"),
        (vec![entity("A", &["_key"])], "the column name _KEY is taken"),
        (vec![entity("A", &["x"; MAX_COLUMNS + 1])], "the limit is 4000"),
        (vec![QueryEntity::default()], "needs a value type"),
    ] {
        let refusal = metadata.apply(&alter(&metadata, entities, 1)).unwrap_err().to_string();
        assert!(refusal.contains(reason), "{refusal}");
    }
}

#[test]
fn names_are_folded_unless_all_are_escaped() {
    let entity = QueryEntity { aliases: vec![("id".into(), "no".into())], ..entity("a.B$Pet", &["id", "home.city"]) };
    let mut config = CacheConfig::named("pets");
    let names = |config: &CacheConfig| {
        let columns = config.column_names(&entity).names[..2].join(" ");
        [config.schema_name(), config.table_name(&entity), columns, config.index_name(&entity, &index(None, "id"))]
    };
    assert_eq!(names(&config), ["pets", "PET", "NO CITY", "PET_ID_DESC_IDX"]);
    (config.sql_schema, config.reported.sql_escape_all) = (Some("zoo".into()), true);
    assert_eq!(names(&config), ["ZOO", "Pet", "no city", "pet_id_desc_idx"]);
}

//! CREATE TABLE and DROP TABLE.

use firesteel_binary::{BinaryType, Value, name_id};
use firesteel_metadata::{Atomicity, CacheConfig, CacheMode, IfExists, QueryEntity, WriteSync};
use firesteel_sql_api::ErrorKind::*;
use firesteel_sql_rows::Datum;

use crate::{Node, object};

#[tokio::test]
async fn caches_types_and_entities_are_named_as_in_ignite() {
    let node = Node::start(None).await;
    node.run("CREATE TABLE City (id INT(11), name CHAR(35), code CHAR(3), area DECIMAL(9), PRIMARY KEY (id, code)) WITH \"affinityKey=Code, backups=1\"").await.unwrap();
    let config = node.cache("SQL_PUBLIC_CITY").config().clone();
    let entity = &config.query_entities[0];
    let value_type = entity.value_type.as_deref().unwrap();
    assert!(value_type.starts_with("SQL_PUBLIC_CITY_"));
    assert_eq!((&entity.key_type, &entity.key_field), (&Some(format!("{value_type}_KEY")), &None));
    let fields: Vec<_> = entity.fields.iter().map(|it| (&*it.name, it.key, it.precision, it.scale)).collect();
    assert_eq!(fields, [("ID", true, -1, -1), ("NAME", false, 35, -1), ("CODE", true, 3, -1), ("AREA", false, 9, 0)]);
    assert_eq!(
        (config.sql_schema.as_deref(), config.backups, config.write_sync),
        (Some("\"PUBLIC\""), 1, WriteSync::FullSync)
    );
    assert_eq!(node.table("CITY").affinity_column, Some(2));

    let with = "template=replicated,atomicity=transactional,wrap_value=false,cache_name=pairs";
    node.run(&format!("CREATE TABLE t (k BIGINT PRIMARY KEY, v VARCHAR DEFAULT 'x') WITH \"{with}\"")).await.unwrap();
    let pairs = node.cache("pairs");
    assert_eq!((pairs.config().mode, pairs.config().atomicity), (CacheMode::Replicated, Atomicity::Transactional));
    node.put(&pairs, Value::Long(1), Value::String("one".into())).await.unwrap();
    node.insert("T", &[Datum::Int(2)]).await;
    assert_eq!(node.rows("T").await, ["1 one", "2 x"]);

    node.run("CREATE TABLE IF NOT EXISTS t (a INT PRIMARY KEY, b INT); DROP TABLE t; DROP TABLE t IF EXISTS")
        .await
        .unwrap();
    assert_eq!(node.0.metadata().caches.len(), 1);
}

#[tokio::test]
async fn wrong_statements_are_refused_with_ignites_kinds() {
    let node = Node::start(None).await;
    node.run("CREATE TABLE t (a INT PRIMARY KEY, b INT)").await.unwrap();
    node.refuses("CREATE TABLE t (a INT PRIMARY KEY, b INT) WITH \"cache_name=other\"", TableExists, "T").await;
    node.refuses("DROP TABLE u", NoSuchTable, "U").await;
    node.refuses("CREATE TABLE u (a INT, b INT)", Parsing, "No PRIMARY KEY").await;
    node.refuses("CREATE TABLE u (a INT, b INT, PRIMARY KEY (c))", NoSuchColumn, "C").await;
    node.refuses("CREATE TABLE u (a INT PRIMARY KEY, a INT)", Parsing, "Duplicate column").await;
    node.refuses("CREATE TABLE u (a INT PRIMARY KEY, _val INT)", Parsing, "_VAL").await;
    node.refuses("CREATE TABLE u (a INT PRIMARY KEY, b INT DEFAULT 'x')", Conversion, "default value").await;
    node.refuses("CREATE TABLE sys.u (a INT PRIMARY KEY, b INT)", Other, "system's").await;
    for (with, kind, part) in [
        ("colour=red", Parsing, "Unsupported parameter: COLOUR"),
        ("backups=-1", Parsing, "at least 0"),
        ("template=mine", Parsing, "PARTITIONED or REPLICATED"),
        ("affinity_key=c", Parsing, "one of key columns"),
        ("wrap_key=false", Parsing, "WRAP_KEY"),
        ("key_type=T,value_type=t", Parsing, "should be different"),
        ("encrypted", Unsupported, "ENCRYPTED"),
        ("cache_name=SQL_PUBLIC_T", Other, "already indexed"),
    ] {
        node.refuses(&format!("CREATE TABLE u (a INT, b INT, c INT, PRIMARY KEY (a, b)) WITH \"{with}\""), kind, part)
            .await;
    }

    let entity = |name: &str| QueryEntity { value_type: Some(name.into()), ..QueryEntity::default() };
    let declared = |name| CacheConfig {
        sql_schema: Some("public".into()),
        query_entities: vec![entity(name)],
        ..CacheConfig::named("c")
    };
    assert_eq!(
        node.0.create_cache(declared("a.T"), IfExists::Fail).await.unwrap_err().to_string(),
        "Table already exists: T"
    );
    node.0.create_cache(declared("a.B$Pet"), IfExists::Fail).await.unwrap();
    node.refuses("DROP TABLE pet", Other, "Only cache created with CREATE TABLE").await;
}

#[tokio::test]
async fn a_row_is_found_by_a_clients_key_in_any_order_of_its_fields() {
    let node = Node::start(None).await;
    let with = "key_type=a.Key,value_type=a.Value,cache_name=c,affinity_key=b";
    node.run(&format!("CREATE TABLE t (a INT, b INT, v INT, PRIMARY KEY (a, b)) WITH \"{with}\"")).await.unwrap();
    node.insert("T", &[1, 2, 3].map(Datum::Int)).await;
    let annotated = BinaryType {
        id: name_id("a.Key"),
        name: "a.Key".into(),
        affinity_field: Some("b".into()),
        ..Default::default()
    };
    node.0.register_type(annotated).await.unwrap();

    let (cache, key) = (node.cache("c"), object("a.Key", &[("b", Value::Int(2)), ("a", Value::Int(1))]));
    assert!(node.has(&cache, key.clone()).await);
    node.put(&cache, key.clone(), object("a.Value", &[("v", Value::Int(4))])).await.unwrap();
    assert_eq!(node.rows("T").await, ["1 2 4"]);
    assert_eq!(cache.partition_of(&node.encode(&key).await).ok(), node.table("T").partition_for(&Datum::Int(2)));
}

#[tokio::test]
async fn a_cache_becomes_a_table_only_if_its_entries_fit() {
    let node = Node::start(None).await;
    node.0.create_cache(CacheConfig::named("c"), IfExists::Fail).await.unwrap();
    let (cache, pet) = (node.cache("c"), |age| object("Pet", &[("age", age)]));
    node.put(&cache, Value::Long(1), pet(Value::Int(5))).await.unwrap();
    let create =
        |key, more| format!("CREATE TABLE t (id {key} PRIMARY KEY, age INT NOT NULL) WITH \"cache_name=c{more}\"");
    node.refuses(&create("BIGINT", ""), Other, "VALUE_TYPE").await;
    node.refuses(&create("INT", ",value_type=Pet"), Conversion, "[key=1]").await;
    node.run(&create("BIGINT", ",value_type=Pet")).await.unwrap();
    assert_eq!(node.rows("T").await, ["1 5"]);
    let refused = node.put(&cache, Value::Long(2), pet(Value::Null)).await;
    assert_eq!(refused.unwrap_err().kind, NullValue, "the handle is older than the table");
}

#[tokio::test]
async fn a_key_whose_client_did_not_register_it_is_recognized() {
    let node = Node::start(None).await;
    let with = "key_type=K,wrap_value=false,cache_name=c";
    node.run(&format!("CREATE TABLE t (a INT, b INT, c INT, v INT, PRIMARY KEY (a, b, c)) WITH \"{with}\""))
        .await
        .unwrap();
    let put = async |ty, names: [&str; 3], value| {
        let fields = names.map(|name| (name, Value::Int(name.as_bytes()[0].into())));
        let key = object(ty, &fields).encode(|_| None).unwrap().bytes;
        crate::write(&node.cache("c"), key, node.encode(&value).await).await
    };
    put("K", ["c", "a", "b"], Value::Int(1)).await.unwrap();
    put("K", ["b", "c", "a"], Value::Int(2)).await.unwrap();
    put("NoRow", ["x", "y", "z"], Value::Long(3)).await.unwrap();
    assert!(put("K", ["a", "b", "x"], Value::Int(4)).await.unwrap_err().message.contains("not registered"));
    assert_eq!(node.rows("T").await, ["97 98 99 2"]);
}

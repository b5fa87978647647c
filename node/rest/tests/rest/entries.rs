//! Objects, typed and internal caches, and writers that race.

use firesteel_binary::{code, name_id};
use firesteel_metadata::{CacheConfig, KeyConfig};
use futures::future::join_all;
use serde_json::{Value, json};

use crate::commands::person;
use crate::support::Node;

#[tokio::test]
async fn a_field_has_the_type_of_its_query_entity_and_keeps_it() {
    let node = Node::start().await;
    node.create(CacheConfig { query_entities: vec![person()], ..CacheConfig::named("people") }).await;
    node.ok(r#"cmd=put&cacheName=people&keyType=int&key=1&valueType=a.Person&val={"orgId":1,"age":2}"#).await;
    let metadata = node.grid.metadata();
    let codes = metadata.types[&name_id("a.Person")].fields.iter().map(|field| field.type_code);
    assert_eq!(codes.collect::<Vec<_>>(), [code::LONG, code::INT].map(i32::from));
    assert_eq!(metadata.class_name(0, name_id("a.Person")), Some("a.Person"));

    node.ok(r#"cmd=put&key=a&valueType=a.Person&val={"orgId":"3"}"#).await;
    assert_eq!(node.ok("cmd=get&key=a").await, json!({"orgId": 3, "age": null}));
    node.fails(r#"cmd=put&key=a&valueType=a.Person&val={"age":2.5}"#, r#"field "age": "2.5" is not a whole"#).await;
    // The stored object lacks the field that `get` showed as null.
    let swap = |expected| format!(r#"cmd=cas&key=a&valueType=a.Person&val={{"orgId":4}}&val2={expected}"#);
    assert_eq!(node.ok(&swap(r#"{"age":1,"orgId":3}"#)).await, false);
    assert_eq!(node.ok(&swap(r#"{"age":null,"orgId":3}"#)).await, true);
}

#[tokio::test]
async fn an_object_is_one_key_in_any_order_and_looking_for_it_registers_nothing() {
    let node = Node::start().await;
    assert_eq!(node.ok(r#"cmd=get&keyType=Key&key={"id":"a mistake"}"#).await, Value::Null);
    let puts = [r#"{"id":1,"city":"Oslo"}"#, r#"{"city":"Oslo", "ID":1}"#].repeat(4).into_iter();
    join_all(puts.map(async |key| node.ok(&format!("cmd=put&keyType=Key&key={key}&val=v")).await)).await;
    assert_eq!(node.ok("cmd=size").await, 1);
    let key = r#"{ "city": "Oslo", "id": 1 }"#;
    assert_eq!(node.ok(&format!("cmd=getall&keyType=Key&k1={key}")).await, json!({key: "v"}));

    let key_configs = vec![KeyConfig { type_name: "Placed".into(), affinity_field: "city".into() }];
    node.create(CacheConfig { key_configs, ..CacheConfig::named("placed") }).await;
    assert_eq!(node.ok(&format!("cmd=conkey&cacheName=placed&keyType=Placed&key={key}")).await, false);
}

#[tokio::test]
async fn a_typed_cache_supplies_its_types_and_refuses_others() {
    let node = Node::start().await;
    let (key_type, value_type) = (Some("java.lang.Long".into()), Some("Note".into()));
    node.create(CacheConfig { key_type, value_type, ..CacheConfig::named("typed") }).await;
    node.ok(r#"cmd=put&cacheName=typed&key=1&val={"text":"hi"}"#).await;
    assert_eq!(node.ok("cmd=get&cacheName=typed&key=1&keyType=long").await, json!({"text": "hi"}));
    node.fails("cmd=put&cacheName=typed&key=1&val=hi&valueType=string", "Note").await;
}

#[tokio::test]
async fn internal_caches_are_hidden() {
    let node = Node::start().await;
    node.ok("cmd=incr&key=counter&delta=1").await;
    let metadata = node.grid.metadata();
    let name = &metadata.caches.values().find(|cache| cache.config.internal).unwrap().config.name;
    for command in ["size", "rmvall", "metadata", "qryscanexe&pageSize=1", "getorcreate"] {
        assert_eq!(node.call(&format!("cmd={command}&cacheName={name}")).await["successStatus"], 1, "{command}");
    }
    node.ok(&format!("cmd=destcache&cacheName={name}")).await;
    assert_eq!(node.ok("cmd=incr&key=counter&delta=1").await, 2);
    assert_eq!(node.ok("cmd=metadata").await.as_array().unwrap().len(), 1);
    assert_eq!(node.ok("cmd=top").await[0]["caches"].as_array().unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn racing_writers_on_two_nodes_lose_nothing() {
    const WRITERS: usize = 8;
    const ROUNDS: usize = 10;
    let first = Node::start().await;
    let nodes = [&first.companion().await, &first];
    first.ok("cmd=putall&k1=text&v1=|&k2=number&v2=0").await;
    let writer = async |number: usize| {
        let node = nodes[number % 2];
        for _ in 0..ROUNDS {
            assert_eq!(node.ok(&format!("cmd=append&key=text&val={number}")).await, true);
            assert_eq!(node.ok(&format!("cmd=prepend&key=text&val={number}")).await, true);
            node.ok("cmd=incr&key=counter&delta=1").await;
            loop {
                let seen: usize = node.ok("cmd=get&key=number").await.as_str().unwrap().parse().unwrap();
                if node.ok(&format!("cmd=cas&key=number&val={}&val2={seen}", seen + 1)).await == true {
                    break;
                }
            }
        }
    };
    join_all((0..WRITERS).map(writer)).await;
    for half in first.ok("cmd=get&key=text").await.as_str().unwrap().split('|') {
        assert!((0..WRITERS).all(|number| half.matches(&number.to_string()).count() == ROUNDS), "{half}");
    }
    assert_eq!(first.ok("cmd=get&key=number").await, (WRITERS * ROUNDS).to_string());
    assert_eq!(first.ok("cmd=incr&key=counter&delta=0").await, WRITERS * ROUNDS);
}

#[tokio::test]
async fn collections_and_maps_are_joined_too() {
    let node = Node::start().await;
    for (class, old, command, addition, expected) in [
        ("List", "[1,2]", "append", "[2]", json!([1, 2, 2])),
        ("Set", "[1,2]", "prepend", "[3,2]", json!([3, 2, 1])),
        ("Map", r#"{"a":1,"b":2}"#, "append", r#"{"a":3,"b":null,"c":4}"#, json!({"a": 3, "c": 4})),
        ("Map", r#"{"a":1}"#, "prepend", r#"{"a":3,"c":4}"#, json!({"a": 1, "c": 4})),
    ] {
        node.ok(&format!("cmd=put&key=a&valueType=java.util.{class}&val={old}")).await;
        node.ok(&format!("cmd={command}&key=a&valueType=java.util.{class}&val={addition}")).await;
        assert_eq!(node.ok("cmd=get&key=a").await, expected);
    }
}

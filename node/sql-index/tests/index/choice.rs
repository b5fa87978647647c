//! Which way a query takes.

use firesteel_binary::Value;
use firesteel_grid::PartitionSet;
use firesteel_metadata::{CacheConfig, KeyConfig, QueryEntity, QueryField};
use firesteel_sql_index::{Condition, IndexState, Lookup, Test, choose, choose_index};
use firesteel_sql_rows::Datum::{BigInt, Int, Null, Varchar};

use crate::model::*;
use crate::support::*;

#[tokio::test]
async fn the_narrowest_way_is_chosen() {
    let nodes = start(1, sorted_indexes(), in_memory).await;
    let (table, oslo) = (nodes[0].table(), || equal(CITY, Varchar("Oslo".into())));
    let among =
        |column, values: &[i32]| Condition { column, test: Test::In(values.iter().copied().map(Int).collect()) };
    let cases = [
        (vec![], vec![], "scan"),
        (vec![equal(ID, BigInt(1)), oslo()], vec![], "1 key"),
        (vec![equal(table.key(), BigInt(1))], vec![], "1 key"),
        (vec![equal(AGE, Null)], vec![], "nothing"),
        (vec![equal(AGE, Int(1)), at_least(AGE, Int(2))], vec![], "nothing"),
        (vec![equal(AGE, BigInt(1))], vec![], "scan"),
        (vec![Condition { column: AGE, test: Test::NotIn(vec![Int(1)]) }], vec![], "scan"),
        (vec![Condition { column: AGE, test: Test::IsNull }], vec![], "index BY_AGE, 1 range"),
        (vec![among(AGE, &[3, 1, 3])], vec![by(AGE, true)], "index BY_AGE, 2 ranges, in reverse order"),
        (vec![among(AGE, &[3, 1]), oslo()], vec![], "index BY_CITY, 2 ranges"),
        (vec![oslo()], vec![by(AGE, true)], "index BY_CITY, 1 range, in order"),
        (vec![oslo()], vec![by(ID, false)], "index BY_CITY, 1 range"),
        (vec![], vec![by(CITY, true), by(AGE, false)], "index BY_CITY, whole, in reverse order"),
        (vec![], vec![by(CITY, false), by(AGE, false)], "scan"),
        (vec![at_least(ID, BigInt(5))], vec![by(ID, false)], "index _key_PK, 1 range, in order"),
    ];
    for (conditions, order, expected) in cases {
        assert_eq!(choose(&table, &conditions, &order).to_string(), expected, "{conditions:?} {order:?}");
    }

    let named = |name, conditions: &[Condition]| choose_index(&table, name, conditions).map(|(it, _)| it.to_string());
    assert_eq!(choose_index(&table, Some("by_city"), &[]).unwrap().1, [by(CITY, false), by(AGE, true)]);
    assert_eq!(named(None, &[]).unwrap(), "index _key_PK, whole, in order");
    assert!(named(None, &[at_least(AGE, Int(1)), oslo()]).unwrap().starts_with("index BY_CITY, 1 range"));
    assert!(named(Some("NONE"), &[]).unwrap_err().message.contains("No index found for name: NONE"));
    assert!(named(Some("BY_AGE"), &[oslo()]).unwrap_err().message.contains("does not begin with CITY"));
    assert!(named(None, &[oslo(), equal(ID, BigInt(1))]).unwrap_err().message.contains("none begins with CITY, ID"));
}

#[tokio::test]
async fn composite_keys_are_found_whole_and_by_their_affinity_column() {
    let nodes = start(1, vec![], in_memory).await;
    let (node, in_key) = (&nodes[0], |name| QueryField { key: true, ..field(name, "Integer") });
    let entity = QueryEntity {
        key_type: Some("LineKey".into()),
        value_type: Some("Line".into()),
        fields: vec![in_key("LINE"), in_key("BILL"), field("PRICE", "Integer")],
        ..QueryEntity::default()
    };
    let key_configs = vec![KeyConfig { type_name: "LineKey".into(), affinity_field: "BILL".into() }];
    node.create(CacheConfig { query_entities: vec![entity], key_configs, ..CacheConfig::named("lines") }).await;
    for (line, bill) in (0..3).flat_map(|line| (0..20).map(move |bill| (line, bill))) {
        let key = node.encode(&object("LineKey", vec![("LINE", Value::Int(line)), ("BILL", Value::Int(bill))])).await;
        let value = node.encode(&object("Line", vec![("PRICE", Value::Int(10 * bill + line))])).await;
        node.indexes.cache(&node.table_of("lines")).unwrap().execute(write(key, Some(value))).await.unwrap();
    }
    let table = node.table_of("lines");
    let prices = async |conditions: &[Condition]| {
        let lookup = Lookup { table: &table, conditions, columns: &[2], order: &[by(0, true)], limit: None };
        node.indexes.look_up(&lookup, &PartitionSet::all()).await.unwrap().map(|found| found.cells)
    };
    let (of_bill, one_line) = ([equal(1, Int(7))], [equal(1, Int(7)), equal(0, Int(2))]);
    assert_eq!(choose(&table, &one_line, &[]).to_string(), "1 key");
    assert_eq!(prices(&one_line).await.unwrap(), [Int(72)]);

    assert_eq!(choose(&table, &of_bill, &[]).to_string(), "index AFFINITY_KEY, 1 range, 1 partition");
    assert_eq!(node.stats_of("AFFINITY_KEY").state, IndexState::Unused);
    assert_eq!(prices(&of_bill).await, None);
    node.reaches("AFFINITY_KEY", IndexState::Ready).await;
    assert_eq!(prices(&of_bill).await.unwrap(), [Int(72), Int(71), Int(70)]);
}

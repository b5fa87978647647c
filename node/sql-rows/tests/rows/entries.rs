//! Entries as rows, and rows as entries. What a client would write comes from the encoder of trees.

use std::sync::Arc;

use firesteel_binary::{BinaryType, Value, affinity_hash, name_id};
use firesteel_metadata::{
    CacheConfig, CacheDescriptor, CacheUid, KeyConfig, Metadata, PartitionId, QueryEntity, QueryField, TableId,
};
use firesteel_sql_api::{Error, ErrorKind, SqlType};
use firesteel_sql_rows::{Catalog, Check, Datum, ReadError, RowReader, RowWriter, Table, Written};

use crate::values::{hex, of, text};

const ONE: &[u8] = &[3, 1, 0, 0, 0];

struct World(Metadata);

fn entity(key_type: &str, value_type: &str, fields: Vec<QueryField>) -> QueryEntity {
    QueryEntity { key_type: Some(key_type.into()), value_type: Some(value_type.into()), fields, ..Default::default() }
}

fn object<'a>(name: &'a str, fields: &[(&'a str, Value<'a>)]) -> Value<'a> {
    Value::object(name, fields.iter().map(|(name, value)| ((*name).into(), value.clone())).collect())
}

fn string(text: &str) -> Value<'_> {
    Value::String(text.into())
}

impl World {
    fn new(entity: QueryEntity, key_configs: Vec<KeyConfig>) -> Self {
        let config = CacheConfig { query_entities: vec![entity], key_configs, ..CacheConfig::named("c") };
        config.validate().unwrap();
        let uid = CacheUid { id: 1, created: 1 };
        let cache = CacheDescriptor { uid, table: TableId(1), config, token: 0, altered: 0, alterations: Vec::new() };
        Self(Metadata { caches: Arc::new([(1, Arc::new(cache))].into()), ..Metadata::default() })
    }

    fn of_values(name: &str, fields: Vec<QueryField>) -> Self {
        Self::new(entity("java.lang.Integer", name, fields), Vec::new())
    }

    fn table(&self) -> Arc<Table> {
        Catalog::of(&self.0).tables_of(1)[0].clone()
    }

    fn register(&mut self, types: &[BinaryType]) {
        for ty in types {
            let merged = self.0.types.get(&ty.id).map_or(Some(ty.clone()), |known| known.merge(ty).unwrap());
            Arc::make_mut(&mut self.0.types).extend(merged.map(|ty| (ty.id, Arc::new(ty))));
        }
    }

    fn client(&mut self, value: &Value) -> Vec<u8> {
        let encoded = value.encode(|id| self.0.types.get(&id).map(Arc::as_ref)).unwrap();
        self.register(&encoded.types);
        encoded.bytes
    }

    fn columns(&self, names: &str) -> Vec<usize> {
        names.split(' ').map(|name| self.table().column(name).unwrap()).collect()
    }

    fn insert(&mut self, names: &str, cells: &[Datum]) -> Result<Written, Error> {
        let written = RowWriter::inserting(self.table(), &self.columns(names), &self.0)?.insert(cells)?;
        self.register(&written.types);
        self.check(&written.key, &written.value).map(|()| written)
    }

    fn update(&mut self, value: &[u8], names: &str, cells: &[Datum]) -> Result<Vec<u8>, Error> {
        let written = RowWriter::updating(self.table(), &self.columns(names), &self.0)?.update(ONE, value, cells)?;
        self.register(&written.types);
        Ok(written.value)
    }

    fn read(&self, key: &[u8], value: &[u8], names: &str) -> String {
        let mut reader = RowReader::new(self.table(), &self.columns(names), &self.0);
        let cells = reader.row(key, value).unwrap().unwrap().cells().unwrap();
        cells.iter().map(Datum::to_string).collect::<Vec<_>>().join(" ")
    }

    fn check(&self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        Ok(Check::of(&self.0.caches[&1]).unwrap().entry(key, value, &self.0)?)
    }
}

fn people() -> World {
    let name = QueryField { not_null: true, precision: 4, ..QueryField::new("name", "java.lang.String") };
    let pay = QueryField { precision: 5, scale: 2, ..QueryField::new("pay", "java.math.BigDecimal") };
    let age = QueryField { default: Some(ONE.into()), ..QueryField::new("age", "int") };
    World::of_values("a.Person", vec![name, pay, age])
}

fn orders() -> World {
    let key = |name, java_type| QueryField { key: true, ..QueryField::new(name, java_type) };
    let fields = vec![key("id", "int"), key("shop", "string"), QueryField::new("total", "long")];
    let affinity = KeyConfig { type_name: "OrderKey".into(), affinity_field: "ID".into() };
    World::new(entity("OrderKey", "Order", fields), vec![affinity])
}

#[test]
fn an_insert_writes_what_a_client_would() {
    let mut world = people();
    let written = world.insert("_KEY NAME PAY", &[Datum::BigInt(1), text("Ann"), Datum::Double(1.5)]).unwrap();
    let fields = [("name", string("Ann")), ("pay", Value::Decimal("1.5".parse().unwrap())), ("age", Value::Int(1))];
    assert_eq!((&written.key[..], written.value), (ONE, world.client(&object("a.Person", &fields))));
    assert_eq!(world.insert("_KEY NAME", &[Datum::Int(2), text("Bo")]).unwrap().types, []);
}

#[test]
fn inserts_and_puts_meet_the_same_constraints() {
    let mut world = people();
    let number = |text: &str| Value::Decimal(text.parse().unwrap());
    for (name, pay, refusal) in [
        (string("éééé"), number("999.9900"), None),
        (Value::Null, number("1"), Some(ErrorKind::NullValue)),
        (string("abcde"), number("1"), Some(ErrorKind::ValueTooLong)),
        (string("a"), number("1000"), Some(ErrorKind::ValueTooLong)),
        (string("a"), number("0.001"), Some(ErrorKind::ValueScale)),
    ] {
        let cells = [&Value::Int(1), &name, &pay].map(|it| Datum::decode(&world.client(it)).unwrap().into_owned());
        assert_eq!(world.insert("_KEY NAME PAY", &cells).err().map(|error| error.kind), refusal);
        let value = world.client(&object("a.Person", &[("name", name), ("pay", pay)]));
        assert_eq!(world.check(ONE, &value).err().map(|error| error.kind), refusal);
    }
    assert_eq!(world.insert("NAME", &[text("a")]).unwrap_err().kind, ErrorKind::NullKey);
    assert_eq!(world.update(ONE, "_KEY", &[Datum::Int(1)]).unwrap_err().kind, ErrorKind::KeyUpdate);

    let (long, value) = (world.client(&Value::Long(1)), world.client(&object("a.Person", &[("name", string("a"))])));
    let refusal = "The table PERSON has keys of the type java.lang.Integer, and this one is java.lang.Long";
    assert_eq!(world.check(&long, &value).unwrap_err().message, refusal);
    assert_eq!(world.check(&long, ONE), Ok(()), "it is no row");
}

#[test]
fn one_reader_follows_objects_of_several_schemas_and_says_when_it_lacks_one() {
    let mut world = people();
    let mut reader = RowReader::new(world.table(), &world.columns("AGE NAME"), &world.0);
    let first = world.client(&object("a.Person", &[("name", string("a")), ("age", Value::Long(3))]));
    let second = world.client(&object("a.Person", &[("other", Value::Int(9)), ("name", string("b"))]));
    assert!(matches!(reader.row(ONE, &first), Err(ReadError::UnknownSchema { .. })));
    reader.learn(&world.0);
    for _ in 0..2 {
        assert_eq!(reader.row(ONE, &first).unwrap().unwrap().cells(), Ok(vec![Datum::Int(3), text("a")]));
        assert_eq!(reader.row(ONE, &second).unwrap().unwrap().cells(), Ok(vec![Datum::Null, text("b")]));
    }
    assert!(reader.row(ONE, &world.client(&object("a.Pet", &[]))).unwrap().is_none());
}

#[test]
fn a_key_takes_the_order_and_the_widths_that_a_client_registered() {
    let mut world = orders();
    let cells = [Datum::Int(-7), text("x")];
    assert_eq!(world.table().keys_for(&cells), None);
    let key = world.client(&object("OrderKey", &[("shop", string("x")), ("id", Value::Long(-7))]));
    assert_eq!(world.insert("ID SHOP", &cells).unwrap().key, key);
    assert_eq!(world.table().keys_for(&cells), Some(vec![key]));
    assert_eq!(world.table().affinity_column, None, "a long does not hash as an int");

    world.client(&object("OrderKey", &[("id", Value::Long(1)), ("shop", string("x")), ("more", Value::Int(1))]));
    assert_eq!(world.table().keys_for(&cells), None, "keys may have a field that is no column");
}

#[test]
fn the_affinity_column_tells_the_partition() {
    let mut world = orders();
    let written = world.insert("ID SHOP", &[Datum::Int(-7), text("x")]).unwrap();
    let hash = affinity_hash(&written.key, Some(name_id("id")), Some(&world.0.types[&name_id("OrderKey")])).unwrap();
    assert_eq!(world.table().partition_for(&Datum::Int(-7)), Some(PartitionId::of_hash(hash)));
    assert_eq!(world.table().partition_for(&Datum::BigInt(-7)), None);
    let unplaced = world.client(&object("OrderKey", &[("id", Value::Null), ("shop", string("x"))]));
    assert_eq!(world.check(&unplaced, &written.value).unwrap_err().kind, ErrorKind::NullKey);
}

#[test]
fn a_catalog_learns_of_an_affinity_field_that_is_registered_later() {
    let fields = vec![QueryField { key: true, ..QueryField::new("shop", "string") }];
    let mut world = World::new(entity("K", "V", fields), Vec::new());
    let before = Catalog::of(&world.0);
    world.client(&object("Unrelated", &[]));
    assert!(!before.is_current(&world.0));
    assert!(Arc::ptr_eq(&before.tables_of(1)[0], &before.refreshed(&world.0).tables_of(1)[0]));
    let affinity_field = Some("shop".into());
    world.register(&[BinaryType { id: name_id("K"), name: "K".into(), affinity_field, ..BinaryType::default() }]);
    assert_eq!([&before, &before.refreshed(&world.0)].map(|it| it.tables_of(1)[0].affinity_column), [None, Some(0)]);
}

#[test]
fn an_update_keeps_other_fields_and_the_references_among_them() {
    let mut world =
        World::of_values("P", ["name", "home.city", "home.zip"].map(|it| QueryField::new(it, "string")).into());
    let person = |name, city| {
        let home = object("Address", &[("city", string(city)), ("owner", Value::Cycle(1))]);
        object("P", &[("name", string(name)), ("home", home), ("friends", Value::list(vec![Value::Cycle(1)]))])
    };
    let old = world.client(&person("a", "Oslo"));
    assert_eq!(world.read(ONE, &old, "CITY ZIP NAME"), "Oslo NULL a");
    assert_eq!(world.update(&old, "NAME", &[text("longer")]), Ok(world.client(&person("longer", "Oslo"))));
    assert_eq!(world.update(&old, "CITY", &[text("Bergen")]), Ok(world.client(&person("a", "Bergen"))));
    let wider = world.update(&old, "ZIP", &[Datum::Int(5003)]).unwrap();
    assert_eq!(world.read(ONE, &wider, "CITY ZIP NAME"), "Oslo 5003 a");
    assert_eq!(world.insert("_KEY CITY", &[Datum::Int(1), text("x")]).unwrap_err().kind, ErrorKind::Unsupported);
}

#[test]
fn a_nested_object_is_made_if_its_type_is_declared() {
    let mut world =
        World::of_values("P", vec![QueryField::new("home", "Address"), QueryField::new("home.city", "string")]);
    let written = world.insert("_KEY CITY", &[Datum::Int(1), text("Oslo")]).unwrap();
    assert_eq!(written.value, world.client(&object("P", &[("home", object("Address", &[("city", string("Oslo"))]))])));
}

#[test]
fn a_field_that_is_registered_with_another_type_takes_only_what_it_can_hold() {
    let mut world = World::of_values("P", vec![QueryField::new("code", "string")]);
    let value = world.client(&object("P", &[("code", Value::Int(7))]));
    assert_eq!(world.insert("_KEY CODE", &[Datum::Int(1), text("7")]).unwrap().value, value);
    assert_eq!(world.insert("_KEY CODE", &[Datum::Int(1), text("007")]).unwrap_err().kind, ErrorKind::Conversion);
}

/// The bytes are those of Ignite 2.18's marshaller.
#[test]
fn javas_own_dates_and_times_are_read_and_written() {
    for (class, spelled, bytes) in [
        ("java.time.LocalDate", "2020-03-04", "fe0e00000065ebdf3606b24803e40700000304"),
        ("java.time.LocalTime", "01:00:00", "fe0900000065ebdf3606b24804fe"),
        ("java.time.LocalTime", "01:02:03", "fe0b00000065ebdf3606b248040102fc"),
        ("java.time.LocalDateTime", "2020-03-04 05:06:00", "fe1000000065ebdf3606b24805e4070000030405f9"),
    ] {
        let fields = vec![QueryField::new("at", class), QueryField::new("day", "java.sql.Date")];
        let mut world = World::new(entity(class, "a.V", fields), Vec::new());
        let written = world.insert("_KEY AT DAY", &[text(spelled), text(spelled), text("1970-01-02")]).unwrap();
        assert_eq!(written.key, hex(bytes));
        assert_eq!(world.read(&written.key, &written.value, "_KEY AT DAY"), format!("{spelled} {spelled} 1970-01-02"));
        assert!(written.value.windows(12).any(|bytes| bytes == hex("fe0f000000663aded5409766")));
    }
}

#[test]
fn equal_dates_and_decimals_make_one_key() {
    let mut days = World::new(entity("java.sql.Date", "string", Vec::new()), Vec::new());
    let berlin = days.client(&Value::Date(23 * 3_600_000));
    let sent = days.insert("_KEY _VAL", &[Datum::decode(&berlin).unwrap(), text("")]).unwrap();
    assert_eq!(sent.key, days.client(&Value::Date(24 * 3_600_000)));
    assert_eq!(days.table().visible().len(), 2);

    let mut sums = World::new(entity("decimal", "string", Vec::new()), Vec::new());
    let [a, b] = ["1.50", "1.5"].map(|it| sums.insert("_KEY _VAL", &[of(SqlType::Decimal, it), text("")]).unwrap().key);
    assert_eq!(a, b);
    assert_eq!(sums.table().keys_for(&[of(SqlType::Decimal, "1.5")]), None, "a client may have put 1.50");
}

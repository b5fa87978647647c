use firesteel_binary::{
    BinaryType, Decimal, Error, MAX_DECODED_VALUES, MAX_DEPTH, Record, TypeName, Value, canonical_key, code, name_id,
    unwrap,
};
use proptest::prelude::*;

use crate::java::{among, green, record, text, written};
use crate::model::{CANONICAL, coded, count, envelope, handle, int, list, object, seeded, string};

const ID: u128 = 0xf81d4fae_7dec_11d0_a765_00a0c91e6bf6;
const INSTANT: Value = Value::Timestamp { millis: 1_700_000_000_123, nanos: 456_789 };

fn decimal(text: &str) -> Value<'static> {
    Value::Decimal(text.parse().unwrap())
}

fn link(next: Value) -> Value {
    record("fixture.Link", [("next", next)])
}

fn child() -> Value<'static> {
    record("fixture.Child", [("fixture.Child.name", Value::Int(5)), ("fixture.Parent.name", text("parent"))])
}

fn order() -> Value<'static> {
    let lines = Value::list(vec![record("fixture.Line", [("item", text("tea"))])]);
    let tags = Value::map(vec![(text("a"), Value::Int(1))]);
    let fields = [("id", Value::Long(7)), ("note", Value::Null), ("color", green()), ("lines", lines), ("tags", tags)];
    record("fixture.Order", fields)
}

fn types_of(value: &Value) -> Vec<BinaryType> {
    value.encode(|_| None).unwrap().types
}

fn field_types(ty: &BinaryType) -> Vec<(&str, u8)> {
    ty.fields.iter().map(|field| (&*field.name, field.type_code as u8)).collect()
}

#[test]
fn values_are_written_and_read_as_java_does() {
    use Value::*;
    let array = |element_code, elements| Array { element_code, elements };
    let numbers = [Byte(-7), Short(-300), Int(70_000), Long(-(1 << 40)), Float(1.5), Double(-0.1), Char(0xFFEE)];
    let others = [Bool(true), text("größe"), Uuid(ID), Date(-5), Time(45_000), INSTANT];
    let scalars = [&numbers[..], &others, &[decimal("-128"), decimal("4.20E+9"), Null]].concat();
    let arrays = vec![
        ByteArray(vec![1, 0xFE].into()),
        ShortArray(vec![-2]),
        IntArray(vec![-2]),
        LongArray(vec![-2]),
        FloatArray(vec![0.5]),
        DoubleArray(vec![0.1]),
        CharArray(vec![b'a'.into()]),
        BoolArray(vec![true, false]),
        array(code::STRING, vec![text("a"), Null]),
        array(code::UUID, vec![Uuid(ID)]),
        array(code::DATE, vec![Date(1)]),
        array(code::DECIMAL, vec![decimal("0")]),
        array(code::TIMESTAMP, vec![INSTANT]),
        array(code::TIME, vec![Time(1)]),
        EnumArray { element_type: TypeName::new("fixture.Color"), elements: vec![green(), Null] },
    ];
    let ignites_own = |id, fields, raw: Vec<u8>| {
        Object(Box::new(Record { ty: TypeName { id, name: None }, fields, raw: raw.into() }))
    };
    let (long_text, ty) = ("x".repeat(227), TypeName::new("fixture.Raw"));
    let raw = Record { ty, fields: vec![("named".into(), Int(1))], raw: vec![42, 0, 0, 0].into() };
    for (name, value) in [
        ("scalars", Value::list(scalars)),
        ("arrays", ObjectArray { element_type: TypeName::OBJECT, elements: arrays }),
        ("built", order()),
        ("wide", record("fixture.Wide", [("text", text(&long_text)), ("last", Bool(true))])),
        ("cycle", link(link(Cycle(1)))),
        ("hierarchy", child()),
        ("raw", Object(Box::new(raw))),
        ("externalizable", Opaque(written("externalizable").split_off(5).into())),
        ("enum", green()),
        ("tuple", ignites_own(61, vec![("val1".into(), Int(1)), ("val2".into(), text("a"))], Vec::new())),
        ("ignite-uuid", ignites_own(63, Vec::new(), written("ignite-uuid").split_off(24))),
    ] {
        let (java, ours) = (written(name), value.encode(|_| None).unwrap());
        assert_eq!(ours.bytes, *unwrap(&java).unwrap(), "{name}");
        assert_eq!(Value::decode(&java, among(&ours.types)).unwrap(), value, "{name}");
        assert_eq!(canonical_key(&java), canonical_key(&ours.bytes), "{name}");
    }
}

#[test]
fn an_object_without_fields_has_the_schema_id_that_java_gives_it() {
    let java = written("tree-set");
    let raw_only = Record { ty: TypeName { id: 77, name: Some("M".into()) }, fields: vec![], raw: java[24..].into() };
    let ours = Value::Object(Box::new(raw_only)).encode(|_| None).unwrap().bytes;
    assert_eq!((&ours[..4], &ours[8..]), (&java[..4], &java[8..]), "all but the type id");
}

#[test]
fn what_only_java_writes_is_read() {
    let [one, two] = [1, 2].map(Value::Int);
    for (name, value) in [
        ("shared", Value::list(vec![link(Value::Null), link(Value::Null)])),
        ("hierarchy-full-footer", child()),
        ("binary-enum", green()),
        ("tree-map", Value::map(vec![(one.clone(), text("a")), (two, text("b"))])),
        ("tree-set", Value::Collection { kind: code::kind::LINKED_HASH_SET, elements: vec![one] }),
    ] {
        let types = types_of(&value);
        assert_eq!(Value::decode(&written(name), among(&types)).unwrap(), value, "{name}");
    }
}

#[test]
fn an_object_is_read_out_of_the_middle_of_an_envelope() {
    let types = types_of(&link(Value::Null));
    let inner = envelope(&written("cycle"), 24);
    assert_eq!(Value::decode(&inner, among(&types)).unwrap(), link(link(Value::Cycle(1))));
    assert!(matches!(Value::decode(&inner, |_| None), Err(Error::UnknownSchema { .. })));
}

#[test]
fn types_are_described_as_java_does_and_only_when_they_are_news() {
    let types = types_of(&order());
    let ty = among(&types)(name_id("fixture.Order")).unwrap();
    let containers = [("lines", code::COLLECTION), ("tags", code::MAP)];
    let expected = [&[("id", code::LONG), ("note", code::OBJECT), ("color", code::ENUM)][..], &containers].concat();
    assert_eq!((types.len(), field_types(ty)), (3, expected));
    assert_eq!(order().encode(among(&types)).unwrap().types, []);

    let placed = [BinaryType { affinity_field: Some("id".into()), ..ty.clone() }];
    let other = record("FIXTURE.order", [("ID", Value::Null), ("note", Value::Int(1)), ("new", text("x"))]);
    let merged = placed[0].merge(&other.encode(among(&placed)).unwrap().types[0]).unwrap().unwrap();
    assert_eq!(field_types(&merged), [field_types(ty), vec![("new", code::STRING)]].concat());

    let sparse = Value::list(vec![link(Value::Null), link(Value::Int(1)), link(Value::Null)]);
    assert_eq!(field_types(&types_of(&sparse)[0]), [("next", code::INT)]);
}

#[test]
fn what_cannot_be_written_is_named() {
    let types = types_of(&order());
    let nested = |depth| (0..depth).fold(Value::Null, |inner, _| link(Value::list(vec![inner])));
    for (value, message) in [
        (record("fixture.Order", [("id", Value::Int(7))]), "incorrect type for field 'id'"),
        (Value::list(vec![link(Value::Int(1)), link(text("a"))]), "incorrect type for field 'next'"),
        (record("fixture.Color", []), "already registered as an enum"),
        (record("T", [("name", Value::Null), ("Name", Value::Null)]), "'name' and 'Name'"),
        (record("", []), "no name"),
        (Value::Array { element_code: code::STRING, elements: vec![Value::Int(1)] }, "expected type code 9"),
        (link(Value::Cycle(1)), "handle"),
        (Value::list(vec![nested(MAX_DEPTH / 2)]), "nested more than"),
    ] {
        let error = value.encode(among(&types)).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
    let deepest = nested(MAX_DEPTH / 2);
    let encoded = deepest.encode(|_| None).unwrap();
    assert_eq!(Value::decode(&encoded.bytes, among(&encoded.types)).unwrap(), deepest);
}

#[test]
fn handles_cannot_blow_a_value_up() {
    let doubled = |times, leaf| (0..times).fold(list(&[leaf]), |inner, _| list(&[&inner, &handle(inner.len())]));
    let (small, large) = (int(1), coded(code::BYTE_ARRAY, &[&count(1 << 20), &vec![0; 1 << 20]]));
    assert!(Value::decode(&doubled(10, &small), |_| None).is_ok());
    assert_eq!(Value::decode(&doubled(60, &small), |_| None), Err(Error::TooLargeToDecode));
    assert_eq!(Value::decode(&doubled(7, &large), |_| None), Err(Error::TooLargeToDecode));

    let nulls = [&[code::STRING_ARRAY][..], &count(MAX_DECODED_VALUES), &vec![code::NULL; MAX_DECODED_VALUES]].concat();
    assert_eq!(Value::decode(&nulls, |_| None), Err(Error::TooLargeToDecode));
    assert_eq!(Value::decode(&list(&[&string("a"), &handle(6)]), |_| None), Err(Error::DanglingHandle));
    assert_eq!(Value::decode(&[object(CANONICAL, &[], &[]), int(1)].concat(), |_| None), Err(Error::TrailingBytes(5)));
}

#[test]
fn decimals_are_spelled_as_in_java() {
    for (given, spelled) in [
        ("-0", "0"),
        ("+0.00", "0.00"),
        ("007.50", "7.50"),
        (".5", "0.5"),
        ("5.", "5"),
        ("0.000001", "0.000001"),
        ("0.00000012", "1.2E-7"),
        ("12e2", "1.2E+3"),
        ("1E+2", "1E+2"),
        ("0e-10", "0E-10"),
        ("-100000000000000000000000000000000.25", "-100000000000000000000000000000000.25"),
    ] {
        assert_eq!(given.parse::<Decimal>().unwrap().to_string(), spelled);
    }
    for bad in ["", "-", ".", "1e", "e1", "1.2.3", "--1", "1 ", "NaN", "1e9999999999", "1e-9223372036854775808", "١"] {
        assert_eq!(bad.parse::<Decimal>(), Err(Error::InvalidDecimal), "{bad}");
    }
    assert_eq!("9".repeat(1 << 20).parse::<Decimal>(), Err(Error::DecimalTooLong));
    let too_long = crate::model::decimal(0, &[1; Decimal::MAX_BYTES + 1]);
    assert_eq!(Value::decode(&too_long, |_| None), Err(Error::DecimalTooLong));
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn a_decimal_keeps_its_digits(number: i128, scale in 0..45_usize) {
        let digits = format!("{:0>width$}", number.unsigned_abs(), width = scale + 1);
        let (whole, fraction) = digits.split_at(digits.len() - scale);
        let parsed: Decimal = format!("{}{whole}.{fraction}", if number < 0 { "-" } else { "" }).parse().unwrap();
        prop_assert_eq!(format!("{number}e-{scale}").parse(), Ok(parsed.clone()));
        prop_assert_eq!(parsed.to_string().parse(), Ok(parsed.clone()));
        prop_assert_eq!(number.to_string().parse::<Decimal>().unwrap().to_string(), number.to_string());

        let encoded = Value::Decimal(parsed.clone()).encode(|_| None).unwrap().bytes;
        prop_assert_eq!(Value::decode(&encoded, |_| None), Ok(Value::Decimal(parsed)));
    }
}

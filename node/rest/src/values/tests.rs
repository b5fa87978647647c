use firesteel_binary::{Constant, TypeName, Value, code, name_id};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::read::MAX_DEPTH;
use super::{Role, Types};
use crate::fuzz::{self, register, show, store};

fn round_trip(type_name: &str, text: &str) -> Result<(u8, String), String> {
    let mut types = Types::new();
    let value = store(text, type_name, Role::Value, &mut types).map_err(|failure| failure.message)?;
    Ok((value[0], show(&value, &types).unwrap()))
}

/// Writes a value as a thin client would.
fn written(value: &Value, types: &mut Types) -> Vec<u8> {
    let encoded = value.encode(|id| types.get(&id).map(|ty| &**ty)).unwrap();
    encoded.types.into_iter().for_each(|ty| register(ty, types).unwrap());
    encoded.bytes
}

#[test]
fn each_type_has_its_code_and_its_json() {
    const UUID: &str = "7e51118b-0000-4000-8000-00000000000f";
    let (quoted, ignite_uuid) = (format!("\"{UUID}\""), format!("0a1-{UUID}"));
    for (type_name, text, code, json) in [
        ("string", " {\"a\": 007}\n", code::STRING, r#"" {\"a\": 007}\n""#),
        ("Boolean", "TRUE", code::BOOL, "true"),
        ("byte", "-128", code::BYTE, "-128"),
        ("java.lang.Short", "+7", code::SHORT, "7"),
        ("INT", "7.0", code::INT, "7"),
        ("long", "9223372036854775807", code::LONG, "9223372036854775807"),
        ("float", "0.1", code::FLOAT, "0.1"),
        ("double", "-Infinity", code::DOUBLE, "\"-Infinity\""),
        ("double", "NaN", code::DOUBLE, "\"NaN\""),
        ("char", "я", code::CHAR, "\"я\""),
        ("java.math.BigDecimal", "12345678901234567890.10", code::DECIMAL, "12345678901234567890.10"),
        ("uuid", UUID, code::UUID, &quoted),
        ("IgniteUuid", &ignite_uuid, code::OBJECT, &format!("\"{ignite_uuid}\"")),
        ("date", "2018-1-2", code::DATE, "\"2018-01-02\""),
        ("java.util.Date", "Feb 18, 2018, 1:01:01 PM", code::DATE, "\"2018-02-18 13:01:01.0\""),
        ("date", "9223372036854775807", code::DATE, "\"9223372036854775807\""),
        ("time", "01:02:03", code::TIME, "\"01:02:03\""),
        ("timestamp", "2018-02-18 01:01:01", code::TIMESTAMP, "\"2018-02-18 01:01:01.0\""),
        ("timestamp", "1969-12-31 23:59:59.123456789", code::TIMESTAMP, "\"1969-12-31 23:59:59.123456789\""),
        ("timestamp", "2018-02-18T03:00:00.5+02:00", code::TIMESTAMP, "\"2018-02-18 01:00:00.5\""),
        ("timestamp", "2018-02-18T10:00+09:00[Asia/Tokyo]", code::TIMESTAMP, "\"2018-02-18 01:00:00.0\""),
        ("timestamp", "2018-02-18T10:00", code::TIMESTAMP, "\"2018-02-18 10:00:00.0\""),
        ("timestamp", "9999-12-31T23:59:59Z", code::TIMESTAMP, "\"9999-12-31 23:59:59.0\""),
        ("timestamp", "9999-12-31T20:00:00+02:00", code::TIMESTAMP, "\"9999-12-31 18:00:00.0\""),
        ("[B", "\"BAEC\"", code::BYTE_ARRAY, "\"BAEC\""),
        ("byte[]", "[4, 1, -1]", code::BYTE_ARRAY, "\"BAH/\""),
        ("[J", "[-9223372036854775808]", code::LONG_ARRAY, "[-9223372036854775808]"),
        ("[D", "[1, \"NaN\"]", code::DOUBLE_ARRAY, "[1.0,\"NaN\"]"),
        ("[C", "\"ab\"", code::CHAR_ARRAY, "\"ab\""),
        ("[Ljava.lang.String;", "[\"a\", null]", code::STRING_ARRAY, "[\"a\",null]"),
        ("[Ljava.lang.Character;", "[\"a\"]", code::OBJECT_ARRAY, "[\"a\"]"),
        ("[[I", "[[1], []]", code::OBJECT_ARRAY, "[[1],[]]"),
        ("a.Person[]", "[{\"id\": 1}]", code::OBJECT_ARRAY, "[{\"id\":1}]"),
        ("java.util.Set", "[1]", code::COLLECTION, "[1]"),
        ("java.util.Map", "{\"b\": [], \"a\": null}", code::MAP, "{\"b\":[],\"a\":null}"),
        ("Person", "\u{FEFF}{\"z\": \"\\ud83d\\udd11\",\r\n \"a\": {}}\r\n", code::OBJECT, "{\"z\":\"🔑\",\"a\":{}}"),
    ] {
        assert_eq!(round_trip(type_name, text), Ok((code, json.into())), "{type_name}");
    }
}

#[test]
fn a_number_gets_the_first_type_that_keeps_its_digits() {
    for (text, code, json) in [
        ("-2147483648", code::INT, "-2147483648"),
        ("2147483648", code::LONG, "2147483648"),
        ("9223372036854775808", code::DECIMAL, "9223372036854775808"),
        ("156.10", code::DOUBLE, "156.1"),
        ("0.10000000000000001", code::DOUBLE, "0.1"),
        ("9007199254740993.0", code::DECIMAL, "9007199254740993.0"),
        ("3.14159265358979323846", code::DECIMAL, "3.14159265358979323846"),
        ("1e400", code::DECIMAL, "1E+400"),
        ("1e-400", code::DECIMAL, "1E-400"),
    ] {
        assert_eq!(round_trip("Object", text), Ok((code, json.into())));
    }
}

#[test]
fn what_does_not_fit_is_refused_with_the_reason() {
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    assert!(round_trip("Object", &nested(MAX_DEPTH)).is_ok());
    for (type_name, text, reason) in [
        ("int", "2147483648", "fits an int"),
        ("long", "1.5", "whole number"),
        ("float", "1e39", "fits a float"),
        ("boolean", "yes", "true or false"),
        ("date", "2018-02-30", "a date"),
        ("timestamp", "2018-02-18T10:00[Asia/Tokyo]", "a timestamp"),
        ("Person", "{name: 1}", "not valid JSON"),
        ("Person", "[1]", "an object of the type Person"),
        ("Person", "null", "cannot be null"),
        ("Person", r#"{"a": 1, "A": 2}"#, "'a' and 'A'"),
        ("Person", r#"{"a": {"b": "\ud800"}}"#, "field \"a\""),
        ("[I", "[1, null]", "fits an int"),
        ("java.time.LocalDate", "\"2018-01-01\"", "only Java can write"),
        ("Object", &nested(MAX_DEPTH + 1), "nested at most"),
        ("Object", &nested(100_000), "nested at most"),
    ] {
        let message = round_trip(type_name, text).unwrap_err();
        assert!(
            message.starts_with("Failed to convert value to specified type") && message.contains(reason),
            "{message}"
        );
        assert!(message.len() < 500, "{message}");
    }
}

#[test]
fn what_get_shows_of_a_clients_object_is_put_back_as_the_same_bytes() {
    let address = |zip| Value::object("a.Address", vec![("zip".into(), Value::Short(zip))]);
    let green = Constant { ty: TypeName::new("a.Colour"), ordinal: 1, name: Some("GREEN".into()) };
    let fields = vec![
        ("id".into(), Value::Long(1)),
        ("salary".into(), Value::Float(2.0)),
        ("born".into(), Value::Date(-1)),
        ("photo".into(), Value::ByteArray(vec![0, 255].into())),
        ("home".into(), address(1)),
        ("former".into(), Value::ObjectArray { element_type: TypeName::new("a.Address"), elements: vec![address(2)] }),
        ("colour".into(), Value::Enum(Box::new(green))),
    ];
    let mut types = Types::new();
    let original = written(&Value::object("a.Person", fields), &mut types);
    // This sorts the members by name.
    let json = show(&original, &types).unwrap().parse::<serde_json::Value>().unwrap();
    assert_eq!((&json["home"], &json["colour"]), (&json!({"zip": 1}), &json!("GREEN")));
    assert_eq!(store(&json.to_string(), "a.Person", Role::Value, &mut types), Ok(original));

    written(&Value::object("b.Address", vec![("zip".into(), Value::Int(1))]), &mut types);
    let unsure = store(r#"{"home": {"zip": 1}}"#, "a.Person", Role::Value, &mut types).unwrap();
    let Ok(Value::Object(person)) = Value::decode(&unsure, |id| types.get(&id).map(|ty| &**ty)) else { panic!() };
    assert_eq!(person.fields[0].1.code(), code::MAP);
    let refusal = store(r#"{"home": {"zip": 1}}"#, "a.Person", Role::Key, &mut types).unwrap_err().message;
    assert!(refusal.contains("a.Address") && refusal.contains("b.Address"), "{refusal}");
}

#[test]
fn a_null_leaves_the_type_of_a_values_field_open_and_a_key_the_same() {
    let mut types = Types::new();
    let first = store(r#"{"a": 1, "b": null}"#, "V", Role::Value, &mut types).unwrap();
    store(r#"{"a": 1, "b": "text"}"#, "V", Role::Value, &mut types).unwrap();
    assert_eq!(types[&name_id("V")].field("b").unwrap().type_code, i32::from(code::STRING));
    assert_eq!(show(&first, &types).unwrap(), r#"{"a":1,"b":null}"#);

    let key = store(r#"{"a": 1, "b": null}"#, "K", Role::Key, &mut types);
    store(r#"{"a": 1, "b": "text"}"#, "K", Role::Key, &mut types).unwrap();
    assert_eq!(store(r#"{"B": null, "a": 1}"#, "K", Role::Key, &mut types), key);
}

#[test]
fn keys_of_maps_become_strings_and_what_only_java_reads_is_an_error() {
    let shown = |value: Value| {
        let mut types = Types::new();
        show(&written(&value, &mut types), &types).map_err(|failure| failure.message)
    };
    let keys = [Value::Null, Value::Int(1), Value::list(vec![Value::String("a".into())])];
    assert_eq!(
        shown(Value::map(keys.map(|key| (key, Value::Null)).into())).unwrap(),
        r#"{"":null,"1":null,"[\"a\"]":null}"#
    );
    let in_keys = (0..40).fold(Value::Int(1), |key, _| Value::map(vec![(key, Value::Null)]));
    assert!(shown(in_keys).unwrap_err().contains("keys of maps may be nested at most"));
    let holding = |field| Value::object("T", vec![("part".into(), field)]);
    assert!(shown(holding(Value::Cycle(0))).unwrap_err().contains("for circular references"));
    assert!(
        shown(holding(Value::Opaque(vec![1].into()))).unwrap_err().starts_with("field \"part\": an object in Java's")
    );
}

fn any_json() -> impl Strategy<Value = serde_json::Value> {
    let leaf = prop_oneof![
        Just(json!(null)),
        any::<bool>().prop_map(Into::into),
        any::<i32>().prop_map(Into::into),
        any::<i64>().prop_map(Into::into),
        any::<u64>().prop_map(Into::into),
        prop::num::f64::NORMAL.prop_map(Into::into),
        ".{0,8}".prop_map(Into::into),
    ];
    leaf.prop_recursive(4, 40, 5, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Into::into),
            prop::collection::btree_map(".{0,4}", inner, 0..5).prop_map(|members| json!(members)),
        ]
    })
}

/// `bytes` with a few of them changed.
fn damaged(mut bytes: Vec<u8>, changes: Vec<(prop::sample::Index, u8)>) -> Vec<u8> {
    for (place, byte) in changes {
        *place.get_mut(&mut bytes) = byte;
    }
    bytes
}

fn changes() -> impl Strategy<Value = Vec<(prop::sample::Index, u8)>> {
    prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), 0x20..0x7F_u8]), 0..4)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_json_comes_back_as_it_was_put(json in any_json()) {
        let text = json!({"list": [json]}).to_string();
        prop_assert_eq!(round_trip("T", &text), Ok((code::OBJECT, text)));
    }

    #[test]
    fn any_instant_comes_back_as_it_was_shown(millis in -62_135_596_800_000..253_402_300_799_999_i64, nanos in 0..1_000_000) {
        for (type_name, value) in [("date", Value::Date(millis)), ("timestamp", Value::Timestamp { millis, nanos })] {
            let mut types = Types::new();
            let original = written(&value, &mut types);
            let text: String = serde_json::from_str(&show(&original, &types).unwrap()).unwrap();
            prop_assert_eq!(store(&text, type_name, Role::Key, &mut types), Ok(original));
        }
    }

    #[test]
    fn no_text_and_no_value_causes_a_panic(
        type_name in "T|T\\[\\]|Object|\\[[BSIJFDCZ]|date|time|timestamp|IgniteUuid|decimal|map|set|.{0,3}",
        (first, second) in (any_json(), any_json()),
        changes in changes(),
    ) {
        let lines = format!("{type_name}\n{first}\n{}\n{}", json!({"a": first}), json!({"a": second}));
        fuzz::json(&damaged(lines.into(), changes.clone()));
        let value = store(&json!({"a": 1, "b": [first]}).to_string(), "T", Role::Value, &mut Types::new()).unwrap();
        fuzz::value(&damaged(value, changes));
    }

    #[test]
    fn no_form_causes_a_panic_or_changes_when_it_is_sent_again(
        charset in "|; charset=(utf-16le|latin1|\"shift_jis\"|x)",
        form in "(\u{FEFF})?((cmd|k1|exp|.{0,3})=(%[0-9A-Fa-f]{2}|%FF%FE|[+%=]|.){0,6}&){0,5}",
        changes in changes(),
    ) {
        fuzz::request(&damaged(format!("application/x-www-form-urlencoded{charset}\n{form}").into(), changes));
    }
}

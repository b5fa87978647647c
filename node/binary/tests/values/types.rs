use firesteel_binary::{BinaryType, EnumValue, Error, Field, Schema, name_id, schema_id};
use proptest::prelude::*;
use proptest::sample::subsequence;

use crate::model::seeded;

fn with_fields(fields: &[(&str, i32)]) -> BinaryType {
    let field_ids: Vec<i32> = fields.iter().map(|(name, _)| name_id(name)).collect();
    BinaryType {
        id: name_id("T"),
        name: "T".into(),
        fields: fields
            .iter()
            .map(|&(name, type_code)| Field { name: name.into(), type_code, id: name_id(name) })
            .collect(),
        schemas: vec![Schema { id: schema_id(field_ids.iter().copied()), field_ids }],
        ..BinaryType::default()
    }
}

fn with_values(values: &[(&str, i32)]) -> BinaryType {
    let values = values.iter().map(|&(name, ordinal)| EnumValue { name: name.into(), ordinal }).collect();
    BinaryType { enum_values: Some(values), ..with_fields(&[]) }
}

#[test]
fn fields_schemas_and_enum_values_accumulate() {
    let (first, second) = (with_fields(&[("a", 3), ("b", 9)]), with_fields(&[("c", 4), ("a", 3)]));
    let merged = first.merge(&second).unwrap().unwrap();
    assert_eq!(merged.fields, with_fields(&[("a", 3), ("b", 9), ("c", 4)]).fields);
    assert_eq!(merged.schemas, [first.schemas, second.schemas].concat());

    let merged = with_values(&[("A", 0)]).merge(&with_values(&[("B", 1), ("A", 0)]));
    assert_eq!(merged, Ok(Some(with_values(&[("A", 0), ("B", 1)]))));
}

#[test]
fn contradictions_are_refused() {
    let (object, constants) = (with_fields(&[("a", 3)]), with_values(&[("A", 0)]));
    for (known, given, text) in [
        (&object, with_fields(&[("a", 4)]), "has a different/incorrect type for field 'a'"),
        (&object, BinaryType { name: "t".into(), ..object.clone() }, "belongs to 'T'"),
        (&object, BinaryType { affinity_field: Some("a".into()), ..object.clone() }, "different affinity key fields"),
        (&object, constants.clone(), "not as an enum"),
        (&constants, object.clone(), "registered as an enum"),
        (&constants, with_values(&[("A", 1)]), "A = 0 is registered"),
        (&constants, with_values(&[("B", 0)]), "A = 0 is registered"),
    ] {
        let error = known.merge(&given).unwrap_err().to_string();
        assert!(error.contains(text), "{error}");
    }
    assert!(with_fields(&[("a", 3), ("a", 4)]).validate().is_err());
    assert_eq!(object.validate(), Ok(()));
}

#[test]
fn a_type_cannot_grow_past_its_limits_in_steps() {
    let with_schemas = |ids: std::ops::Range<u32>| BinaryType {
        schemas: ids.map(|id| Schema { id: id as i32, field_ids: vec![] }).collect(),
        ..with_fields(&[])
    };
    let limit = BinaryType::MAX_SCHEMAS;
    let full = with_schemas(0..limit);
    assert_eq!(full.merge(&with_schemas(0..1)), Ok(None));
    assert_eq!(full.merge(&with_schemas(limit..limit + 1)), Err(Error::TypeTooLarge { what: "schemas", limit }));

    let long_name = "x".repeat(BinaryType::MAX_NAME_BYTES as usize + 1);
    assert!(matches!(with_fields(&[(&long_name, 3)]).validate(), Err(Error::TypeTooLarge { .. })));
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_repeated_registration_adds_nothing(
        versions in proptest::collection::vec(subsequence(vec![("a", 3), ("b", 9), ("c", 4)], 0..=3).prop_shuffle(), 1..6),
    ) {
        let versions: Vec<_> = versions.iter().map(|fields| with_fields(fields)).collect();
        let merged = versions.iter().fold(with_fields(&[]), |known, next| known.merge(next).unwrap().unwrap_or(known));
        for version in &versions {
            prop_assert_eq!(merged.merge(version), Ok(None));
            prop_assert_eq!(merged.schema(version.schemas[0].id), Some(&version.schemas[0]));
        }
    }
}

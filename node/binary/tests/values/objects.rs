use std::borrow::Cow;

use firesteel_binary::{
    Error, MAX_DEPTH, affinity_hash, canonical_key, code, object_type_id, schema_id, string_hash, unwrap, value_hash,
    write_wrapped,
};

use crate::model::{
    CANONICAL, FULL_FOOTERS, TYPE_ID, coded, count, decimal, envelope, handle, int, list, object, registered_type,
    string,
};

#[test]
fn usual_keys_and_values_are_not_copied() {
    let flat = object(CANONICAL, &[&int(1), &string("a"), &[code::NULL]], &[]);
    for key in [int(1), string("a"), decimal(1, &[5]), envelope(&flat, 0), flat] {
        assert!(matches!(canonical_key(&key), Ok(Cow::Borrowed(_))), "{key:?}");
        assert!(matches!(unwrap(&key), Ok(Cow::Borrowed(_))), "{key:?}");
    }
}

#[test]
fn a_scalar_key_has_one_form() {
    let constant = |code| coded(code, &[&count(5), &count(2)]);
    for (sent, canonical) in [
        (vec![code::BOOL, 7], vec![code::BOOL, 1]),
        (decimal(1, &[0x80, 0, 5]), decimal(1, &[0x85])),
        (decimal(1, &[0, 0, 0x90]), decimal(1, &[0, 0x90])),
        (decimal(1, &[0x80]), decimal(1, &[0])),
        (decimal(1, &[]), decimal(1, &[0])),
        (constant(code::BINARY_ENUM), constant(code::ENUM)),
    ] {
        assert_eq!(canonical_key(&sent).unwrap(), canonical);
    }
}

#[test]
fn what_is_not_one_key_is_refused() {
    assert_eq!(canonical_key(&[code::NULL]), Err(Error::NullKey));
    assert_eq!(canonical_key(&envelope(&[code::NULL], 0)), Err(Error::NullKey));
    assert_eq!(canonical_key(&[int(1), int(2)].concat()), Err(Error::TrailingBytes(5)));
    assert_eq!(canonical_key(&envelope(&int(1), 5)), Err(Error::MalformedEnvelope));
    assert_eq!(canonical_key(&envelope(&envelope(&int(1), 0), 0)), Err(Error::MalformedEnvelope));

    // Two footer entries for one field would let a small key expand without bound.
    let mut aliased = object(CANONICAL, &[&int(1), &int(2)], &[]);
    *aliased.last_mut().unwrap() = 24;
    assert!(matches!(canonical_key(&aliased), Err(Error::MalformedObject(_))));
}

#[test]
fn an_affinity_field_places_its_key() {
    let (ty, nested) = (registered_type(), object(CANONICAL, &[&int(9)], &[]));
    let key = object(CANONICAL, &[&nested, &string("owner"), &[code::NULL], &handle(nested.len() + 11)], &[]);
    assert_eq!(object_type_id(&key), Some(TYPE_ID));
    assert_eq!(affinity_hash(&key, None, None), Ok(i32::from_le_bytes(key[8..12].try_into().unwrap())));
    assert_eq!(affinity_hash(&key, Some(1), Some(&ty)), value_hash(&nested));
    assert_eq!(affinity_hash(&key, Some(2), Some(&ty)), Ok(string_hash("owner")));
    assert_eq!(affinity_hash(&key, Some(4), Some(&ty)), value_hash(&nested), "a handle stands for its target");
    for field_id in [3, 5] {
        assert_eq!(
            affinity_hash(&key, Some(field_id), Some(&ty)),
            Err(Error::NullAffinityField { type_id: TYPE_ID, field_id })
        );
    }
    let unknown = Error::UnknownSchema { type_id: TYPE_ID, schema_id: schema_id(1..=4) };
    assert_eq!(affinity_hash(&key, Some(2), None), Err(unknown));
    assert_eq!(affinity_hash(&int(5), Some(2), None), Ok(5));
}

#[test]
fn handles_follow_their_targets_into_the_canonical_form() {
    let [sent, canonical] = [FULL_FOOTERS, CANONICAL].map(|style| {
        let shared = object(style, &[&int(1), &int(2)], &[]);
        object(style, &[&shared, &handle(shared.len())], &[])
    });
    assert_eq!(canonical_key(&sent).unwrap(), canonical);
}

#[test]
fn what_a_cut_out_object_refers_to_is_drawn_in_once() {
    let shared = object(CANONICAL, &[&string("shared")], &[]);
    let child = object(CANONICAL, &[&handle(shared.len() + 24), &handle(shared.len() + 29)], &[]);
    let parent = object(CANONICAL, &[&shared, &child], &[]);
    let alone = object(CANONICAL, &[&shared, &handle(shared.len())], &[]);
    assert_eq!(unwrap(&envelope(&parent, 24 + shared.len())).unwrap(), alone);
}

#[test]
fn a_cycle_is_turned_around_when_its_inner_object_is_cut_out() {
    let pair =
        |outer, inner| object(CANONICAL, &[&int(outer), &object(CANONICAL, &[&int(inner), &handle(2 * 29)], &[])], &[]);
    assert_eq!(unwrap(&envelope(&pair(1, 2), 29)).unwrap(), pair(2, 1));
}

#[test]
fn a_handle_must_point_at_an_object() {
    let buffer = [int(1), object(CANONICAL, &[&handle(5 + 24)], &[])].concat();
    assert_eq!(unwrap(&envelope(&buffer, 5)), Err(Error::DanglingHandle));
}

#[test]
fn overlapping_targets_cannot_inflate_a_value() {
    // Each list holds one string, and each string holds all the lists after it.
    let (layers, layer_bytes) = (50, 11);
    let nest =
        (0..layers).fold(vec![0; 1000], |inner, _| list(&[&coded(code::STRING, &[&count(inner.len()), &inner])]));
    let handles: Vec<_> = (0..layers).map(|layer| handle(nest.len() + 6 + 5 * layer - layer_bytes * layer)).collect();
    let root = list(&handles.iter().map(Vec::as_slice).collect::<Vec<_>>());
    assert_eq!(unwrap(&envelope(&[&nest[..], &root].concat(), nest.len())), Err(Error::TooTangled));
}

#[test]
fn nesting_cannot_have_a_large_key_hashed_many_times_over() {
    // The hashes in these headers are wrong, which saves computing them here too.
    let empty = object(CANONICAL, &[&[]], &[]);
    let nest = |inner: Vec<u8>, _| {
        let footer_start = 24 + inner.len();
        [&empty[..12], &count(footer_start + 1), &empty[16..20], &count(footer_start), &inner, &[24]].concat()
    };
    let key = |bytes| (0..MAX_DEPTH).fold(string(&"x".repeat(bytes)), nest);
    assert!(canonical_key(&key(1000)).is_ok());
    assert_eq!(canonical_key(&key(1 << 20)).err(), Some(Error::TooTangled));
}

#[test]
fn a_list_with_handles_goes_out_as_it_is() {
    let element = object(CANONICAL, &[&int(1)], &[]);
    for second in [handle(element.len()), object(CANONICAL, &[&handle(element.len() + 24)], &[])] {
        let (stored, mut out) = (list(&[&element, &second]), Vec::new());
        write_wrapped(&mut out, &stored);
        assert_eq!(out, stored);
    }
}

#[test]
fn an_array_loses_its_type_only_if_it_gets_envelopes() {
    let array = |ty: &[u8], element: &[u8]| coded(code::OBJECT_ARRAY, &[ty, &count(1), element]);
    let (element, any) = (object(CANONICAL, &[&int(1)], &[]), (-1_i32).to_le_bytes());
    for ty in [TYPE_ID.to_le_bytes().to_vec(), [&count(0), &string("a.Class")[..]].concat()] {
        for (stored, sent) in [
            (array(&ty, &array(&ty, &element)), array(&any, &array(&any, &envelope(&element, 0)))),
            (array(&ty, &int(1)), array(&ty, &int(1))),
        ] {
            let mut out = Vec::new();
            write_wrapped(&mut out, &stored);
            assert_eq!(out, sent);
        }
    }
}

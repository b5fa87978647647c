use std::borrow::Cow;

use firesteel_binary::code::kind;
use firesteel_binary::{
    Error, MAX_DEPTH, Reader, affinity_hash, canonical_key, code, object_type_id, schema_id, string_hash, unwrap,
    value_hash, values_equal, write_wrapped,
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
    let array = |code, element: &[u8]| coded(code, &[&count(1), element]);
    let enums = |code| coded(code::ENUM_ARRAY, &[&count(5), &count(1), &constant(code)]);
    for (sent, canonical) in [
        (vec![code::BOOL, 7], vec![code::BOOL, 1]),
        (decimal(1, &[0x80, 0, 5]), decimal(1, &[0x85])),
        (decimal(1, &[0, 0, 0x90]), decimal(1, &[0, 0x90])),
        (decimal(1, &[0x80]), decimal(1, &[0])),
        (decimal(1, &[]), decimal(1, &[0])),
        (constant(code::BINARY_ENUM), constant(code::ENUM)),
        (array(code::DECIMAL_ARRAY, &decimal(1, &[0, 5])), array(code::DECIMAL_ARRAY, &decimal(1, &[5]))),
        (enums(code::BINARY_ENUM), enums(code::ENUM)),
        (coded(code::FLOAT, &[&[0xFF; 4]]), coded(code::FLOAT, &[&[0, 0, 0xC0, 0x7F]])),
        (array(code::DOUBLE_ARRAY, &[0xFF; 8]), array(code::DOUBLE_ARRAY, &[0, 0, 0, 0, 0, 0, 0xF8, 0x7F])),
    ] {
        assert_eq!(canonical_key(&sent).unwrap(), canonical);
        assert_eq!(canonical_key(&object(CANONICAL, &[&sent], &[])).unwrap(), object(CANONICAL, &[&canonical], &[]));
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
    for null_or_missing in [3, 5] {
        assert_eq!(affinity_hash(&key, Some(null_or_missing), Some(&ty)), value_hash(&key));
    }
    let unknown = Error::UnknownSchema { type_id: TYPE_ID, schema_id: schema_id(1..=4) };
    assert_eq!(affinity_hash(&key, Some(2), None), Err(unknown));
    assert_eq!(affinity_hash(&int(5), Some(2), None), Ok(5));
}

#[test]
fn a_key_is_the_same_whether_it_shares_a_part_or_repeats_it() {
    let [full, compact] = [FULL_FOOTERS, CANONICAL].map(|style| object(style, &[&int(1), &int(2)], &[]));
    let sharing = object(FULL_FOOTERS, &[&full, &handle(full.len())], &[]);
    assert_eq!(canonical_key(&sharing).unwrap(), object(CANONICAL, &[&compact, &compact], &[]));

    let too_much_to_repeat = (0..60).fold(list(&[]), |inner, _| list(&[&inner, &handle(inner.len())]));
    assert_eq!(canonical_key(&too_much_to_repeat).unwrap(), too_much_to_repeat);
}

#[test]
fn a_cycle_follows_its_target_into_the_canonical_form() {
    let [sent, canonical] = [FULL_FOOTERS, CANONICAL].map(|style| {
        let first = object(style, &[&int(1)], &[]);
        object(style, &[&first, &handle(24 + first.len())], &[])
    });
    assert_eq!(canonical_key(&sent).unwrap(), canonical);
}

#[test]
fn only_hash_sets_and_hash_maps_have_no_order() {
    let (a, b) = (string("a"), object(CANONICAL, &[&int(1)], &[]));
    let of = |code, kind: i8, items: [&[u8]; 2]| {
        let values = if code == code::MAP { items.map(|key| [key, &int(0)].concat()) } else { items.map(Vec::from) };
        object(CANONICAL, &[&coded(code, &[&count(2), &kind.to_le_bytes(), &values.concat()])], &[])
    };
    for (code, kind, same) in [
        (code::COLLECTION, kind::HASH_SET, true),
        (code::COLLECTION, kind::LINKED_HASH_SET, false),
        (code::COLLECTION, kind::ARRAY_LIST, false),
        (code::MAP, kind::HASH_MAP, true),
        (code::MAP, kind::LINKED_HASH_MAP, false),
    ] {
        assert_eq!(values_equal(&of(code, kind, [&a, &b]), &of(code, kind, [&b, &a])), same, "{code} {kind}");
        assert!(!values_equal(&of(code, kind, [&a, &b]), &of(code, kind, [&a, &a])));
    }
    let holding_itself = of(code::COLLECTION, kind::HASH_SET, [&handle(6), &a]);
    assert_eq!(canonical_key(&holding_itself).unwrap(), holding_itself);
}

#[test]
fn an_envelope_in_a_field_stays_and_holds_one_form() {
    let [full, compact] = [FULL_FOOTERS, CANONICAL].map(|style| object(style, &[&int(1)], &[]));
    let sent = object(FULL_FOOTERS, &[&envelope(&object(FULL_FOOTERS, &[&full], &[]), 24)], &[]);
    assert_eq!(canonical_key(&sent).unwrap(), object(CANONICAL, &[&envelope(&compact, 0)], &[]));
}

#[test]
fn a_handle_in_raw_data_is_never_parted_from_its_target() {
    let shared = object(FULL_FOOTERS, &[&int(1)], &[]);
    let parent = object(FULL_FOOTERS, &[&shared, &object(FULL_FOOTERS, &[], &handle(shared.len() + 24))], &[]);
    assert_eq!(canonical_key(&parent).unwrap(), parent);
    let cut_out = envelope(&parent, 24 + shared.len());
    assert_eq!(unwrap(&cut_out).unwrap(), cut_out);
    assert_eq!(canonical_key(&cut_out).unwrap(), cut_out);

    let [sent, canonical] = [FULL_FOOTERS, CANONICAL].map(|style| object(style, &[&int(1)], &handle(29)));
    assert_eq!(canonical_key(&sent).unwrap(), canonical, "here the distance stays as it is");
}

#[test]
fn an_element_that_was_cut_out_of_another_object_goes_out_alone() {
    let (child, mut out) = (object(CANONICAL, &[&int(1)], &[]), Vec::new());
    write_wrapped(&mut out, &list(&[&envelope(&object(CANONICAL, &[&child], &[]), 24)]));
    assert_eq!(out, list(&[&envelope(&child, 0)]));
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
fn values_that_were_written_together_are_taken_apart() {
    let first = object(CANONICAL, &[&int(1)], &[]);
    let together = [first.clone(), handle(first.len()), list(&[&handle(first.len() + 11)]), int(2)].concat();
    let mut reader = Reader::new(&together);
    for expected in [first.clone(), first.clone(), list(&[&first]), int(2)] {
        assert_eq!(reader.detached_value().unwrap(), expected);
    }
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

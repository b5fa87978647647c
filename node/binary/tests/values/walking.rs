use firesteel_binary::{Error, MAX_DEPTH, Reader, canonical_key, code};

use crate::model::{CANONICAL, coded, count, handle, int, leaves, list, object, string};

#[test]
fn every_type_is_walked_to_its_end_and_no_prefix_is_a_value() {
    for value in leaves().into_iter().chain([vec![code::NULL], coded(code::BINARY_ENUM, &[&count(5), &count(1)])]) {
        assert_eq!(Reader::new(&[&value[..], &[1, 2]].concat()).value(), Ok(&value[..]));
        for length in 0..value.len() {
            assert_eq!(Reader::new(&value[..length]).value(), Err(Error::Truncated), "{value:?} cut at {length}");
        }
    }
}

#[test]
fn malformed_values_are_named() {
    let cases = [
        (vec![26], Error::UnknownTypeCode(26)),
        (coded(code::STRING, &[&(-1_i32).to_le_bytes()]), Error::NegativeLength(-1)),
        (coded(code::LONG_ARRAY, &[&i32::MAX.to_le_bytes()]), Error::Truncated),
        (coded(code::MAP, &[&i32::MAX.to_le_bytes(), &[1]]), Error::Truncated),
        (coded(code::STRING_ARRAY, &[&count(1), &int(1)]), Error::UnexpectedTypeCode { expected: 9, found: 3 }),
        (list(&[&handle(0)]), Error::DanglingHandle),
        (list(&[&handle(7)]), Error::DanglingHandle),
    ];
    for (bytes, error) in cases {
        // What lies before a value is not part of it, so no handle may reach there.
        let buffer = [&int(1), &bytes[..]].concat();
        let mut reader = Reader::new(&buffer);
        reader.value().unwrap();
        assert_eq!(reader.value(), Err(error));
    }
}

#[test]
fn depth_is_limited_wherever_a_value_is_walked() {
    let lists = |depth| (0..depth).fold(int(1), |inner, _| list(&[&inner]));
    assert!(canonical_key(&lists(MAX_DEPTH)).is_ok());
    assert_eq!(Reader::new(&lists(MAX_DEPTH + 1)).value(), Err(Error::TooDeep));
    assert_eq!(Reader::new(&list(&[&[]]).repeat(1_000_000)).value(), Err(Error::TooDeep));

    let chain = (0..2 * MAX_DEPTH).fold(int(1), |inner, _| object(CANONICAL, &[&inner], &[]));
    assert!(Reader::new(&chain).value().is_ok(), "a value's objects are not opened");
    assert_eq!(canonical_key(&chain), Err(Error::TooDeep));
}

#[test]
fn strings_are_checked() {
    assert_eq!(Reader::new(&string("größe")).string(), Ok("größe"));
    assert_eq!(Reader::new(&[code::NULL]).optional_string(), Ok(None));
    assert!(Reader::new(&[code::NULL]).string().is_err());
    assert_eq!(Reader::new(&coded(code::STRING, &[&count(1), &[0xFF]])).string(), Err(Error::InvalidString));
}

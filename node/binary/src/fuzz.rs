//! Gives any bytes to every function that takes a value, and panics if the answers do not fit together.

use std::sync::LazyLock;

use crate::{
    BinaryType, Decimal, DeclaredType, Error, Reader, Value, affinity_hash, canonical_key, describe_type, name_id,
    unwrap, value_hash, write_wrapped,
};

/// What every type id stands for here: objects with the first few of the fields `a` to `h`.
static TYPE: LazyLock<BinaryType> = LazyLock::new(|| {
    let fields = ["a", "b", "c", "d", "e", "f", "g", "h"].map(|name| (name.into(), Value::Null));
    let objects = (0..=fields.len()).map(|count| Value::object("T", fields[..count].to_vec()));
    Value::list(objects.collect()).encode(|_| None).unwrap().types.remove(0)
});

static DECLARED: LazyLock<[DeclaredType; 4]> = LazyLock::new(|| ["T", "T[]", "int", "map"].map(DeclaredType::named));

fn is_one_value(bytes: &[u8]) -> bool {
    Reader::new(bytes).value() == Ok(bytes)
}

fn wrapped(value: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    write_wrapped(&mut out, value);
    out
}

/// Decodes and encodes again. Bytes can be compared where trees cannot: a NaN is not equal to itself.
fn recode(bytes: &[u8]) -> Result<Vec<u8>, Error> {
    let types = |id| (id == TYPE.id).then_some(&*TYPE);
    Ok(Value::decode(bytes, types)?.encode(types)?.bytes)
}

pub fn value(bytes: &[u8]) {
    let _ = (value_hash(bytes), affinity_hash(bytes, Some(name_id("b")), Some(&TYPE)), wrapped(bytes), unwrap(bytes));
    let _ = (DECLARED.iter().filter(|ty| ty.admits(bytes)).count(), describe_type(bytes, |_| None));
    if let Ok(key) = canonical_key(bytes) {
        assert!(is_one_value(&key));
        assert_eq!(canonical_key(&key), Ok(key.clone()), "the canonical form is not stable");
    }
    if let Ok(stored) = Reader::new(bytes).value().and_then(unwrap) {
        assert!(is_one_value(&stored));
        assert!(is_one_value(&wrapped(&stored)));
    }
    let mut together = Reader::new(bytes);
    while let Ok(detached) = together.detached_value() {
        assert!(is_one_value(&detached));
    }
    if let Ok(encoded) = recode(bytes) {
        assert!(is_one_value(&encoded));
        if let Ok(again) = recode(&encoded) {
            assert_eq!(again, encoded, "a value changes each time it is decoded and encoded");
        }
    }
    if let Ok(text) = str::from_utf8(bytes) {
        DeclaredType::named(text);
        if let Ok(decimal) = text.parse::<Decimal>() {
            assert_eq!(decimal.to_string().parse(), Ok(decimal));
        }
    }
}

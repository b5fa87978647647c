//! Joins two strings, two collections or two maps.
//!
//! The stored parts stay the bytes that they are. Decoded and written again, a `TreeMap` among them would come back as
//! another class, and an object could need a schema that nobody has registered.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use firesteel_binary::code::kind::{ARRAY_LIST, HASH_SET, LINKED_HASH_SET, OTHER_SET, SINGLETON_LIST};
use firesteel_binary::{Reader, canonical_key, code, describe_type};

use super::Types;
use crate::budget::Hold;
use crate::failure::{Failure, Fallible};

type Part<'a> = Cow<'a, [u8]>;

/// What a part takes beside its bytes, in the lists and in the index of those that were seen.
const PART_BYTES: usize = 4 * size_of::<Part>();

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Front,
    Back,
}

impl End {
    fn order<T>(self, old: T, addition: T) -> [T; 2] {
        if self == Self::Back { [old, addition] } else { [addition, old] }
    }
}

/// The result is of the old value's kind. `hold` is left paying for it, and for the work.
pub(crate) fn join(old: &[u8], addition: &[u8], end: End, types: &Types, hold: &mut Hold) -> Fallible<Vec<u8>> {
    match (old, addition) {
        ([code::STRING, _, _, _, _, old @ ..], [code::STRING, _, _, _, _, addition @ ..]) => {
            let length = old.len() + addition.len();
            hold.grow(length)?;
            let [front, back] = end.order(old, addition);
            Ok([&[code::STRING][..], &(length as u32).to_le_bytes(), front, back].concat())
        }
        ([code::COLLECTION, _, _, _, _, kind, old @ ..], [code::COLLECTION, _, _, _, _, _, addition @ ..]) => {
            let kind = kind.cast_signed();
            let [mut elements, back] = end.order(parts(old, hold)?, parts(addition, hold)?);
            elements.extend(back);
            if [OTHER_SET, HASH_SET, LINKED_HASH_SET].contains(&kind) {
                let mut seen = HashSet::new();
                elements.retain(|element| seen.insert(identity(element)));
            }
            let kind = if kind == SINGLETON_LIST { ARRAY_LIST } else { kind };
            Ok(container(code::COLLECTION, elements.len(), kind, &elements))
        }
        // Of two values for a key the later counts, and a null that was added and counts removes the key.
        ([code::MAP, _, _, _, _, kind, old @ ..], [code::MAP, _, _, _, _, _, addition @ ..]) => {
            let (old, addition) = (parts(old, hold)?, parts(addition, hold)?);
            let (mut places, mut entries) = (HashMap::new(), Vec::new());
            for (map, is_added) in end.order((&old, false), (&addition, true)) {
                for entry @ [key, value] in map.as_chunks::<2>().0 {
                    let place = *places.entry(identity(key)).or_insert(entries.len());
                    entries.resize(entries.len().max(place + 1), None);
                    entries[place] = (!is_added || **value != [code::NULL]).then_some(entry);
                }
            }
            let kept = entries.iter().flatten().copied();
            Ok(container(code::MAP, kept.clone().count(), kind.cast_signed(), kept.flatten()))
        }
        _ => {
            let [old, addition] =
                [old, addition].map(|value| describe_type(value, |id| Some(types.get(&id)?.name.clone())));
            Err(Failure::new(format!(
                "Incompatible types: {addition} cannot be joined with {old}; it takes two strings, collections or maps"
            )))
        }
    }
}

/// The values of a container's body, each with its own copy of what it shares with others.
fn parts<'a>(body: &'a [u8], hold: &mut Hold) -> Fallible<Vec<Part<'a>>> {
    let (mut reader, mut parts) = (Reader::new(body), Vec::new());
    while !reader.rest().is_empty() {
        let part = reader.detached_value()?;
        // As itself, as its identity, and in the result.
        hold.grow(PART_BYTES + 3 * part.len())?;
        parts.push(part);
    }
    Ok(parts)
}

/// The same whichever client wrote it.
fn identity(part: &[u8]) -> Vec<u8> {
    canonical_key(part).map_or_else(|_| part.into(), Cow::into_owned)
}

fn container<'a>(code: u8, count: usize, kind: i8, parts: impl IntoIterator<Item = &'a Part<'a>>) -> Vec<u8> {
    let mut bytes = [&[code][..], &(count as u32).to_le_bytes(), &kind.to_le_bytes()].concat();
    parts.into_iter().for_each(|part| bytes.extend_from_slice(part));
    bytes
}

#[cfg(test)]
mod tests {
    use firesteel_binary::{Record, TypeName, Value};

    use super::*;
    use crate::fuzz::hold;

    fn list(parts: &[&[u8]]) -> Vec<u8> {
        let parts: Vec<Part> = parts.iter().copied().map(Part::from).collect();
        container(code::COLLECTION, parts.len(), ARRAY_LIST, &parts)
    }

    fn joined(old: &[u8], addition: &[u8], end: End) -> Fallible<Vec<u8>> {
        join(old, addition, end, &Types::new(), &mut hold())
    }

    /// An empty one: no comparator, and a count.
    fn tree_set() -> Vec<u8> {
        let (ty, raw) = (TypeName::new("java.util.TreeSet"), vec![code::NULL, 0, 0, 0, 0].into());
        let record = Record { ty, fields: Vec::new(), raw };
        Value::Object(Box::new(record)).encode(|_| None).unwrap().bytes
    }

    #[test]
    fn what_was_stored_keeps_its_bytes() {
        let not_utf8 = [code::STRING, 1, 0, 0, 0, 0xE9];
        let unregistered = Value::object("T", vec![("a".into(), Value::Int(1))]).encode(|_| None).unwrap().bytes;
        let (tree, added) = (tree_set(), [code::BYTE, 7]);
        let old = list(&[&not_utf8, &unregistered, &tree]);
        assert_eq!(joined(&old, &list(&[&added]), End::Front), Ok(list(&[&added, &not_utf8, &unregistered, &tree])));
        let text = [code::STRING, 1, 0, 0, 0, b'!'];
        assert_eq!(joined(&not_utf8, &text, End::Back), Ok(vec![code::STRING, 2, 0, 0, 0, 0xE9, b'!']));
        assert!(joined(&tree, &list(&[]), End::Back).unwrap_err().message.starts_with("Incompatible types"));
    }

    #[test]
    fn a_shared_element_is_repeated_and_a_collection_that_holds_itself_is_refused() {
        let (inner, handle) = (list(&[]), [code::HANDLE, 6, 0, 0, 0]);
        assert_eq!(joined(&list(&[&inner, &handle]), &inner, End::Back), Ok(list(&[&inner, &inner])));
        assert!(joined(&list(&[&handle]), &inner, End::Back).is_err());
    }
}

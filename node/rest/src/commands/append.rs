//! `append` and `prepend`: a read, and a write that holds only if nothing came between.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use firesteel_binary::{Value, code, describe_type};
use tokio::time::sleep;

use super::convert::Purpose;
use super::{Call, entries, unhurried};
use crate::failure::{Failure, Fallible};
use crate::values::Types;

/// Rivals for a key pause for a random time up to this, so that they do not all collide again.
const MAX_PAUSE_MILLIS: u64 = 32;
/// What joining takes for each byte of the two values: a string is copied twice, and anything else is decoded.
const STRING_COPIES: usize = 3;
const TREE_COPIES: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Front,
    Back,
}

pub(super) async fn add(call: &mut Call<'_>, end: End) -> Fallible {
    let cache = call.cache().await?;
    let key = call.single_key(&cache, Purpose::Find).await?;
    let addition = call.value(&cache, entries::new_value(call.params)?).await?;
    let mut pause = 1;
    loop {
        let Some(old) = entries::read(&cache, &key).await? else { return call.reply.json(&false) };
        let copies = if addition[0] == code::STRING { STRING_COPIES } else { TREE_COPIES };
        let bytes = copies * (old.len() + addition.len());
        call.reply.hold.grow(bytes)?;
        let new = unhurried(bytes, || join(&old, &addition, end, &call.port.grid.metadata().types))?;
        let applied = entries::exchange(&cache, &key, old, Some(new.into())).await?;
        call.reply.hold.shrink(bytes);
        if applied {
            call.count_writes(&cache, 1);
            return call.reply.json(&true);
        }
        sleep(Duration::from_millis(rand::random_range(0..pause))).await;
        pause = MAX_PAUSE_MILLIS.min(pause * 2);
    }
}

/// Joins two strings, two collections or two maps. The result is of the old value's kind.
fn join(old: &[u8], addition: &[u8], end: End, types: &Types) -> Fallible<Vec<u8>> {
    use code::kind::{ARRAY_LIST, HASH_SET, LINKED_HASH_SET, OTHER_SET, SINGLETON_LIST};

    fn in_order<T>(end: End, old: T, addition: T) -> [T; 2] {
        if end == End::Back { [old, addition] } else { [addition, old] }
    }
    let known = |id| types.get(&id).map(|ty| &**ty);
    let identity = |value: &Value| value.encode(known).map(|encoded| encoded.bytes);
    let joined = match (Value::decode(old, known)?, Value::decode(addition, known)?) {
        (Value::String(old), Value::String(addition)) => Value::String(in_order(end, old, addition).concat().into()),
        (Value::Collection { kind, elements: old }, Value::Collection { elements: addition, .. }) => {
            let is_set = [OTHER_SET, HASH_SET, LINKED_HASH_SET].contains(&kind);
            let (mut seen, mut elements) = (HashSet::new(), Vec::new());
            for element in in_order(end, old, addition).into_iter().flatten() {
                if !is_set || seen.insert(identity(&element)?) {
                    elements.push(element);
                }
            }
            Value::Collection { kind: if kind == SINGLETON_LIST { ARRAY_LIST } else { kind }, elements }
        }
        // Of two values for a key the later counts, and a null that was added and counts removes the key.
        (Value::Map { kind, entries: old }, Value::Map { entries: addition, .. }) => {
            let (mut places, mut entries) = (HashMap::new(), Vec::new());
            for (part, is_added) in in_order(end, (old, false), (addition, true)) {
                for (key, value) in part {
                    let place = *places.entry(identity(&key)?).or_insert(entries.len());
                    entries.resize(entries.len().max(place + 1), None);
                    entries[place] = (!is_added || value != Value::Null).then_some((key, value));
                }
            }
            Value::Map { kind, entries: entries.into_iter().flatten().collect() }
        }
        _ => {
            let [old, addition] = [old, addition].map(|value| describe_type(value, |id| Some(known(id)?.name.clone())));
            return Err(Failure::new(format!(
                "Incompatible types: {addition} cannot be joined with {old}; it takes two strings, collections or maps"
            )));
        }
    };
    Ok(joined.encode(known)?.bytes)
}

//! Operations on one key, and what each does to the entry that it finds.

use bytes::Bytes;
use firesteel_binary::code;
use firesteel_metadata::{ExpiryPolicy, Lifetime};
use firesteel_storage::{Entry, Timestamp};
use serde::{Deserialize, Serialize};

/// `B` holds binary values: `&[u8]` while they are still in a socket's buffer, `Bytes` when they have to travel.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyOp<B> {
    pub key: B,
    pub action: Action<B>,
    /// In place of the cache's own policy.
    pub expiry: Option<ExpiryPolicy>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action<B> {
    Get,
    Contains,
    /// If the condition holds, stores `value`, or removes the entry if there is none.
    Write {
        when: Condition<B>,
        value: Option<B>,
        want: Want,
    },
    /// Adds to a long, wrapping, and answers the value that it found. Anything else is left as it is.
    Add(i64),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Condition<B> {
    Always,
    Absent,
    Present,
    Equals(B),
}

/// What a write answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    /// Whether the condition held.
    Applied,
    /// The value that it found.
    Previous,
    /// As `Applied`, and listeners are not told of a removal.
    Quiet,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome<B> {
    Flag(bool),
    Value(Option<B>),
}

impl<B> Outcome<B> {
    #[inline]
    pub(crate) fn map<T>(self, convert: impl FnOnce(B) -> T) -> Outcome<T> {
        match self {
            Self::Flag(flag) => Outcome::Flag(flag),
            Self::Value(value) => Outcome::Value(value.map(convert)),
        }
    }
}

/// The entry's value, without a copy.
pub(crate) fn value_bytes(entry: Entry) -> Bytes {
    struct Value(Entry);
    impl AsRef<[u8]> for Value {
        fn as_ref(&self) -> &[u8] {
            self.0.value()
        }
    }
    Bytes::from_owner(Value(entry))
}

/// What an operation does to its key.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    Nothing,
    Put(Entry),
    /// The same value, with another deadline.
    Touch(Entry),
    Remove,
    /// A removal that listeners are not told of.
    Drop,
}

impl Effect {
    /// Whether it takes more memory than the entry that it replaces.
    pub fn grows(&self, old: Option<&Entry>) -> bool {
        matches!(self, Self::Put(new) if old.is_none_or(|old| new.bytes() > old.bytes()))
    }
}

impl<B: AsRef<[u8]>> Action<B> {
    #[inline]
    pub(crate) fn is_write(&self) -> bool {
        matches!(self, Self::Write { .. } | Self::Add(_))
    }

    /// Whether its answer or its effect depends on the entry that it finds.
    pub(crate) fn reads(&self) -> bool {
        !matches!(self, Self::Write { when: Condition::Always, want: Want::Applied | Want::Quiet, .. })
    }

    /// Whether it may change the entry. A get does, when reading extends an entry's life.
    #[inline]
    pub(crate) fn changes(&self, expiry: Option<ExpiryPolicy>) -> bool {
        match self {
            Self::Get => expiry.is_some_and(|policy| policy.access != Lifetime::Unchanged),
            Self::Contains => false,
            Self::Write { .. } | Self::Add(_) => true,
        }
    }

    /// The larger of the value to store and the one to compare.
    #[inline]
    pub(crate) fn value_bytes(&self) -> usize {
        let Self::Write { when, value, .. } = self else { return 0 };
        let expected = if let Condition::Equals(expected) = when { expected.as_ref().len() } else { 0 };
        value.as_ref().map_or(0, |value| value.as_ref().len()).max(expected)
    }

    /// The answer of an action that [changes](Self::changes) nothing. `found` is not expired.
    #[inline]
    pub(crate) fn read<E>(&self, found: Option<E>) -> Outcome<E> {
        match self {
            Self::Contains => Outcome::Flag(found.is_some()),
            _ => Outcome::Value(found),
        }
    }

    /// What the action does to the entry that it found, which is not expired, and what it answers.
    #[inline]
    pub(crate) fn decide(
        &self,
        key: &[u8],
        found: Option<&Entry>,
        expiry: Option<ExpiryPolicy>,
        now: Timestamp,
    ) -> (Effect, Outcome<Entry>) {
        let policy = expiry.unwrap_or_default();
        let deadline = |lifetime| match lifetime {
            Lifetime::Unchanged => found.and_then(Entry::deadline),
            Lifetime::Eternal => None,
            Lifetime::Millis(millis) => Some(Timestamp(now.0.saturating_add(millis))),
        };
        let store = |value: &[u8], lifetime| match lifetime {
            Lifetime::Millis(0) => Effect::Remove,
            _ => Effect::Put(Entry::new(key, value, deadline(lifetime))),
        };
        let touch = || match found {
            Some(entry) if policy.access != Lifetime::Unchanged => {
                Effect::Touch(Entry::new(key, entry.value(), deadline(policy.access)))
            }
            _ => Effect::Nothing,
        };
        let (when, value, want) = match self {
            Self::Get => return (touch(), self.read(found.cloned())),
            Self::Contains => return (Effect::Nothing, self.read(found.cloned())),
            Self::Add(delta) => {
                let sum = found.and_then(|entry| add(entry.value(), *delta));
                return (sum.map_or(Effect::Nothing, |sum| store(&sum, policy.update)), Outcome::Value(found.cloned()));
            }
            Self::Write { when, value, want } => (when, value, want),
        };
        let holds = match when {
            Condition::Always => true,
            Condition::Absent => found.is_none(),
            Condition::Present => found.is_some(),
            Condition::Equals(expected) => {
                found.is_some_and(|entry| firesteel_binary::values_equal(entry.value(), expected.as_ref()))
            }
        };
        let effect = match value {
            // As in JCache, a comparison that fails has still read the entry.
            _ if !holds && matches!(when, Condition::Equals(_)) => touch(),
            _ if !holds => Effect::Nothing,
            Some(value) => store(value.as_ref(), if found.is_some() { policy.update } else { policy.create }),
            None if *want == Want::Quiet => Effect::Drop,
            None => Effect::Remove,
        };
        let outcome = match want {
            Want::Applied | Want::Quiet => Outcome::Flag(holds),
            Want::Previous => Outcome::Value(found.cloned()),
        };
        (effect, outcome)
    }
}

fn add(value: &[u8], delta: i64) -> Option<[u8; 9]> {
    let number = i64::from_le_bytes(value.strip_prefix(&[code::LONG])?.try_into().ok()?);
    let mut sum = [code::LONG; 9];
    sum[1..].copy_from_slice(&number.wrapping_add(delta).to_le_bytes());
    Some(sum)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp(1000);
    const OLD: &[u8] = &[1, 10];
    const NEW: &[u8] = &[1, 20];

    fn entry(value: &[u8], deadline: Option<u64>) -> Entry {
        Entry::new(b"k", value, deadline.map(Timestamp))
    }

    fn put(when: Condition<&'static [u8]>) -> Action<&'static [u8]> {
        Action::Write { when, value: Some(NEW), want: Want::Applied }
    }

    #[test]
    fn a_write_takes_effect_only_if_its_condition_holds() {
        let old = entry(OLD, None);
        for (when, on_absent, on_present) in [
            (Condition::Always, true, true),
            (Condition::Absent, true, false),
            (Condition::Present, false, true),
            (Condition::Equals(OLD), false, true),
            (Condition::Equals(NEW), false, false),
        ] {
            for (found, holds) in [(None, on_absent), (Some(&old), on_present)] {
                let effect = if holds { Effect::Put(entry(NEW, None)) } else { Effect::Nothing };
                assert_eq!(put(when.clone()).decide(b"k", found, None, NOW), (effect, Outcome::Flag(holds)));
            }
        }
    }

    #[test]
    fn each_event_sets_the_deadline_by_its_own_lifetime() {
        let policy =
            ExpiryPolicy { create: Lifetime::Millis(1), update: Lifetime::Millis(2), access: Lifetime::Millis(3) };
        let old = entry(OLD, Some(5000));
        let effect = |action: Action<&[u8]>, found| action.decide(b"k", found, Some(policy), NOW).0;
        assert_eq!(effect(put(Condition::Always), None), Effect::Put(entry(NEW, Some(1001))));
        assert_eq!(effect(put(Condition::Always), Some(&old)), Effect::Put(entry(NEW, Some(1002))));
        assert_eq!(effect(Action::Get, Some(&old)), Effect::Touch(entry(OLD, Some(1003))));
        assert_eq!(effect(put(Condition::Equals(NEW)), Some(&old)), Effect::Touch(entry(OLD, Some(1003))));
        assert_eq!(effect(put(Condition::Absent), Some(&old)), Effect::Nothing);
        assert_eq!(effect(Action::Contains, Some(&old)), Effect::Nothing);
    }

    #[test]
    fn adding_wraps_and_changes_nothing_but_a_long() {
        let long = |number: i64| entry(&[&[code::LONG][..], &number.to_le_bytes()].concat(), None);
        let add = |found: Option<Entry>| Action::<&[u8]>::Add(1).decide(b"k", found.as_ref(), None, NOW);
        assert_eq!(add(Some(long(i64::MAX))), (Effect::Put(long(i64::MIN)), Outcome::Value(Some(long(i64::MAX)))));
        assert_eq!(add(None), (Effect::Nothing, Outcome::Value(None)));
        assert_eq!(add(Some(entry(OLD, None))).0, Effect::Nothing);
    }

    #[test]
    fn an_update_keeps_clears_or_ends_the_deadline() {
        let old = entry(OLD, Some(5000));
        let effect = |update| {
            let policy = ExpiryPolicy { update, ..ExpiryPolicy::default() };
            put(Condition::Always).decide(b"k", Some(&old), Some(policy), NOW).0
        };
        assert_eq!(effect(Lifetime::Unchanged), Effect::Put(entry(NEW, Some(5000))));
        assert_eq!(effect(Lifetime::Eternal), Effect::Put(entry(NEW, None)));
        assert_eq!(effect(Lifetime::Millis(0)), Effect::Remove);
        assert_eq!(effect(Lifetime::Millis(u64::MAX)), Effect::Put(entry(NEW, Some(u64::MAX))));
    }
}

//! What every tier has to do, checked against a plain map.

use std::collections::BTreeMap;

use firesteel_storage::{Entry, Keyspace, MemoryStore, Store, Timestamp, Usage};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Clone, Debug)]
enum Step {
    Put(u64, u8, Vec<u8>, Option<u64>),
    Remove(u64, u8),
    Clear(u64),
    Expire(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let value = prop::collection::vec(any::<u8>(), 0..20);
    prop_oneof![
        20 => (0..3u64, 0..40u8, value, prop::option::of(0..50u64)).prop_map(|(a, b, c, d)| Step::Put(a, b, c, d)),
        10 => (0..3u64, 0..40u8).prop_map(|(keyspace, key)| Step::Remove(keyspace, key)),
        1 => (0..3u64).prop_map(Step::Clear),
        1 => (0..50u64).prop_map(Step::Expire),
    ]
}

fn behaves_like_a_map(store: &mut dyn Store, steps: Vec<Step>) {
    let mut model: BTreeMap<(u64, u8), Entry> = BTreeMap::new();
    for step in steps {
        let before: Vec<Entry> = model.range(..(1, 0)).map(|(_, entry)| entry.clone()).collect();
        let snapshot = store.snapshot(Keyspace(0));
        match step {
            Step::Put(keyspace, key, value, deadline) => {
                let entry = Entry::new(&[key], &value, deadline.map(Timestamp));
                store.put(Keyspace(keyspace), entry.clone());
                model.insert((keyspace, key), entry);
            }
            Step::Remove(keyspace, key) => {
                store.remove(Keyspace(keyspace), &[key]);
                model.remove(&(keyspace, key));
                assert_eq!(store.get(Keyspace(keyspace), &[key]), None);
            }
            Step::Clear(keyspace) => {
                store.clear(Keyspace(keyspace));
                model.retain(|(of, _), _| *of != keyspace);
            }
            Step::Expire(now) => {
                store.expire(Timestamp(now));
                model.retain(|_, entry| !entry.is_expired(Timestamp(now)));
            }
        }
        let mut seen: Vec<Entry> = snapshot.collect();
        seen.sort_by(|a, b| a.key().cmp(b.key()));
        assert_eq!(seen, before, "a snapshot shows a later write");
        for ((keyspace, key), entry) in &model {
            assert_eq!(store.get(Keyspace(*keyspace), &[*key]).as_deref(), Some(entry));
        }
        let alive = model.range(..(1, 0)).filter(|(_, entry)| !entry.is_expired(Timestamp(25))).count();
        assert_eq!(store.count(Keyspace(0), Timestamp(25)), alive as u64);
        assert_eq!(store.next_deadline(), model.values().filter_map(Entry::deadline).min());
        let bytes = store.keyspaces().iter().map(|(_, usage)| usage.bytes).sum();
        assert_eq!(store.usage(), Usage { entries: model.len() as u64, bytes });
    }
    (0..3).for_each(|keyspace| store.clear(Keyspace(keyspace)));
    assert_eq!(store.usage(), Usage::default());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_memory_tier_behaves_like_a_map(steps in prop::collection::vec(step(), 0..300)) {
        behaves_like_a_map(&mut MemoryStore::default(), steps);
    }
}

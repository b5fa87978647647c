//! The keys of a capture whose values depend on how a transaction was decided.

use std::collections::{BTreeMap, BTreeSet};

use firesteel_storage::{Entry, Fault, Keyspace, Store};

use crate::change::Edit;
use crate::tx::{Note, TxId, notes};

#[derive(Default)]
pub(super) struct Undecided {
    /// The transactions whose decision lies in a partition that was taken.
    pub committed: Vec<TxId>,
    keys: Vec<Either>,
}

struct Either {
    tx: TxId,
    keyspace: Keyspace,
    old: Option<Entry>,
    new: Option<Entry>,
}

impl Undecided {
    /// Notes what a store holds of transactions. Returns the keys of the entries that are now kept here.
    pub fn set_aside(
        &mut self,
        store: &dyn Store,
        is_wanted: impl Fn(Keyspace) -> bool,
    ) -> Result<BTreeMap<Keyspace, BTreeSet<Vec<u8>>>, Fault> {
        let (mut found, mut aside) = (Self::default(), BTreeMap::<_, BTreeSet<_>>::new());
        for (tx, note) in notes(store)? {
            let Note::Prepared { batch, .. } = note else {
                found.committed.push(tx);
                continue;
            };
            for (keyspace, edit) in batch.edits.into_iter().filter(|(keyspace, _)| is_wanted(*keyspace)) {
                let old = store.get(keyspace, edit.key())?.map(|entry| entry.into_owned());
                aside.entry(keyspace).or_default().extend(old.as_ref().map(|old| old.key().to_vec()));
                let new = edit.entry().filter(|_| old.is_some() || !matches!(edit, Edit::Touch(_))).cloned();
                found.keys.push(Either { tx, keyspace, old, new });
            }
        }
        self.committed.append(&mut found.committed);
        self.keys.append(&mut found.keys);
        Ok(aside)
    }

    pub fn decide(self, committed: &BTreeSet<TxId>) -> BTreeMap<Keyspace, Vec<Entry>> {
        let mut entries = BTreeMap::<_, Vec<_>>::new();
        for Either { tx, keyspace, old, new } in self.keys {
            entries.entry(keyspace).or_default().extend(if committed.contains(&tx) { new } else { old });
        }
        entries
    }
}

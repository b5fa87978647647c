//! A transaction's steps in a partition's history, and the notes that they leave in its store.

use bytes::Bytes;
use firesteel_metadata::NodeId;
use firesteel_replication::planted::reached;
use firesteel_storage::{Entry, Fault, Store};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tracing::error;

use super::locks::{Next, Unsettled};
use super::protocol::{Key, TxId};
use crate::change::{Batch, Hearers};
use crate::keyspaces::LEDGER;
use crate::operation::Effect;
use crate::shard::Shard;
use crate::wire::Address;

/// The value of an entry in the ledger, in postcard's encoding. It is a disk format: variants may be appended.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Note {
    Prepared {
        anchor: Address,
        batch: Batch,
        /// The keys that it locks beside those that it edits.
        others: Vec<Key>,
    },
    /// The transaction has committed, and these parts may not know yet.
    Decided(Vec<Address>),
}

/// It is part of the peer protocol.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum TxChange {
    Prepare(TxId, Note),
    /// With the decision, if there are other parts.
    Commit(TxId, Batch, Option<Note>),
    /// Removes its note, after applying it if it is a prepared part and `commit` is set.
    Settle {
        tx: TxId,
        commit: bool,
    },
}

impl TxChange {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Prepare(_, Note::Prepared { batch, others, .. }) => {
                batch.bytes() + others.iter().map(|(_, key)| key.len()).sum::<usize>()
            }
            Self::Commit(_, batch, _) => batch.bytes(),
            Self::Prepare(..) | Self::Settle { .. } => 0,
        }
    }

    pub fn apply(&self, shard: &mut Shard, hearers: &Hearers) {
        match self {
            Self::Prepare(tx, note) => note.enter(*tx, shard),
            Self::Commit(tx, batch, decision) => {
                shard.edit(batch, hearers);
                match decision {
                    Some(note) => note.enter(*tx, shard),
                    None => shard.locks.note_committed(*tx, None),
                }
            }
            Self::Settle { tx, commit } => {
                // A fault stays on its store, where housekeeping finds and reports it.
                if *commit && let Ok(Some(Note::Prepared { batch, .. })) = note_of(shard.store(), *tx) {
                    shard.edit(&batch, hearers);
                }
                shard.perform(LEDGER, &key_of(*tx), Effect::Drop);
                shard.locks.note_settled(*tx);
            }
        }
    }
}

impl Note {
    fn enter(&self, tx: TxId, shard: &mut Shard) {
        let (key, value) = (key_of(tx), postcard::to_stdvec(self).expect("our own types can be encoded"));
        shard.perform(LEDGER, &key, Effect::Put(Entry::new(&key, &value, None)));
        self.lock(tx, shard, Some(Instant::now()));
    }

    fn lock(&self, tx: TxId, shard: &mut Shard, since: Option<Instant>) {
        match self {
            Self::Prepared { anchor, batch, others } => {
                let edited = batch.edits.iter().map(|(keyspace, edit)| (*keyspace, Bytes::copy_from_slice(edit.key())));
                let keys = || edited.chain(others.iter().cloned()).collect();
                shard.locks.note_prepared(tx, keys, Unsettled { next: Next::Ask(*anchor), since });
            }
            Self::Decided(parts) => {
                shard.locks.note_committed(tx, Some(Unsettled { next: Next::Tell(parts.clone()), since }));
            }
        }
    }
}

fn key_of(tx: TxId) -> [u8; 16] {
    (u128::from(tx.origin.0) << 64 | u128::from(tx.number)).to_be_bytes()
}

fn decode(entry: &Entry) -> Option<(TxId, Note)> {
    let id = entry.key().try_into().ok().map(u128::from_be_bytes);
    let tx = id.map(|id| TxId { origin: NodeId((id >> 64) as u64), number: id as u64 });
    let decoded = tx.zip(postcard::from_bytes(entry.value()).ok());
    if decoded.is_none() {
        error!("passed over a record of a transaction that this release cannot read");
    }
    decoded
}

pub(super) fn note_of(store: &dyn Store, tx: TxId) -> Result<Option<Note>, Fault> {
    Ok(store.get(LEDGER, &key_of(tx))?.and_then(|entry| decode(&entry)).map(|(_, note)| note))
}

pub(crate) fn notes(store: &dyn Store) -> Result<Vec<(TxId, Note)>, Fault> {
    if !store.has_keyspace(LEDGER) {
        return Ok(Vec::new());
    }
    store.snapshot(LEDGER).filter_map(|entry| entry.map(|entry| decode(&entry)).transpose()).collect()
}

/// Has a new primary take over the transactions that are being committed in its partition.
pub(crate) fn inherit(shard: &mut Shard) {
    shard.locks.lead();
    // A store that cannot be read serves nothing.
    for (tx, note) in notes(shard.store()).unwrap_or_default() {
        reached("note inherited");
        note.lock(tx, shard, None);
    }
}

#[cfg(test)]
mod tests {
    use firesteel_metadata::{PartitionId, TableId};
    use firesteel_storage::{Keyspace, Timestamp};

    use super::*;
    use crate::change::Edit;

    /// A data folder may hold these, and every later release has to read them.
    #[test]
    fn the_notes_never_change() {
        let address = Address { table: TableId(5), partition: PartitionId::of_hash(6) };
        let (entry, key) = (Entry::new(b"k", b"v", None), Bytes::from_static(b"r"));
        let edits = [Edit::Put(entry.clone()), Edit::Touch(entry), Edit::Remove(key.clone()), Edit::Drop(key.clone())];
        let batch = Batch { at: Timestamp(9), edits: edits.map(|edit| (Keyspace(7), edit)).into() };
        let prepared = Note::Prepared { anchor: address, batch, others: vec![(Keyspace(8), key)] };
        let expected =
            b"\0\x05\x06\x09\x04\x07\0\x01k\x01v\0\x07\x01\x01k\x01v\0\x07\x02\x01r\x07\x03\x01r\x01\x08\x01r";
        assert_eq!(postcard::to_stdvec(&prepared).unwrap(), expected);
        assert_eq!(postcard::to_stdvec(&Note::Decided(vec![address])).unwrap(), [1, 1, 5, 6]);
        assert_eq!(key_of(TxId { origin: NodeId(1), number: 2 }), *b"\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x02");
    }
}

//! What an open transaction has read and written, and how each operation adds to that.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use firesteel_metadata::{ExpiryPolicy, PartitionId};
use firesteel_storage::{Backing, Entry, Keyspace, Timestamp};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::task::coop::consume_budget;

use super::commit::{Commit, Parts};
use super::holdings::{Holdings, Manner};
use super::protocol::{Digest, Intent, Key, Seat};
use super::{Abort, Concurrency, Isolation, MAX_TRANSACTION_BYTES};
use crate::cache::BULK_CONCURRENCY;
use crate::change::Verdict;
use crate::operation::{Effect, value_bytes};
use crate::view::OpenCache;
use crate::wire::{Address, Reply, Task};
use crate::{Action, Cache, Condition, Error, KeyOp, Outcome, Want};

/// What a key costs beside its own bytes and its value's.
const BYTES_PER_KEY: usize = 128;

pub(super) type Located = (PartitionId, KeyOp<Bytes>);

#[derive(Default)]
struct Touched {
    /// The entry as the transaction sees it, if it has read or written it.
    view: Option<Option<Entry>>,
    seat: Option<Seat>,
    /// What it read, where its commit depends on that.
    saw: Option<Digest>,
    /// With `expiry`, what the commit does to the key.
    deed: Deed,
    expiry: Option<ExpiryPolicy>,
    /// The size of the entry that it renews, which its commit writes again.
    renewed_bytes: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Deed {
    #[default]
    Look,
    Renew,
    Write(Want),
}

impl Touched {
    fn bytes(&self) -> usize {
        self.view.as_ref().and_then(Option::as_ref).map_or(self.renewed_bytes, Entry::bytes)
    }
}

pub(super) struct Work {
    pub holdings: Holdings,
    concurrency: Concurrency,
    isolation: Isolation,
    /// How it takes the locks of single operations.
    manner: Manner,
    keys: BTreeMap<(Address, Key), Touched>,
    /// Each with whether it is written to.
    caches: BTreeMap<Keyspace, (Arc<OpenCache>, bool)>,
    pub bytes: usize,
}

impl Work {
    pub fn new(holdings: Holdings, concurrency: Concurrency, isolation: Isolation, manner: Manner) -> Self {
        Self { holdings, concurrency, isolation, manner, keys: BTreeMap::new(), caches: BTreeMap::new(), bytes: 0 }
    }

    /// After an error the transaction has to be rolled back.
    pub async fn execute_all(&mut self, cache: &Cache, ops: Vec<Located>) -> Result<Vec<Outcome<Bytes>>, Abort> {
        let (mut ops, mut outcomes) = (ops.into_iter(), Vec::new());
        loop {
            let some: Vec<Located> = ops.by_ref().take(BULK_CONCURRENCY).collect();
            if some.is_empty() {
                return Ok(outcomes);
            }
            let fetched = self.fetch(cache, &some).await?;
            for ((partition, op), fetched) in some.into_iter().zip(fetched) {
                outcomes.push(self.execute(cache, partition, op, fetched).await?);
                consume_budget().await;
            }
        }
    }

    fn locks(&self, action: &Action<Bytes>) -> bool {
        self.concurrency == Concurrency::Pessimistic
            && (action.is_write() || self.isolation != Isolation::ReadCommitted)
    }

    /// Reads, side by side, the entries that the operations need and do not get with a lock.
    async fn fetch(&self, cache: &Cache, ops: &[Located]) -> Result<Vec<Option<Entry>>, Error> {
        let wanted = |(partition, op): &Located| {
            let place = (cache.open.table.address(*partition), (cache.open.keyspace, op.key.clone()));
            let is_known = self.keys.get(&place).is_some_and(|touched| touched.view.is_some());
            (op.action.reads() && !self.locks(&op.action) && !is_known).then_some((place.0, place.1.1))
        };
        let read = |wanted: Option<(Address, Bytes)>| async move {
            let Some((address, key)) = wanted else { return Ok(None) };
            let get = KeyOp { key, action: Action::Get, expiry: None };
            match cache.call(address.partition, Task::Key(cache.open.keyspace, get)).await? {
                Reply::Verdict(Verdict::Key(Outcome::Value(found))) => Ok(found),
                _ => Err(address.wrong_reply()),
            }
        };
        let wanted: Vec<_> = ops.iter().map(wanted).collect();
        let (mut reads, mut found) = (stream::iter(wanted).map(read).buffered(BULK_CONCURRENCY).boxed(), Vec::new());
        let mut bytes = 0;
        while let Some(entry) = reads.try_next().await? {
            bytes += entry.as_ref().map_or(0, Entry::bytes);
            if bytes > MAX_TRANSACTION_BYTES {
                return Err(Error::TransactionTooLarge);
            }
            found.push(entry);
        }
        Ok(found)
    }

    async fn execute(
        &mut self,
        cache: &Cache,
        partition: PartitionId,
        KeyOp { key, action, expiry }: KeyOp<Bytes>,
        mut found: Option<Entry>,
    ) -> Result<Outcome<Bytes>, Abort> {
        // A share in the request would pin all of it.
        let place = (cache.open.table.address(partition), (cache.open.keyspace, Bytes::copy_from_slice(&key)));
        let (locks, known) = (self.locks(&action), self.keys.remove(&place));
        self.bytes -= known.as_ref().map_or(0, |touched| BYTES_PER_KEY + key.len() + touched.bytes());
        let mut touched = known.unwrap_or_default();
        let reads = action.reads() && touched.view.is_none();
        if locks && (touched.seat.is_none() || reads) {
            let seat;
            (seat, found) = self.holdings.lock(place.0, vec![place.1.clone()], self.manner, reads).await?;
            touched.seat = Some(seat);
        }
        let found = touched.view.clone().unwrap_or(found);
        // Deadlines are set at the commit. This only asks what becomes of the value, and whether it is renewed.
        let renewal = expiry.map(|policy| ExpiryPolicy { access: policy.access, ..ExpiryPolicy::default() });
        let (effect, outcome) = action.decide(&key, found.as_ref(), renewal, Timestamp(0));
        // At any isolation, a write that was made because it found one certain value must not replace another.
        let is_conditional = matches!(action, Action::Write { when: Condition::Absent | Condition::Equals(_), .. });
        let depends = is_conditional && !matches!(effect, Effect::Nothing | Effect::Touch(_));
        if (reads && (locks || self.isolation == Isolation::Serializable))
            || (depends && touched.saw.is_none() && !matches!(touched.deed, Deed::Write(_)))
        {
            touched.saw = Some(Digest::of(found.as_ref()));
        }
        if reads && (locks || self.isolation != Isolation::ReadCommitted) {
            touched.view = Some(found);
        }
        let mut write =
            |entry, want| (touched.view, touched.deed, touched.expiry) = (Some(entry), Deed::Write(want), expiry);
        match effect {
            Effect::Put(entry) => write(Some(entry), Want::Applied),
            Effect::Remove => write(None, Want::Applied),
            Effect::Drop => write(None, Want::Quiet),
            // As in Ignite, a removal also takes what another puts there before the commit.
            Effect::Nothing
                if !locks && matches!(action, Action::Write { when: Condition::Present, value: None, .. }) =>
            {
                write(None, Want::Applied)
            }
            Effect::Touch(entry) if !matches!(touched.deed, Deed::Write(_)) => {
                (touched.deed, touched.expiry, touched.renewed_bytes) = (Deed::Renew, expiry, entry.bytes())
            }
            Effect::Touch(_) | Effect::Nothing => {}
        }
        if touched.view.is_some() || touched.deed != Deed::Look {
            let (_, is_written) = self.caches.entry(cache.open.keyspace).or_insert_with(|| (cache.open.clone(), false));
            *is_written |= matches!(touched.deed, Deed::Write(_));
            self.bytes += BYTES_PER_KEY + key.len() + touched.bytes();
            self.keys.insert(place, touched);
        }
        if self.bytes > MAX_TRANSACTION_BYTES {
            return Err(Error::TransactionTooLarge.into());
        }
        Ok(outcome.map(value_bytes))
    }

    /// What its commit asks of each partition.
    pub fn conclude(self, manner: Manner) -> Result<(Holdings, Commit), Error> {
        self.check_evicting_regions()?;
        let mut parts = Parts::new();
        for ((address, key), Touched { view, seat, saw, deed, expiry, .. }) in self.keys {
            let action = match deed {
                Deed::Look if saw.is_none() => continue,
                Deed::Look => Action::Contains,
                Deed::Renew => Action::Get,
                Deed::Write(want) => {
                    Action::Write { when: Condition::Always, value: view.flatten().map(value_bytes), want }
                }
            };
            parts.entry(address).or_default().push(Intent { key, saw: saw.map(|saw| (saw, seat)), action, expiry });
        }
        let commit = Commit { parts, caches: self.caches.into_values().collect(), manner };
        commit.check(&self.holdings.node).map(|()| (self.holdings, commit))
    }

    /// Prepared parts cannot be evicted, so large ones would push out every entry, and then wait for room in vain.
    fn check_evicting_regions(&self) -> Result<(), Error> {
        let (view, mut loads) = (self.holdings.node.view.load(), BTreeMap::<_, u64>::new());
        let spans_partitions = self.keys.keys().next().map(|it| it.0) != self.keys.keys().next_back().map(|it| it.0);
        for ((address, _), touched) in self.keys.iter().filter(|(_, it)| spans_partitions && it.deed != Deed::Look) {
            let Some(table) = view.metadata.tables.get(&address.table) else { continue };
            let region = &view.tables[&address.table].region;
            let evicts = matches!(region.backing(), Backing::Evict);
            for &copy in table.assignment(address.partition).in_sync.iter().filter(|_| evicts) {
                let load = loads.entry((region.name(), copy)).or_default();
                *load += touched.bytes() as u64;
                if *load > region.limit() / 2 {
                    return Err(Error::OutOfMemory { node: view.metadata.name_of(copy), region: region.name().into() });
                }
            }
        }
        Ok(())
    }
}

/// Checks the operations, and makes their keys canonical.
pub(super) async fn locate_all(cache: &Cache, ops: Vec<KeyOp<Bytes>>) -> Result<Vec<Located>, Error> {
    cache.open.check(&cache.node, ops.iter().any(|op| op.action.is_write()))?;
    let mut located = Vec::with_capacity(ops.len());
    for op in ops {
        located.push(cache.locate(op).await?);
        consume_budget().await;
    }
    Ok(located)
}

//! The coordinator's side of locks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use firesteel_metadata::Epoch;
use firesteel_storage::Entry;
use foldhash::HashMap;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::protocol::{Key, Seat, TxId, TxReply, TxTask, Wait};
use super::{Abort, MAX_OPEN_TRANSACTIONS, deadlock};
use crate::Error;
use crate::cache::BULK_CONCURRENCY;
use crate::node::Node;
use crate::wire::{Address, Frame, Reply, Request, Task};

/// A waiter is woken when its turn comes. It also asks again, and looks for a deadlock, after a pause that doubles from
/// the first to the last.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LAST_PAUSE: Duration = Duration::from_millis(320);
/// One that holds nothing is in no deadlock, and asks only in case its primary has died.
const LAST_IDLE_PAUSE: Duration = Duration::from_millis(1280);

/// The transactions that this node coordinates.
#[derive(Default)]
pub(crate) struct Transactions {
    open: AtomicUsize,
    /// Those that have asked for a lock, by number.
    waiters: Mutex<HashMap<u64, Arc<Waiter>>>,
}

#[derive(Default)]
struct Waiter {
    woken: Notify,
    wait: Mutex<Option<Wait>>,
}

impl Transactions {
    pub fn open(&self) -> usize {
        self.open.load(Relaxed)
    }

    pub(super) fn count_in(&self) -> Result<(), Error> {
        let admit = |open| (open < MAX_OPEN_TRANSACTIONS).then_some(open + 1);
        self.open.fetch_update(Relaxed, Relaxed, admit).map(drop).map_err(|_| Error::TooManyTransactions)
    }

    pub(super) fn count_out(&self) {
        self.open.fetch_sub(1, Relaxed);
    }

    pub fn wake(&self, number: u64) {
        self.waiters.lock().get(&number).inspect(|waiter| waiter.woken.notify_one());
    }

    pub fn wait_of(&self, number: u64) -> Option<Wait> {
        self.waiters.lock().get(&number)?.wait.lock().clone()
    }
}

impl Node {
    pub(crate) fn wake(&self, tx: TxId) {
        if tx.origin == self.id {
            self.transactions.wake(tx.number)
        } else {
            self.send(tx.origin, &Frame::Wake(tx.number))
        }
    }
}

/// How a transaction behaves when a key is another's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Manner {
    /// It waits, and will hold the lock while its client thinks.
    Interactive,
    /// It waits, and only in order to commit.
    Patient,
    /// The same, but it does not wait for a client that thinks.
    Impatient,
}

/// An id, and all that primaries hold under it. Dropping it lets go of whatever is not being committed.
pub(super) struct Holdings {
    pub node: Arc<Node>,
    pub id: TxId,
    pub label: Option<Arc<str>>,
    waiter: Arc<Waiter>,
    /// Every partition that has been asked, with the seat that it gave and its term before that.
    asked: BTreeMap<Address, Option<(Seat, Epoch)>>,
}

impl Holdings {
    pub fn new(node: Arc<Node>, label: Option<Arc<str>>) -> Self {
        let (id, waiter) = (TxId { origin: node.id, number: node.calls.begin() }, Arc::<Waiter>::default());
        node.transactions.waiters.lock().insert(id.number, waiter.clone());
        Self { node, id, label, waiter, asked: BTreeMap::new() }
    }

    /// Its seat there, unless the partition is known to have changed hands since.
    pub fn seat(&self, address: Address) -> Option<Seat> {
        let (seat, term) = (*self.asked.get(&address)?)?;
        (term == self.node.term_of(address)).then_some(seat)
    }

    /// Notes that the partition is about to be sent something that takes locks.
    pub fn involve(&mut self, address: Address) {
        self.asked.entry(address).or_default();
    }

    /// Notes that the partition holds nothing under this id any more.
    pub fn discharge(&mut self, address: Address) {
        self.asked.remove(&address);
    }

    /// Takes keys of one partition, in order, waiting as long as it takes. Returns the entry of the last if asked to.
    pub async fn lock(
        &mut self,
        address: Address,
        keys: Vec<Key>,
        manner: Manner,
        read: bool,
    ) -> Result<(Seat, Option<Entry>), Abort> {
        self.involve(address);
        let task = TxTask::Lock { keys: keys.clone(), interactive: manner == Manner::Interactive, queue: true, read };
        let (request, mut pause) = (self.request(address, task), FIRST_PAUSE);
        loop {
            let term = self.node.term_of(address);
            let (key, holder) = match self.node.call_primary(None, &request).await? {
                Reply::Tx(TxReply::Locked { seat, found }) => {
                    *self.waiter.wait.lock() = None;
                    self.asked.insert(address, Some((seat, term)));
                    return Ok((seat, found));
                }
                Reply::Tx(TxReply::Held { index, holder, interactive }) if (index as usize) < keys.len() => {
                    let key = deadlock::describe(&self.node, &keys[index as usize]);
                    if interactive && manner == Manner::Impatient {
                        return Err(Abort::Conflict(format!("lock conflict: another transaction holds {key}")));
                    }
                    (key, holder)
                }
                _ => return Err(address.wrong_reply().into()),
            };
            let account = format!("{} waits for {key}", deadlock::name(&self.node, self.id, self.label.as_deref()));
            let wait = Wait { holder, can_restart: manner != Manner::Interactive, account };
            *self.waiter.wait.lock() = Some(wait.clone());
            if timeout(pause, self.waiter.woken.notified()).await.is_err() {
                let may_hold_some = keys.len() > 1 || self.asked.values().any(Option::is_some);
                pause = (pause * 2).min(if may_hold_some { LAST_PAUSE } else { LAST_IDLE_PAUSE });
                if may_hold_some {
                    deadlock::check(&self.node, self.id, wait).await?;
                }
            }
        }
    }

    /// Takes keys of several partitions, which are in order. It never waits while it holds a later one.
    pub async fn lock_all(&mut self, parts: Vec<(Address, Vec<Key>)>, manner: Manner) -> Result<(), Abort> {
        parts.iter().for_each(|(address, _)| self.involve(*address));
        let attempts: Vec<_> = parts.iter().map(|(address, keys)| self.try_lock(*address, keys.clone())).collect();
        let seats: Vec<_> = stream::iter(attempts).buffered(BULK_CONCURRENCY).collect().await;
        let taken = seats.iter().take_while(|seat| seat.is_some()).count();
        self.asked.extend(parts.iter().map(|(address, _)| *address).zip(seats).take(taken));
        self.release(parts.iter().skip(taken + 1).map(|(address, _)| *address).collect()).await;
        for (address, keys) in parts.into_iter().skip(taken) {
            self.lock(address, keys, manner, false).await?;
        }
        Ok(())
    }

    async fn try_lock(&self, address: Address, keys: Vec<Key>) -> Option<(Seat, Epoch)> {
        let request = self.request(address, TxTask::Lock { keys, interactive: false, queue: false, read: false });
        let term = self.node.term_of(address);
        match self.node.call_primary_once(&request).await? {
            Reply::Tx(TxReply::Locked { seat, .. }) => Some((seat, term)),
            _ => None,
        }
    }

    /// Lets go of everything. Returns the seats that are known to have lasted until now.
    pub async fn release_all(mut self) -> BTreeMap<Address, Seat> {
        self.release(self.asked.keys().copied().collect()).await
    }

    /// A primary that does not answer lets go when it hears that the transaction is over.
    async fn release(&mut self, addresses: Vec<Address>) -> BTreeMap<Address, Seat> {
        let this = &*self;
        let release = |address| async move {
            (address, this.node.call_primary_once(&this.request(address, TxTask::Release)).await)
        };
        let replies: Vec<_> = stream::iter(addresses).map(release).buffer_unordered(BULK_CONCURRENCY).collect().await;
        let mut seats = BTreeMap::new();
        for (address, reply) in replies {
            if let Some(Reply::Tx(TxReply::Released(seat))) = reply {
                self.discharge(address);
                seats.extend(seat.map(|seat| (address, seat)));
            }
        }
        seats
    }

    fn request(&self, address: Address, task: TxTask) -> Request {
        Request { address, task: Task::Tx(self.id, task) }
    }
}

impl Drop for Holdings {
    fn drop(&mut self) {
        self.asked.keys().for_each(|address| self.node.post(&self.request(*address, TxTask::Release)));
        self.node.transactions.waiters.lock().remove(&self.id.number);
        self.node.calls.end(self.id.number);
    }
}

//! Telling an index of every change to this node's copies of a cache.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::{ArcSwap, Guard};
use firesteel_metadata::PartitionId;
use firesteel_storage::{Entry, Keyspace, Mark, Store, Timestamp};
use foldhash::HashMap;

use crate::Cache;
use crate::keyspaces::Keyspaces;

/// How many entries a build hands over while it holds a partition's lock.
const BUILD_STEP: usize = 128;

/// Mirrors what this node holds of a cache, as a primary, a backup or a copy that is being filled. Its methods are
/// called under the partition's lock, so they have to be quick, and must not call the grid's caches.
pub trait Follower: Send + Sync {
    /// The entry of one key was `old` and is now `new`. During a build it may not have heard of `old`, or may have heard
    /// of `new` already. An entry past its deadline stays until it is removed here.
    fn change(&self, partition: PartitionId, old: Option<&Entry>, new: Option<&Entry>);
    /// The copy is now empty.
    fn forget(&self, partition: PartitionId);
}

type Lists = HashMap<Keyspace, Vec<Arc<dyn Follower>>>;

#[derive(Default)]
pub(crate) struct Followers {
    lists: ArcSwap<Lists>,
    /// Stays set, and spares the writes of a node that never had an index any look at the lists.
    ever: AtomicBool,
}

impl Followers {
    /// A partition's lock orders this after the attaching of any follower whose build has passed that partition.
    #[inline]
    fn load(&self) -> Option<Guard<Arc<Lists>>> {
        self.ever.load(Ordering::Relaxed).then(|| self.lists.load())
    }

    fn edit(&self, keyspace: Keyspace, edit: impl Fn(&mut Vec<Arc<dyn Follower>>)) {
        self.ever.store(true, Ordering::SeqCst);
        self.lists.rcu(|lists| {
            let mut lists = Lists::clone(lists);
            edit(lists.entry(keyspace).or_default());
            lists.retain(|_, list| !list.is_empty());
            lists
        });
    }
}

/// Dropping it detaches the follower.
pub struct Following {
    cache: Cache,
    follower: Arc<dyn Follower>,
}

impl Cache {
    /// The follower hears of every change from now on, and of what is there already through [`Following::build`].
    pub fn follow(&self, follower: Arc<dyn Follower>) -> Following {
        self.node.keyspaces.followers.edit(self.open.keyspace, |list| list.push(follower.clone()));
        Following { cache: self.clone(), follower }
    }
}

impl Following {
    /// Tells the follower of the entries that the partition holds, while writes go on, a few at each step. When the
    /// steps end, the follower mirrors the copy. They may read the disk.
    ///
    /// A copy that cannot be read ends them early. It is not [vouched](Cache::vouch) for until it has been emptied or
    /// salvaged, which the follower hears of in full.
    pub fn build(&self, id: PartitionId) -> impl Iterator<Item = ()> + Send + '_ {
        let (table, keyspace) = (&self.cache.open.table, self.cache.open.keyspace);
        let mut rest = table.lock(id).replica.content().store().snapshot(keyspace);
        std::iter::from_fn(move || {
            let step: Vec<Entry> = rest.by_ref().take(BUILD_STEP).map_while(Result::ok).collect();
            step.first()?;
            let partition = table.lock(id);
            for entry in &step {
                if let Ok(Some(current)) = partition.replica.content().store().get(keyspace, entry.key()) {
                    self.follower.change(id, None, Some(&current));
                }
            }
            Some(())
        })
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        let Cache { node, open } = &self.cache;
        node.keyspaces.followers.edit(open.keyspace, |list| list.retain(|it| !Arc::ptr_eq(it, &self.follower)));
    }
}

/// A store that cannot be changed without its followers hearing of it.
pub(crate) struct FollowedStore {
    store: Box<dyn Store>,
    partition: PartitionId,
    pub keyspaces: Arc<Keyspaces>,
}

impl Deref for FollowedStore {
    type Target = dyn Store;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &*self.store
    }
}

impl FollowedStore {
    pub fn new(store: Box<dyn Store>, partition: PartitionId, keyspaces: Arc<Keyspaces>) -> Self {
        Self { store, partition, keyspaces }
    }

    #[inline]
    pub fn put(&mut self, keyspace: Keyspace, entry: Entry) {
        self.announce(keyspace, entry.key(), Some(&entry));
        self.store.put(keyspace, entry);
    }

    #[inline]
    pub fn remove(&mut self, keyspace: Keyspace, key: &[u8]) {
        self.announce(keyspace, key, None);
        self.store.remove(keyspace, key);
    }

    #[inline]
    fn announce(&self, keyspace: Keyspace, key: &[u8], new: Option<&Entry>) {
        // A store that cannot be read ignores the write too.
        if let Some(lists) = self.keyspaces.followers.load()
            && let Some(list) = lists.get(&keyspace)
            && let Ok(old) = self.store.get(keyspace, key)
            && (old.is_some() || new.is_some())
        {
            list.iter().for_each(|follower| follower.change(self.partition, old.as_deref(), new));
        }
    }

    /// Calls `tell` for each follower of each keyspace that the store holds.
    fn each_follower(&self, tell: impl Fn(Keyspace, &dyn Follower)) {
        let Some(lists) = self.keyspaces.followers.load() else { return };
        for (keyspace, list) in lists.iter().filter(|(keyspace, _)| self.store.has_keyspace(**keyspace)) {
            list.iter().for_each(|follower| tell(*keyspace, &**follower));
        }
    }

    fn forget_all(&self) {
        self.each_follower(|_, follower| follower.forget(self.partition));
    }

    pub fn clear(&mut self, cleared: Keyspace) {
        self.each_follower(|keyspace, follower| {
            if keyspace == cleared {
                follower.forget(self.partition);
            }
        });
        self.store.clear(cleared);
    }

    pub fn expire(&mut self, now: Timestamp) {
        self.each_follower(|keyspace, follower| {
            let due = self.store.due(keyspace, now).unwrap_or_default();
            due.iter().for_each(|entry| follower.change(self.partition, Some(entry), None));
        });
        self.store.expire(now);
    }

    pub fn reset(&mut self) {
        self.forget_all();
        self.store.reset();
    }

    pub fn salvage(&mut self) {
        self.forget_all();
        self.store.salvage();
        self.each_follower(|keyspace, follower| {
            let left = self.store.snapshot(keyspace).map_while(Result::ok);
            left.for_each(|entry| follower.change(self.partition, None, Some(&entry)));
        });
    }

    #[inline]
    pub fn seal(&mut self, mark: Mark) {
        self.store.seal(mark);
    }
}

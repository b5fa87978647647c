//! A named share of a node's memory, and what happens when it is used up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::cache::Cache;
use crate::disk::DiskStore;
use crate::memory::{LastUse, MemoryStore};
use crate::swap::SwapStore;
use crate::{Disk, SlotName, Store};

/// Where a region's entries lie.
#[derive(Clone, Debug)]
pub enum Backing {
    /// In memory. The caller refuses values once [`Region::used`] has reached the limit.
    Refuse,
    /// In memory. The caller keeps [`Region::used`] under the limit by removing what [`Store::sample`] finds coldest.
    Evict,
    /// In memory until the region is full, and then on a disk that is wiped when it is opened.
    Swap(Arc<Disk>),
    /// On disk. The region is a cache of hot entries, and keeps itself under the limit.
    Persistent(Arc<Disk>),
}

pub struct Region {
    name: String,
    limit: u64,
    backing: Backing,
    meter: Arc<Meter>,
    /// Only in a persistent region.
    cache: Option<Arc<Cache>>,
}

/// What the memory stores of a region share. It has a cache line to itself, since every write changes it.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Meter {
    pub used: AtomicU64,
    /// Counts the puts in a region that evicts.
    pub clock: AtomicU64,
}

impl Region {
    pub fn new(name: &str, limit_bytes: u64, backing: Backing) -> Arc<Self> {
        let cache = matches!(backing, Backing::Persistent(_)).then(|| Arc::new(Cache::new(limit_bytes)));
        Arc::new(Self { name: name.into(), limit: limit_bytes, backing, meter: Arc::default(), cache })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn backing(&self) -> &Backing {
        &self.backing
    }

    #[inline]
    pub fn is_persistent(&self) -> bool {
        matches!(self.backing, Backing::Persistent(_))
    }

    /// The disk that holds its entries, or those that do not fit.
    #[inline]
    pub fn disk(&self) -> Option<&Arc<Disk>> {
        match &self.backing {
            Backing::Swap(disk) | Backing::Persistent(disk) => Some(disk),
            Backing::Refuse | Backing::Evict => None,
        }
    }

    /// The memory that its entries and their tables take, as the allocator rounds them, current at every write.
    #[inline]
    pub fn used(&self) -> u64 {
        self.meter.used.load(Relaxed) + self.cache.as_ref().map_or(0, |cache| cache.used())
    }

    /// Counts memory that lies beside its entries, such as an index, as used; or with a negative number, no longer. A
    /// persistent region caches that much less.
    pub fn charge(&self, bytes: i64) {
        let used = self.meter.used.fetch_add(bytes.cast_unsigned(), Relaxed).wrapping_add_signed(bytes);
        if let Some(cache) = &self.cache {
            cache.resize(self.limit.saturating_sub(used));
        }
    }

    /// Opens a store, which in a persistent region holds what it held before. A slot can have one store at a time.
    pub fn open(self: &Arc<Self>, slot: SlotName) -> Box<dyn Store> {
        match &self.backing {
            Backing::Evict => Box::new(MemoryStore::<LastUse>::new(self.meter.clone())),
            Backing::Refuse => Box::new(MemoryStore::<()>::new(self.meter.clone())),
            Backing::Swap(disk) => Box::new(SwapStore::new(
                self.clone(),
                MemoryStore::new(self.meter.clone()),
                DiskStore::new(disk, slot, None),
            )),
            Backing::Persistent(disk) => Box::new(DiskStore::new(disk, slot, self.cache.clone())),
        }
    }
}

impl std::fmt::Debug for Region {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { name, limit, backing, .. } = self;
        f.debug_struct("Region").field("name", name).field("limit", limit).field("backing", backing).finish()
    }
}

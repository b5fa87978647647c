//! Indexes, and the look-ups that need no plan.
//!
//! Each node mirrors its own copies of a table, primaries and backups alike, in one structure for each index (`sorted`,
//! `text`), which hears of every change under the partition's lock. So an index needs no replication or log of its own,
//! and is whole the moment that a backup is promoted. `mirror` builds it, and `registry` follows the metadata.
//!
//! A read notes the generation of each partition, has the grid vouch for this node's copies, and only then takes its
//! snapshot (`walk`). A partition that was vouched for and has kept its generation is whole in that snapshot. Any other
//! is read from wherever it is (`reader`), so each row comes exactly once whatever moves or fails.

mod access;
mod choice;
mod condition;
mod definition;
mod filter;
#[doc(hidden)]
pub mod fuzz;
mod generations;
mod item_key;
mod key_maker;
mod look_up;
mod mirror;
mod peers;
mod reader;
mod registry;
mod room;
mod search;
mod sorted;
mod stats;
mod superseded;
mod text;
mod walk;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{SystemTime, UNIX_EPOCH};

pub use access::Access;
pub use choice::{choose, choose_index};
pub use condition::{Condition, OrderBy, Test};
use firesteel_grid::{Cache, Grid, ServiceName};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_rows::{Catalog, Table};
use firesteel_storage::Timestamp;
pub use look_up::{Found, Lookup};
pub use reader::{Chunk, Reader};
use registry::Registry;
pub use stats::{IndexState, IndexStats, Stats};
use tokio::sync::Semaphore;

/// A node's indexes.
#[derive(Clone)]
pub struct Indexes(Arc<Node>);

struct Node {
    grid: Grid,
    registry: Registry,
    search_seats: Arc<Semaphore>,
    index_reads: AtomicU64,
    fallback_scans: AtomicU64,
    text_searches: AtomicU64,
}

impl Indexes {
    /// Follows the metadata from now on, on the current runtime. Once for each grid.
    pub fn start(grid: Grid) -> Self {
        let node = Arc::new(Node {
            grid: grid.clone(),
            registry: Registry::new(grid.clone()),
            search_seats: Arc::new(Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from))),
            index_reads: AtomicU64::new(0),
            fallback_scans: AtomicU64::new(0),
            text_searches: AtomicU64::new(0),
        });
        let (weak, mut versions) = (Arc::downgrade(&node), grid.cluster().watch());
        grid.offer(ServiceName::LookUps, weak.clone());
        grid.offer(ServiceName::TextSearch, weak.clone());
        tokio::spawn(async move {
            while weak.upgrade().map(|node| drop(node.registry.current())).is_some() && versions.changed().await.is_ok()
            {
            }
        });
        Self(node)
    }

    /// The node's one cached catalog, current with `Grid::metadata`.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.0.registry.current().catalog.clone()
    }

    /// The table's own cache, and not a later one of the same name.
    pub fn cache(&self, table: &Table) -> Result<Cache, Error> {
        let dropped = || ErrorKind::NoSuchTable.says(format!("the table {} has been dropped", table.name));
        self.0.registry.cache(table).ok_or_else(dropped)
    }

    /// Returns once this node has built the table's declared indexes, or given them up. For `CREATE INDEX` and tests.
    pub async fn built(&self, table: &Table) {
        for index in definition::sorted(table).filter(|index| index.is_declared) {
            let built = self.0.registry.current().sorted(table, &index.columns).map(|slot| slot.built());
            futures::future::OptionFuture::from(built).await;
        }
        if definition::text(table).any(|index| index.is_declared) {
            let built = self.0.registry.current().text(table).map(|slot| slot.built());
            futures::future::OptionFuture::from(built).await;
        }
    }
}

fn now() -> Timestamp {
    Timestamp(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64)
}

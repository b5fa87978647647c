//! The node's catalog, and a slot for each index in it.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use firesteel_grid::{Cache, Grid};
use firesteel_sql_rows::{Catalog, IndexColumn, Table, TableId};
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::mirror::{Mirror, Slot, Source, Workshop};
use crate::room::Room;
use crate::sorted::SortedIndex;
use crate::text::TextMirror;
use crate::{OrderBy, definition};

/// Indexes on the same columns share a slot.
#[derive(Default)]
struct Slots {
    sorted: Vec<Arc<Slot<SortedIndex>>>,
    text: Option<Arc<Slot<TextMirror>>>,
}

/// Of one version of the metadata.
#[derive(Default)]
pub(crate) struct Version {
    pub catalog: Arc<Catalog>,
    slots: HashMap<TableId, Slots>,
}

impl Version {
    pub fn sorted(&self, table: &Table, columns: &[impl Copy + Into<OrderBy>]) -> Option<&Arc<Slot<SortedIndex>>> {
        self.slots.get(&table.id())?.sorted.iter().find(|slot| slot.is_on(table, columns))
    }

    pub fn text(&self, table: &Table) -> Option<&Arc<Slot<TextMirror>>> {
        self.slots.get(&table.id())?.text.as_ref().filter(|slot| slot.is_on(table, &definition::text_columns(table)))
    }
}

pub(crate) struct Registry {
    grid: Grid,
    rooms: Vec<Arc<Room>>,
    pub workshop: Arc<Workshop>,
    version: ArcSwap<Version>,
    refreshing: Mutex<()>,
}

impl Registry {
    pub fn new(grid: Grid) -> Self {
        let rooms = grid.regions().iter().cloned().map(Room::new).collect();
        Self { grid, rooms, workshop: Workshop::new(), version: ArcSwap::default(), refreshing: Mutex::new(()) }
    }

    /// At least as new as `Grid::metadata` was at the call.
    pub fn current(&self) -> Guard<Arc<Version>> {
        let version = self.version.load();
        if version.catalog.is_current(&self.grid.metadata()) {
            return version;
        }
        let _alone = self.refreshing.lock();
        let (old, metadata) = (self.version.load(), self.grid.metadata());
        if !old.catalog.is_current(&metadata) {
            let catalog = Arc::new(old.catalog.refreshed(&metadata));
            let slots = catalog.tables().filter_map(|table| Some((table.id(), self.slots(&old, table)?))).collect();
            self.version.store(Arc::new(Version { catalog, slots }));
        }
        self.version.load()
    }

    /// None if it has been destroyed, even if another has its name.
    pub fn cache(&self, table: &Table) -> Option<Cache> {
        let cache = self.grid.cache(table.cache.id)?;
        self.grid.metadata().caches.get(&table.cache.id).filter(|it| it.uid == table.cache).map(|_| cache)
    }

    /// Keeps those that are still there, and begins to build the declared ones that are new.
    fn slots(&self, old: &Version, table: &Arc<Table>) -> Option<Slots> {
        let mut slots = Slots::default();
        for index in definition::sorted(table) {
            if !slots.sorted.iter().any(|slot| slot.is_on(table, &index.columns)) {
                let kept = old.sorted(table, &index.columns);
                slots.sorted.push(self.slot(kept, table, &index.columns, index.is_declared)?);
            }
        }
        if let Some(first) = definition::text(table).next() {
            slots.text =
                Some(self.slot(old.text(table), table, &definition::text_columns(table), first.is_declared)?);
        }
        Some(slots)
    }

    fn slot<M: Mirror>(
        &self,
        kept: Option<&Arc<Slot<M>>>,
        table: &Arc<Table>,
        columns: &[IndexColumn],
        is_wanted: bool,
    ) -> Option<Arc<Slot<M>>> {
        let slot = kept.cloned().or_else(|| {
            let cache = self.cache(table)?;
            let room = self.rooms.iter().find(|room| Arc::ptr_eq(&room.region, cache.region()));
            // A node that lacks a cache's region holds none of its entries.
            let room = room.cloned().unwrap_or_else(|| Room::new(cache.region().clone()));
            let source = Source { grid: self.grid.clone(), cache, room, table: table.clone(), columns: columns.into() };
            Some(Slot::new(source, self.workshop.clone()))
        })?;
        if is_wanted {
            slot.want();
        }
        Some(slot)
    }
}

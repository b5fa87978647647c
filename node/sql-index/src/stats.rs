//! What metrics and views show of a node's indexes.

use std::sync::atomic::Ordering::Relaxed;

use crate::{Indexes, definition};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexState {
    /// One that is not declared, such as a primary key's, and that no query has needed yet.
    Unused,
    Building,
    Ready,
    /// It did not fit the memory. Queries scan.
    GivenUp,
}

impl IndexState {
    /// For views and the labels of metrics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Unused => "UNUSED",
            Self::Building => "BUILDING",
            Self::Ready => "READY",
            Self::GivenUp => "GIVEN_UP",
        }
    }
}

/// One index on this node, over all the copies that it holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IndexStats {
    pub schema: String,
    pub table: String,
    pub name: String,
    pub is_text: bool,
    pub state: IndexState,
    pub entries: u64,
    /// Of indexes that share their content, the first has it all.
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub indexes: Vec<IndexStats>,
    /// How often an index was given up for lack of memory.
    pub given_up: u64,
    /// Reads that an index served, and those that scanned because theirs was not ready.
    pub index_reads: u64,
    pub fallback_scans: u64,
    pub text_searches: u64,
}

impl Indexes {
    pub fn stats(&self) -> Stats {
        let (version, mut indexes) = (self.0.registry.current(), Vec::new());
        for table in version.catalog.tables() {
            let mut list = |name: &str, is_text, is_first, (state, (entries, bytes))| {
                let (schema, table, bytes) =
                    (table.schema.clone(), table.name.clone(), if is_first { bytes } else { 0 });
                indexes.push(IndexStats { schema, table, name: name.into(), is_text, state, entries, bytes });
            };
            let mut seen = Vec::new();
            for index in definition::sorted(table) {
                if let Some(slot) = version.sorted(table, &index.columns) {
                    list(index.name, false, !seen.contains(&index.columns), slot.state());
                    seen.push(index.columns);
                }
            }
            for (at, index) in definition::text(table).enumerate() {
                version.text(table).inspect(|slot| list(index.name, true, at == 0, slot.state()));
            }
        }
        Stats {
            indexes,
            given_up: self.0.registry.workshop.given_up.load(Relaxed),
            index_reads: self.0.index_reads.load(Relaxed),
            fallback_scans: self.0.fallback_scans.load(Relaxed),
            text_searches: self.0.text_searches.load(Relaxed),
        }
    }
}

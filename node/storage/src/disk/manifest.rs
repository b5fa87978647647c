//! The one file that says what a data folder holds: whose it is, which runs it has seen, its table files and its
//! checkpoint. It is replaced whole, so these always agree.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use serde::{Deserialize, Serialize};

use super::engine::Engine;
use super::files;
use super::layout::{Checkpoint, Layout, Piece, Shard};
use super::record::Span;
use super::slot::Image;
use super::space::Need;
use super::table::{Label, TableFile, Tables};
use crate::{DiskError, SlotName};

pub const FILE: &str = "manifest";
/// A run matters until a later one has claimed its copies, so this many can fail in a row before they get that far.
const MAX_RUNS: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum RunState {
    Whole,
    MayLackTail,
    /// It acknowledges what it has not synced. How it stands is settled when it is closed, or by the next run.
    Exposed,
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// Random. It ties the log to the folder.
    pub folder_id: u128,
    pub cluster: Option<u128>,
    /// Oldest first.
    pub runs: Vec<(u64, RunState)>,
}

impl Identity {
    pub fn begin_run(&mut self, run: u64, state: RunState) {
        self.runs.retain(|(other, _)| *other != run);
        self.runs.drain(..self.runs.len().saturating_sub(MAX_RUNS - 1));
        self.runs.push((run, state));
    }

    pub fn settle_runs(&mut self, outcome: RunState) {
        self.runs.iter_mut().filter(|(_, state)| *state == RunState::Exposed).for_each(|(_, state)| *state = outcome);
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Manifest {
    pub identity: Identity,
    pub position: u64,
    pub next_space: u64,
    pub next_table: u64,
    pub slots: BTreeMap<SlotName, Arc<Image>>,
    pub tables: Vec<Label>,
    shards: Vec<ListedShard>,
}

#[derive(Serialize, Deserialize)]
struct ListedShard {
    span: Span,
    garbage: u64,
    /// The table's number, the piece's span and its size.
    pieces: Vec<(u64, Span, u64)>,
}

impl Manifest {
    pub fn open_layout(&self, tables: &Arc<Tables>) -> Layout {
        let files: BTreeMap<_, _> = self.tables.iter().map(|label| (label.number, tables.open(*label, true))).collect();
        let piece = |(number, span, bytes): &(u64, Span, u64)| Piece {
            file: files[number].clone(),
            span: span.clone(),
            bytes: *bytes,
        };
        let shard = |ListedShard { span, garbage, pieces }: &ListedShard| {
            Arc::new(Shard { span: span.clone(), garbage: *garbage, pieces: pieces.iter().map(piece).collect() })
        };
        let shards =
            if self.shards.is_empty() { Layout::default().shards } else { self.shards.iter().map(shard).collect() };
        Layout { shards, checkpoint: Arc::new(Checkpoint::new(self.position, self.slots.clone())) }
    }
}

/// The table files that a manifest on disk may list. They must not be deleted.
pub type Listed = BTreeMap<u64, Arc<TableFile>>;

impl Engine {
    /// Makes the layout durable, and then lets go of the table files and the log that it has made needless.
    pub fn save(&self) -> Result<(), DiskError> {
        self.save_with(|_| Ok(()))
    }

    /// The change to the identity takes effect only if it could be saved.
    pub fn save_with(&self, change: impl FnOnce(&mut Identity) -> Result<(), DiskError>) -> Result<(), DiskError> {
        let Some(log) = self.log.get() else { return Ok(()) };
        let mut listed = self.listed.lock();
        if self.gauges.is_stopped() {
            return Err(DiskError::Closed(self.config.folder.clone()));
        }
        let mut identity = self.identity.lock().clone();
        change(&mut identity)?;
        let position = self.write_manifest(&mut listed, identity)?;
        log.trim(position);
        drop(listed);
        self.publish();
        Ok(())
    }

    /// Returns the position of the checkpoint that it holds.
    pub fn write_manifest(&self, listed: &mut Listed, identity: Identity) -> Result<u64, DiskError> {
        let layout = self.layout.load_full();
        let files = layout.files();
        let list = |shard: &Arc<Shard>| ListedShard {
            span: shard.span.clone(),
            garbage: shard.garbage,
            pieces: shard
                .pieces
                .iter()
                .map(|piece| (piece.file.label.number, piece.span.clone(), piece.bytes))
                .collect(),
        };
        let manifest = Manifest {
            identity,
            position: layout.checkpoint.position,
            next_space: self.next_space.load(Relaxed),
            next_table: self.tables.next_number.load(Relaxed),
            slots: layout.checkpoint.slots.clone(),
            tables: files.values().map(|file| file.label).collect(),
            shards: layout.shards.iter().map(list).collect(),
        };
        // Even a write that fails may leave this manifest on the disk.
        files.values().for_each(|file| file.is_listed.store(true, SeqCst));
        listed.extend(files.clone());
        // A folder must open however full its disk is.
        let need = if self.log.get().is_some() { Need::Checkpoint } else { Need::Log };
        self.volumes.with_room(need, || files::replace(&self.config.folder.join(FILE), &manifest))?;
        for (_, file) in listed.extract_if(.., |number, _| !files.contains_key(number)) {
            file.is_listed.store(false, SeqCst);
        }
        *self.identity.lock() = manifest.identity;
        Ok(manifest.position)
    }
}

//! What each node does for a capture. It serves one at a time, which bounds the memory that captures take.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use firesteel_metadata::NodeId;
use firesteel_storage::{Keyspace, Region, Timestamp};
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::kept::{Part, Piece};
use super::undecided::Undecided;
use super::{Answer, CAPTURE_LEASE, CaptureId, CaptureRefusal, CaptureReply, CaptureTask, HoldNumber, Slot, Step};
use crate::Obstacle;
use crate::node::Node;
use crate::tx::TxId;

/// A hold ends when its coordinator has been silent for this long.
const HOLD_SILENCE: Duration = Duration::from_secs(2);
/// And in any case after this, well before the writes that wait for it would fail.
pub(super) const MAX_HOLD: Duration = Duration::from_secs(8);
/// A node takes partitions for this long at a time, since the link that asked has to wait meanwhile.
const TAKE_SLICE: Duration = Duration::from_millis(20);
/// Beside the room left in the regions, a part may pin this fraction of their size, so that a cluster whose regions
/// are full can be captured too. It comes out of the share of the budget that regions are not given, and covers
/// the lists of a region full of the smallest entries.
const OVERDRAFT_DIVISOR: u64 = 5;

#[derive(Default)]
pub(crate) struct Captures {
    /// Whether the session is in [`Stage::Holding`], for writes to read without a lock.
    holding: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    session: Option<Session>,
    last_hold: HoldNumber,
}

struct Session {
    id: CaptureId,
    attempt: u32,
    coordinator: NodeId,
    hold: HoldNumber,
    stage: Stage,
    heard: Instant,
    regions: Vec<Arc<Region>>,
    slots: BTreeSet<Slot>,
    entries: u64,
    part: Part,
    undecided: Undecided,
}

enum Stage {
    Holding {
        since: Instant,
    },
    Kept {
        taken_at: Timestamp,
    },
    /// The part is gone, and whoever asks is told why.
    GivenUp(CaptureRefusal),
}

impl Captures {
    /// To be asked under the partition's lock, which a take also needs: so a write either is in the take, or waits.
    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.holding.load(Ordering::SeqCst)
    }

    /// Ends a hold or a capture that has been left behind, and one that pins too much.
    pub fn tick(&self) {
        self.change(|state| {
            let Some(session) = &mut state.session else { return };
            let silence = session.heard.elapsed();
            match session.stage {
                Stage::Holding { since } if silence > HOLD_SILENCE || since.elapsed() > MAX_HOLD => {
                    session.give_up(CaptureRefusal::HoldEnded);
                }
                Stage::Kept { .. } if silence > CAPTURE_LEASE => session.give_up(CaptureRefusal::Unknown),
                Stage::Holding { .. } | Stage::Kept { .. } => session.check_memory(),
                Stage::GivenUp(_) => {}
            }
        });
    }

    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let holding = matches!(state.session, Some(Session { stage: Stage::Holding { .. }, .. }));
        // Every write reads this flag, so its cache line is left alone unless it changes.
        if self.holds_writes() != holding {
            self.holding.store(holding, Ordering::SeqCst);
        }
        result
    }
}

impl Node {
    pub(crate) fn serve_capture(&self, origin: NodeId, task: &CaptureTask) -> CaptureReply {
        CaptureReply(self.captures.change(|state| state.serve(self, origin, task)))
    }
}

impl State {
    fn serve(&mut self, node: &Node, origin: NodeId, task: &CaptureTask) -> Result<Answer, CaptureRefusal> {
        match &task.step {
            Step::Hold { attempt } => self.hold(node, origin, task.id, *attempt).map(Answer::Holding),
            Step::Take { hold, version, keyspaces, slots } => {
                self.session(task.id)?.take(node, *hold, *version, keyspaces, slots)
            }
            Step::Release { hold, taken_at, committed } => self.session(task.id)?.release(*hold, *taken_at, committed),
            Step::Page(number) => self.session(task.id)?.page(*number),
            Step::Renew => self.session(task.id).map(|_| Answer::Done),
            Step::End => {
                if let Some(ended) = self.session.take_if(|session| session.id == task.id) {
                    ended.part.discard();
                }
                Ok(Answer::Done)
            }
        }
    }

    fn session(&mut self, id: CaptureId) -> Result<&mut Session, CaptureRefusal> {
        let session = self.session.as_mut().filter(|session| session.id == id).ok_or(CaptureRefusal::Unknown)?;
        session.heard = Instant::now();
        if let Stage::GivenUp(why) = &session.stage { Err(why.clone()) } else { Ok(session) }
    }

    fn hold(&mut self, node: &Node, origin: NodeId, id: CaptureId, attempt: u32) -> Result<HoldNumber, CaptureRefusal> {
        match &self.session {
            Some(old) if old.id == id && old.attempt >= attempt => return self.session(id).map(|session| session.hold),
            Some(old) if old.id != id && old.is_wanted(node) => return Err(CaptureRefusal::Busy),
            _ => {}
        }
        self.last_hold.0 += 1;
        let now = Instant::now();
        let in_memory = |region: &&Arc<Region>| !region.is_persistent();
        let session = Session {
            id,
            attempt,
            coordinator: origin,
            hold: self.last_hold,
            stage: Stage::Holding { since: now },
            heard: now,
            regions: node.config.regions.iter().filter(in_memory).cloned().collect(),
            slots: BTreeSet::new(),
            entries: 0,
            part: Part::default(),
            undecided: Undecided::default(),
        };
        if let Some(old) = self.session.replace(session) {
            old.part.discard();
        }
        Ok(self.last_hold)
    }
}

impl Session {
    fn is_wanted(&self, node: &Node) -> bool {
        !matches!(self.stage, Stage::GivenUp(_)) && node.view.load().metadata.is_live(self.coordinator)
    }

    fn take(
        &mut self,
        node: &Node,
        hold: HoldNumber,
        version: u64,
        keyspaces: &[Keyspace],
        slots: &[Slot],
    ) -> Result<Answer, CaptureRefusal> {
        if hold != self.hold || !matches!(self.stage, Stage::Holding { .. }) {
            return Err(CaptureRefusal::HoldEnded);
        }
        let (started, mut obstacle) = (Instant::now(), None);
        if node.view.load().metadata.version < version {
            let obstacle = Some(Obstacle::NotPrimary.to_string());
            return Ok(Answer::Taken { slots: Vec::new(), obstacle, committed: Vec::new() });
        }
        for &slot in slots {
            if !self.slots.contains(&slot) && started.elapsed() < TAKE_SLICE {
                obstacle = self.take_one(node, slot, keyspaces).err().or(obstacle);
            }
        }
        // Stores drop a destroyed cache's entries in their own time, but only after this says that it is gone.
        if !keyspaces.iter().all(|&keyspace| node.keyspaces.exists(keyspace)) {
            self.give_up(CaptureRefusal::CacheDestroyed);
            return Err(CaptureRefusal::CacheDestroyed);
        }
        let slots = slots.iter().copied().filter(|slot| self.slots.contains(slot)).collect();
        Ok(Answer::Taken { slots, obstacle, committed: self.undecided.committed.clone() })
    }

    /// `keyspaces` is sorted.
    fn take_one(&mut self, node: &Node, slot @ (table, id): Slot, keyspaces: &[Keyspace]) -> Result<(), String> {
        let view = node.view.load();
        let Some((local, table)) = view.tables.get(&table).zip(view.metadata.tables.get(&table)) else {
            return Err(Obstacle::NotPrimary.to_string());
        };
        let mut partition = local.lock(id);
        partition.demand_read(node, Instant::now()).map_err(|obstacle| obstacle.to_string())?;
        if partition.replica.has_uncommitted() {
            return Err("a write still waits for a backup".into());
        }
        let store = partition.replica.content().store();
        if let Some(fault) = store.fault() {
            return Err(fault.to_string());
        }
        let is_wanted = |keyspace| keyspaces.binary_search(&keyspace).is_ok();
        let mut aside = self.undecided.set_aside(store, is_wanted).map_err(|fault| fault.to_string())?;
        for (keyspace, usage) in store.keyspaces() {
            if usage.entries > 0 && is_wanted(keyspace) {
                let piece = if table.shape.persistent { Piece::on_disk } else { Piece::in_memory };
                let left_out = aside.remove(&keyspace).unwrap_or_default();
                self.entries += usage.entries - left_out.len() as u64;
                self.part.add(piece(keyspace, store.snapshot(keyspace)).without(left_out));
            }
        }
        self.slots.insert(slot);
        Ok(())
    }

    fn release(
        &mut self,
        hold: HoldNumber,
        taken_at: Timestamp,
        committed: &BTreeSet<TxId>,
    ) -> Result<Answer, CaptureRefusal> {
        if hold != self.hold {
            return Err(CaptureRefusal::HoldEnded);
        }
        for (keyspace, entries) in std::mem::take(&mut self.undecided).decide(committed) {
            self.entries += entries.len() as u64;
            self.part.add(Piece::in_memory(keyspace, Box::new(entries.into_iter().map(Ok))));
        }
        self.stage = Stage::Kept { taken_at };
        Ok(Answer::Kept { slots: self.slots.iter().copied().collect(), entries: self.entries })
    }

    fn page(&mut self, number: u64) -> Result<Answer, CaptureRefusal> {
        let Stage::Kept { taken_at } = self.stage else { return Err(CaptureRefusal::Unknown) };
        let page = self.part.page(number, taken_at);
        if let Err(fault @ CaptureRefusal::Fault(_)) = &page {
            // Entries have been consumed, and another try would go on without them.
            self.give_up(fault.clone());
        }
        page.map(Answer::Page)
    }

    /// A part of persistent caches pins write buffers only, which the disk tier bounds itself.
    fn check_memory(&mut self) {
        let spare = |region: &Arc<Region>| {
            region.limit().saturating_sub(region.used()).saturating_add(region.limit() / OVERDRAFT_DIVISOR)
        };
        let Some(room) = self.regions.iter().map(spare).reduce(u64::saturating_add) else { return };
        let needed = self.part.pinned_bytes();
        if needed > room {
            self.give_up(CaptureRefusal::OutOfMemory { needed, room });
        }
    }

    fn give_up(&mut self, why: CaptureRefusal) {
        warn!("dropped a capture for a snapshot: this node {why}");
        std::mem::take(&mut self.part).discard();
        self.slots.clear();
        self.undecided = Undecided::default();
        self.stage = Stage::GivenUp(why);
    }
}

//! Opens a folder, whatever state it was left in, and decides how far its earlier runs can be trusted.
//!
//! Each step can be cut short by a crash and done again. In particular a verdict against the earlier runs is durable
//! before the evidence for it is cleared away.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::xxh3_64;

use super::engine::Engine;
use super::files::{self, At, Lock};
use super::gauges::Gauges;
use super::log::{self, Log, Reach};
use super::manifest::{self, Identity, Manifest, RunState};
use super::record::SpaceId;
use super::slot::{Change, Slot};
use super::space::{Need, Volumes};
use super::table::Trouble;
use crate::{DiskConfig, DiskError, Durability, Fault};

pub const TABLES: &str = "tables";
const TABLE_EXTENSION: &str = "table";
const REACH: &str = "reach";
/// In the log's folder: the id of the data folder that it belongs to.
const OWNER: &str = "owner";

pub fn open(mut config: DiskConfig) -> Result<Engine, DiskError> {
    if config.memory_bytes < DiskConfig::MIN_MEMORY_BYTES {
        return Err(DiskError::TooLittleMemory { given: config.memory_bytes, least: DiskConfig::MIN_MEMORY_BYTES });
    }
    let absolute = |folder: &Path| std::path::absolute(folder).at(folder);
    config.folder = absolute(&config.folder)?;
    let mut locks = vec![Lock::take(&config.folder)?];
    let log_folder = match (config.durability, &config.log_folder) {
        (Durability::Swap, _) => None,
        (_, Some(folder)) => Some(absolute(folder)?),
        (_, None) => Some(config.folder.join("wal")),
    };
    if let Some(folder) = log_folder.as_ref().filter(|folder| **folder != config.folder) {
        locks.push(Lock::take(folder)?);
    }
    let volumes = Volumes::new(&config, log_folder.as_deref())?;
    let engine = Engine::new(config, volumes, locks);
    match log_folder {
        Some(log_folder) => engine.recover(log_folder)?,
        None => engine.wipe()?,
    }
    engine.volumes.check(&engine.gauges);
    Ok(engine)
}

pub fn holds_data(folder: &Path) -> bool {
    let path = folder.join(manifest::FILE);
    match files::read::<Manifest>(&path, &Gauges::default()) {
        Ok(Some(manifest)) => manifest.identity.cluster.is_some(),
        Ok(None) | Err(_) => path.exists(),
    }
}

pub fn holds_log(log_folder: &Path) -> bool {
    log_folder.join(OWNER).exists()
}

impl Engine {
    fn wipe(&self) -> Result<(), DiskError> {
        if self.config.folder.join(manifest::FILE).exists() {
            return Err(DiskError::NotSwap(self.config.folder.clone()));
        }
        self.delete_unlisted_tables(&Manifest::default())
    }

    fn delete_unlisted_tables(&self, manifest: &Manifest) -> Result<(), DiskError> {
        let folder = self.config.folder.join(TABLES);
        files::create_folder(&folder)?;
        for (number, path) in files::numbered(&folder, TABLE_EXTENSION)? {
            if manifest.tables.binary_search_by_key(&number, |label| label.number).is_err() {
                fs::remove_file(&path).at(&path)?;
            }
        }
        Ok(())
    }

    fn replace_file(&self, path: &Path, content: &impl serde::Serialize) -> Result<(), DiskError> {
        self.volumes.with_room(Need::Log, || files::replace(path, content))
    }

    fn recover(&self, log_folder: PathBuf) -> Result<(), DiskError> {
        let folder = &self.config.folder;
        let (reach_path, owner_path) = (folder.join(REACH), log_folder.join(OWNER));
        let manifest = files::read::<Manifest>(&folder.join(manifest::FILE), &self.gauges)?;
        let owner = files::read::<u128>(&owner_path, &self.gauges)?;
        let is_new = manifest.is_none();
        let reach = if is_new { None } else { files::read::<Reach>(&reach_path, &self.gauges)? };
        let manifest = match manifest {
            Some(manifest) if owner.is_some_and(|owner| owner != manifest.identity.folder_id) => {
                return Err(DiskError::ForeignLog { folder: folder.clone(), log_folder });
            }
            Some(manifest) => manifest,
            None => self.start_afresh(&log_folder)?,
        };
        let folder_id = manifest.identity.folder_id;
        self.load(&manifest)?;
        let mut found = log::replay(&log_folder, folder_id, manifest.position, |name, change| {
            if let Change::Batch { spaces, writes, .. } = &change {
                // A space that was made and cleared in one batch shows only in its writes.
                let written = writes.0.keys().next_back().map(|key| SpaceId::of(key));
                for id in spaces.iter().filter_map(|(_, space)| Some(space.as_ref()?.id)).chain(written) {
                    self.next_space.fetch_max(id.0 + SpaceId::STEP, Relaxed);
                }
            }
            let slot = self.slot(name);
            self.commit(&slot, &mut slot.state.lock(), change);
        })?;

        let boot = self.config.boot_id.as_ref().map_or(0, |id| xxh3_64(id.as_bytes()).max(1));
        let has_stayed_up = boot != 0 && reach.is_some_and(|reach| reach.boot == boot);
        let loss = match reach.map(|reach| if has_stayed_up { reach.promised } else { reach.synced }) {
            Some(needed) => (found.end < needed).then(|| found.ending.clone()),
            None => (!is_new).then(|| Fault::new(&reach_path, "without it, the log cannot be shown to be complete")),
        };
        let mut identity = manifest.identity.clone();
        if let Some(fault) = &loss {
            self.gauges.found_damage(fault);
            tracing::error!("acknowledged writes may be missing from {}: its copies count as stale", folder.display());
            identity.runs.clear();
            self.write_manifest(&mut self.listed.lock(), identity.clone())?;
            found.copy_aside(&log_folder);
        }
        found.settle(&log_folder, reach.map_or(0, |reach| reach.synced), &self.volumes)?;
        if owner != Some(folder_id) || self.gauges.damage_found.load(Relaxed) > 0 {
            self.replace_file(&owner_path, &folder_id)?;
        }
        identity.settle_runs(if has_stayed_up { RunState::Whole } else { RunState::MayLackTail });
        if !is_new {
            self.write_manifest(&mut self.listed.lock(), identity.clone())?;
        }
        let reach = Reach { boot, promised: found.end, synced: found.end };
        self.replace_file(&reach_path, &reach)?;
        if is_new {
            // Last, since a manifest without a reach is a loss.
            self.write_manifest(&mut self.listed.lock(), identity)?;
        }

        self.journal.resume_at(found.end);
        let (durability, gauges) = (self.config.durability, self.gauges.clone());
        let log = Log::resume(log_folder, folder_id, durability, found, (reach_path, reach), gauges)?;
        self.log.get_or_init(|| log);
        self.condemn_slots_of_lost_tables();
        self.publish();
        Ok(())
    }

    /// Takes on a manifest's tables and slots.
    fn load(&self, manifest: &Manifest) -> Result<(), DiskError> {
        // A kill may have come between its renaming and the sync, and what it has replaced is about to be deleted.
        files::sync_folder(&self.config.folder)?;
        self.delete_unlisted_tables(manifest)?;
        let layout = manifest.open_layout(&self.tables);
        if let Some(error) =
            layout.pieces().filter_map(|piece| piece.file.error()).find(|error| error.trouble == Trouble::Passing)
        {
            return Err(error.clone().into());
        }
        self.next_space.store(manifest.next_space, Relaxed);
        self.tables.next_number.store(manifest.next_table, Relaxed);
        *self.slots.lock() = manifest.slots.iter().map(|(name, image)| (*name, Slot::new(*name, image))).collect();
        *self.listed.lock() = layout.files();
        self.edit(|empty| *empty = layout);
        Ok(())
    }

    fn condemn_slots_of_lost_tables(&self) {
        let layout = self.layout.load_full();
        for (piece, error) in layout.pieces().filter_map(|piece| Some((piece, piece.file.error()?))) {
            piece.file.suspect(&error.fault);
            for live in layout.checkpoint.live_in(&piece.span) {
                self.condemn_space(&self.slot(live.slot), live.id, error);
            }
        }
    }

    /// Without a manifest nothing else can be read. Whatever is there is set aside, so that the node can be refilled.
    fn start_afresh(&self, log_folder: &Path) -> Result<Manifest, DiskError> {
        let folder = &self.config.folder;
        let (manifest_path, tables) = (folder.join(manifest::FILE), folder.join(TABLES));
        let has_tables = tables.is_dir() && !files::numbered(&tables, TABLE_EXTENSION)?.is_empty();
        let mut data: Vec<PathBuf> = has_tables.then_some(tables).into_iter().collect();
        let mut segments: Vec<PathBuf> =
            files::numbered(log_folder, log::EXTENSION)?.into_iter().map(|(_, path)| path).collect();
        let is_blank = !manifest_path.exists() && !has_tables;
        // A log that is kept elsewhere is more likely a stopped node's, reached by a slip, than that of a lost folder.
        if is_blank && !segments.is_empty() && !log_folder.starts_with(folder) && log_folder.parent() != folder.parent()
        {
            return Err(DiskError::ForeignLog { folder: folder.clone(), log_folder: log_folder.into() });
        }
        if manifest_path.exists() {
            data.push(manifest_path);
        } else if has_tables || !segments.is_empty() {
            self.gauges.found_damage(&Fault::new(manifest_path, "it is missing"));
        }
        if log_folder == folder {
            data.append(&mut segments);
        }
        // The log goes first, and tables that have gone before their manifest stay, in case this is cut short.
        for (folder, paths, clears) in [(log_folder, segments, true), (&**folder, data, has_tables)] {
            if !paths.is_empty() {
                let place = self.volumes.with_room(Need::Log, || files::place_aside(folder, clears))?;
                for path in paths {
                    fs::rename(&path, place.join(path.file_name().unwrap_or_default())).at(&path)?;
                }
                files::sync_folder(folder)?;
                tracing::error!("starting empty; what could not be used is in {}, and can be deleted", place.display());
            }
        }
        let mut manifest = Manifest::default();
        manifest.identity = Identity { folder_id: uuid::Uuid::new_v4().as_u128(), ..Identity::default() };
        Ok(manifest)
    }
}

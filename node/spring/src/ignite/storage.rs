//! Folders, data regions and the log.

use std::path::{Path, PathBuf};

use firesteel_metadata::DEFAULT_REGION;

use super::rules;
use crate::bean::Bean;
use crate::context::Context;
use crate::note::{Placed, Result};
use crate::value::Value;
use crate::{Region, Translation};

const REGION_CLASS: &str = "configuration.DataRegionConfiguration";
const DEFAULT_HOME: &str = "ignite";
const NOT_PERSISTENT: &str = "no data region is persistent";

/// Returns the file's name for the default region.
pub fn read(context: &Context, node: &mut Bean, id: Option<&str>, out: &mut Translation) -> Result<String> {
    let (home, work) = (node.take("igniteHome"), node.take("workDirectory"));
    // One that cannot be worked out is no mistake unless it is needed.
    let found = work_folder(context, work.as_ref(), home.as_ref());
    let work_dir = found.clone().unwrap_or_else(|_| Path::new(DEFAULT_HOME).join("work"));
    out.folders.storage = work_dir.join("db");

    let mut default_name = DEFAULT_REGION.to_owned();
    if let Some(value) = node.take("dataStorageConfiguration") {
        let mut storage = value.bean("configuration.DataStorageConfiguration")?;
        if let Some(default) = storage.take("defaultDataRegionConfiguration") {
            let mut bean = default.bean(REGION_CLASS)?;
            if let Some(name) = bean.take("name") {
                default_name = name.name()?;
                if default_name != DEFAULT_REGION {
                    name.warn("clients have to call the default region \"default\"; this name holds only in this file");
                }
            }
            out.regions.push(region(bean, DEFAULT_REGION.into(), &work_dir)?);
        }
        let others = storage.each("dataRegionConfigurations", REGION_CLASS, |mut bean| {
            match bean.read("name", Value::name)? {
                Some(name) if name != default_name && name != DEFAULT_REGION => region(bean, name, &work_dir),
                _ => Err(bean.place.note("a data region needs a name, and another than the default region's")),
            }
        })?;
        out.regions.extend(others);
        disk(&mut storage, &work_dir, out)?;
        storage.finish(rules::STORAGE)?;

        // Ignite's folder for the node, by its consistent id or else as the first one that it numbers.
        let own = id.map(|id| out.folders.storage.join(id.replace(|c: char| !c.is_alphanumeric(), "_")));
        let marks = [own.map(|own| own.join("metastorage")), Some(work_dir.join("db/binary_meta"))];
        if out.is_persistent() && marks.iter().flatten().any(|mark| context.surroundings.exists(mark)) {
            value.warn(&format!(
                "Ignite's files in {} are neither read nor changed; `firesteel import` copies from a running Ignite",
                out.folders.storage.display()
            ));
        }
    }
    let uses_disk = out.is_persistent() || out.regions.iter().any(|region| region.value.swap_dir.is_some());
    if !uses_disk {
        [home, work].iter().flatten().for_each(|unused| unused.ignore(NOT_PERSISTENT));
        return Ok(default_name);
    }
    home.filter(|_| work.is_some()).inspect(|home| home.ignore("workDirectory is set"));
    found.map(|_| default_name)
}

fn work_folder(context: &Context, work: Option<&Value>, home: Option<&Value>) -> Result<PathBuf> {
    let variable = |name| context.variable(name).filter(|path| !path.is_empty()).map(PathBuf::from);
    if let Some(work) = work.map(path).transpose()?.or_else(|| variable("IGNITE_WORK_DIR")) {
        return Ok(work);
    }
    let home = home.map(path).transpose()?.or_else(|| variable("IGNITE_HOME"));
    Ok(home.unwrap_or_else(|| DEFAULT_HOME.into()).join("work"))
}

fn path(value: &Value) -> Result<PathBuf> {
    let text = value.name()?;
    if cfg!(unix) && (text.contains('\\') || matches!(text.as_bytes(), [_, b':', b'/', ..])) {
        return Err(value.error(format!("{text} is a Windows path")));
    }
    Ok(text.into())
}

fn disk(storage: &mut Bean, work_dir: &Path, out: &mut Translation) -> Result<()> {
    const MODES: &[(&str, Option<&str>)] = &[
        ("FSYNC", Some("fsync")),
        ("DEFAULT", Some("fsync")),
        ("LOG_ONLY", Some("log-only")),
        ("BACKGROUND", None),
        ("NONE", None),
    ];
    let [storage_path, wal_path, wal_mode] = ["storagePath", "walPath", "walMode"].map(|name| storage.take(name));
    if !out.is_persistent() {
        [storage_path, wal_path, wal_mode].iter().flatten().for_each(|unused| unused.ignore(NOT_PERSISTENT));
        return Ok(());
    }
    if let Some(value) = storage_path {
        out.folders.storage = work_dir.join(path(&value)?);
    }
    if let Some(value) = wal_path {
        out.folders.wal = Some(work_dir.join(path(&value)?)).filter(|wal| *wal != out.folders.storage);
    }
    if let Some(value) = wal_mode {
        match value.choice(MODES)? {
            Some(mode) => out.set(value.place, "walMode", mode),
            None => value.ignore("every write is logged before it is acknowledged, as with LOG_ONLY"),
        }
    }
    Ok(())
}

/// Ignite lets a region have persistence, a swap path and eviction at once. Here the one that loses least counts.
fn region(mut bean: Bean, name: String, work_dir: &Path) -> Result<Placed<Region>> {
    const MODES: &[(&str, Option<&str>)] =
        &[("DISABLED", None), ("RANDOM_LRU", Some("random-lru")), ("RANDOM_2_LRU", Some("random-2-lru"))];
    let persistence = bean.read("persistenceEnabled", Value::switch)? == Some(true);
    let mut region = Region { name, persistence, ..Region::default() };
    match bean.take("swapPath") {
        Some(swap) if persistence => swap.ignore("a persistent region already holds more than its memory"),
        Some(swap) => region.swap_dir = Some(work_dir.join(path(&swap)?)),
        None => {}
    }
    if let Some(mode) = bean.take("pageEvictionMode") {
        match mode.choice(MODES)? {
            Some(_) if persistence || region.swap_dir.is_some() => {
                mode.ignore("this region keeps every entry, on disk")
            }
            eviction => region.eviction = eviction,
        }
    }
    match bean.take("maxSize") {
        Some(size) if region.swap_dir.is_some() => {
            size.ignore("it counts the swap space too; the region gets a share of the memory, and spills the rest");
        }
        Some(size) => region.size_bytes = Some(size.number()?),
        None => {}
    }
    let placed = bean.place.holds(region);
    bean.finish(rules::REGION).map(|()| placed)
}

//! Ignite's Spring XML as the file. What it translates to passes the same checks as the YAML.

use std::path::Path;

use firesteel_spring::{Folders, Place, Placed, Region, Surroundings, Translation};

use super::regions::{self, MIN_REGION_BYTES};
use super::settings::SETTINGS;
use super::value::{self, Choice};
use super::{Config, Error, RegionConfig, caches};

/// In each of Ignite's folders. It keeps our files apart from any that Ignite left there.
const OWN_FOLDER: &str = "firesteel";
/// The folder of a node without a consistent id.
const UNNAMED_FOLDER: &str = "node";

/// `overrides` applies the variables and the flags, on which some of the file's meaning depends.
pub fn apply(
    path: &Path,
    text: &str,
    surroundings: &dyn Surroundings,
    config: &mut Config,
    overrides: impl FnOnce(&mut Config) -> Result<(), Error>,
) -> Result<(), Error> {
    let Translation { settings, regions, caches, folders, warnings } =
        firesteel_spring::translate(path, text, surroundings)
            .map_err(|notes| Error::Unusable(notes.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n")))?;
    let invalid = |place: &Place, problem| Error::Invalid { source_name: place.to_string(), problem };
    config.warnings.extend(warnings.iter().map(ToString::to_string));
    for Placed { place, value: given } in &settings {
        let setting = SETTINGS.iter().find(|setting| setting.key == given.key).expect("the translation has our keys");
        let set = setting.set_from_file(config, &given.text);
        set.map_err(|problem| invalid(place, format!("{}: {problem}", given.key)))?;
    }
    for Placed { place, value: given } in regions {
        region(given).and_then(|region| regions::add(region, config)).map_err(|problem| invalid(&place, problem))?;
    }
    let names = caches.iter().map(|cache| (cache.value.name.as_str(), &cache.place));
    caches::check_names(names, |earlier| format!("in {earlier}")).map_err(|(place, clash)| invalid(place, clash))?;
    for Placed { place, value: cache } in caches {
        if let Some(name) = &cache.data_region {
            caches::region(name, config).map_err(|problem| invalid(&place, format!("dataRegionName: {problem}")))?;
        }
        config.caches.push(cache);
    }

    // The file has one finder, and a flag for another takes its place.
    let finder = take_finder(config);
    overrides(config)?;
    let given = take_finder(config);
    let is_the_files = given == Finder::default();
    if is_the_files && finder == given && !config.founder && !firesteel_spring::is_loopback(&config.host) {
        config.warnings.push(format!(
            "{}: no finder names any peer and, unlike Ignite, the node does not multicast unasked, so each machine \
             founds a cluster of its own; for one cluster give --seeds",
            path.display()
        ));
    }
    (config.seeds, config.multicast, config.s3_discovery, config.kubernetes_service) =
        if is_the_files { finder } else { given };
    if is_the_files && let Some(multicast) = settings.iter().find(|setting| setting.value.key == "multicast") {
        skip_needless_multicast(&multicast.place, config);
    }
    place_folders(&folders, config);
    Ok(())
}

type Finder = (Option<String>, Option<std::net::SocketAddr>, Option<String>, Option<String>);

fn take_finder(config: &mut Config) -> Finder {
    (config.seeds.take(), config.multicast.take(), config.s3_discovery.take(), config.kubernetes_service.take())
}

/// Ignite's examples multicast beside seeds on loopback. A node that listens only there finds nobody else that way,
/// and would need a founder to be named for nothing.
fn skip_needless_multicast(place: &Place, config: &mut Config) {
    let is_named = config.founder || config.founding_node.is_some();
    if config.seeds.is_some() && firesteel_spring::is_loopback(&config.host) && !is_named {
        config.multicast = None;
        config.warnings.push(format!(
            "{place}: multicast has no effect: on loopback the finder's addresses are enough; --founding-node \
             turns it on"
        ));
    }
}

fn region(given: Region) -> Result<RegionConfig, String> {
    let size = given.size_bytes.map(|bytes| value::size(&bytes.to_string(), MIN_REGION_BYTES));
    Ok(RegionConfig {
        name: given.name,
        size_bytes: size.transpose().map_err(|problem| format!("maxSize: {problem}"))?,
        persistence: given.persistence,
        eviction: given.eviction.map(Choice::choose).transpose()?.unwrap_or_default(),
        swap_dir: given.swap_dir,
    })
}

/// Ignite's folders are shared by the nodes of a machine, each under its consistent id. Without persistence it keeps
/// nothing, so the node has no data folder.
fn place_folders(folders: &Folders, config: &mut Config) {
    if config.is_persistent() {
        let id = config.consistent_id.as_deref().unwrap_or(UNNAMED_FOLDER);
        let own = Path::new(OWN_FOLDER).join(id.replace(|c: char| !c.is_alphanumeric() && c != '-', "_"));
        config.data_dir.get_or_insert_with(|| folders.storage.join(&own));
        config.wal_dir = config.wal_dir.take().or_else(|| Some(folders.wal.as_ref()?.join(own)));
    }
}

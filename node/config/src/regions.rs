//! Data regions: named shares of the memory, each with its own answer to being full.
//!
//! The default region always exists. Its fields are also the settings `persistence`, `eviction` and `swapDir`, so
//! that a node with one region needs no file.

use std::path::PathBuf;

use firesteel_metadata::DEFAULT_REGION;
use serde::{Deserialize, Serialize};

use super::Config;
use super::file::{Problem, Text, parse};
use super::settings::Setting;
use super::value::{self, Choice, Eviction};

/// The default one included. Each has partition tables of its own, which every node polls ten times a second.
pub const MAX_REGIONS: usize = 16;
/// A kibibyte for each partition. Anything smaller is a number that lost its unit.
pub const MIN_REGION_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RegionConfig {
    pub name: String,
    /// Without one it gets a share of what the others leave.
    pub size_bytes: Option<u64>,
    pub persistence: bool,
    pub eviction: Eviction,
    pub swap_dir: Option<PathBuf>,
}

impl RegionConfig {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), size_bytes: None, persistence: false, eviction: Eviction::Disabled, swap_dir: None }
    }

    /// Each of the three decides where entries go when the memory is full, so a region has at most one.
    pub(super) fn check(&self) -> Result<(), String> {
        let clash = match (self.persistence, self.eviction != Eviction::Disabled, self.swap_dir.is_some()) {
            (true, true, _) => "persistence and eviction: a persistent region keeps every entry, on disk",
            (true, _, true) => "persistence and a swap folder: a persistent region already holds more than its memory",
            (_, true, true) => "eviction and a swap folder: when it is full it either drops entries or spills them",
            _ => return Ok(()),
        };
        Err(format!("the region {:?} cannot have both {clash}", self.name))
    }
}

/// A region as the file has it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Written {
    name: Text,
    size: Option<Text>,
    persistence: Option<Text>,
    eviction: Option<Text>,
    swap_dir: Option<Text>,
}

/// Adds the file's regions to a configuration that has its `settings` already.
pub fn apply(regions: &[Written], settings: &[(&Setting, Text)], config: &mut Config) -> Result<(), Problem> {
    for (position, written) in regions.iter().enumerate() {
        let name = parse("name", &written.name, value::name)?;
        let problem = |message| Problem::at(written.name.referenced, message);
        if let Some(earlier) = regions[..position].iter().find(|earlier| earlier.name.value == name) {
            let line = earlier.name.referenced.line();
            return Err(problem(format!("the region {name:?} has the same name as that on line {line}")));
        }
        let before: Vec<_> = settings.iter().map(|(setting, _)| (setting.get)(config)).collect();
        let mut region = config.regions().find(|it| it.name == name).cloned().unwrap_or(RegionConfig::named(&name));
        written.fill(&mut region)?;
        add(region, config).map_err(problem)?;
        // The default region has two places, and neither is the stronger one, so they have to agree.
        let mut settings = settings.iter().zip(before);
        if let Some(((setting, text), _)) = settings.find(|((setting, _), before)| (setting.get)(config) != *before) {
            let (key, line) = (setting.key, text.referenced.line());
            return Err(problem(format!("the default region's {key} contradicts the setting on line {line}")));
        }
    }
    Ok(())
}

/// The default region is replaced.
pub fn add(region: RegionConfig, config: &mut Config) -> Result<(), String> {
    region.check()?;
    let name = &region.name;
    if name == DEFAULT_REGION {
        config.default_region = region;
    } else if name.eq_ignore_ascii_case(DEFAULT_REGION) {
        return Err(format!("{name:?} would be a second region; write {DEFAULT_REGION} in lower case"));
    } else if config.regions().any(|other| other.name == *name) {
        return Err(format!("there are two regions named {name:?}"));
    } else if config.regions().count() == MAX_REGIONS {
        return Err(format!("a node has at most {MAX_REGIONS} regions, the default one included"));
    } else {
        config.other_regions.push(region);
    }
    Ok(())
}

impl Written {
    fn fill(&self, region: &mut RegionConfig) -> Result<(), Problem> {
        if let Some(text) = &self.size {
            region.size_bytes = Some(parse("size", text, |text| value::size(text, MIN_REGION_BYTES))?);
        }
        if let Some(text) = &self.persistence {
            region.persistence = parse("persistence", text, Choice::choose)?;
        }
        if let Some(text) = &self.eviction {
            region.eviction = parse("eviction", text, Choice::choose)?;
        }
        if let Some(text) = &self.swap_dir {
            if text.value.contains("${") {
                return Err(Problem::at(text.defined, "swapDir: variables are not expanded here".into()));
            }
            region.swap_dir = Some(parse("swapDir", text, value::path)?);
        }
        Ok(())
    }
}

/// A region as `firesteel config check` prints it.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Shown<'a> {
    name: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<value::Scalar>,
    persistence: bool,
    eviction: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    swap_dir: Option<String>,
}

/// The default region is left out where the settings say all that there is to say of it.
pub fn shown(config: &Config) -> Vec<Shown<'_>> {
    let regions = config.regions().filter(|region| region.name != DEFAULT_REGION || region.size_bytes.is_some());
    let regions = regions.map(|region| Shown {
        name: &region.name,
        size: region.size_bytes.map(|bytes| value::Scalar(value::show_size(bytes))),
        persistence: region.persistence,
        eviction: region.eviction.name(),
        swap_dir: region.swap_dir.as_ref().map(|path| path.display().to_string()),
    });
    regions.collect()
}

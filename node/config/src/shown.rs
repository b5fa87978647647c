//! A configuration as a YAML file.

use serde::ser::{Serialize, SerializeMap, Serializer};

use super::settings::{SETTINGS, Setting};
use super::{Config, caches, file, regions, value};

impl Config {
    /// The settings as a file that loads to the same configuration. Those without a value are left out.
    pub fn to_yaml(&self) -> Result<String, serde_saphyr::SerializeError> {
        serde_saphyr::to_string(&AsFile(self, &[]))
    }

    /// The same without the settings that have their default, and with a warning if it is too long to be loaded.
    pub fn to_short_yaml(&mut self) -> Result<String, serde_saphyr::SerializeError> {
        let changed: Vec<_> = self.changed().map(|(setting, _)| setting.key).collect();
        let left_out: Vec<_> =
            SETTINGS.iter().map(|setting| setting.key).filter(|key| !changed.contains(key)).collect();
        let yaml = serde_saphyr::to_string(&AsFile(self, &left_out))?;
        if yaml.len() > file::MAX_FILE_BYTES {
            self.warnings.push(format!("a node reads no more than {} MiB of YAML", file::MAX_FILE_BYTES >> 20));
        }
        Ok(yaml)
    }

    /// The settings that do not have their default, each with its text.
    pub(super) fn changed(&self) -> impl Iterator<Item = (&'static Setting, String)> {
        let defaults = Self::default();
        let given = SETTINGS.iter().filter_map(|setting| Some((setting, (setting.get)(self)?)));
        given.filter(move |(setting, text)| (setting.get)(&defaults).as_ref() != Some(text))
    }
}

/// With the keys to leave out.
struct AsFile<'a>(&'a Config, &'a [&'a str]);

impl Serialize for AsFile<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        for setting in SETTINGS.iter().filter(|setting| !self.1.contains(&setting.key)) {
            if let Some(text) = (setting.get)(self.0) {
                map.serialize_entry(setting.key, &value::Scalar(text))?;
            }
        }
        let regions = regions::shown(self.0);
        if !regions.is_empty() {
            map.serialize_entry(file::REGIONS_KEY, &regions)?;
        }
        if !self.0.caches.is_empty() {
            map.serialize_entry(file::CACHES_KEY, &self.0.caches.iter().map(caches::Shown::from).collect::<Vec<_>>())?;
        }
        map.end()
    }
}

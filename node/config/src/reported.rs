//! A cache's `reported`: Ignite's settings that have no effect, and that clients can read back.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::LazyLock;

use firesteel_metadata::ReportedSettings;
use firesteel_spring::{REPORTED, Reported};
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};

use super::file::{Problem, Text, parse};
use super::value::Scalar;

static KEYS: LazyLock<Vec<&str>> = LazyLock::new(|| REPORTED.iter().map(|setting| setting.name).collect());

#[derive(Default)]
pub struct Written(Vec<(&'static Reported, Text)>);

impl Written {
    pub fn parse(&self) -> Result<ReportedSettings, Problem> {
        let mut settings = ReportedSettings::default();
        for (setting, text) in &self.0 {
            parse(setting.name, text, |text| (setting.set)(&mut settings, text))?;
        }
        Ok(settings)
    }
}

/// Those that do not have their default.
pub fn shown(settings: &ReportedSettings) -> BTreeMap<&'static str, Scalar> {
    let defaults = ReportedSettings::default();
    let changed = REPORTED.iter().filter(|setting| (setting.get)(settings) != (setting.get)(&defaults));
    changed.filter_map(|setting| Some((setting.name, Scalar((setting.get)(settings)?)))).collect()
}

impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Written {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("lines of `key: value`")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            let setting = REPORTED.iter().find(|setting| setting.name == key);
            let setting = setting.ok_or_else(|| de::Error::unknown_field(&key, &KEYS))?;
            self.0.extend(map.next_value::<Option<Text>>()?.map(|text| (setting, text)));
        }
        Ok(self)
    }
}

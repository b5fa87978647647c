//! The YAML file: text to settings, and errors that name their line.
//!
//! Every scalar is taken as the text that was written, and parsed by the setting that it belongs to. YAML's own
//! guesses never apply, so the zone `no` and the consistent id `007` stay what they are.

use std::fmt;
use std::path::Path;
use std::sync::LazyLock;

use firesteel_spring::nearest;
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::{Location, MessageFormatter, Spanned, UserMessageFormatter};

use super::settings::{Form, SETTINGS, Setting};
use super::{Config, Error, caches, regions};

pub const CACHES_KEY: &str = "caches";
pub const REGIONS_KEY: &str = "dataRegions";
/// The most that a ConfigMap holds.
pub const MAX_FILE_BYTES: usize = 1 << 20;

static KEYS: LazyLock<Vec<&str>> =
    LazyLock::new(|| SETTINGS.iter().map(|setting| setting.key).chain([REGIONS_KEY, CACHES_KEY]).collect());

/// Something wrong with the file, on a line if it has one.
pub struct Problem {
    pub line: Option<u64>,
    pub message: String,
}

impl Problem {
    pub fn at(location: Location, message: String) -> Self {
        Self { line: Some(location.line()).filter(|line| *line > 0), message }
    }

    pub fn of_file(message: impl ToString) -> Self {
        Self { line: None, message: message.to_string() }
    }

    pub fn in_file(self, path: &Path) -> Error {
        let line = self.line.map(|line| format!(", line {line}")).unwrap_or_default();
        Error::Invalid { source_name: format!("{}{line}", path.display()), problem: self.message }
    }
}

/// A scalar as written, and where.
pub type Text = Spanned<String>;

/// Parses the value of `key`.
pub fn parse<T>(key: &str, text: &Text, parser: impl FnOnce(&str) -> Result<T, String>) -> Result<T, Problem> {
    parser(&text.value).map_err(|problem| Problem::at(text.defined, format!("{key}: {problem}")))
}

pub fn parse_or_default<T: Default>(
    key: &str,
    text: &Option<Text>,
    parser: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, Problem> {
    text.as_ref().map_or_else(|| Ok(T::default()), |text| parse(key, text, parser))
}

pub fn parse_if_given<T>(
    key: &str,
    text: &Option<Text>,
    parser: impl FnOnce(&str) -> Result<T, String>,
) -> Result<Option<T>, Problem> {
    text.as_ref().map(|text| parse(key, text, parser)).transpose()
}

pub fn apply(text: &str, config: &mut Config) -> Result<(), Problem> {
    if text.len() > MAX_FILE_BYTES {
        return Err(Problem::of_file(format!("the file is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20)));
    }
    let document: Option<Document> = serde_saphyr::from_str(text).map_err(|error| explain(&error, text))?;
    let Document { settings, regions, caches } = document.unwrap_or_default();
    for (setting, text) in &settings {
        parse(setting.key, text, |text| setting.set_from_file(config, text))?;
    }
    regions::apply(&regions, &settings, config)?;
    config.caches = caches::parse_all(&caches, config)?;
    Ok(())
}

fn explain(error: &serde_saphyr::Error, text: &str) -> Problem {
    use serde_saphyr::Error::{SerdeUnknownField, Unexpected};

    let message = match error.original_error() {
        SerdeUnknownField { field, expected, .. } => match nearest(field, expected) {
            Some(key) => format!("unknown key {field:?}; did you mean {key:?}?"),
            None => format!("unknown key {field:?}; the keys here are: {}", expected.join(", ")),
        },
        Unexpected { expected: "mapping start", .. } => "expected `key: value`, with a space after the colon".into(),
        Unexpected { expected: "sequence start", .. } => "expected a list, with `- ` before each item".into(),
        Unexpected { expected: "string scalar", .. } => "expected a single value".into(),
        other => UserMessageFormatter.format_message(other).into_owned(),
    };
    let mut problem = Problem::at(error.location().unwrap_or(Location::UNKNOWN), message);
    // These come with text that was copied from a web page, and no editor shows them.
    if problem.line.and_then(|line| text.lines().nth(line as usize - 1)).is_some_and(|line| line.contains('\u{a0}')) {
        problem.message += " (the line has a no-break space, which is not a space to YAML)";
    }
    problem
}

/// The top level of the file. A key without a value is as good as absent.
#[derive(Default)]
struct Document {
    settings: Vec<(&'static Setting, Text)>,
    regions: Vec<regions::Written>,
    caches: Vec<caches::Written>,
}

impl<'de> Deserialize<'de> for Document {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Document {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("lines of `key: value`")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            if key == CACHES_KEY {
                self.caches = map.next_value::<Option<_>>()?.unwrap_or_default();
                continue;
            }
            if key == REGIONS_KEY {
                self.regions = map.next_value::<Option<_>>()?.unwrap_or_default();
                continue;
            }
            let setting = SETTINGS.iter().find(|setting| setting.key == key);
            let setting = setting.ok_or_else(|| de::Error::unknown_field(&key, &KEYS))?;
            let text = match setting.form {
                Form::Switch | Form::Value(_) => map.next_value::<Option<Text>>()?,
                Form::List(_) => map.next_value::<Option<Spanned<List>>>()?.map(|list| Spanned {
                    value: list.value.0.join(","),
                    referenced: list.referenced,
                    defined: list.defined,
                }),
            };
            self.settings.extend(text.map(|text| (setting, text)));
        }
        Ok(self)
    }
}

/// A YAML list of strings, or one string.
#[derive(Default)]
struct List(Vec<String>);

impl<'de> Deserialize<'de> for List {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for List {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list, or text with commas between the items")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        Ok(Self(vec![text.into()]))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element()? {
            self.0.push(item);
        }
        Ok(self)
    }
}

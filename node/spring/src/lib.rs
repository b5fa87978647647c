//! Ignite's Spring XML, translated into a node's settings.
//!
//! The way leads from text to elements (`xml`), to definitions (`definition`), to the beans of all files by name
//! (`context`). Then `ignite` walks down from the `IgniteConfiguration`, and asks for each property that has an
//! equivalent. Only then is that property's value worked out (`value`, `placeholder`, `expression`). What nobody asked
//! for is judged by the tables of `ignite::rules`: a warning if losing it is harmless, a refusal if that would endanger
//! data or security, and an error if Ignite has no such property.
//!
//! The crate does no I/O of its own: files and variables come through [`Surroundings`].

mod bean;
mod context;
mod definition;
mod expression;
#[doc(hidden)]
pub mod fuzz;
mod ignite;
mod limits;
mod note;
mod placeholder;
mod properties;
mod spelling;
#[cfg(test)]
mod tests;
mod value;
mod xml;

use std::path::{Path, PathBuf};

use firesteel_metadata::CacheConfig;

use self::context::Context;
pub use self::ignite::network::is_loopback;
pub use self::ignite::query::default_value;
pub use self::ignite::reported::{REPORTED, Reported};
pub use self::limits::MAX_TOTAL_BYTES;
pub use self::note::{Note, Place, Placed};
use self::placeholder::Properties;
pub use self::spelling::{fold, nearest};

/// What lies outside the text of the file.
pub trait Surroundings {
    /// The text of a file. An error begins with the file's name.
    fn read(&self, file: &Path) -> Result<String, String>;
    fn exists(&self, path: &Path) -> bool;
    fn variable(&self, name: &str) -> Option<String>;
}

/// What a file asks of a node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Translation {
    pub settings: Vec<Placed<Setting>>,
    /// The default one has the name [`firesteel_metadata::DEFAULT_REGION`].
    pub regions: Vec<Placed<Region>>,
    pub caches: Vec<Placed<CacheConfig>>,
    pub folders: Folders,
    pub warnings: Vec<Note>,
}

/// A key of the YAML file, and its text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setting {
    pub key: &'static str,
    pub text: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Region {
    pub name: String,
    pub size_bytes: Option<u64>,
    pub persistence: bool,
    /// As the YAML file has it.
    pub eviction: Option<&'static str>,
    pub swap_dir: Option<PathBuf>,
}

/// Where Ignite would keep its files. All nodes of a machine may share these folders.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Folders {
    pub storage: PathBuf,
    pub wal: Option<PathBuf>,
}

/// Translates `text`, which is that of `file`. The errors are all refusals that were met, and at most one mistake.
pub fn translate(file: &Path, text: &str, surroundings: &dyn Surroundings) -> Result<Translation, Vec<Note>> {
    let mut context = Context::new(surroundings);
    let outcome = context.load(file, text).and_then(|()| {
        context.properties = Properties::gather(&context)?;
        ignite::translate(&context, file)
    });
    let [warnings, mut refusals] = context.into_notes();
    match outcome {
        Ok(translation) if refusals.is_empty() => Ok(Translation { warnings, ..translation }),
        outcome => {
            refusals.extend(outcome.err());
            Err(refusals)
        }
    }
}

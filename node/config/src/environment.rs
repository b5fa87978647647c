//! What lies around a node: the variables of its process, and the files that its own file names.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use firesteel_spring::Surroundings;

use super::text;

/// All variables, since the placeholders of an XML file may name any.
#[derive(Default)]
pub struct Environment(BTreeMap<String, OsString>);

impl Environment {
    pub fn of_process() -> Self {
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value))).collect()
    }

    /// An empty variable counts as unset.
    pub(super) fn setting(&self, name: &str) -> Option<&OsString> {
        self.0.get(name).filter(|value| !value.is_empty())
    }
}

impl Surroundings for Environment {
    fn read(&self, file: &Path) -> Result<String, String> {
        text::read(file).map_err(|problem| problem.in_file(file).to_string())
    }

    fn exists(&self, path: &Path) -> bool {
        path.exists()
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.0.get(name).map(|value| value.to_string_lossy().into_owned())
    }
}

impl<N: Into<String>, V: Into<OsString>> FromIterator<(N, V)> for Environment {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(variables: I) -> Self {
        Self(variables.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
    }
}

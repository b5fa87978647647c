//! Entry points for fuzzing, which the property tests share.

use std::path::Path;

use crate::{Surroundings, translate};

/// Files and variables that are only in memory.
#[derive(Default)]
pub struct Memory<'a> {
    pub files: Vec<(&'a str, &'a str)>,
    pub variables: Vec<(&'a str, &'a str)>,
}

impl Surroundings for Memory<'_> {
    fn read(&self, file: &Path) -> Result<String, String> {
        let found = self.files.iter().find(|(name, _)| file == Path::new(name));
        found.map(|(_, text)| (*text).into()).ok_or_else(|| format!("{}: no such file", file.display()))
    }

    fn exists(&self, path: &Path) -> bool {
        self.files.iter().any(|(name, _)| Path::new(name).starts_with(path))
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.variables.iter().find(|(known, _)| *known == name).map(|(_, value)| (*value).into())
    }
}

/// The texts of `node.xml`, `base.xml` and `node.properties`, with a form feed between them.
pub fn xml(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let files: Vec<_> = ["node.xml", "base.xml", "node.properties"].into_iter().zip(text.split('\u{c}')).collect();
    let memory = Memory { files, variables: vec![("PORT", "10801"), ("LOOP", "${LOOP}")] };
    let notes = match translate(Path::new("node.xml"), memory.files[0].1, &memory) {
        Ok(translation) => {
            assert!(translation.warnings.is_sorted_by(|a, b| a.place < b.place), "a setting has two warnings");
            translation.warnings
        }
        Err(errors) => {
            assert!(!errors.is_empty());
            errors
        }
    };
    for note in notes {
        let text = memory.read(&note.place.file).expect("a note is about a file that was read");
        assert!(note.place.line <= text.matches(['\n', '\r']).count() + 1, "{note} is past the end");
    }
}

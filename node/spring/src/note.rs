//! Places in the files, and what there is to say about them.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

/// Where an element or an attribute begins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub file: Arc<Path>,
    /// From 1; 0 stands for the whole file.
    pub line: usize,
    /// Tells apart the settings of one line.
    pub(crate) offset: usize,
}

impl Place {
    pub fn new(file: &Path, line: usize) -> Self {
        Self { file: file.into(), line, offset: 0 }
    }

    pub fn note(&self, message: impl Into<String>) -> Note {
        Note { place: self.clone(), message: message.into() }
    }

    pub(crate) fn holds<T>(&self, value: T) -> Placed<T> {
        Placed { place: self.clone(), value }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => write!(f, "{}", self.file.display()),
            line => write!(f, "{}, line {line}", self.file.display()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placed<T> {
    pub place: Place,
    pub value: T,
}

/// A warning, or a reason not to start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    pub place: Place,
    pub message: String,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.place, self.message)
    }
}

pub(crate) type Result<T> = std::result::Result<T, Note>;

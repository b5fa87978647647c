//! A temporary folder for the data and the logs of one cluster.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

/// Enough to show what led to a failure; the rest stays in the files.
const LINES_SHOWN: usize = 60;

/// Unless it was [discarded](Self::discard), dropping it means failure: it is kept, and the logs are printed.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn new() -> io::Result<Self> {
        Ok(Self(tempfile::Builder::new().prefix("firesteel-e2e-").tempdir()?.keep()))
    }

    pub fn data(&self, node: &str) -> PathBuf {
        self.0.join(node)
    }

    pub fn config(&self) -> PathBuf {
        self.0.join("node.yaml")
    }

    pub fn log(&self, node: &str) -> PathBuf {
        self.0.join(format!("{node}.log"))
    }

    pub fn discard(self) -> io::Result<()> {
        fs::remove_dir_all(&self.0)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let Ok(entries) = fs::read_dir(&self.0) else { return };
        let mut logs: Vec<_> = entries.flatten().map(|entry| entry.path()).filter(|path| path.is_file()).collect();
        logs.sort();
        logs.iter().for_each(|log| print_end(log));
        eprintln!("The logs and data folders are kept in {}", self.0.display());
    }
}

fn print_end(log: &Path) {
    let bytes = fs::read(log).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    eprintln!("---- the end of {} ----", log.display());
    for line in text.lines().skip(text.lines().count().saturating_sub(LINES_SHOWN)) {
        eprintln!("{line}");
    }
}

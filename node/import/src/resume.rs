//! The resume file: which caches an import has made, and how many of their partitions the cluster has acknowledged.
//!
//! It may lag, and never runs ahead. It names each cache as the cluster does, so it cannot be taken for the record of
//! another cluster's cache, or of a later one with the same name.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use firesteel_admin::Status;
use firesteel_admin::snapshot::Target;
use serde::{Deserialize, Serialize};

use crate::source::MAX_PARTITIONS;
use crate::{Error, Observer};

const FORMAT: u32 = 1;
/// Several times what the most caches with the longest names take.
const MAX_FILE_BYTES: u64 = 64 << 20;
const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

pub(crate) struct Resume {
    path: PathBuf,
    pub saved: Saved,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Saved {
    format: u32,
    from: Vec<String>,
    cluster_id: String,
    /// As in the cluster's status. If it has risen, what was acknowledged may be gone.
    pub restarted_partitions: u64,
    pub caches: BTreeMap<String, Standing>,
}

/// How far one cache has come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Standing {
    pub target: Target,
    /// The source's. None for a cache that is read in one scan, which counts as one partition.
    pub partitions: Option<u32>,
    /// The partitions below this are copied.
    pub done: u32,
    /// What they held.
    pub entries: u64,
    /// Whether any of their keys is stored in another form than the source's.
    pub reshaped_keys: bool,
}

impl Standing {
    pub fn new(target: Target, partitions: Option<u32>) -> Self {
        Self { target, partitions, done: 0, entries: 0, reshaped_keys: false }
    }

    pub fn scans(&self) -> u32 {
        self.partitions.unwrap_or(1)
    }
}

impl Saved {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let bytes = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes);
        let invalid = |cause| format!("is not the UTF-8 JSON that `firesteel import` writes ({cause})");
        match serde_json::from_slice(bytes).map_err(invalid)? {
            Versioned { format: FORMAT } => {}
            Versioned { format } => return Err(format!("has format {format}, and this release reads {FORMAT}")),
        }
        let saved: Self = serde_json::from_slice(bytes).map_err(invalid)?;
        let is_possible =
            |it: &Standing| (it.done.max(1)..MAX_PARTITIONS).contains(&it.scans()) && it.entries < 1 << 48;
        match saved.caches.iter().find(|(_, standing)| !is_possible(standing)) {
            Some((name, _)) => Err(format!("has impossible counts for the cache {name:?}")),
            None => Ok(saved),
        }
    }
}

impl Resume {
    /// What the file holds that is still true of this cluster. A file that is not there holds nothing.
    pub fn open(path: &Path, from: &[String], status: &Status, observer: &dyn Observer) -> Result<Self, Error> {
        let unusable = |problem| Error::ResumeFile {
            path: path.into(),
            problem: format!("{problem}; delete it to start over, or name another with --resume-file"),
        };
        let mut saved = Saved {
            format: FORMAT,
            from: from.into(),
            cluster_id: status.cluster_id.clone(),
            restarted_partitions: status.restarted_partitions,
            caches: BTreeMap::new(),
        };
        match read(path).map_err(unusable)?.filter(|old| !old.caches.is_empty()) {
            None => {}
            Some(old) if old.cluster_id != saved.cluster_id => observer.warn(&format!(
                "{} is of an import into another cluster, or one that has ended since; starting over",
                path.display()
            )),
            Some(old) if !old.from.iter().any(|address| from.contains(address)) => {
                let old = old.from.join(",");
                return Err(unusable(format!(
                    "is of an import from {old:?}: if that is the same source, add it to --from"
                )));
            }
            Some(old) => {
                saved.caches = old.caches;
                if old.restarted_partitions != saved.restarted_partitions {
                    observer.warn("the cluster has lost partitions since this import began, so all is copied again");
                    saved.caches.values_mut().for_each(|it| *it = Standing::new(it.target, it.partitions));
                }
            }
        }
        Ok(Self { path: path.into(), saved })
    }

    /// Fails if [`Self::save`] would, and changes nothing.
    pub fn check_writable(&self) -> Result<(), Error> {
        File::create(self.draft()).and_then(|_| fs::remove_file(self.draft())).map_err(|cause| self.unwritable(&cause))
    }

    /// Replaces the file at a stroke, or removes it if there is nothing to resume.
    pub fn save(&self) -> Result<(), Error> {
        let write = || {
            let mut file = File::create(self.draft())?;
            file.write_all(&serde_json::to_vec_pretty(&self.saved)?)?;
            file.sync_all()?;
            fs::rename(self.draft(), &self.path)
        };
        let remove = || if fs::exists(&self.path)? { fs::remove_file(&self.path) } else { Ok(()) };
        if self.saved.caches.is_empty() { remove() } else { write() }.map_err(|cause| self.unwritable(&cause))
    }

    fn draft(&self) -> PathBuf {
        self.path.with_added_extension("new")
    }

    fn unwritable(&self, cause: &io::Error) -> Error {
        let problem = format!("cannot be written ({cause}); name another with --resume-file");
        Error::ResumeFile { path: self.path.clone(), problem }
    }
}

fn read(path: &Path) -> Result<Option<Saved>, String> {
    let mut bytes = Vec::new();
    let read = fs::metadata(path).and_then(|metadata| match metadata.is_file() {
        true => File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes),
        // Saving would replace it, were it `/dev/null`.
        false => Err(io::Error::other("it is not a regular file")),
    });
    match read {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(format!("cannot be read ({cause})")),
        // As `mktemp` makes it.
        Ok(0) => Ok(None),
        Ok(length) if length as u64 > MAX_FILE_BYTES => Err(format!("has over {MAX_FILE_BYTES} bytes")),
        Ok(_) => Saved::parse(&bytes).map(Some),
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    const FORMAT_1: &str = include_str!("../../../e2e/fuzz/seeds/import/resume-format-1.json");

    impl Observer for Mutex<String> {
        fn progress(&self, _: u64, _: u64) {}

        fn note(&self, text: &str) {
            self.warn(text);
        }

        fn warn(&self, text: &str) {
            self.lock().push_str(text);
        }
    }

    /// How many partitions of its one cache count as done, and what was said.
    fn open(text: &[u8], from: &str, cluster_id: &str, restarted_partitions: u64) -> (Option<u32>, String) {
        let (file, said) = (tempfile::NamedTempFile::new().unwrap(), Mutex::default());
        fs::write(&file, text).unwrap();
        let status = Status { cluster_id: cluster_id.into(), restarted_partitions, ..Status::default() };
        let opened = Resume::open(file.path(), &[from.into()], &status, &said);
        assert_eq!(fs::read(&file).unwrap(), text);
        match opened {
            Ok(resume) => (resume.saved.caches.get("é").map(|it| it.done), said.into_inner()),
            Err(error) => (None, error.to_string()),
        }
    }

    #[test]
    fn only_what_is_still_true_is_resumed() {
        let text = FORMAT_1.as_bytes();
        assert_eq!(open(text, "b:1", "c", 2), (Some(7), String::new()));
        assert_eq!(open(format!("\u{feff}{FORMAT_1}\r\n").as_bytes(), "a:1", "c", 2).0, Some(7));
        assert_eq!(open(b"", "a:1", "c", 2), (None, String::new()));
        let [newer, too_far] = [("1,", "2,"), ("7,", "513,")].map(|(old, new)| FORMAT_1.replacen(old, new, 1));
        for ((done, said), expected, words) in [
            (open(text, "a:1", "c", 3), Some(0), "lost partitions"),
            (open(text, "a:1", "other", 2), None, "another cluster"),
            (open(text, "other:1", "c", 2), None, "add it to --from"),
            (open(newer.as_bytes(), "a:1", "c", 2), None, "has format 2"),
            (open(too_far.as_bytes(), "a:1", "c", 2), None, "impossible counts"),
            (open(&text[..50], "a:1", "c", 2), None, "delete it to start over"),
            (open(b"\xff\xfe{\0}\0", "a:1", "c", 2), None, "UTF-8"),
        ] {
            assert!(done == expected && said.contains(words), "{words}: {done:?}, {said}");
        }
    }

    #[test]
    fn a_file_is_saved_whole_and_goes_with_its_last_cache() {
        let folder = tempfile::tempdir().unwrap();
        let mut resume = Resume { path: folder.path().join("r"), saved: Saved::parse(FORMAT_1.as_bytes()).unwrap() };
        resume.check_writable().and_then(|()| resume.save()).unwrap();
        assert_eq!(read(&resume.path).unwrap().unwrap().caches["é"].entries, 70);
        resume.saved.caches.clear();
        resume.save().unwrap();
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
        assert!(read(folder.path()).unwrap_err().contains("not a regular file"));
    }
}

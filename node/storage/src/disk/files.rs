//! Folders, locks, and the envelope of the small files.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

use super::gauges::Gauges;
use crate::{DiskError, Fault};

/// The version of everything in a data folder and its log.
pub const FORMAT: u32 = 1;
const MAGIC: &[u8; 8] = b"FSTLDISK";
/// Holds what could not be used, for whoever wants to look into it.
const SET_ASIDE: &str = "set-aside";

pub trait At<T> {
    /// Names the file that an error is about.
    fn at(self, path: &Path) -> Result<T, DiskError>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, DiskError> {
        self.map_err(|error| DiskError::Io { path: path.into(), kind: error.kind(), cause: error.to_string() })
    }
}

pub fn sync_folder(folder: &Path) -> Result<(), DiskError> {
    File::open(folder).and_then(|folder| folder.sync_all()).at(folder)
}

/// Makes an absolute path's folders so that they outlast a power cut.
pub fn create_folder(folder: &Path) -> Result<(), DiskError> {
    let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) else { return Ok(()) };
    create_folder(parent)?;
    fs::create_dir_all(folder).at(folder)?;
    sync_folder(parent)
}

/// The files named by a hexadecimal number and this extension, in order.
pub fn numbered(folder: &Path, extension: &str) -> Result<Vec<(u64, PathBuf)>, DiskError> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).at(folder)? {
        let path = entry.at(folder)?.path();
        let stem = path.file_stem().and_then(|stem| stem.to_str()).filter(|stem| stem.len() == 16);
        let number = stem.and_then(|stem| u64::from_str_radix(stem, 16).ok());
        if let Some(number) = number.filter(|_| path.extension().is_some_and(|found| found == extension)) {
            found.push((number, path));
        }
    }
    found.sort();
    Ok(found)
}

/// Makes a place in `folder` for what cannot be used. Earlier cases must be cleared away, or they could fill the disk.
pub fn place_aside(folder: &Path, clears: bool) -> Result<PathBuf, DiskError> {
    let place = folder.join(SET_ASIDE);
    if clears && place.exists() {
        fs::remove_dir_all(&place).at(&place)?;
    }
    create_folder(&place)?;
    Ok(place)
}

/// Keeps other processes out of a folder.
pub struct Lock(File);

impl Lock {
    pub fn take(folder: &Path) -> Result<Self, DiskError> {
        create_folder(folder)?;
        let path = folder.join("lock");
        let file = File::options().create(true).truncate(false).write(true).open(&path).at(&path)?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(DiskError::Locked(folder.into())),
            Err(TryLockError::Error(error)) => Err(error).at(&path),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that is being forked shares the descriptor.
        let _ = self.0.unlock();
    }
}

/// One half of a small file. Each holds its content twice, so that one flipped bit does not cost a folder.
pub fn envelope(content: &impl Serialize) -> Vec<u8> {
    let header = [&MAGIC[..], &FORMAT.to_le_bytes()].concat();
    let mut bytes = postcard::to_extend(content, header).expect("our own types can be encoded");
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    bytes
}

/// Puts a small file in place of the old one. After an error either may be the one that lasts.
pub fn replace(path: &Path, content: &impl Serialize) -> Result<(), DiskError> {
    let (half, draft) = (envelope(content), path.with_extension("new"));
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(&half)?;
        file.write_all(&half)?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    write().at(path).inspect_err(|_| drop(fs::remove_file(&draft)))?;
    sync_folder(path.parent().expect("a file is in a folder"))
}

/// Reads a small file. `None` if it is missing or neither half is sound.
pub fn read<T: DeserializeOwned>(path: &Path, gauges: &Gauges) -> Result<Option<T>, DiskError> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes.at(path)?,
    };
    let (first, second) = bytes.split_at(bytes.len() / 2);
    let content = match unwrap(first).or_else(|| unwrap(second)) {
        Some((found, _)) if found > FORMAT => {
            let folder = path.parent().unwrap_or(path).into();
            return Err(DiskError::LaterFormat { folder, found, known: FORMAT });
        }
        sound => sound.and_then(|(_, body)| postcard::from_bytes(body).ok()),
    };
    if content.is_none() {
        gauges.found_damage(&Fault::new(path, "neither of its two copies matches its checksum"));
    } else if first != second {
        gauges.found_damage(&Fault::new(path, "one of its two copies does not match its checksum; the other is used"));
    }
    Ok(content)
}

/// The format and the body in an envelope.
pub fn unwrap(half: &[u8]) -> Option<(u32, &[u8])> {
    let (bytes, checksum) = half.split_last_chunk()?;
    let (format, body) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    (xxh3_64(bytes) == u64::from_le_bytes(*checksum)).then_some((u32::from_le_bytes(*format), body))
}

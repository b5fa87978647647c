//! The files of a snapshot, format 1. `docs/snapshots.md` describes them for readers without this code.
//!
//! The manifest has its own checksum and those of all other files, so every byte that a restore uses is checked.
//! Readers ignore fields that they do not know: whatever they must not ignore raises [`FORMAT`].

use std::io::{Read, Write};

use bytes::Bytes;
use firesteel_admin::snapshot::{MAX_BODY_BYTES, Record};
use lz4_flex::frame::{BlockSize, FrameDecoder, FrameEncoder, FrameInfo};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{Error, Name};

/// The format that this release writes, and the latest that it reads.
pub const FORMAT: u32 = 1;

/// Written first, to claim the name.
pub(crate) const STARTED: &str = "started.json";
pub(crate) const CATALOG: &str = "catalog.json";
/// Written last.
pub(crate) const MANIFEST: &str = "manifest.json";
pub(crate) const DATA_FOLDER: &str = "data";

/// A data file ends with the page that takes its records to this. It is one request to S3, and is held in memory whole.
pub(crate) const FILE_BYTES: usize = 8 << 20;
/// Reserved at once, since a buffer that doubled its way there would leave twice as much with the allocator.
const USUAL_FILE_BYTES: usize = FILE_BYTES + (1 << 20);
/// The most in a data file or a catalog, packed or not. Packing can add a little.
pub(crate) const MAX_FILE_BYTES: usize = FILE_BYTES + MAX_BODY_BYTES + (1 << 20);
/// Room for some ten terabytes of entries.
pub(crate) const MAX_MANIFEST_BYTES: usize = 256 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    /// In milliseconds since the Unix epoch.
    pub taken_at: u64,
    pub cluster_id: String,
    pub cluster_name: String,
    /// The version of the node that made the capture.
    pub release: String,
    pub catalog: File,
    /// In the order of the catalog.
    pub caches: Vec<CacheFiles>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheFiles {
    pub name: String,
    pub files: Vec<DataFile>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DataFile {
    #[serde(flatten)]
    pub file: File,
    pub entries: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct File {
    /// Within the snapshot.
    pub path: String,
    pub bytes: u64,
    pub sha256: String,
}

/// `manifest.json`. The checksum is of the very bytes of `snapshot`.
#[derive(Serialize, Deserialize)]
struct Envelope<'a> {
    format: u32,
    sha256: String,
    #[serde(borrow)]
    snapshot: &'a RawValue,
}

/// All that a manifest of any format is sure to have.
#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

impl Manifest {
    pub fn entries(&self) -> u64 {
        sum(self.caches.iter().map(CacheFiles::entries))
    }

    /// As stored.
    pub fn bytes(&self) -> u64 {
        sum(self.caches.iter().map(CacheFiles::bytes).chain([self.catalog.bytes]))
    }

    pub(crate) fn encode(&self) -> Result<Bytes, Error> {
        let snapshot = serde_json::value::to_raw_value(self).expect("a manifest is plain data");
        let envelope = Envelope { format: FORMAT, sha256: sha256(snapshot.get().as_bytes()), snapshot: &snapshot };
        within("manifest", serde_json::to_vec(&envelope).expect("an envelope is plain data"), MAX_MANIFEST_BYTES)
    }

    pub(crate) fn decode(name: &Name, bytes: &[u8]) -> Result<Self, Error> {
        let damaged = |problem: &str| Error::damaged(name, MANIFEST, problem);
        let unreadable = |error: serde_json::Error| damaged(&format!("it is not a manifest: {error}"));
        match serde_json::from_slice::<Versioned>(bytes).map_err(unreadable)?.format {
            FORMAT => {}
            0 => return Err(damaged("there is no format 0")),
            format => return Err(Error::LaterFormat { name: name.clone(), format }),
        }
        let envelope: Envelope = serde_json::from_slice(bytes).map_err(unreadable)?;
        if sha256(envelope.snapshot.get().as_bytes()) != envelope.sha256 {
            return Err(damaged(BAD_CHECKSUM));
        }
        let manifest: Self = serde_json::from_str(envelope.snapshot.get()).map_err(unreadable)?;
        // A checksum proves nothing about who wrote it, so a manifest is not trusted to name files.
        let mut data = manifest.caches.iter().flat_map(|cache| &cache.files);
        if manifest.catalog.path != CATALOG || !data.all(|data| is_data_path(&data.file.path)) {
            return Err(damaged("it names a file that a snapshot cannot have"));
        }
        Ok(manifest)
    }
}

impl CacheFiles {
    pub fn entries(&self) -> u64 {
        sum(self.files.iter().map(|data| data.entries))
    }

    /// As stored.
    pub fn bytes(&self) -> u64 {
        sum(self.files.iter().map(|data| data.file.bytes))
    }
}

const BAD_CHECKSUM: &str = "its checksum does not match";

impl File {
    pub(crate) fn describe(path: String, content: &[u8]) -> Self {
        Self { path, bytes: content.len() as u64, sha256: sha256(content) }
    }

    /// The error is the problem, for [`crate::Damage`].
    pub(crate) fn check(&self, content: &[u8]) -> Result<(), String> {
        if content.len() as u64 != self.bytes {
            return Err(format!("it has {} bytes, and should have {}", content.len(), self.bytes));
        }
        if sha256(content) == self.sha256 { Ok(()) } else { Err(BAD_CHECKSUM.into()) }
    }
}

impl DataFile {
    pub(crate) fn pack(number: u64, pages: &[Bytes], entries: u64) -> (Self, Bytes) {
        let frame = FrameInfo::new().block_size(BlockSize::Max256KB);
        let mut encoder = FrameEncoder::with_frame_info(frame, Vec::with_capacity(USUAL_FILE_BYTES));
        pages.iter().try_for_each(|records| encoder.write_all(records)).expect("writing to memory cannot fail");
        let content = encoder.finish().expect("writing to memory cannot fail");
        (Self { file: File::describe(format!("{DATA_FOLDER}/{number:06}.lz4"), &content), entries }, content.into())
    }

    /// Its records, all of them whole. The error is the problem, for [`crate::Damage`].
    pub(crate) fn unpack(&self, content: &[u8]) -> Result<Bytes, String> {
        self.file.check(content)?;
        let mut records = Vec::with_capacity(USUAL_FILE_BYTES);
        let read = FrameDecoder::new(content).take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut records);
        if read.map_err(|error| format!("it cannot be unpacked: {error}"))? > MAX_FILE_BYTES {
            return Err(format!("it unpacks to more than {MAX_FILE_BYTES} bytes"));
        }
        let entries = Record::decode_all(&records).try_fold(0, |count, record| record.map(|_| count + 1));
        match entries.map_err(|error| error.to_string())? {
            entries if entries == self.entries => Ok(records.into()),
            entries => Err(format!("it has {entries} entries, and should have {}", self.entries)),
        }
    }
}

pub(crate) fn is_data_path(path: &str) -> bool {
    let number = || path.strip_prefix(DATA_FOLDER)?.strip_prefix('/')?.strip_suffix(".lz4");
    number().is_some_and(|number| number.bytes().all(|byte| byte.is_ascii_digit()) && number.parse::<u64>().is_ok())
}

/// Refuses to write what could not be read back.
pub(crate) fn within(what: &'static str, content: Vec<u8>, limit: usize) -> Result<Bytes, Error> {
    if content.len() > limit { Err(Error::TooLarge { what, bytes: content.len(), limit }) } else { Ok(content.into()) }
}

pub(crate) fn sum(numbers: impl Iterator<Item = u64>) -> u64 {
    numbers.fold(0, u64::saturating_add)
}

fn sha256(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

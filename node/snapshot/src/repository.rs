//! A folder or a bucket that holds snapshots, each in a folder of its name.

use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;
use std::{fs, io};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};

use crate::format::{CATALOG, DATA_FOLDER, MANIFEST, MAX_FILE_BYTES, MAX_MANIFEST_BYTES, STARTED, is_data_path};
use crate::{Error, FORMAT, File, Location, Manifest, Name, S3Access};

/// Manifests fetched at once for a listing.
const LISTED_AT_ONCE: usize = 8;
/// A snapshot holds all of a cluster's data, so a folder that is made for it is its owner's alone.
const FOLDER_MODE: u32 = 0o700;

#[derive(Clone)]
pub struct Repository {
    location: Location,
    store: Arc<dyn ObjectStore>,
}

#[derive(Debug)]
pub struct Listed {
    pub name: Name,
    pub standing: Standing,
}

#[derive(Debug)]
pub enum Standing {
    /// It was written to the end. Only [`crate::verify()`] tells whether its files are still sound.
    Complete(Manifest),
    /// It is being written, or was interrupted.
    Unfinished,
    /// Its manifest is damaged, or of a later format.
    Unreadable(Error),
}

impl Repository {
    /// A folder has to exist. `access` is used only for S3.
    pub fn open(location: Location, access: &S3Access) -> Result<Self, Error> {
        let store: Arc<dyn ObjectStore> = match &location {
            Location::Folder(folder) => {
                let failed = |cause| Error::Storage { action: "open", path: location.to_string(), cause };
                fs::read_dir(folder).map_err(|error| failed(error.to_string()))?;
                let store = LocalFileSystem::new_with_prefix(folder).map_err(|error| failed(describe(&error)))?;
                // So that no power cut leaves a manifest without the files that it names.
                Arc::new(store.with_fsync(true))
            }
            Location::S3 { bucket, prefix } => {
                let prefix = Path::parse(prefix).map_err(|error| Error::InvalidLocation(error.to_string()))?;
                Arc::new(PrefixStore::new(access.open(bucket)?, prefix))
            }
        };
        Ok(Self { location, store })
    }

    /// Makes the folder if it is missing. A bucket has to exist.
    pub fn open_or_make(location: Location, access: &S3Access) -> Result<Self, Error> {
        if let Location::Folder(folder) = &location {
            make_private_folder(folder)?;
        }
        Self::open(location, access)
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    /// The complete snapshots from the oldest to the newest, and then the others. Whatever else is there is left out.
    pub async fn list(&self) -> Result<Vec<Listed>, Error> {
        let found =
            self.store.list_with_delimiter(None).await.map_err(|error| self.failed("list", &Path::ROOT, &error))?;
        let names = found.common_prefixes.iter().filter_map(|folder| folder.filename()?.parse().ok());
        let looks: Vec<_> = names.map(|name| self.look_at(name)).collect();
        let listed: Vec<_> = stream::iter(looks).buffered(LISTED_AT_ONCE).try_collect().await?;
        let mut listed: Vec<Listed> = listed.into_iter().flatten().collect();
        listed.sort_by_cached_key(|Listed { name, standing }| {
            (if let Standing::Complete(manifest) = standing { manifest.taken_at } else { u64::MAX }, name.clone())
        });
        Ok(listed)
    }

    async fn look_at(&self, name: Name) -> Result<Option<Listed>, Error> {
        let standing = match self.manifest(&name).await {
            Ok(manifest) => Standing::Complete(manifest),
            Err(Error::NotFound { .. }) => return Ok(None),
            Err(Error::Unfinished(_)) => Standing::Unfinished,
            Err(error @ (Error::Damaged { .. } | Error::LaterFormat { .. })) => Standing::Unreadable(error),
            Err(error) => return Err(error),
        };
        Ok(Some(Listed { name, standing }))
    }

    pub async fn manifest(&self, name: &Name) -> Result<Manifest, Error> {
        match self.get(name, MANIFEST, MAX_MANIFEST_BYTES).await? {
            Some(bytes) => Manifest::decode(name, &bytes),
            None if self.is_claimed(name).await? => Err(Error::Unfinished(name.clone())),
            None => Err(self.not_found(name)),
        }
    }

    /// Deletes a snapshot in any state, and no file that a snapshot cannot have. One that is still being written fails.
    pub async fn delete(&self, name: &Name) -> Result<(), Error> {
        // Other programs have files called manifest.json too.
        if !self.is_claimed(name).await? && self.manifest(name).await.is_err() {
            return Err(self.not_found(name));
        }
        // A writer looks at its claim after it has written the manifest. So it either sees this, or has its manifest
        // removed below. Storage that is too full for this must still let a snapshot go, and fails a writer itself.
        let _ = self.put(name, STARTED, claim_of("nobody")).await;
        self.remove_files(name).await
    }

    /// Deletes what a writer that failed has left, unless the name has since passed to another.
    pub(crate) async fn abandon(&self, name: &Name, writer: u64) -> Result<(), Error> {
        match self.get(name, STARTED, MAX_FILE_BYTES).await? {
            Some(claim) if claim != claim_by(writer) => Ok(()),
            _ => self.remove_files(name).await,
        }
    }

    /// The manifest goes first and the claim last, so a snapshot that is half deleted counts as unfinished.
    async fn remove_files(&self, name: &Name) -> Result<(), Error> {
        self.remove(vec![path(name, MANIFEST)]).await?;
        let (folder, within) = (path(name, DATA_FOLDER), format!("{name}/"));
        let data = self.store.list(Some(&folder)).map_ok(|file| file.location).try_collect().await;
        let mut files: Vec<Path> = data.map_err(|error| self.failed("list", &folder, &error))?;
        files.retain(|file| file.as_ref().strip_prefix(&within).is_some_and(is_data_path));
        files.push(path(name, CATALOG));
        self.remove(files).await?;
        self.remove(vec![path(name, STARTED)]).await?;
        if let Location::Folder(folder) = &self.location {
            sweep(&folder.join(name.as_str()));
        }
        Ok(())
    }

    /// Takes the name for the writer with this id. Of two that try at once, one fails.
    pub(crate) async fn claim(&self, name: &Name, writer: u64) -> Result<(), Error> {
        let exists = || Err(Error::Exists { name: name.clone(), location: self.location.to_string() });
        let folder = Path::from(name.as_str());
        let first = self.store.list(Some(&folder)).try_next().await;
        if first.map_err(|error| self.failed("list", &folder, &error))?.is_some() {
            return exists();
        }
        if let Location::Folder(parent) = &self.location {
            make_private_folder(&parent.join(name.as_str()))?;
        }
        let created = self.store.put_opts(&path(name, STARTED), claim_by(writer).into(), PutMode::Create.into()).await;
        // An error may be that of a repeat, after a first try that worked. Or the storage has no conditional write.
        if created.is_err() && !self.is_claimed(name).await? {
            self.put(name, STARTED, claim_by(writer)).await?;
        }
        match self.check_claim(name, writer).await {
            Err(Error::Deleted(_)) => exists(),
            checked => checked,
        }
    }

    /// An unfinished snapshot can be taken for an abandoned one and deleted, and its name used again.
    pub(crate) async fn check_claim(&self, name: &Name, writer: u64) -> Result<(), Error> {
        let claim = self.get(name, STARTED, MAX_FILE_BYTES).await?;
        if claim == Some(claim_by(writer)) { Ok(()) } else { Err(Error::Deleted(name.clone())) }
    }

    /// Makes the snapshot complete, unless it has been deleted.
    pub(crate) async fn finish(&self, name: &Name, writer: u64, manifest: Bytes) -> Result<(), Error> {
        self.check_claim(name, writer).await?;
        self.put(name, MANIFEST, manifest.clone()).await?;
        let checked = self.check_claim(name, writer).await;
        if checked.is_err() && self.get(name, MANIFEST, MAX_MANIFEST_BYTES).await? == Some(manifest) {
            self.remove(vec![path(name, MANIFEST)]).await?;
        }
        checked
    }

    async fn is_claimed(&self, name: &Name) -> Result<bool, Error> {
        Ok(self.get(name, STARTED, MAX_FILE_BYTES).await?.is_some())
    }

    /// The file appears whole or not at all, and is durable when this returns.
    pub(crate) async fn put(&self, name: &Name, file: &str, content: Bytes) -> Result<(), Error> {
        let path = path(name, file);
        self.store.put(&path, content.into()).await.map(drop).map_err(|error| self.failed("write", &path, &error))
    }

    /// The content of a file that the manifest names, not yet checked.
    pub(crate) async fn fetch(&self, name: &Name, file: &File) -> Result<Bytes, Error> {
        let content = self.get(name, &file.path, MAX_FILE_BYTES).await?;
        content.ok_or_else(|| Error::damaged(name, &file.path, "it is missing"))
    }

    async fn get(&self, name: &Name, file: &str, limit: usize) -> Result<Option<Bytes>, Error> {
        let path = path(name, file);
        let found = match self.store.get(&path).await {
            Ok(found) => found,
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            Err(error) => return Err(self.failed("read", &path, &error)),
        };
        if found.meta.size > limit as u64 {
            return Err(Error::damaged(name, file, format!("it has {} bytes; the limit is {limit}", found.meta.size)));
        }
        found.bytes().await.map(Some).map_err(|error| self.failed("read", &path, &error))
    }

    async fn remove(&self, files: Vec<Path>) -> Result<(), Error> {
        let mut results = self.store.delete_stream(stream::iter(files).map(Ok).boxed());
        while let Some(result) = results.next().await {
            match result {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(self.failed("delete from", &Path::ROOT, &error)),
            }
        }
        Ok(())
    }

    fn not_found(&self, name: &Name) -> Error {
        Error::NotFound { name: name.clone(), location: self.location.to_string() }
    }

    fn failed(&self, action: &'static str, path: &Path, error: &object_store::Error) -> Error {
        let path = format!("{}/{path}", self.location.to_string().trim_end_matches('/'));
        Error::Storage { action, path, cause: describe(error) }
    }
}

fn make_private_folder(folder: &std::path::Path) -> Result<(), Error> {
    fs::DirBuilder::new().recursive(true).mode(FOLDER_MODE).create(folder).map_err(|error| Error::Storage {
        action: "make the folder",
        path: folder.display().to_string(),
        cause: error.to_string(),
    })
}

fn claim_by(writer: u64) -> Bytes {
    claim_of(&format!("{writer:016x}"))
}

fn claim_of(writer: &str) -> Bytes {
    format!(r#"{{"format":{FORMAT},"writer":"{writer}"}}"#).into()
}

fn path(name: &Name, file: &str) -> Path {
    Path::from(format!("{name}/{file}"))
}

/// An error with those of its causes that it does not quote itself, such as "connection refused".
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string);
    causes.fold(error.to_string(), |text, cause| if text.contains(&cause) { text } else { format!("{text}: {cause}") })
}

/// Removes what object_store does not show of a deleted snapshot: the files that a killed writer had not finished,
/// which are named `FILE#1`, and the folders, if nothing else is in them.
fn sweep(snapshot: &std::path::Path) {
    let is_staged = |file: &str| {
        let file = file.rsplit_once('#').filter(|(_, number)| number.parse::<u32>().is_ok());
        file.is_some_and(|(file, _)| [STARTED, CATALOG, MANIFEST].contains(&file) || is_data_path(file))
    };
    let sweep_one = |folder: &std::path::Path| -> io::Result<()> {
        for entry in fs::read_dir(folder)? {
            let file = entry?.path();
            if file.strip_prefix(snapshot).ok().and_then(|file| file.to_str()).is_some_and(is_staged) {
                fs::remove_file(file)?;
            }
        }
        fs::remove_dir(folder)
    };
    // The snapshot is gone either way.
    let _ = sweep_one(&snapshot.join(DATA_FOLDER));
    let _ = sweep_one(snapshot);
}

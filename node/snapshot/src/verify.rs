//! Reading a snapshot's files against its manifest.

use bytes::Bytes;
use firesteel_admin::snapshot::{Catalog, Record};
use futures::{StreamExt, stream};

use crate::format::{CATALOG, sum};
use crate::{CacheFiles, DataFile, Error, Manifest, Meter, Name, Observer, Repository, Stage, compute};

/// Files that are fetched and unpacked at once.
const FILES_AT_ONCE: usize = 4;

/// Reads every byte of the snapshot. [`Error::Damaged`] has every file that is missing or not as it was written.
pub async fn verify(repository: &Repository, name: &Name, observer: Observer<'_>) -> Result<Manifest, Error> {
    let manifest = repository.manifest(name).await?;
    let reader = Reader { repository, name };
    let catalog = reader.catalog(&manifest).await.map(drop);
    reader.check(catalog, &manifest.caches, observer).await?;
    Ok(manifest)
}

/// Gives out nothing that it has not checked.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    pub repository: &'a Repository,
    pub name: &'a Name,
}

impl Reader<'_> {
    /// Its caches are those of the manifest, in the same order.
    pub async fn catalog(self, manifest: &Manifest) -> Result<Catalog, Error> {
        let damaged = |problem| Error::damaged(self.name, CATALOG, problem);
        let content = self.repository.fetch(self.name, &manifest.catalog).await?;
        manifest.catalog.check(&content).map_err(damaged)?;
        let catalog: Catalog =
            serde_json::from_slice(&content).map_err(|error| damaged(format!("it is not a catalog: {error}")))?;
        if !catalog.caches.iter().map(|cache| &cache.name).eq(manifest.caches.iter().map(|cache| &cache.name)) {
            return Err(damaged("its caches are not those of the manifest".into()));
        }
        Ok(catalog)
    }

    pub async fn records(self, data: &DataFile) -> Result<Bytes, Error> {
        let (content, described) = (self.repository.fetch(self.name, &data.file).await?, data.clone());
        let records = compute(move || described.unpack(&content)).await;
        records.map_err(|problem| Error::damaged(self.name, &data.file.path, problem))
    }

    /// Reads the caches' files, and adds the damage that it finds to any in `so_far`. Returns the bytes of each
    /// cache's largest record.
    pub async fn check(
        self,
        so_far: Result<(), Error>,
        caches: &[CacheFiles],
        observer: Observer<'_>,
    ) -> Result<Vec<u64>, Error> {
        let meter = &Meter::start(observer, Stage::Verifying, sum(caches.iter().map(CacheFiles::entries)));
        let check = |cache, data| async move {
            let records = self.records(data).await;
            meter.advance(data.entries);
            let largest = Record::decode_all(&records?).flatten().map(|record| record.encoded_bytes()).max();
            Ok(largest.map(|bytes| (cache, bytes as u64)))
        };
        let files = caches.iter().enumerate().flat_map(|(index, it)| it.files.iter().map(move |data| (index, data)));
        let checks: Vec<_> = files.map(|(cache, data)| check(cache, data)).collect();
        let mut results = stream::iter([so_far.map(|()| None)]).chain(stream::iter(checks).buffered(FILES_AT_ONCE));
        let (mut damaged, mut largest) = (Vec::new(), vec![0; caches.len()]);
        while let Some(result) = results.next().await {
            match result {
                Ok(None) => {}
                Ok(Some((cache, bytes))) => largest[cache] = bytes.max(largest[cache]),
                Err(Error::Damaged { files, .. }) => damaged.extend(files),
                Err(error) => return Err(error),
            }
        }
        if damaged.is_empty() { Ok(largest) } else { Err(Error::Damaged { name: self.name.clone(), files: damaged }) }
    }
}

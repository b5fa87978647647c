//! Restoring a snapshot into a running cluster.

use bytes::Bytes;
use firesteel_admin::snapshot::{PrepareRequest, Record, Target, Written};
use firesteel_admin::{Client, Expected};
use futures::{StreamExt, TryStreamExt, stream};

use crate::format::sum;
use crate::retry::patiently;
use crate::verify::Reader;
use crate::{CacheFiles, DataFile, Error, Meter, Name, Observer, Repository, Stage};

/// A batch ends before the entry that would take it past either. The node holds a few hundred bytes for each entry.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_ENTRIES: usize = 2048;
/// Files that are restored at once, each a batch at a time.
const FILES_AT_ONCE: usize = 4;

#[derive(Clone, Debug, Default)]
pub struct RestoreOptions {
    /// The caches to restore; all if there is none.
    pub caches: Vec<String>,
    /// Destroy those that exist. Without it, one that holds entries is a reason to refuse.
    pub replace: bool,
    /// The data region for every cache that is created, in place of the one that it had.
    pub data_region: Option<String>,
}

#[derive(Debug)]
pub struct Restored {
    pub caches: usize,
    pub written: Written,
}

/// Restores the snapshot into the cluster that `client` reaches. After any error but [`Error::PartlyRestored`], the
/// cluster is as it was. `warn` hears how the caches will differ from the originals, before the files are verified.
pub async fn restore(
    client: &Client,
    repository: &Repository,
    name: &Name,
    options: &RestoreOptions,
    observer: Observer<'_>,
    warn: impl Fn(&str),
) -> Result<Restored, Error> {
    let (reader, mut manifest) = (Reader { repository, name }, repository.manifest(name).await?);
    let mut catalog = reader.catalog(&manifest).await?;
    if let Some(cache) = options.caches.iter().find(|&picked| manifest.caches.iter().all(|it| it.name != *picked)) {
        return Err(Error::NoSuchCache { name: name.clone(), cache: cache.clone() });
    }
    let is_picked = |name: &String| options.caches.is_empty() || options.caches.contains(name);
    catalog.caches.retain(|cache| is_picked(&cache.name));
    manifest.caches.retain(|cache| is_picked(&cache.name));

    // Verifying may take hours, after which the address could be another cluster's.
    let client = &client.clone().expecting(Expected::ClusterId(client.status().await?.cluster_id));
    let mut request = PrepareRequest {
        catalog,
        replace: options.replace,
        data_region: options.data_region.clone(),
        check_only: true,
        largest_records: Vec::new(),
    };
    let foreseen = patiently(|| client.prepare_restore(&request)).await?.warnings;
    foreseen.iter().for_each(|warning| warn(warning));
    request.largest_records = reader.check(Ok(()), &manifest.caches, observer).await?;

    let partly = |error| Error::PartlyRestored(Box::new(error));
    request.check_only = false;
    let prepared = client.prepare_restore(&request).await.map_err(|error| match error {
        // The node refuses only before its first change.
        firesteel_admin::Error::Refused { .. }
        | firesteel_admin::Error::WrongNode(_)
        | firesteel_admin::Error::Connect { .. } => error.into(),
        _ => partly(error.into()),
    })?;
    prepared.warnings.iter().filter(|warning| !foreseen.contains(warning)).for_each(|warning| warn(warning));
    let written = fill(client, reader, &manifest.caches, &prepared.targets, observer).await.map_err(partly)?;
    Ok(Restored { caches: manifest.caches.len(), written })
}

async fn fill(
    client: &Client,
    reader: Reader<'_>,
    caches: &[CacheFiles],
    targets: &[Target],
    observer: Observer<'_>,
) -> Result<Written, Error> {
    if targets.len() != caches.len() {
        return Err(Error::Nonsense("it has not prepared every cache"));
    }
    let meter = &Meter::start(observer, Stage::Restoring, sum(caches.iter().map(CacheFiles::entries)));
    let files =
        caches.iter().zip(targets).flat_map(|(cache, &target)| cache.files.iter().map(move |data| (data, target)));
    let sends: Vec<_> = files.map(|(data, target)| send(client, reader, data, target, meter)).collect();
    let written: Vec<Written> = stream::iter(sends).buffer_unordered(FILES_AT_ONCE).try_collect().await?;
    Ok(written.into_iter().fold(Written::default(), add))
}

async fn send(
    client: &Client,
    reader: Reader<'_>,
    data: &DataFile,
    target: Target,
    meter: &Meter<'_>,
) -> Result<Written, Error> {
    // Checked again, since the file may have changed since it was verified.
    let (mut records, mut total) = (reader.records(data).await?, Written::default());
    while !records.is_empty() {
        let batch = next_batch(&mut records);
        let written = patiently(|| client.restore_entries(target, &batch)).await?;
        meter.advance(written.entries + written.expired);
        total = add(total, written);
    }
    if total.entries + total.expired == data.entries {
        Ok(total)
    } else {
        Err(Error::Nonsense("it has skipped entries"))
    }
}

/// Takes at least one record off the front. The records are whole.
pub(crate) fn next_batch(records: &mut Bytes) -> Bytes {
    let mut bytes = 0;
    for record in Record::decode_all(records).flatten().take(BATCH_ENTRIES) {
        if bytes > 0 && bytes + record.encoded_bytes() > BATCH_BYTES {
            break;
        }
        bytes += record.encoded_bytes();
    }
    records.split_to(bytes)
}

fn add(a: Written, b: Written) -> Written {
    Written { entries: a.entries + b.entries, expired: a.expired + b.expired }
}

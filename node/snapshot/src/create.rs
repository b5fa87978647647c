//! Making a snapshot.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use firesteel_admin::snapshot::{Capture, MAX_BODY_BYTES, PageRequest, RenewRequest};
use firesteel_admin::{Client, Expected};
use futures::future::join_all;
use futures::{StreamExt, stream};
use tokio::time::sleep;

use crate::format::{CATALOG, FILE_BYTES, sum, within};
use crate::retry::patiently;
use crate::{CacheFiles, DataFile, Error, File, Manifest, Meter, Name, Observer, Repository, Stage, compute};

/// Nodes that are read at once. Each has one file in memory, packed and not.
const PARTS_AT_ONCE: usize = 4;
/// So many renewals may be late or lost in a row.
const RENEWALS_PER_LEASE: u32 = 6;
/// Room in a request to restore for what goes with the catalog.
const REQUEST_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub struct Created {
    pub manifest: Manifest,
    /// How long the cluster held its writes.
    pub held: Duration,
}

/// Saves the cluster that `client` reaches. If that fails, or `interrupt` completes, what was written is deleted as far
/// as the storage allows. Dropping the future instead leaves an unfinished snapshot.
pub async fn create(
    client: &Client,
    repository: &Repository,
    name: &Name,
    observer: Observer<'_>,
    interrupt: impl Future<Output = ()>,
) -> Result<Created, Error> {
    let id = rand::random();
    repository.claim(name, id).await?;
    let job = Job { client, repository, name, id, files_begun: AtomicU64::new(0), failure: OnceLock::new() };
    let result = job.run(observer, interrupt).await;
    if result.is_err() {
        // A capture that this misses ends with its lease, and a snapshot that it misses is listed as unfinished.
        let _ = client.end_capture(id).await;
        let _ = repository.abandon(name, id).await;
    }
    result
}

struct Job<'a> {
    client: &'a Client,
    repository: &'a Repository,
    name: &'a Name,
    id: u64,
    files_begun: AtomicU64,
    /// The first one. Readers stop at their next page, and are never cancelled: a write that was dropped half way could
    /// still land after the clean-up.
    failure: OnceLock<Error>,
}

/// The pages that will be the next file.
#[derive(Default)]
struct Pending {
    cache: u64,
    pages: Vec<Bytes>,
    bytes: usize,
    entries: u64,
}

impl Job<'_> {
    async fn run(mut self, observer: Observer<'_>, interrupt: impl Future<Output = ()>) -> Result<Created, Error> {
        let mut interrupt = pin!(interrupt);
        let capture = tokio::select! {
            capture = self.client.capture(self.id) => capture?,
            () = &mut interrupt => return Err(Error::Interrupted),
        };
        let catalog = serde_json::to_vec(&capture.catalog).expect("a catalog is plain data");
        let catalog = within("catalog", catalog, MAX_BODY_BYTES - REQUEST_BYTES)?;
        let files = self.save_parts(&capture, observer, interrupt).await;
        if let Some(error) = self.failure.take() {
            return Err(error);
        }
        let manifest = manifest(&capture, File::describe(CATALOG.into(), &catalog), files)?;
        let _ = self.client.end_capture(self.id).await;
        self.put(CATALOG, catalog).await?;
        self.repository.finish(self.name, self.id, manifest.encode()?).await?;
        Ok(Created { manifest, held: Duration::from_millis(capture.held_millis) })
    }

    /// Returns each file with the number of its cache.
    async fn save_parts(
        &self,
        capture: &Capture,
        observer: Observer<'_>,
        interrupt: impl Future<Output = ()>,
    ) -> Vec<(u64, DataFile)> {
        let client = &self.client.clone().expecting(Expected::ClusterId(capture.cluster_id.clone()));
        let meter = &Meter::start(observer, Stage::Saving, sum(capture.parts.iter().map(|part| part.entries)));
        let interval = Duration::from_millis(capture.lease_millis) / RENEWALS_PER_LEASE;
        let saves: Vec<_> = capture.parts.iter().map(|part| self.save_part(client, part.id, meter)).collect();
        let mut saved = pin!(stream::iter(saves).buffer_unordered(PARTS_AT_ONCE).concat());
        tokio::select! {
            files = &mut saved => return files,
            _ = join_all(capture.parts.iter().map(|part| self.keep_renewing(client, part.id, interval))) => {}
            () = interrupt => self.fail(Error::Interrupted),
        }
        saved.await
    }

    /// A part waits for its turn and for slow storage. Whether it is still there shows when it is read.
    async fn keep_renewing(&self, client: &Client, part: u64, interval: Duration) {
        loop {
            sleep(interval).await;
            let _ = client.renew_capture(RenewRequest { id: self.id, part }).await;
        }
    }

    async fn save_part(&self, client: &Client, part: u64, meter: &Meter<'_>) -> Vec<(u64, DataFile)> {
        let mut files = Vec::new();
        if let Err(error) = self.read_part(client, part, meter, &mut files).await {
            self.fail(error);
        }
        files
    }

    async fn read_part(
        &self,
        client: &Client,
        part: u64,
        meter: &Meter<'_>,
        files: &mut Vec<(u64, DataFile)>,
    ) -> Result<(), Error> {
        let (mut pending, mut number) = (Pending::default(), 0);
        while self.failure.get().is_none() {
            let page = patiently(|| client.capture_page(PageRequest { id: self.id, part, page: number })).await?;
            if page.cache != pending.cache || pending.bytes >= FILE_BYTES {
                let full = std::mem::replace(&mut pending, Pending { cache: page.cache, ..Pending::default() });
                files.extend(self.write(full).await?);
            }
            pending.bytes += page.records.len();
            pending.entries += page.entries;
            pending.pages.push(page.records);
            meter.advance(page.entries);
            if page.last {
                files.extend(self.write(pending).await?);
                break;
            }
            number += 1;
        }
        Ok(())
    }

    async fn write(&self, Pending { cache, pages, entries, .. }: Pending) -> Result<Option<(u64, DataFile)>, Error> {
        if entries == 0 {
            return Ok(None);
        }
        let number = self.files_begun.fetch_add(1, Ordering::Relaxed);
        let (data, content) = compute(move || DataFile::pack(number, &pages, entries)).await;
        self.put(&data.file.path, content).await?;
        Ok(Some((cache, data)))
    }

    /// A later snapshot of the same name has the same names for its files.
    async fn put(&self, file: &str, content: Bytes) -> Result<(), Error> {
        self.repository.check_claim(self.name, self.id).await?;
        self.repository.put(self.name, file, content).await
    }

    fn fail(&self, error: Error) {
        let _ = self.failure.set(error);
    }
}

fn manifest(capture: &Capture, catalog: File, files: Vec<(u64, DataFile)>) -> Result<Manifest, Error> {
    let empty = |name: &String| CacheFiles { name: name.clone(), files: Vec::new() };
    let mut caches: Vec<_> = capture.catalog.caches.iter().map(|cache| empty(&cache.name)).collect();
    let mut by_number: HashMap<_, _> = capture.cache_numbers.iter().zip(&mut caches).collect();
    for (number, file) in files {
        by_number.get_mut(&number).ok_or(Error::Nonsense("a page is of no cache in the catalog"))?.files.push(file);
    }
    Ok(Manifest {
        taken_at: capture.taken_at,
        cluster_id: capture.cluster_id.clone(),
        cluster_name: capture.cluster_name.clone(),
        release: capture.release.clone(),
        catalog,
        caches,
    })
}

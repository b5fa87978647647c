//! Copying entries, a partition at a time and several partitions at once.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use firesteel_admin::snapshot::{Record, Target};
use firesteel_binary::canonical_key;
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};

use crate::connection::Connection;
use crate::paging::GROWTH;
use crate::plan::Job;
use crate::resume::Resume;
use crate::{Error, Import, Observer, Trouble, replies};

/// A batch ends before the entry that would take it past either. The node holds a few hundred bytes for each entry.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_ENTRIES: u64 = 4096;
/// How far the resume file may lag.
const SAVE_DELAY: Duration = Duration::from_millis(250);

/// One scan's worth of a cache.
#[derive(Clone, Copy)]
struct Part<'a> {
    job: &'a Job,
    target: Target,
    /// None for the whole cache.
    partition: Option<u32>,
}

/// What the cluster has acknowledged of a part.
#[derive(Clone, Copy, Default)]
struct Stored {
    entries: u64,
    reshaped_keys: bool,
}

enum Scan {
    Finished,
    /// It is worth beginning again with larger pages.
    Outgrown,
}

#[derive(Default)]
struct Batch {
    records: Vec<u8>,
    entries: u64,
}

struct Meter<'a> {
    observer: &'a dyn Observer,
    done: AtomicU64,
    total: u64,
}

impl Meter<'_> {
    fn advance(&self, entries: u64) {
        let done = self.done.fetch_add(entries, Ordering::Relaxed).saturating_add(entries);
        self.observer.progress(done, self.total.max(done));
    }
}

impl Import<'_> {
    pub(crate) async fn copy(&self, jobs: &[Job], resume: &mut Resume) -> Result<(), Error> {
        let standings: Vec<_> = jobs.iter().map(|job| (job, resume.saved.caches[&job.config.name])).collect();
        let total = jobs.iter().map(|job| job.size).fold(0, u64::saturating_add);
        let meter = &Meter { observer: self.observer, done: 0.into(), total };
        meter.advance(standings.iter().map(|(_, standing)| standing.entries).sum());

        let parts = standings.into_iter().flat_map(|(job, standing)| {
            let part =
                move |number| Part { job, target: standing.target, partition: standing.partitions.and(Some(number)) };
            (standing.done..standing.scans()).map(part)
        });
        let copy = async |part| self.copy_part(part, meter).await.map(|stored| (part, stored));
        let mut copied = stream::iter(parts).map(copy).buffer_unordered(self.options.parallel);
        // The file counts partitions from the first, so those that overtake another wait here.
        let (mut ahead, mut save_at) = (BTreeMap::new(), None);
        let outcome = async {
            loop {
                let (Part { job, partition, .. }, stored) = tokio::select! {
                    biased;
                    () = sleep_until(save_at.unwrap_or_else(Instant::now)), if save_at.is_some() => {
                        save_at = resume.save().map(|()| None)?;
                        continue;
                    }
                    next = copied.next() => match next {
                        Some(next) => next?,
                        None => return Ok::<_, Error>(()),
                    },
                };
                let name = &job.config.name;
                ahead.insert((name, partition.unwrap_or(0)), stored);
                let standing = resume.saved.caches.get_mut(name).expect("every job has a standing");
                while let Some(Stored { entries, reshaped_keys }) = ahead.remove(&(name, standing.done)) {
                    standing.done += 1;
                    standing.entries += entries;
                    standing.reshaped_keys |= reshaped_keys;
                    save_at.get_or_insert_with(|| Instant::now() + SAVE_DELAY);
                }
            }
        };
        let outcome = outcome.await;
        if self.types.has_skipped_guesses() {
            self.observer.warn(
                "not all raw and serialized data could be searched for the classes inside it; name any with --class",
            );
        }
        outcome.and(resume.save())
    }

    async fn copy_part(&self, part: Part<'_>, meter: &Meter<'_>) -> Result<Stored, Error> {
        let (mut most, mut stored) = (self.options.page_size, Stored::default());
        let copied = self.despite_source(async || {
            loop {
                meter.done.fetch_sub(std::mem::take(&mut stored).entries, Ordering::Relaxed);
                let page_size = part.job.sample.page_size(most);
                let scan = async |source: &mut _| self.scan(source, part, [page_size, most], &mut stored, meter).await;
                match self.source.with(scan).await {
                    Ok(Scan::Finished) => return Ok(stored),
                    Ok(Scan::Outgrown) => {}
                    Err(Error::Source { trouble: Trouble::TooLarge(_), .. }) if page_size > 1 => {
                        most = page_size.div_ceil(GROWTH);
                    }
                    Err(error) => return Err(error),
                }
            }
        });
        copied.await.map_err(Error::in_cache(&part.job.config.name))
    }

    async fn scan(
        &self,
        source: &mut Connection,
        Part { job, target, partition }: Part<'_>,
        [page_size, most]: [u32; 2],
        stored: &mut Stored,
        meter: &Meter<'_>,
    ) -> Result<Scan, Error> {
        let mut payload = source.scan(target.cache, partition, page_size).await?;
        let (mut cursor, mut batch) = (None, Batch::default());
        loop {
            let mut reply = payload.reader();
            let id = *cursor.insert(cursor.map_or_else(|| reply.i64(), Ok).map_err(|error| source.blame(error))?);
            let bytes = reply.rest().len();
            let page = replies::page(&mut reply, page_size).map_err(|trouble| source.blame(trouble))?;
            job.sample.add(page.entries.len(), bytes);
            if page.more && job.sample.page_size(most) / GROWTH >= page_size {
                return source.close_cursor(id).await.map(|()| Scan::Outgrown);
            }

            self.copy_types(source, self.types.news(page.entries.iter().flatten().map(|part| &**part))).await?;
            for [key, value] in &page.entries {
                let record = Record { key, value, deadline: None };
                if batch.entries == BATCH_ENTRIES || batch.records.len() + record.encoded_bytes() > BATCH_BYTES {
                    self.store(target, &mut batch, stored, meter).await?;
                }
                record.encode(&mut batch.records);
                batch.entries += 1;
                stored.reshaped_keys |= canonical_key(key).is_ok_and(|canonical| canonical != *key);
            }
            if !page.more {
                return self.store(target, &mut batch, stored, meter).await.map(|()| Scan::Finished);
            }
            drop(payload);
            payload = source.next_page(id).await?;
        }
    }

    async fn store(
        &self,
        target: Target,
        batch: &mut Batch,
        stored: &mut Stored,
        meter: &Meter<'_>,
    ) -> Result<(), Error> {
        let Batch { records, entries } = std::mem::take(batch);
        if entries > 0 {
            self.despite_cluster(async || self.cluster.import_entries(target, &records).await).await?;
            stored.entries += entries;
            meter.advance(entries);
        }
        Ok(())
    }
}

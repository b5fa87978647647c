//! The count that ends an import.

use std::cmp::Ordering;

use firesteel_admin::snapshot::Target;
use futures::{StreamExt, TryStreamExt, stream};

use crate::plan::Job;
use crate::resume::Resume;
use crate::{Error, Import};

/// The entries of one cache.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub cache: String,
    /// In the source, after the copy.
    pub source: u64,
    /// Read from there, and acknowledged by the cluster.
    pub copied: u64,
    /// In the cluster, after the copy.
    pub here: u64,
    expires: bool,
    reshaped_keys: bool,
    lost_partitions: bool,
}

impl Tally {
    /// None if the counts agree; else what is known of why they do not.
    pub fn discrepancy(&self) -> Option<String> {
        let there =
            (self.source != self.copied).then_some("the source was written to meanwhile, or entries expired there");
        let here = match self.here.cmp(&self.copied) {
            Ordering::Equal => None,
            Ordering::Greater => {
                Some("a client wrote to it here, or the source dropped what an earlier try had copied")
            }
            Ordering::Less if self.lost_partitions => Some("the cluster lost partitions meanwhile"),
            Ordering::Less if self.expires => Some("entries expired here meanwhile"),
            Ordering::Less if self.reshaped_keys => {
                Some("keys that Ignite tells apart by their footer or hash are one key here, with one of their values")
            }
            Ordering::Less => Some("entries expired, or were evicted or removed here"),
        };
        let causes: Vec<_> = there.into_iter().chain(here).collect();
        (!causes.is_empty()).then(|| causes.join("; "))
    }
}

impl Import<'_> {
    /// Leaves in the resume file what a further run should not copy again.
    pub(crate) async fn check(&self, jobs: &[Job], resume: &mut Resume) -> Result<Vec<Tally>, Error> {
        let tally = async |Job { config, .. }: &Job| {
            let standing = resume.saved.caches[&config.name];
            let count = async {
                let size = async || self.source.with(async |source| source.size(standing.target.cache).await).await;
                Ok((self.despite_source(size).await?, self.count(standing.target).await?.unwrap_or(0)))
            };
            let (source, here) = count.await.map_err(Error::in_cache(&config.name))?;
            Ok::<_, Error>(Tally {
                cache: config.name.clone(),
                source,
                copied: standing.entries,
                here,
                expires: config.expiry.is_some(),
                reshaped_keys: standing.reshaped_keys,
                lost_partitions: false,
            })
        };
        let mut tallies: Vec<_> = stream::iter(jobs).map(tally).buffered(self.options.parallel).try_collect().await?;
        let status = self.despite_cluster(async || self.cluster.status().await).await?;
        let lost_partitions = status.restarted_partitions != resume.saved.restarted_partitions;

        let all_agree = tallies.iter().all(|tally| tally.discrepancy().is_none());
        for tally in &mut tallies {
            tally.lost_partitions = lost_partitions;
            if all_agree || tally.discrepancy().is_some() {
                resume.saved.caches.remove(&tally.cache);
            }
        }
        resume.save().map(|()| tallies)
    }

    /// None if the cache is gone.
    pub(crate) async fn count(&self, target: Target) -> Result<Option<u64>, Error> {
        self.despite_cluster(async || self.cluster.import_count(target).await).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_difference_is_a_discrepancy_with_its_likely_cause() {
        let counts = |source, copied, here| Tally { source, copied, here, ..Tally::default() };
        assert_eq!(
            Tally { expires: true, reshaped_keys: true, lost_partitions: true, ..counts(5, 5, 5) }.discrepancy(),
            None
        );
        for (tally, words) in [
            (counts(6, 5, 5), "the source was written to"),
            (counts(4, 5, 4), "the source was written to"),
            (counts(5, 5, 6), "a client wrote"),
            (counts(5, 5, 4), "entries expired, or were evicted"),
            (Tally { expires: true, ..counts(5, 5, 4) }, "entries expired here"),
            (Tally { reshaped_keys: true, ..counts(5, 5, 4) }, "keys that Ignite tells apart"),
            (Tally { reshaped_keys: true, lost_partitions: true, ..counts(5, 5, 4) }, "the cluster lost"),
        ] {
            assert!(tally.discrepancy().unwrap().starts_with(words), "{tally:?}");
        }
    }
}

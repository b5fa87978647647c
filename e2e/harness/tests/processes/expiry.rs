//! Entries expire on every copy alike, whichever operation set their life and wherever they have moved since.

use std::{ops::Range, time::Duration};

use anyhow::{Result, ensure};
use firesteel_e2e::{
    Cluster, metrics,
    thin::{CacheSpec, Copies, Expiry},
    value, wait,
};

use crate::{alone, firesteel};

const CACHE: CacheSpec = CacheSpec::partitioned("expiring", 1);
const LONG: Option<Duration> = Some(Duration::from_secs(3600));
/// Usually outlasts the arrival of the fourth node. If not, the test covers less and still passes.
const SHORT: Option<Duration> = Some(Duration::from_secs(3));

const CREATED_SHORT: Range<i64> = 0..100;
const UPDATED_SHORT: Range<i64> = 100..200;
const READ_SHORT: Range<i64> = 200..300;
const LASTING: Range<i64> = 300..400;

#[test]
fn all_copies_agree_on_what_has_expired() -> Result<()> {
    alone(async {
        let mut cluster = Cluster::new(firesteel(), 4, &[])?;
        cluster.start(0..3).await?;
        let cache = cluster.create_cache(CACHE).await?;
        let entries = |keys: Range<i64>| keys.map(|key| (key, value(key, 0).to_vec())).collect::<Vec<_>>();
        let lasting = cache.with_expiry(Expiry { create: LONG, ..Expiry::default() });
        lasting.put_all(&entries(UPDATED_SHORT.start..LASTING.end)).await?;
        let fleeting = cache.with_expiry(Expiry { create: SHORT, update: SHORT, access: SHORT });
        fleeting.put_all(&entries(CREATED_SHORT.start..UPDATED_SHORT.end)).await?;
        for key in READ_SHORT {
            assert!(fleeting.get(key).await?.is_some());
        }
        cluster.start([3]).await?;

        // Nothing reads the entries meanwhile: they have to go by themselves.
        let remaining = LASTING.count() as u64;
        wait::until("only the lasting entries are left, twice each", async || {
            let held = cluster.total(metrics::ENTRIES).await?;
            ensure!(held == 2 * remaining, "the nodes hold {held} copies");
            Ok(())
        })
        .await?;
        assert_eq!(cluster.verify().await?.entries, remaining);
        assert_eq!(cache.size(Copies::All).await?, 2 * remaining as i64);

        // A backup that takes over brings nothing back.
        cluster.voters(3).await?;
        cluster[1].kill()?;
        for key in 0..LASTING.end {
            assert_eq!(cache.get(key).await?.is_some(), LASTING.contains(&key), "key {key}");
        }
        cluster.finish()
    })
}

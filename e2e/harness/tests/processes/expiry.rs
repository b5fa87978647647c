//! Entries expire on every copy alike, whichever operation set their life and wherever they have moved since.

use std::{ops::Range, time::Duration};

use anyhow::{Result, ensure};
use firesteel_e2e::{
    Bulk, Cluster, metrics,
    thin::{CacheSpec, Copies, Expiry},
    value, wait,
};

use crate::{PERSISTENT, alone, cluster_with, firesteel};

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

#[test]
fn deadlines_survive_restarts_and_count_the_time_between() -> Result<()> {
    // Enough that the first keys are in table files, and the last only in the log.
    const DATA: Bulk = Bulk::new(3000, 4096);
    alone(async {
        let mut cluster = cluster_with(3, PERSISTENT).await?;
        let cache = cluster.create_cache(CACHE).await?;
        let third = |rest: i64| (0..DATA.keys).filter(move |key| key % 3 == rest);
        DATA.write(&cache.with_expiry(Expiry { create: LONG, ..Expiry::default() }), third(0).chain(third(1))).await?;
        // A read that changes a deadline is a write.
        DATA.read(&cache.with_expiry(Expiry { access: SHORT, ..Expiry::default() }), third(1)).await?;
        DATA.write(&cache.with_expiry(Expiry { create: SHORT, ..Expiry::default() }), third(2)).await?;
        cluster.kill_all()?;
        tokio::time::sleep(SHORT.unwrap()).await;

        // The second start shows that what has expired stays so.
        for _ in 0..2 {
            cluster.start(0..3).await?;
            let cache = cluster[0].connect().await?.cache(CACHE.name);
            let remaining = third(0).count() as u64;
            assert_eq!(cache.size(Copies::Primary).await?, remaining as i64);
            // Only some are read, since the rest have to go by themselves.
            for key in third(1).rev().take(20).chain(third(2).rev().take(20)) {
                assert_eq!(cache.get(key).await?, None, "key {key}");
            }
            wait::until("only the lasting entries are left, twice each", async || {
                let held = cluster.total(metrics::ENTRIES).await?;
                ensure!(held == 2 * remaining, "the nodes hold {held} copies");
                Ok(())
            })
            .await?;
            DATA.read(&cache, third(0)).await?;
            assert_eq!(cluster.verify().await?.entries, remaining);
            cluster.kill_all()?;
        }
        cluster.finish()
    })
}

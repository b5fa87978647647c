//! Atomic longs count exactly through a failover: each increment is applied once, though the node retries it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use anyhow::{Result, ensure};
use firesteel_e2e::{thin::Connection, wait};

use crate::{alone, cluster_of};

/// So many that every node is the primary of some.
const COUNTERS: usize = 16;
const ADDERS_PER_COUNTER: usize = 2;

#[derive(Default)]
struct Adder {
    stop: AtomicBool,
    increments: AtomicU64,
}

#[test]
fn atomic_longs_count_exactly_through_kills() -> Result<()> {
    alone(async {
        let mut cluster = cluster_of(3).await?;
        let connection = cluster[0].connect().await?;
        let mut adders = Vec::new();
        for name in (0..COUNTERS).map(|number| format!("counter-{number}")) {
            connection.create_atomic_long(&name).await?;
            for _ in 0..ADDERS_PER_COUNTER {
                let adder = Arc::new(Adder::default());
                adders.push((name.clone(), adder.clone(), tokio::spawn(add(connection.clone(), name.clone(), adder))));
            }
        }
        let advance = async || {
            for (name, adder, task) in &adders {
                let goal = adder.increments.load(Relaxed) + 5;
                wait::until("an adder makes progress", async || {
                    ensure!(adder.increments.load(Relaxed) >= goal || task.is_finished(), "{name} stands still");
                    Ok(())
                })
                .await?;
            }
            anyhow::Ok(())
        };
        for node in [1, 2] {
            advance().await?;
            cluster[node].kill()?;
            advance().await?;
            cluster.start([node]).await?;
            cluster.voters(3).await?;
        }

        adders.iter().for_each(|(_, adder, _)| adder.stop.store(true, Relaxed));
        for adders in adders.chunks_mut(ADDERS_PER_COUNTER) {
            let mut sums = Vec::new();
            for (_, _, task) in adders.iter_mut() {
                sums.extend(task.await??);
            }
            let name = &adders[0].0;
            sums.push(cluster[1].connect().await?.add_and_get(name, 1).await?);
            sums.sort_unstable();
            let wrong = (1..).zip(&sums).find(|(expected, sum)| expected != *sum);
            ensure!(wrong.is_none(), "among the sums of {name}, in order, are (expected, found): {wrong:?}");
        }
        cluster.finish()
    })
}

/// Returns every sum that it was told.
async fn add(connection: Connection, name: String, adder: Arc<Adder>) -> Result<Vec<i64>> {
    let mut sums = Vec::new();
    while !adder.stop.load(Relaxed) {
        sums.push(connection.add_and_get(&name, 1).await?);
        adder.increments.fetch_add(1, Relaxed);
    }
    Ok(sums)
}

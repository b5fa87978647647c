//! Continuous queries lose and repeat nothing, and one that is not read holds up nobody.

use anyhow::{Result, bail, ensure};
use firesteel_e2e::{
    Cluster, Echo, Ledger, Traffic, Write, metrics,
    thin::{self, CacheSpec, Listener},
};

use crate::{PERSISTENT, alone, cluster_with, drain_and_kill, firesteel};

const CACHE: CacheSpec = CacheSpec::partitioned("heard", 1);
const KEYS: i64 = 256;

#[test]
fn every_event_comes_once_through_kills_and_scaling() -> Result<()> {
    alone(listen_through_faults(&[]))
}

#[test]
fn every_event_of_a_persistent_cache_does_too() -> Result<()> {
    alone(listen_through_faults(PERSISTENT))
}

async fn listen_through_faults(flags: &[&str]) -> Result<()> {
    let mut cluster = Cluster::new(firesteel(), 4, flags)?;
    cluster.start(0..3).await?;
    cluster.voters(3).await?;
    let cache = cluster.create_cache(CACHE).await?;
    let ledger = Ledger::load(&cache, KEYS).await?;
    let echo = Echo::start(cluster[0].client_address(), CACHE.name, &ledger).await?;
    let traffic = Traffic::start(ledger, &cluster.through_each(CACHE).await?, Write::Put);
    for node in [1, 2] {
        traffic.advance(20).await?;
        cluster[node].kill()?;
        traffic.advance(20).await?;
        cluster.start([node]).await?;
        cluster.voters(3).await?;
    }
    let status = cluster.start([3]).await?;
    ensure!(status.nodes.iter().all(|node| node.primary_partitions > 0), "{status:#?}");
    traffic.advance(20).await?;
    drain_and_kill(&mut cluster, 1).await?;
    traffic.advance(20).await?;

    let mut ledger = traffic.stop(&[1, 2].map(|node| cluster[node].client_address())).await?;
    ledger.check(&cache).await?;
    println!("{} events came, each once and in order", echo.finish(&ledger).await?);
    cluster.finish()
}

#[test]
fn a_listener_that_never_reads_is_disconnected_and_the_others_go_on() -> Result<()> {
    const VALUE_BYTES: usize = 32 << 10;
    /// Several times all the memory of the cluster.
    const MOST_WRITES: u32 = 30_000;
    alone(async {
        let cluster = cluster_with(3, &["--memory", "64Mi"]).await?;
        let cache = cluster.create_cache(CACHE).await?;
        let mut stalled = Listener::open(cluster[1].client_address(), CACHE.name).await?;
        let mut readers = Vec::new();
        for node in [1, 2] {
            readers.push(Listener::open(cluster[node].client_address(), CACHE.name).await?);
        }
        // The readers set the pace, so however slow the machine, they are never behind.
        let mut writes = 0_u32;
        let mut write_some = async || {
            for key in 0..32 {
                writes += 1;
                let value = writes.to_le_bytes().repeat(VALUE_BYTES / 4);
                cache.put(key, &value).await?;
                for reader in &mut readers {
                    let events = reader.next().await?;
                    let is_it =
                        matches!(&events[..], [event] if event.key == key && event.new.as_ref() == Some(&value));
                    ensure!(is_it, "a reader is not told of write {writes} alone");
                }
            }
            ensure!(writes < MOST_WRITES, "the stalled listener is still there");
            anyhow::Ok(())
        };
        while cluster.total(metrics::DROPPED_LISTENERS).await? == 0 {
            write_some().await?;
        }
        write_some().await?;

        // What its socket holds comes first. The reason follows, unless the node has by now given up sending it.
        let ending = loop {
            match stalled.next().await {
                Ok(_) => {}
                Err(error) => break error,
            }
        };
        match ending {
            thin::Error::Server { message, .. } if message.contains("keep up") => {
                let next = stalled.next().await;
                ensure!(matches!(next, Err(thin::Error::Disconnected(_))), "after the reason comes {next:?}");
            }
            thin::Error::Disconnected(_) => {
                ensure!((0..3).any(|node| cluster[node].log().contains("keep up")), "no reason is logged");
            }
            other => bail!("the stalled listener ends with: {other}"),
        }
        cluster.finish()
    })
}

//! One persistent node with ten times as much data as memory: whether it keeps to its budget, and how soon it restarts.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use firesteel_e2e::{
    Bulk, Cluster, files,
    thin::{Cache, CacheSpec, Copies},
    wait,
};

use crate::{
    Plan,
    report::{Metric, Report, Target},
    servers::System,
};

const BUDGET_BYTES: u64 = 256_000_000;
const DATA: Bulk = Bulk::new(2_500_000, 1000);
const CACHE: CacheSpec = CacheSpec::partitioned("beyond-memory", 0);
/// Overwritten before each kill, so that there is a log to replay.
const OVERWRITES: i64 = 100_000;
/// Sets the resolution of the time to the first read.
const PROBE_INTERVAL: Duration = Duration::from_millis(5);

const fn rate(name: &'static str) -> Metric {
    Metric { name, unit: "entries a second", target: Target::None }
}

const fn memory(name: &'static str) -> Metric {
    Metric { name, unit: "× budget", target: Target::AtMost(1.25) }
}

const LOAD: [Metric; 2] = [rate("Beyond memory: load"), memory("Beyond memory: peak memory, load")];
const GETS: [Metric; 2] = [rate("Beyond memory: gets"), memory("Beyond memory: peak memory, gets")];
const SCAN: [Metric; 2] = [rate("Beyond memory: scan"), memory("Beyond memory: peak memory, scan")];
const RESTART_MEMORY: Metric = memory("Beyond memory: peak memory, restart and overwrites");
const DISK: Metric = Metric { name: "Beyond memory: disk use after the load", unit: "× values", target: Target::None };
const FIRST_READ: Metric =
    Metric { name: "Beyond memory: first read after kill -9", unit: "s", target: Target::AtMost(5.0) };

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let data = if plan.quick { Bulk { keys: DATA.keys / 10, ..DATA } } else { DATA };
    let mut cluster = Cluster::new(&plan.firesteel, 1, &["--persistence", "--memory", &BUDGET_BYTES.to_string()])?;
    cluster.start([0]).await?;
    let mut cache = cluster.create_cache(CACHE).await?;

    measure(&cluster, report, LOAD, data, data.load(&cache)).await?;
    report.record(DISK, System::Firesteel, files::disk_use(cluster[0].folder())? as f64 / data.bytes() as f64);

    let mut watch = cluster[0].process()?.watch_memory();
    let overwritten = || data.shuffled_keys().take(OVERWRITES as usize);
    for round in 1..=plan.rounds {
        let newer = data.version(round);
        newer.write(&cache, overwritten()).await?;
        let peak = watch.peak()?;
        cluster[0].kill()?;
        report.record(RESTART_MEMORY, System::Firesteel, peak as f64 / BUDGET_BYTES as f64);

        let start = Instant::now();
        cluster[0].start()?;
        watch = cluster[0].process()?.watch_memory();
        let last = overwritten().last().expect("there are keys");
        cache = first_read(&cluster, newer, last).await?;
        report.record(FIRST_READ, System::Firesteel, start.elapsed().as_secs_f64());
        newer.read(&cache, overwritten()).await?;
    }
    data.write(&cache, overwritten()).await?;
    report.record(RESTART_MEMORY, System::Firesteel, watch.peak()? as f64 / BUDGET_BYTES as f64);

    // Last, so that they also show that the kills have lost nothing.
    measure(&cluster, report, GETS, data, data.read(&cache, data.shuffled_keys())).await?;
    measure(&cluster, report, SCAN, data, data.scan(&cache)).await?;
    ensure!(cache.size(Copies::Primary).await? == data.keys, "the cache's size is wrong");
    cluster.finish()
}

/// Records the rate of some work on all the data, and the node's peak memory during it.
async fn measure(
    cluster: &Cluster,
    report: &mut Report,
    [rate, memory]: [Metric; 2],
    data: Bulk,
    work: impl Future<Output = Result<()>>,
) -> Result<()> {
    let (watch, start) = (cluster[0].process()?.watch_memory(), Instant::now());
    work.await?;
    report.record(rate, System::Firesteel, data.keys as f64 / start.elapsed().as_secs_f64());
    report.record(memory, System::Firesteel, watch.peak()? as f64 / BUDGET_BYTES as f64);
    Ok(())
}

/// Asks until the node answers. That answer has to be right.
async fn first_read(cluster: &Cluster, data: Bulk, key: i64) -> Result<Cache> {
    let answer = wait::every(PROBE_INTERVAL, "the node answers a get", async || {
        let cache = cluster[0].connect().await?.cache(CACHE.name);
        Ok((cache.get(key).await?, cache))
    });
    let (found, cache) = answer.await?;
    data.compare(key, found.as_deref())?;
    Ok(cache)
}

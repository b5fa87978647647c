//! Random faults that do not wait for one another: a kill in the middle of a move, a restart before the death was
//! noticed, a freeze during a handover. Each round has two victims, and the cache has two backups.
//!
//! The seed fixes the faults but not the instants at which they strike. For a soak, name more seeds:
//! `FIRESTEEL_E2E_SEEDS=0..100 cargo test --test processes overlapping`.

use std::time::Duration;

use anyhow::{Context, Result};
use firesteel_e2e::{
    Cluster, Ledger, Traffic, Write,
    thin::{CacheSpec, LossPolicy},
};
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::time::sleep;

use crate::{alone, cluster_of, seeds};

const NODES: usize = 5;
const KEYS: i64 = 2048;
const ROUNDS: usize = 2;
const FAULTS_PER_ROUND: usize = 8;
/// From well within a failover to beyond the time in which a silent node is suspected.
const PAUSES_MILLIS: [u64; 6] = [0, 5, 30, 150, 600, 1800];

#[test]
fn overlapping_faults_on_two_of_five_nodes_lose_nothing() -> Result<()> {
    seeds(0..1)?.try_for_each(|seed| alone(run(seed)).with_context(|| format!("with seed {seed}")))
}

async fn run(seed: u64) -> Result<()> {
    let mut random = SmallRng::seed_from_u64(seed);
    let policy = [LossPolicy::Ignore, LossPolicy::ReadWriteSafe][seed as usize % 2];
    let spec = CacheSpec::partitioned("overlapping", 2).with_loss_policy(policy);
    let mut cluster = cluster_of(NODES).await?;
    let mut ledger = Ledger::load(&cluster.create_cache(spec).await?, KEYS).await?;
    for _ in 0..ROUNDS {
        let first = cluster.leader().await?;
        let mut victims = [first, (first + random.random_range(1..NODES)) % NODES].map(Victim::new);
        let mut bystanders = Vec::new();
        for node in (0..NODES).filter(|&node| victims.iter().all(|victim| victim.node != node)) {
            bystanders.push(cluster[node].connect().await?.cache(spec.name));
        }

        let traffic = Traffic::start(ledger, &bystanders, Write::GetAndPut);
        for _ in 0..FAULTS_PER_ROUND {
            let victim = &mut victims[random.random_range(0..2)];
            let step = *victim.possible_steps().choose(&mut random).expect("every state has a step");
            victim.take(step, &mut cluster).await?;
            sleep(Duration::from_millis(*PAUSES_MILLIS.choose(&mut random).expect("there are pauses"))).await;
        }
        for victim in &mut victims {
            victim.heal(&mut cluster).await?;
        }
        let status = cluster.settled().await?;
        ledger = traffic.stop(&[]).await?;

        assert_eq!((status.under_replicated_partitions, status.restarted_partitions), (0, 0), "{status:#?}");
        ledger.check(&cluster[first].connect().await?.cache(spec.name)).await?;
        cluster.verify().await?;
        cluster.voters(NODES).await?;
    }
    cluster.finish()
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Kill,
    Terminate,
    Freeze,
    Thaw,
    Restart,
    RestartWithoutFolder,
}

struct Victim {
    node: usize,
    last_step: Step,
}

impl Victim {
    fn new(node: usize) -> Self {
        Self { node, last_step: Step::Restart }
    }

    fn possible_steps(&self) -> &'static [Step] {
        match self.last_step {
            Step::Restart | Step::RestartWithoutFolder | Step::Thaw => &[Step::Kill, Step::Terminate, Step::Freeze],
            Step::Freeze => &[Step::Thaw, Step::Thaw, Step::Kill],
            Step::Kill | Step::Terminate => &[Step::Restart, Step::RestartWithoutFolder],
        }
    }

    async fn take(&mut self, step: Step, cluster: &mut Cluster) -> Result<()> {
        let node = &mut cluster[self.node];
        eprintln!("{}: {step:?}", node.name());
        self.last_step = step;
        match step {
            Step::Kill => node.kill(),
            // One that has only just started may end by the signal itself.
            Step::Terminate => node.terminate()?.await.map(drop),
            Step::Freeze => node.freeze(),
            Step::Thaw => node.thaw(),
            Step::Restart => node.start(),
            Step::RestartWithoutFolder => node.lose_folder().and_then(|()| node.start()),
        }
    }

    async fn heal(&mut self, cluster: &mut Cluster) -> Result<()> {
        match self.last_step {
            Step::Kill | Step::Terminate => self.take(Step::Restart, cluster).await,
            Step::Freeze => self.take(Step::Thaw, cluster).await,
            Step::Restart | Step::RestartWithoutFolder | Step::Thaw => Ok(()),
        }
    }
}

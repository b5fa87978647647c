//! The systems under test, behind the few operations that the scenarios need.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use firesteel_e2e::{
    Cluster, Node,
    thin::{Cache, CacheSpec, PartitionMap},
    wait,
};

use crate::{Plan, ignite};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum System {
    Firesteel,
    Ignite,
}

impl System {
    pub fn title(self) -> &'static str {
        match self {
            Self::Firesteel => "Firesteel",
            Self::Ignite => "Ignite 2.18",
        }
    }

    pub fn warm_up(self, plan: &Plan) -> Duration {
        match self {
            Self::Firesteel => plan.window / 2,
            Self::Ignite => plan.jit_warm_up,
        }
    }
}

/// One cluster of one system.
pub struct Servers {
    size: usize,
    cluster: AnyCluster,
}

enum AnyCluster {
    Firesteel(Cluster),
    Ignite(ignite::Cluster),
}

impl Servers {
    /// Starts no node.
    pub fn new(plan: &Plan, system: System, size: usize) -> Result<Self> {
        let cluster = match system {
            System::Firesteel => AnyCluster::Firesteel(Cluster::new(&plan.firesteel, size, &[])?),
            System::Ignite => AnyCluster::Ignite(ignite::Cluster::new(&plan.ignite, size)?),
        };
        Ok(Self { size, cluster })
    }

    /// Starts all nodes and creates one cache.
    pub async fn with_cache(plan: &Plan, system: System, size: usize, spec: CacheSpec) -> Result<(Self, Cache)> {
        let mut servers = Self::new(plan, system, size)?;
        for node in 0..size {
            servers.start(node).await?;
        }
        let cache = servers.node(0).connect().await?.create_cache(spec).await?;
        servers.balanced(spec).await?;
        Ok((servers, cache))
    }

    pub fn node(&self, node: usize) -> &Node {
        match &self.cluster {
            AnyCluster::Firesteel(cluster) => &cluster[node],
            AnyCluster::Ignite(cluster) => &cluster.nodes[node],
        }
    }

    pub fn node_mut(&mut self, node: usize) -> &mut Node {
        match &mut self.cluster {
            AnyCluster::Firesteel(cluster) => &mut cluster[node],
            AnyCluster::Ignite(cluster) => &mut cluster.nodes[node],
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        (0..self.size).map(|node| self.node(node))
    }

    /// Returns once the node has joined.
    pub async fn start(&mut self, node: usize) -> Result<()> {
        match &mut self.cluster {
            AnyCluster::Firesteel(cluster) => cluster.start([node]).await.map(drop),
            AnyCluster::Ignite(cluster) => cluster.start(node).await,
        }
    }

    /// Fails unless the node says that it is ready, and answers a client.
    pub async fn probe(&self, node: usize) -> Result<()> {
        match &self.cluster {
            AnyCluster::Firesteel(cluster) => cluster.admin(node).ready().await?,
            AnyCluster::Ignite(cluster) => cluster.ready(node)?,
        }
        self.node(node).connect().await?.cache_names().await?;
        Ok(())
    }

    /// Waits until every node has its share of the cache and all say so. Ignite makes a node that has joined a
    /// primary only once rebalancing is over.
    pub async fn balanced(&self, spec: CacheSpec) -> Result<PartitionMap> {
        if let AnyCluster::Firesteel(cluster) = &self.cluster {
            cluster.voters(self.size - (1 - self.size % 2)).await?;
        }
        wait::until("every node has its share", async || {
            let mut maps = Vec::new();
            for node in self.nodes() {
                maps.push(node.connect().await?.cache(spec.name).partition_map().await?);
            }
            maps.dedup();
            ensure!(maps.len() == 1, "the nodes' partition maps differ");
            ensure!(maps[0].shares().len() == self.size, "only {} nodes are primaries", maps[0].shares().len());
            Ok(maps.remove(0))
        })
        .await
    }

    /// The node that the others need in order to agree on a failover.
    pub async fn leader(&self) -> Result<usize> {
        match &self.cluster {
            AnyCluster::Firesteel(cluster) => cluster.leader().await,
            AnyCluster::Ignite(cluster) => cluster.coordinator(),
        }
    }

    /// Of all the nodes together.
    pub fn cpu_time(&self) -> Result<Duration> {
        self.nodes().map(|node| node.process()?.cpu_time()).sum()
    }

    pub fn finish(self) -> Result<()> {
        match self.cluster {
            AnyCluster::Firesteel(cluster) => cluster.finish(),
            AnyCluster::Ignite(cluster) => cluster.finish(),
        }
    }
}

//! A cluster of `firesteel node` processes on loopback.

use std::{
    env, fs,
    ops::{Index, IndexMut},
    path::{self, Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use firesteel_admin::{Client, Status, Verification};

use crate::{
    Node, Port, Scratch,
    metrics::Metrics,
    thin::{Cache, CacheSpec},
    wait,
};

/// Nodes are numbered from 0, and all of them are seeds. End with [`Self::finish`], or the logs are printed and kept.
///
/// Each node runs in a [folder](Node::folder) of its own, so a relative path in a setting is private to it.
pub struct Cluster {
    binary: PathBuf,
    flags: Vec<String>,
    nodes: Vec<Node>,
    admins: Vec<Client>,
    /// The nodes as they were before each [relocation](Self::relocate). They keep their ports from strangers.
    former: Vec<Node>,
    // Last, so that the nodes are dead by the time their logs are printed.
    scratch: Scratch,
}

impl Cluster {
    /// The `--data-dir` of a node, within its folder.
    pub const DATA_DIR: &str = "data-dir";

    /// Prepares `size` nodes, each with these extra flags, and starts none.
    pub fn new(binary: &Path, size: usize, flags: &[&str]) -> Result<Self> {
        Self::with_config(binary, size, flags, "{}")
    }

    /// As [`Self::new`], with this YAML as the configuration file of every node.
    pub fn with_config(binary: &Path, size: usize, flags: &[&str], config: &str) -> Result<Self> {
        let (binary, flags) = (path::absolute(binary)?, flags.iter().map(|&flag| flag.to_owned()).collect());
        let scratch = Scratch::new()?;
        let mut cluster = Self { binary, flags, nodes: Vec::new(), admins: Vec::new(), former: Vec::new(), scratch };
        cluster.configure(config)?;
        cluster.place(size)?;
        Ok(cluster)
    }

    /// Replaces the configuration file, which nodes read when they start.
    pub fn configure(&self, config: &str) -> Result<()> {
        Ok(fs::write(self.scratch.config(), config)?)
    }

    /// Gives every node new ports and moves its folder. From now on only that folder tells a node who it is.
    pub fn relocate(&mut self) -> Result<()> {
        ensure!(self.nodes.iter().all(|node| node.process().is_err()), "a node is still up");
        let size = self.nodes.len();
        self.former.append(&mut self.nodes);
        self.place(size)?;
        for (old, new) in self.former[self.former.len() - size..].iter().zip(&self.nodes) {
            fs::rename(old.folder(), new.folder())?;
        }
        Ok(())
    }

    fn place(&mut self, size: usize) -> Result<()> {
        let peers = (0..size).map(|_| Port::reserve()).collect::<Result<Vec<_>, _>>()?;
        let seeds = peers.iter().map(|port| port.address().to_string()).collect::<Vec<_>>().join(",");
        self.admins.clear();
        for (number, peer) in peers.into_iter().enumerate() {
            let (name, client, admin) = (format!("node-{number}"), Port::reserve()?, Port::reserve()?);
            let mut command = Command::new(&self.binary);
            command.args(["node", "--seeds", &seeds, "--config"]).arg(self.scratch.config());
            let folder = match self.former.len() / size {
                0 => {
                    command.args(["--consistent-id", &name]);
                    self.scratch.data(&name)
                }
                moves => self.scratch.data(&format!("{name}-moved-{moves}")),
            };
            command.current_dir(&folder).arg("--data-dir").arg(folder.join(Self::DATA_DIR));
            for (flag, port) in [("--client-port", &client), ("--peer-port", &peer), ("--admin-port", &admin)] {
                command.args([flag, &port.number().to_string()]);
            }
            // However slow the machine, a node that is down keeps its seat.
            command.args(["--baseline-timeout", "3600s"]).args(&self.flags);
            command.args(["--http-port", "0"]);
            // Of the caller's own settings only the log level gets through.
            for (variable, _) in env::vars_os() {
                if variable.to_string_lossy().starts_with("FIRESTEEL_") && variable != "FIRESTEEL_LOG_LEVEL" {
                    command.env_remove(variable);
                }
            }
            self.admins.push(Client::new(admin.address()));
            let log = self.scratch.log(&name);
            self.nodes.push(Node::new(name, command, folder, log, client, vec![peer, admin]));
        }
        Ok(())
    }

    /// SIGKILL for every running node. All are frozen first, so that none outlives the others for long enough to notice.
    pub fn kill_all(&mut self) -> Result<()> {
        let running = self.running();
        running.iter().try_for_each(|&node| self.nodes[node].freeze())?;
        running.iter().try_for_each(|&node| self.nodes[node].kill())
    }

    /// SIGTERM for these nodes at once. Fails unless all end with success.
    pub async fn terminate(&mut self, nodes: &[usize]) -> Result<()> {
        let endings = nodes.iter().map(|&node| self.nodes[node].terminate()).collect::<Result<Vec<_>>>()?;
        for (&node, ending) in nodes.iter().zip(endings) {
            let exit = ending.await?;
            ensure!(exit.success(), "{} ended with {exit}", self[node].name());
        }
        Ok(())
    }

    /// Starts these nodes together, and waits until the cluster has [settled](Self::settled).
    pub async fn start(&mut self, nodes: impl IntoIterator<Item = usize>) -> Result<Status> {
        for node in nodes {
            self.nodes[node].start()?;
        }
        self.settled().await
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&node| self.nodes[node].is_running()).collect()
    }

    pub fn admin(&self, node: usize) -> &Client {
        &self.admins[node]
    }

    /// Runs a `firesteel` command against a node.
    pub async fn command(&self, node: usize, arguments: &[&str]) -> Result<()> {
        let mut command = tokio::process::Command::new(&self.binary);
        let output = command.args(arguments).args(["--admin", self.admins[node].address()]).kill_on_drop(true).output();
        let output = output.await?;
        ensure!(output.status.success(), "{arguments:?} failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    fn any_running(&self) -> Result<usize> {
        self.running().first().copied().context("no node is running")
    }

    /// Waits until the running nodes are ready, agree that exactly they are online, and have nothing left to move.
    pub async fn settled(&mut self) -> Result<Status> {
        let running = self.running();
        let names: Vec<_> = running.iter().map(|&node| self.nodes[node].name()).collect();
        let settled = wait::until("the cluster settles", async || {
            let mut agreed: Option<Status> = None;
            for &node in &running {
                self.admins[node].ready().await?;
                let status = self.admins[node].status().await?;
                let online = status.nodes.iter().filter(|node| node.online).map(|node| &node.consistent_id);
                let stopping = status.nodes.iter().any(|node| node.stopping);
                let calm = status.quorum && online.eq(&names) && !stopping && !status.rebalancing;
                ensure!(calm, "{} reports {status:#?}", self[node].name());
                let first = agreed.get_or_insert_with(|| status.clone());
                let same = (&first.cluster_id, first.version) == (&status.cluster_id, status.version);
                ensure!(same, "the nodes disagree: {first:#?} and {status:#?}");
            }
            agreed.context("no node is running")
        })
        .await;
        self.nodes.iter_mut().try_for_each(Node::check_alive)?;
        settled
    }

    /// Waits until this many nodes vote, all of them running. Votes are handed out some time after nodes join, and
    /// until then the metadata group survives fewer failures than the number of nodes suggests.
    pub async fn voters(&self, count: usize) -> Result<()> {
        wait::until(&format!("{count} nodes vote"), async || {
            let mut infos = Vec::new();
            for node in self.running() {
                infos.push(self.admins[node].node().await?);
            }
            let runs = |folder: &String| infos.iter().any(|info| info.folder_id == *folder);
            for info in &infos {
                let all_run = info.voters.iter().all(|voter| runs(&voter.folder_id));
                ensure!(info.voters.len() == count && all_run, "a node reports {info:#?}");
            }
            Ok(())
        })
        .await
    }

    /// The leader of the metadata group.
    pub async fn leader(&self) -> Result<usize> {
        wait::until("a running node leads", async || {
            let leader = self.admins[self.any_running()?].status().await?.leader;
            let found = self.running().into_iter().find(|&node| Some(self[node].name()) == leader.as_deref());
            found.with_context(|| format!("the leader is {leader:?}"))
        })
        .await
    }

    pub async fn create_cache(&self, spec: CacheSpec) -> Result<Cache> {
        Ok(self[self.any_running()?].connect().await?.create_cache(spec).await?)
    }

    /// The cache through a new connection to each running node.
    pub async fn through_each(&self, spec: CacheSpec) -> Result<Vec<Cache>> {
        let mut caches = Vec::new();
        for node in self.running() {
            caches.push(self[node].connect().await?.cache(spec.name));
        }
        Ok(caches)
    }

    pub async fn metrics(&self, node: usize) -> Result<Metrics> {
        Ok(Metrics::new(self.admins[node].metrics().await?))
    }

    /// A metric, summed over the running nodes.
    pub async fn total(&self, metric: &str) -> Result<u64> {
        let mut total = 0;
        for node in self.running() {
            total += self.metrics(node).await?.sum(metric, &[])?;
        }
        Ok(total)
    }

    /// Fails unless all copies of all partitions were compared, and agree.
    pub async fn verify(&self) -> Result<Verification> {
        let verification = self.admins[self.any_running()?].verify().await?;
        ensure!(verification.passed() && verification.partitions_checked > 0, "verify gave {verification:#?}");
        Ok(verification)
    }

    /// Checks that no node has ended or panicked by itself, then kills them all and removes their files.
    pub fn finish(mut self) -> Result<()> {
        for node in &mut self.nodes {
            node.check_alive()?;
            // In a development build a panic ends only its own task.
            let log = node.log();
            let panic = log.lines().find(|line| line.contains("panicked"));
            ensure!(panic.is_none(), "{} logged: {}", node.name(), panic.unwrap_or_default());
        }
        self.nodes.clear();
        Ok(self.scratch.discard()?)
    }
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, node: usize) -> &Node {
        &self.nodes[node]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, node: usize) -> &mut Node {
        &mut self.nodes[node]
    }
}

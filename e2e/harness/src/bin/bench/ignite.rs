//! A cluster of Apache Ignite servers on loopback.

use std::{path::Path, process::Command};

use anyhow::{Context, Result, ensure};
use firesteel_e2e::{Node, Port, Scratch, wait};

/// Fetches Ignite if this machine has not got it, so that no measurement includes the download.
pub fn install(node_script: &Path) -> Result<()> {
    let java = node_script.with_file_name("java");
    let output = Command::new(&java).arg("-version").output().with_context(|| format!("cannot run {java:?}"))?;
    ensure!(output.status.success(), "cannot install Ignite: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    /// The running nodes in the order in which they joined.
    seniority: Vec<usize>,
    scratch: Scratch,
}

impl Cluster {
    pub fn new(node_script: &Path, size: usize) -> Result<Self> {
        let scratch = Scratch::new()?;
        let discovery = (0..size).map(|_| Port::reserve()).collect::<Result<Vec<_>, _>>()?;
        let seeds = discovery.iter().map(|port| port.address().to_string()).collect::<Vec<_>>().join(",");
        let mut nodes = Vec::new();
        for (number, discovery) in discovery.into_iter().enumerate() {
            let (name, client, communication) = (format!("ignite-{number}"), Port::reserve()?, Port::reserve()?);
            let mut command = Command::new(node_script);
            command.arg(&name).arg(client.number().to_string()).arg(scratch.data(&name));
            command.arg(format!("-Dseeds={seeds}")).arg(format!("-DdiscoveryPort={}", discovery.number()));
            command.arg(format!("-DcommunicationPort={}", communication.number()));
            // A heap that never has to grow, and the collector that is meant for throughput.
            command.args(["-Xms1g", "-XX:+UseParallelGC"]);
            let (folder, log) = (scratch.data(&name), scratch.log(&name));
            nodes.push(Node::new(name, command, folder, log, client, vec![discovery, communication]));
        }
        Ok(Self { nodes, seniority: Vec::new(), scratch })
    }

    /// Fails unless the node has finished starting. It answers clients before that, but dies if they create a cache.
    pub fn ready(&self, node: usize) -> Result<()> {
        ensure!(self.nodes[node].log_of_this_run().contains("Ignite node started OK"), "it is still starting");
        Ok(())
    }

    /// Returns once the node has joined. Starting one by one fixes their seniority.
    pub async fn start(&mut self, node: usize) -> Result<()> {
        self.nodes[node].start()?;
        wait::until("Ignite has started", async || self.ready(node)).await?;
        self.seniority.retain(|&other| other != node);
        self.seniority.push(node);
        Ok(())
    }

    /// The oldest node, which directs every change of topology.
    pub fn coordinator(&self) -> Result<usize> {
        self.seniority.iter().copied().find(|&node| self.nodes[node].is_running()).context("no node is running")
    }

    pub fn finish(mut self) -> Result<()> {
        self.nodes.iter_mut().try_for_each(Node::check_alive)?;
        self.nodes.clear();
        Ok(self.scratch.discard()?)
    }
}

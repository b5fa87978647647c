//! The two commands that give up on something so that a cluster can go on. Each says first what that will cost.

use std::io::{self, IsTerminal, Write};

use anyhow::{Context, bail};
use firesteel_admin::{Client, Expected, NodeInfo, Status};

use super::Target;
use crate::output::{complain, count, print, printable};

#[derive(clap::Args)]
pub struct Arguments {
    /// Do not ask before giving up persistent data. Without a terminal nothing is asked anyway
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    target: Target,
}

impl Arguments {
    /// The node, and a client that reaches no other: an answer may be long in coming, and addresses get reused.
    async fn reach(&self) -> anyhow::Result<(NodeInfo, Client)> {
        let client = Client::new(&self.target.admin);
        let node = client.node().await?;
        let client = client.expecting(Expected::ConsistentId(node.consistent_id.clone()));
        Ok((node, client))
    }

    fn confirm(&self, consequences: &str) -> anyhow::Result<()> {
        complain(consequences);
        if self.yes || !io::stdin().is_terminal() {
            return Ok(());
        }
        let mut answer = String::new();
        (io::stderr().write_all(b"Go on? [y/N] ").and_then(|()| io::stdin().read_line(&mut answer)))
            .context("cannot ask; use --yes")?;
        if !["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
            bail!("nothing was changed");
        }
        Ok(())
    }
}

pub async fn reform(arguments: Arguments) -> anyhow::Result<()> {
    let (node, client) = arguments.reach().await?;
    // With a quorum it will be refused.
    if node.storage.is_persistent() && !node.quorum {
        arguments.confirm(&reform_consequences(&node))?;
    }
    let node = client.reform().await?;
    print(format_args!("Re-formed the metadata group from {}, as generation {}.", node.consistent_id, node.generation))
}

fn reform_consequences(node: &NodeInfo) -> String {
    let absent = node.voters.iter().filter(|voter| !voter.reachable).map(|voter| voter.consistent_id.as_str());
    let absent = match absent.collect::<Vec<_>>().join(", ") {
        none if none.is_empty() => "the nodes that do not answer".into(),
        names => printable(&names),
    };
    format!(
        "This starts the cluster again from what {} knows, without {absent}.\n\
         Persistent partitions with no current copy on a running node will be lost until a node returns with one, or \
         until `firesteel reset-lost`.\n\
         Changes that only the absent nodes know of are undone: a cache that only they know is dropped with its entries.\n\
         Do this only if none of them is still running.",
        printable(&node.consistent_id)
    )
}

pub async fn reset_lost(arguments: Arguments) -> anyhow::Result<()> {
    let (node, client) = arguments.reach().await?;
    if !node.joined && node.storage.is_persistent() {
        bail!(
            "{} has not joined its cluster, so it cannot tell what is lost; bring the cluster back first: {}",
            printable(&node.consistent_id),
            node.waiting_for.as_deref().unwrap_or("it is looking for one")
        );
    }
    let before = client.status().await?;
    if before.quorum && before.lost_partitions == 0 {
        return print("No partition is lost.");
    }
    if before.persistent && before.quorum {
        arguments.confirm(&reset_consequences(&before))?;
    }
    print(reset_outcome(&before, &client.reset_lost().await?)?)
}

fn reset_consequences(status: &Status) -> String {
    let awaited = match &status.awaited_nodes[..] {
        [] => String::new(),
        nodes => format!(
            "\nThey are waiting for {}. A node that returns afterwards discards its copies of them, for good.",
            printable(&nodes.join(", "))
        ),
    };
    format!(
        "This gives up on {}. Each goes on from the newest stale copy on a running node, without the writes and \
         removals that the copy missed, or else restarts empty.{awaited}",
        count(status.lost_partitions, "lost partition")
    )
}

fn reset_outcome(before: &Status, after: &Status) -> anyhow::Result<String> {
    let restarted = after.restarted_partitions.saturating_sub(before.restarted_partitions);
    let how = if after.persistent { "each from a stale copy or empty" } else { "empty" };
    match (restarted, after.lost_partitions) {
        (0, 0) => Ok("No partition is lost.".into()),
        (restarted, 0) => Ok(format!("Restarted {}, {how}.", count(restarted, "lost partition"))),
        (_, lost) => bail!("no node of the baseline is online to take over {}", count(lost, "lost partition")),
    }
}

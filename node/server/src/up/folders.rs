//! The data folders of a local cluster: one for each node, under its name.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use firesteel_metadata::MAX_MEMBERS;

use crate::config::Config;
use crate::node::storage;

/// Where a persistent cluster is kept unless it is told otherwise, from the working directory.
pub const DEFAULT_ROOT: &str = "firesteel-data";

/// Nodes are numbered from 1.
pub fn node_name(number: u16) -> String {
    format!("node-{number}")
}

pub fn holds_data(config: &Config, number: u16) -> bool {
    config.data_dir.as_ref().is_some_and(|root| storage::holds_data(&root.join(node_name(number))))
}

/// How many nodes it takes to include every one that has persistent data.
pub fn nodes_with_data(config: &Config) -> u16 {
    (1..=MAX_MEMBERS as u16).rev().find(|&number| holds_data(config, number)).unwrap_or(0)
}

/// Renames the folders of a node that has left the cluster, so that no later start revives it, and returns their new
/// paths. Deleting is left to the user, who may have put other files there.
pub fn retire(config: &Config, node: &str) -> anyhow::Result<Vec<PathBuf>> {
    let roots = [&config.data_dir, &config.wal_dir].into_iter().flatten();
    let retired = roots.map(|root| {
        let mut names = (1u64..).map(|attempt| root.join(format!("{node}.retired-{attempt}")));
        let (old, new) = (root.join(node), names.find(|name| !name.exists()).expect("the numbers do not run out"));
        fs::rename(&old, &new).with_context(|| format!("cannot rename {} to {}", old.display(), new.display()))?;
        Ok(new)
    });
    retired.collect()
}

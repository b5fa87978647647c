//! Choosing how the node finds its peers.

use std::net::SocketAddr;
use std::sync::Arc;

use firesteel_cluster::{Discovery, Seeds};
use firesteel_discovery::{Directory, Finder, Founder, Multicast, S3};
use firesteel_kubernetes::KubernetesDiscovery;
use firesteel_snapshot::S3Access;

use crate::config::Config;

/// `seeds` are those to use if the settings name no other way.
pub async fn start(config: &Config, peer: SocketAddr, seeds: &str) -> anyhow::Result<Arc<dyn Discovery>> {
    if let Some(service) = &config.kubernetes_service {
        return Ok(Arc::new(KubernetesDiscovery::start(service, peer.port()).await?));
    }
    if let Some(group) = config.multicast {
        return finder(config, Multicast::start(group, &config.cluster_name, peer)?);
    }
    if let Some(location) = &config.s3_discovery {
        let access = S3Access::from_environment(config.s3_instance_credentials);
        return finder(config, S3::start(location, &access, &config.cluster_name, peer)?);
    }
    let seeds: Seeds = seeds.parse()?;
    Ok(Arc::new(if config.founder { seeds.founder() } else { seeds }))
}

fn finder(config: &Config, directory: impl Directory) -> anyhow::Result<Arc<dyn Discovery>> {
    let seeds = config.seeds.as_deref().map(str::parse).transpose()?;
    // The settings were checked to have the name or the override.
    let founder = config.founding_node.clone().filter(|_| !config.founder).map_or(Founder::ThisNode, Founder::Named);
    Ok(Arc::new(Finder { directory, seeds, founder }))
}

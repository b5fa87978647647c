//! Choosing how the node finds its peers.

use std::net::SocketAddr;
use std::sync::Arc;

use firesteel_cluster::{Cluster, Discovery, Seeds};
use firesteel_discovery::{Directory, Finder, Founder, Multicast, Registration, S3};
use firesteel_kubernetes::KubernetesDiscovery;
use firesteel_snapshot::S3Access;

use crate::config::Config;

/// This node's registration in S3, if it has one.
pub struct Listing(Option<Registration>);

impl Listing {
    pub fn tidy_once_joined(&self, cluster: &Cluster) {
        let (Some(registration), cluster) = (self.0.clone(), cluster.clone()) else { return };
        tokio::spawn(async move {
            cluster.joined().await;
            registration.sweep().await;
        });
    }

    /// A persistent node's folder still holds the cluster, so its silence has to keep a second from being founded.
    pub async fn withdraw(&self, config: &Config) {
        if let Some(registration) = self.0.as_ref().filter(|_| !config.is_persistent()) {
            registration.withdraw().await;
        }
    }
}

/// `seeds` are those to use if the settings name no other way.
pub async fn start(config: &Config, peer: SocketAddr, seeds: &str) -> anyhow::Result<(Arc<dyn Discovery>, Listing)> {
    let mut listing = Listing(None);
    let discovery: Arc<dyn Discovery> = if let Some(service) = &config.kubernetes_service {
        Arc::new(KubernetesDiscovery::start(service, peer.port()).await?)
    } else if let Some(group) = config.multicast {
        finder(config, Multicast::start(group, &config.cluster_name, peer)?)?
    } else if let Some(location) = &config.s3_discovery {
        let access = S3Access::from_environment(config.s3_instance_credentials);
        let s3 = S3::start(location, &access, &config.cluster_name, peer)?;
        listing.0 = Some(s3.registration());
        finder(config, s3)?
    } else {
        let seeds: Seeds = seeds.parse()?;
        Arc::new(if config.founder { seeds.founder() } else { seeds })
    };
    Ok((discovery, listing))
}

fn finder(config: &Config, directory: impl Directory) -> anyhow::Result<Arc<dyn Discovery>> {
    let seeds = config.seeds.as_deref().map(str::parse).transpose()?;
    // The settings were checked to have the name or the override.
    let founder = config.founding_node.clone().filter(|_| !config.founder).map_or(Founder::ThisNode, Founder::Named);
    Ok(Arc::new(Finder { directory, seeds, founder }))
}

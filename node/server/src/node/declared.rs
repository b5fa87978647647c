//! Creating the caches that a node's file declares.

use std::time::Duration;

use anyhow::Context;
use firesteel_cluster::{Cluster, ProposeError};
use firesteel_metadata::{CacheConfig, Command, IfExists, cache_id};
use tracing::warn;

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Creates those that are absent, and waits out any election meanwhile. A cache that exists is never changed: it has
/// data, and the nodes' files may differ while they are being rolled out.
pub async fn create(cluster: &Cluster, caches: &[CacheConfig]) -> anyhow::Result<()> {
    for cache in caches {
        let metadata = cluster.metadata();
        match metadata.caches.get(&cache_id(&cache.name)).filter(|found| found.config.name == cache.name) {
            Some(found) if found.config == *cache => {}
            Some(_) => {
                warn!(cache = cache.name, "the cache exists with other settings than the file's, and keeps them")
            }
            None => {
                declare(cluster, cache).await.with_context(|| format!("cannot create the cache {:?}", cache.name))?
            }
        }
    }
    Ok(())
}

async fn declare(cluster: &Cluster, cache: &CacheConfig) -> anyhow::Result<()> {
    // A token tells a repeat from a rival, and a declaration succeeds against both.
    let command = Command::CreateCache {
        config: Box::new(cache.clone()),
        if_exists: IfExists::Declare,
        token: 0,
        checks_tables: true,
    };
    loop {
        match cluster.propose_everywhere(command.clone()).await {
            Ok(_) => return Ok(()),
            Err(ProposeError::Rejected(rejection)) => return Err(rejection.into()),
            Err(error @ ProposeError::Unavailable(_)) => {
                warn!(cache = cache.name, %error, "cannot create the cache yet")
            }
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

//! Every node rewrites its [`registration`] in a bucket, for as long as it runs, and lists the others'.
//!
//! No age excuses a registration's silence, since a member may be frozen or cut off for any time. Only its own node, or
//! a member of a running cluster, removes one. Its age is measured against our own, so only S3's clock counts.

use std::cmp::Reverse;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use firesteel_cluster::DiscoveryError;
use firesteel_snapshot::{Location, S3Access, describe};
use futures::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutPayload};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::{Background, Directory, MAX_ADDRESSES, registration};

const RENEWAL_PERIOD: Duration = Duration::from_secs(10);
/// After this a registration is deleted by the next node that joins. A node that lives writes it anew.
const DEAD_SECONDS: i64 = 3600;
/// A search asks several times a second, and requests cost money.
const LISTING_LIFE: Duration = Duration::from_secs(1);
/// For a write or a whole listing. The search and the renewals repeat what fails.
const DEADLINE: Duration = Duration::from_secs(5);
/// Past this the folder is taken for one that holds something else.
const MAX_OBJECTS: usize = 10_000;

pub struct S3 {
    folder: Arc<Folder>,
    latest: Mutex<Option<(Instant, Listing)>>,
    _renewals: Background,
}

type Listing = Result<Vec<SocketAddr>, String>;

/// For the node to say when it has joined, and when it has left.
#[derive(Clone)]
pub struct Registration(Arc<Folder>);

/// Where one cluster's nodes register.
struct Folder {
    store: AmazonS3,
    location: Location,
    path: Path,
    own: Path,
    has_registered: AtomicBool,
    /// Held for each write, so that none overtakes the withdrawal.
    is_withdrawn: Mutex<bool>,
}

struct Registered {
    path: Path,
    address: SocketAddr,
    age_seconds: i64,
}

impl S3 {
    /// `location` is `s3://BUCKET/PREFIX`. A bucket that cannot be reached is no error here: the search reports it.
    pub fn start(
        location: &str,
        access: &S3Access,
        cluster_name: &str,
        peer: SocketAddr,
    ) -> Result<Self, DiscoveryError> {
        let location: Location = location.parse().map_err(DiscoveryError::new)?;
        let Location::S3 { bucket, prefix } = &location else {
            return Err(DiscoveryError(format!("{location} is not s3://BUCKET/PREFIX")));
        };
        let store = access.open_without_retries(bucket).map_err(DiscoveryError::new)?;
        let path = Path::parse(prefix).map_err(DiscoveryError::new)?.join(cluster_name);
        let own = path.clone().join(registration::name(peer));
        let folder =
            Arc::new(Folder { store, location, path, own, has_registered: false.into(), is_withdrawn: false.into() });
        Ok(Self { _renewals: Background::spawn(renew(folder.clone())), folder, latest: Mutex::default() })
    }

    pub fn registration(&self) -> Registration {
        Registration(self.folder.clone())
    }
}

impl Registration {
    /// Deletes the registrations of nodes long dead. Only a member may: to a founder each could be of a cluster.
    pub async fn sweep(&self) {
        if let Err(cause) = self.0.sweep().await {
            tracing::warn!("{cause}");
        }
    }

    /// For a node that has left and holds nothing, so that a machine that is then switched off blocks no founding.
    pub async fn withdraw(&self) {
        let folder = &self.0;
        let withdrawal = async {
            *folder.is_withdrawn.lock().await = true;
            folder.store.delete(&folder.own).await
        };
        if let Err(cause) = folder.call("delete this node's registration", withdrawal).await {
            tracing::warn!("{cause}");
        }
    }
}

async fn renew(folder: Arc<Folder>) {
    let mut is_failing = false;
    loop {
        let renewed = folder.register().await;
        match &renewed {
            Err(cause) if !is_failing => tracing::warn!("{cause}; nodes that start may not find this one"),
            Ok(()) if is_failing => tracing::info!("registered in {} again", folder.location),
            _ => {}
        }
        is_failing = renewed.is_err();
        sleep(RENEWAL_PERIOD).await;
    }
}

impl Folder {
    async fn call<T>(&self, what: &str, call: impl Future<Output = object_store::Result<T>>) -> Result<T, String> {
        let cause = match timeout(DEADLINE, call).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(error)) => describe(&error),
            Err(_) => format!("no answer within {DEADLINE:?}"),
        };
        Err(format!("cannot {what} in {}: {}", self.location, steady(&cause)))
    }

    async fn register(&self) -> Result<(), String> {
        let is_withdrawn = self.is_withdrawn.lock().await;
        if !*is_withdrawn {
            self.call("register", self.store.put(&self.own, PutPayload::new())).await?;
            self.has_registered.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// The youngest first.
    async fn registered(&self) -> Result<Vec<Registered>, String> {
        let listing = self.store.list(Some(&self.path)).take(MAX_OBJECTS + 1).try_collect::<Vec<_>>();
        let mut objects = self.call("list the nodes", listing).await?;
        if objects.len() > MAX_OBJECTS {
            return Err(format!(
                "{} has over {MAX_OBJECTS} objects under {}; use another prefix",
                self.location, self.path
            ));
        }
        let Some(now) = objects.iter().find(|object| object.location == self.own).map(|own| own.last_modified) else {
            self.has_registered.store(false, Ordering::Relaxed);
            return Err(format!("the listing of {} does not show this node's registration yet", self.location));
        };
        objects.retain(|object| object.location.parent().as_ref() == Some(&self.path));
        objects.sort_by_key(|object| Reverse(object.last_modified));
        let registered = objects.into_iter().filter_map(|object| {
            let address = registration::address(object.location.filename()?)?;
            Some(Registered { address, age_seconds: (now - object.last_modified).num_seconds(), path: object.location })
        });
        Ok(registered.collect())
    }

    async fn addresses(&self) -> Listing {
        Ok(self.registered().await?.iter().map(|it| it.address).collect())
    }

    async fn sweep(&self) -> Result<(), String> {
        self.register().await?;
        for dead in self.registered().await?.iter().filter(|it| it.age_seconds > DEAD_SECONDS) {
            self.call("delete an old registration", self.store.delete(&dead.path)).await?;
        }
        Ok(())
    }
}

fn youngest(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    addresses.truncate(MAX_ADDRESSES);
    addresses
}

/// An error without what changes from one request to the next, since the search logs every reason that is new.
fn steady(cause: &str) -> String {
    let code = cause.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>"));
    match (code, cause.split_once(" - ")) {
        (Some((code, _)), _) => format!("the answer is {}", code.escape_debug()),
        (None, Some((_timing, cause))) => cause.escape_debug().collect(),
        (None, None) => cause.escape_debug().collect(),
    }
}

impl Directory for S3 {
    async fn list(&self) -> Listing {
        let mut latest = self.latest.lock().await;
        if let Some((_, listing)) = latest.as_ref().filter(|(at, _)| at.elapsed() < LISTING_LIFE) {
            return listing.clone();
        }
        let listing = async {
            // A member that never registered would be invisible to a founder that restarts.
            if !self.folder.has_registered.load(Ordering::Relaxed) {
                self.folder.register().await?;
            }
            self.folder.addresses().await.map(youngest)
        };
        let listing = listing.await;
        latest.insert((Instant::now(), listing)).1.clone()
    }

    async fn census(&self) -> Listing {
        self.folder.register().await?;
        let census = self.folder.addresses().await?;
        *self.latest.lock().await = Some((Instant::now(), Ok(youngest(census.clone()))));
        if census.len() > MAX_ADDRESSES {
            let location = &self.folder.location;
            return Err(format!("over {MAX_ADDRESSES} nodes are registered in {location}; delete those that are gone"));
        }
        Ok(census)
    }
}

//! Every node rewrites its [`registration`] in a bucket, for as long as it runs, and lists the others'.
//!
//! A registration's age is measured against our own, so only S3's clock counts.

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

use crate::{Background, Directory, MAX_ADDRESSES, Sighting, registration};

const RENEWAL_PERIOD: Duration = Duration::from_secs(10);
/// Six renewals missed. Such an address is still tried, but its silence no longer blocks a founding.
const STALE_SECONDS: i64 = 60;
/// After this a registration is deleted by the next node that starts. A node that lives writes it anew.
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

type Listing = Result<Vec<Sighting>, String>;

/// Where one cluster's nodes register.
struct Folder {
    store: AmazonS3,
    location: Location,
    path: Path,
    own: Path,
    has_registered: AtomicBool,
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
        let folder = Arc::new(Folder { store, location, path, own, has_registered: false.into() });
        Ok(Self { _renewals: Background::spawn(renew(folder.clone())), folder, latest: Mutex::default() })
    }
}

async fn renew(folder: Arc<Folder>) {
    let (mut is_failing, mut has_swept) = (false, false);
    loop {
        let renewed = folder.register().await;
        match &renewed {
            Err(cause) if !is_failing => tracing::warn!("{cause}; nodes that start may not find this one"),
            Ok(()) if is_failing => tracing::info!("registered in {} again", folder.location),
            _ => {}
        }
        is_failing = renewed.is_err();
        if !is_failing && !std::mem::replace(&mut has_swept, true) {
            // Bounded, so that tidying never lets our own registration go stale.
            let swept = timeout(RENEWAL_PERIOD, folder.sweep()).await;
            has_swept = swept.is_ok();
            if let Ok(Err(cause)) = swept {
                tracing::warn!("{cause}");
            }
        }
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
        self.call("register", self.store.put(&self.own, PutPayload::new())).await?;
        self.has_registered.store(true, Ordering::Relaxed);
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

    async fn sightings(&self) -> Listing {
        let sighting = |it: Registered| Sighting { address: it.address, stale: it.age_seconds > STALE_SECONDS };
        let mut sightings: Vec<_> = self.registered().await?.into_iter().map(sighting).collect();
        if sightings.get(MAX_ADDRESSES).is_some_and(|left_out| !left_out.stale) {
            return Err(format!("over {MAX_ADDRESSES} nodes are registered in {}", self.location));
        }
        sightings.truncate(MAX_ADDRESSES);
        Ok(sightings)
    }

    async fn sweep(&self) -> Result<(), String> {
        for dead in self.registered().await?.iter().filter(|it| it.age_seconds > DEAD_SECONDS) {
            self.call("delete an old registration", self.store.delete(&dead.path)).await?;
        }
        Ok(())
    }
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
            self.folder.sightings().await
        };
        let listing = listing.await;
        latest.insert((Instant::now(), listing)).1.clone()
    }

    async fn census(&self) -> Listing {
        self.folder.register().await?;
        let census = self.folder.sightings().await?;
        *self.latest.lock().await = Some((Instant::now(), Ok(census.clone())));
        Ok(census)
    }
}

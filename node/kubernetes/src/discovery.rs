//! Drives the watch, the enrolment and the judge.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use firesteel_cluster::{Candidate, Discovery, DiscoveryError, Founding, Survey};
use firesteel_kube_client::explain;
use futures::StreamExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::Error;
use crate::api::{ApiServer, Swap};
use crate::founding::{DELETION_GRACE, Judge, Round, Verdict};
use crate::record::{Claim, Pod};

/// The variable in which the pod's spec passes `metadata.uid`. A name would not tell a pod from its predecessor.
pub(crate) const POD_UID: &str = "POD_UID";
/// The pause after an enrolment that failed.
const RETRY: Duration = Duration::from_secs(1);
/// The longest pause after a lost compare-and-set. It is random, since all pods of a cluster start together.
const MAX_COLLISION_PAUSE: Duration = Duration::from_millis(200);

/// Finds peers behind a headless Service. See the [crate] docs.
pub struct KubernetesDiscovery {
    api: ApiServer,
    peer_port: u16,
    /// The last pods that the watch showed; kept while the API server is down.
    pods: watch::Receiver<Result<Vec<Pod>, String>>,
    /// Why this pod has not enrolled yet. Once `Ok`, it stays so.
    enrolled: watch::Receiver<Result<(), String>>,
    /// The judge, and when it last sat.
    judge: Mutex<(Judge, Instant)>,
    /// Aborted on drop.
    _tasks: JoinSet<()>,
}

impl KubernetesDiscovery {
    /// Starts watching `service` in the pod's own namespace. Does not wait for the API server.
    pub async fn start(service: &str, peer_port: u16) -> Result<Self, Error> {
        let config = kube::Config::incluster().map_err(Error::NotInCluster)?;
        let uid = std::env::var(POD_UID).ok().filter(|uid| !uid.is_empty()).ok_or(Error::NoPodUid)?;
        let api = ApiServer::new(firesteel_kube_client::connect(config).map_err(Error::Client)?, service);

        let (pods_sender, pods) =
            watch::channel(Err(format!("the EndpointSlices of {service} have not been read yet")));
        let (enrolled_sender, enrolled) =
            watch::channel(Err(format!("the Service {service} does not list this pod yet")));
        let mut tasks = JoinSet::new();
        tasks.spawn(follow_pods(api.clone(), pods_sender));
        tasks.spawn(stay_enrolled(api.clone(), uid, pods.clone(), enrolled_sender));
        Ok(Self {
            api,
            peer_port,
            pods,
            enrolled,
            judge: Mutex::new((Judge::default(), Instant::now())),
            _tasks: tasks,
        })
    }

    fn known_addresses(&self) -> Result<Vec<SocketAddr>, String> {
        let mut ips: Vec<_> = self.pods.borrow().as_ref()?.iter().map(|pod| pod.ip).collect();
        // A node that knows no address cannot join, so no member is ever missing from the record.
        self.enrolled.borrow().clone()?;
        // Deleted pods matter only to the judge, which stops sitting once there is a cluster.
        let (judge, last_round) = &*self.judge.lock();
        if last_round.elapsed() < DELETION_GRACE {
            for ip in judge.deleted_addresses() {
                if !ips.contains(&ip) {
                    ips.push(ip);
                }
            }
        }
        Ok(ips.into_iter().map(|ip| SocketAddr::new(ip, self.peer_port)).collect())
    }

    async fn try_to_claim(&self, candidate: &Candidate, survey: &Survey) -> Result<Founding, Error> {
        // In this order, a pod that is enrolled and not listed has been deleted; it is not merely new.
        let (record, read_at) = self.api.read_record().await?;
        let listed = self.api.list_pods().await?;
        let ours = Claim {
            node_id: candidate.node_id.to_string(),
            consistent_id: candidate.consistent_id.clone(),
            cluster_id: candidate.cluster_id.to_string(),
        };
        let verdict = {
            let (judge, last_round) = &mut *self.judge.lock();
            *last_round = Instant::now();
            judge.judge(ours, &Round { survey, record: &record, listed: &listed, now: *last_round })
        };
        let claimed = match verdict {
            Verdict::Claim(claimed) => claimed,
            Verdict::Wait(reason) => return Ok(Founding::Wait(reason)),
        };
        Ok(match self.api.swap_record(read_at, &claimed).await? {
            Swap::Done => {
                let previous_cluster_id = record.claim.map(|claim| claim.cluster_id);
                info!(cluster_id = %candidate.cluster_id, previous_cluster_id, "claimed the founding of the cluster");
                Founding::Found
            }
            Swap::Lost => Founding::Wait("another node changed the founding record first".into()),
        })
    }
}

impl Discovery for KubernetesDiscovery {
    fn addresses(&self) -> BoxFuture<'_, Result<Vec<SocketAddr>, DiscoveryError>> {
        Box::pin(async { self.known_addresses().map_err(DiscoveryError::new) })
    }

    fn may_found<'a>(
        &'a self,
        candidate: &'a Candidate,
        survey: &'a Survey,
    ) -> BoxFuture<'a, Result<Founding, DiscoveryError>> {
        Box::pin(async { self.try_to_claim(candidate, survey).await.map_err(DiscoveryError::new) })
    }
}

async fn follow_pods(api: ApiServer, known: watch::Sender<Result<Vec<Pod>, String>>) {
    let mut changes = std::pin::pin!(api.watch_pods());
    while let Some(change) = changes.next().await {
        let change = change.map_err(|error| format!("cannot watch the peers' EndpointSlices: {}", explain(&error)));
        if let Err(reason) = &change {
            warn!("{reason}");
        }
        known.send_if_modified(|known| {
            let news = *known != change && (change.is_ok() || known.is_err());
            if news {
                *known = change;
            }
            news
        });
    }
}

/// Looks at the record again whenever the pods change, so that one that was deleted and made anew fills up.
async fn stay_enrolled(
    api: ApiServer,
    uid: String,
    mut pods: watch::Receiver<Result<Vec<Pod>, String>>,
    enrolled: watch::Sender<Result<(), String>>,
) {
    while pods.changed().await.is_ok() {
        // Enrolling only once listed is what makes "enrolled and not listed" mean deleted.
        let Some(pod) = pods.borrow_and_update().iter().flatten().find(|pod| pod.uid == uid).cloned() else { continue };
        let pause = match enrol(&api, &pod).await {
            Ok(Swap::Done) => {
                enrolled.send_modify(|state| *state = Ok(()));
                continue;
            }
            Ok(Swap::Lost) => MAX_COLLISION_PAUSE.mul_f64(rand::random()),
            Err(error) => {
                enrolled.send_modify(|state| {
                    if let Err(reason) = state {
                        *reason = error.to_string();
                    }
                });
                RETRY
            }
        };
        tokio::time::sleep(pause).await;
        pods.mark_changed();
    }
}

async fn enrol(api: &ApiServer, pod: &Pod) -> Result<Swap, Error> {
    let (record, read_at) = api.read_record().await?;
    match record.enrolling(pod) {
        Some(record) => api.swap_record(read_at, &record).await,
        None => Ok(Swap::Done),
    }
}

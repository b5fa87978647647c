//! One turn for one cluster: observe, plan, apply, report.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::runtime::controller::Action;
use kube::runtime::reflector::{ObjectRef, Store};
use kube::{Api, Client, ResourceExt};
use parking_lot::Mutex;

use crate::apply::{self, Applier};
use crate::events;
use crate::metrics::Metrics;
use crate::observe::{Deletions, Observer};
use crate::parts::PartCache;
use crate::plan::plan;
use crate::report::{Report, Turn, report};
use crate::resource::IgniteCluster;
use crate::step::Step;

/// The grid cannot be watched, so it is polled: this often while something is under way,
const BUSY_POLL: Duration = Duration::from_secs(1);
/// and this often otherwise. A change to a pod or an object starts a turn at once.
const IDLE_POLL: Duration = Duration::from_secs(10);
pub const RETRY: Duration = Duration::from_secs(3);
/// Longer than all of a turn's calls to nodes. It ends a turn that hangs on the API server, whose client has no
/// deadline, and is safe because every step may be repeated.
const TURN_DEADLINE: Duration = Duration::from_secs(90);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Kubernetes(#[from] kube::Error),
    #[error("{step} failed: {cause}")]
    Step { step: Step, cause: apply::Error },
    #[error("the turn did not end within {TURN_DEADLINE:?}")]
    Timeout,
}

pub struct Reconciler {
    pub client: Client,
    pub parts: PartCache,
    pub clusters: Store<IgniteCluster>,
    pub metrics: Arc<Metrics>,
    pub default_image: String,
    pub deletions: Mutex<HashMap<ObjectRef<IgniteCluster>, Deletions>>,
}

impl Reconciler {
    pub async fn reconcile(&self, cached: &IgniteCluster) -> Result<Action, Error> {
        let start = Instant::now();
        let result = tokio::time::timeout(TURN_DEADLINE, self.turn(cached)).await.unwrap_or(Err(Error::Timeout));
        self.metrics.reconciled(&result, start.elapsed());
        result
    }

    async fn turn(&self, cached: &IgniteCluster) -> Result<Action, Error> {
        let Self { client, parts, .. } = self;
        let api = Api::<IgniteCluster>::namespaced(client.clone(), &cached.namespace().unwrap_or_default());
        // Read afresh: the status is our memory of what was reported, and the spec may have been reverted.
        let cluster = api.get_opt(&cached.name_any()).await?;
        // Kubernetes deletes what a deleted cluster owns, so there is no finalizer.
        let Some(cluster) = &cluster.filter(|cluster| cluster.metadata.deletion_timestamp.is_none()) else {
            return Ok(Action::await_change());
        };
        let pinned = cluster.status.as_ref().and_then(|status| status.default_image.as_ref());
        let default_image = pinned.unwrap_or(&self.default_image);
        let image = cluster.spec.image.as_ref().unwrap_or(default_image);

        // Taken out for the turn, so that the count starts again after a turn that could not look.
        let key = ObjectRef::from_obj(cluster);
        let mut deletions = self.deletions.lock().remove(&key).unwrap_or_default();
        let (seen, objects) = &Observer { client, parts, cluster, image }.observe(&mut deletions).await?;
        self.remember(key, deletions);

        let step = plan(cluster, seen);
        let outcome = Applier { client, parts, cluster, image, seen, objects }.apply(&step).await;
        match outcome {
            Err(apply::Error::Outdated) => return Ok(Action::requeue(BUSY_POLL)),
            Ok(()) if step.acts() => {
                self.metrics.took_step(&step);
                events::publish(client, cluster, events::of_step(&step)).await;
            }
            _ => {}
        }

        let failure = outcome.as_ref().err().map(ToString::to_string);
        let report = report(&Turn { cluster, seen, step: &step, failure, default_image, now: Time(Timestamp::now()) });
        match self.write(&api, cluster, report).await {
            Err(kube::Error::Api(status)) if status.is_conflict() => return Ok(Action::requeue(BUSY_POLL)),
            other => other?,
        }
        match (outcome, step) {
            (Err(cause), step) => Err(Error::Step { step, cause }),
            (Ok(()), Step::Settled | Step::Stopped(_) | Step::Refuse(_)) => Ok(Action::requeue(IDLE_POLL)),
            (Ok(()), _) => Ok(Action::requeue(BUSY_POLL)),
        }
    }

    fn remember(&self, key: ObjectRef<IgniteCluster>, deletions: Deletions) {
        let mut all = self.deletions.lock();
        all.insert(key, deletions);
        if all.len() > self.clusters.len() {
            all.retain(|key, _| self.clusters.get(key).is_some());
        }
    }

    /// Fails if the resource has changed since it was read. Events follow the write, so each is published once.
    async fn write(&self, api: &Api<IgniteCluster>, cluster: &IgniteCluster, report: Report) -> kube::Result<()> {
        if cluster.status.as_ref() == Some(&report.status) {
            return Ok(());
        }
        let updated = IgniteCluster { status: Some(report.status.clone()), ..cluster.clone() };
        api.replace_status(&cluster.name_any(), &PostParams::default(), &updated).await?;
        for loss in &report.new_losses {
            self.metrics.lost_data(loss.reason);
        }
        for event in events::of_report(cluster.status.as_ref(), &report) {
            events::publish(&self.client, cluster, event).await;
        }
        Ok(())
    }
}

//! Carries out a step. It decides nothing, and every write is conditional on the objects that the plan was made from.

use firesteel_admin::{BaselineChange, Expected};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::json;

use crate::claims::Claims;
use crate::manifests::{self, Part};
use crate::observe::{Objects, admin_client};
use crate::observed::Observed;
use crate::parts::PartCache;
use crate::resource::IgniteCluster;
use crate::step::Step;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Not a fault: the next turn plans from the newer objects.
    #[error("an object changed after it was read")]
    Outdated,
    #[error("the API server refused: {0}")]
    Refused(String),
    #[error(transparent)]
    Kubernetes(kube::Error),
    #[error(transparent)]
    Grid(#[from] firesteel_admin::Error),
    #[error("cannot build the object: {0}")]
    Manifest(#[from] serde_json::Error),
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) if status.is_conflict() || status.is_already_exists() || status.is_not_found() => {
                Self::Outdated
            }
            kube::Error::Api(status) => Self::Refused(status.message),
            other => Self::Kubernetes(other),
        }
    }
}

pub struct Applier<'a> {
    pub client: &'a kube::Client,
    pub parts: &'a PartCache,
    pub cluster: &'a IgniteCluster,
    pub image: &'a str,
    pub seen: &'a Observed,
    pub objects: &'a Objects,
}

impl Applier<'_> {
    pub async fn apply(&self, step: &Step) -> Result<(), Error> {
        match step {
            Step::WriteParts(parts) => {
                for &part in parts {
                    self.write_part(part).await?;
                }
                Ok(())
            }
            Step::CreateSet { replicas } => {
                self.sets().create(&PostParams::default(), &self.wanted_set(*replicas)?).await?;
                Ok(())
            }
            Step::UpdateTemplate => self.update_template().await,
            Step::Resize { to, .. } => self.resize(*to).await,
            Step::Stop { .. } => self.resize(0).await,
            Step::Retire { pods, replicas } => self.retire(pods, *replicas).await,
            Step::SetRetention { pods, retain } => {
                for pod in pods {
                    self.claims().set_retention(self.claim(pod)?, *retain).await?;
                }
                Ok(())
            }
            Step::SetBaseline(nodes) => self.set_baseline(nodes).await,
            Step::ReplacePod(name) | Step::ReplaceVolume(name) => self.delete_pod(name).await,
            Step::Reform(survivors) => self.reform(survivors).await,
            Step::Wait(_) | Step::Refuse(_) | Step::Stopped(_) | Step::Settled => Ok(()),
        }
    }

    /// Creating, and never an upsert, so that an object which someone made meanwhile is not taken over.
    async fn write_part(&self, part: Part) -> Result<(), Error> {
        let api = self.parts.api(part, &self.namespace());
        let mut manifest = part.manifest(self.cluster, &self.seen.keepers());
        match self.objects.parts.iter().find(|(other, _)| *other == part) {
            None => api.create(&PostParams::default(), &serde_json::from_value(manifest)?).await?,
            Some((_, object)) => {
                manifest["metadata"]["resourceVersion"] = object.resource_version().into();
                api.patch(&object.name_any(), &PatchParams::default(), &Patch::Merge(manifest)).await?
            }
        };
        Ok(())
    }

    async fn update_template(&self) -> Result<(), Error> {
        let mut set = self.objects.set.clone().ok_or(Error::Outdated)?;
        let wanted = self.wanted_set(0)?;
        set.annotations_mut().extend(wanted.annotations().clone());
        set.spec.get_or_insert_default().template = wanted.spec.unwrap_or_default().template;
        self.sets().replace(&set.name_any(), &PostParams::default(), &set).await?;
        Ok(())
    }

    async fn resize(&self, replicas: u16) -> Result<(), Error> {
        let set = self.objects.set.as_ref().ok_or(Error::Outdated)?;
        let patch = json!({"metadata": {"resourceVersion": set.resource_version()}, "spec": {"replicas": replicas}});
        self.sets().patch(&set.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await?;
        Ok(())
    }

    /// One step, because the StatefulSet makes a pending pod's claim again for as long as it wants that pod.
    async fn retire(&self, pods: &[String], replicas: u16) -> Result<(), Error> {
        for pod in pods {
            self.claims().delete(self.claim(pod)?).await?;
        }
        if self.seen.set.is_some_and(|set| set.replicas > replicas) {
            self.resize(replicas).await?;
        }
        Ok(())
    }

    async fn set_baseline(&self, nodes: &[String]) -> Result<(), Error> {
        let grid = self.seen.grid.as_ref().ok_or(Error::Outdated)?;
        self.admin(&grid.via)?.change_baseline(BaselineChange::Set, nodes.to_vec()).await?;
        Ok(())
    }

    async fn delete_pod(&self, name: &str) -> Result<(), Error> {
        let pod = self.objects.pods.get(name).ok_or(Error::Outdated)?;
        let is_member = self.seen.status().and_then(|status| status.node(name)).is_some_and(|node| node.online);
        if is_member && self.seen.pod(name).is_some_and(|pod| !pod.holds_no_data()) {
            self.admin(name)?.check_stop().await?;
        }
        let same = Preconditions { uid: pod.uid(), resource_version: pod.resource_version() };
        let pods = Api::<Pod>::namespaced(self.client.clone(), &self.namespace());
        pods.delete(name, &DeleteParams::default().preconditions(same)).await?;
        Ok(())
    }

    /// Moves on only after a clear refusal. After any other error the call may have taken effect.
    async fn reform(&self, survivors: &[String]) -> Result<(), Error> {
        let mut refusal = Error::Outdated;
        for name in survivors {
            match self.admin(name)?.reform().await {
                Ok(_) => return Ok(()),
                Err(error @ firesteel_admin::Error::Refused { status: 400..500, .. }) => refusal = error.into(),
                Err(error) => return Err(error.into()),
            }
        }
        Err(refusal)
    }

    /// Reaches the pod only while it is in the grid that it was seen in, if any: a persistent node that waits for a
    /// majority has not joined one.
    fn admin(&self, name: &str) -> Result<firesteel_admin::Client, Error> {
        let client = self.objects.pods.get(name).and_then(|pod| admin_client(self.cluster, pod));
        let (client, pod) = client.zip(self.seen.pod(name)).ok_or(Error::Outdated)?;
        Ok(match pod.cluster_id() {
            Some(id) => client.expecting(Expected::ClusterId(id.to_owned())),
            None => client,
        })
    }

    fn wanted_set(&self, replicas: u16) -> Result<StatefulSet, Error> {
        Ok(serde_json::from_value(manifests::stateful_set(self.cluster, self.image, replicas))?)
    }

    fn claim(&self, pod: &str) -> Result<&PersistentVolumeClaim, Error> {
        self.objects.claims.get(pod).ok_or(Error::Outdated)
    }

    fn claims(&self) -> Claims<'_> {
        Claims::of(self.client, self.cluster)
    }

    fn sets(&self) -> Api<StatefulSet> {
        Api::namespaced(self.client.clone(), &self.namespace())
    }

    fn namespace(&self) -> String {
        self.cluster.namespace().unwrap_or_default()
    }
}

//! Reads and changes a persistent cluster's PersistentVolumeClaims.
//!
//! The StatefulSet makes them. They are listed on every turn, like the pods, and are not watched: the operator's
//! rights on them are `list`, `patch` (for `retain`) and `delete` (for a scale-in).

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::PersistentVolumeClaim as Claim;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use serde_json::json;

use crate::manifests::{self, DATA_VOLUME, MADE_FOR};
use crate::observed::{Volume, ordinal_of};
use crate::resource::IgniteCluster;

pub struct Claims<'a> {
    api: Api<Claim>,
    cluster: &'a IgniteCluster,
}

impl<'a> Claims<'a> {
    pub fn of(client: &Client, cluster: &'a IgniteCluster) -> Self {
        Self { api: Api::namespaced(client.clone(), &cluster.namespace().unwrap_or_default()), cluster }
    }

    /// By the name of their pod: all with the cluster's labels, and any other that one of the first `pods` would mount.
    pub async fn read(&self, pods: u16) -> kube::Result<BTreeMap<String, Claim>> {
        let name = self.cluster.name_any();
        let mut found = self.list(&ListParams::default().labels(&manifests::selector(&name))).await?;
        for pod in (0..pods).map(|ordinal| format!("{name}-{ordinal}")) {
            if !found.contains_key(&pod) {
                let named = ListParams::default().fields(&format!("metadata.name={}", claim_name(&pod)));
                found.extend(self.list(&named).await?);
            }
        }
        found.retain(|pod, _| ordinal_of(&name, pod).is_some());
        Ok(found)
    }

    /// A claim that is not retained names the resource as an owner, and Kubernetes deletes it with that.
    pub async fn set_retention(&self, claim: &Claim, retain: bool) -> kube::Result<()> {
        let mut owners = claim.owner_references().to_vec();
        owners.retain(|owner| !is_a_cluster(owner));
        owners.extend(self.cluster.owner_ref(&()).filter(|_| !retain));
        let patch = json!({"metadata": {"resourceVersion": claim.resource_version(), "ownerReferences": owners}});
        self.api.patch(&claim.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await.map(drop)
    }

    pub async fn delete(&self, claim: &Claim) -> kube::Result<()> {
        let same = Preconditions { uid: claim.uid(), resource_version: claim.resource_version() };
        self.api.delete(&claim.name_any(), &DeleteParams::default().preconditions(same)).await.map(drop)
    }

    async fn list(&self, which: &ListParams) -> kube::Result<BTreeMap<String, Claim>> {
        let pod_of = |claim: &Claim| Some(claim.name_any().strip_prefix(&claim_name(""))?.to_owned());
        Ok(self.api.list(which).await?.into_iter().filter_map(|claim| Some((pod_of(&claim)?, claim))).collect())
    }
}

/// As a StatefulSet names it.
pub fn claim_name(pod: &str) -> String {
    format!("{DATA_VOLUME}-{pod}")
}

/// `None` if the claim is not this cluster's to mount and to delete: it is another application's, or it is about to go
/// with an earlier resource of the same name.
pub fn volume(cluster: &IgniteCluster, pod: &str, claim: &Claim) -> Option<Volume> {
    let name = cluster.name_any();
    let owner = claim.owner_references().iter().find(|owner| is_a_cluster(owner)).map(|owner| owner.uid.clone());
    let deleted = claim.metadata.deletion_timestamp.is_some();
    let is_labelled = manifests::satisfies(&json!(claim.labels()), &manifests::selector_labels(&name));
    if !is_labelled || (owner.is_some() && owner != cluster.uid() && !deleted) {
        return None;
    }
    Some(Volume {
        pod: pod.to_owned(),
        ordinal: ordinal_of(&name, pod)?,
        made_here: claim.annotations().get(MADE_FOR) == cluster.metadata.uid.as_ref(),
        bound: claim.spec.as_ref().and_then(|spec| spec.volume_name.as_ref()).is_some_and(|name| !name.is_empty()),
        retained: owner.is_none(),
        deleted,
    })
}

fn is_a_cluster(owner: &OwnerReference) -> bool {
    owner.kind == IgniteCluster::kind(&()) && owner.api_version.split('/').next() == Some(&IgniteCluster::group(&()))
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::fixtures::{self, persistent_cluster};

    /// A claim as the StatefulSet makes it, after a change.
    fn read(change: impl FnOnce(&mut Value)) -> Option<Volume> {
        let cluster = persistent_cluster(3);
        let mut claim = manifests::stateful_set(&cluster, "image", 3)["spec"]["volumeClaimTemplates"][0].take();
        claim["spec"]["volumeName"] = "pv-7".into();
        change(&mut claim);
        volume(&cluster, "demo-2", &serde_json::from_value(claim).unwrap())
    }

    fn owned_by(uid: &str) -> Value {
        json!([{"apiVersion": "firesteel.dev/v1", "kind": "IgniteCluster", "name": "demo", "uid": uid}])
    }

    #[test]
    fn tells_where_a_claim_came_from_and_what_becomes_of_it() {
        let plain = fixtures::volume(2);
        assert_eq!(read(|_| {}), Some(plain.clone()));
        let unbound = read(|claim| claim["spec"]["volumeName"] = "".into());
        assert_eq!(unbound, Some(Volume { bound: false, ..plain.clone() }));
        let inherited = read(|claim| claim["metadata"]["annotations"][MADE_FOR] = "earlier".into());
        assert_eq!(inherited, Some(Volume { made_here: false, ..plain.clone() }));
        let owned = read(|claim| claim["metadata"]["ownerReferences"] = owned_by("4c1d"));
        assert_eq!(owned, Some(Volume { retained: false, ..plain }));
    }

    #[test]
    fn another_applications_claim_is_not_ours() {
        assert_eq!(read(|claim| claim["metadata"]["labels"] = json!({"app": "postgres"})), None);
    }

    #[test]
    fn a_claim_that_goes_with_an_earlier_resource_is_not_adopted() {
        assert_eq!(read(|claim| claim["metadata"]["ownerReferences"] = owned_by("earlier")), None);
        let going = read(|claim| {
            claim["metadata"]["ownerReferences"] = owned_by("earlier");
            claim["metadata"]["deletionTimestamp"] = "2026-01-01T00:00:00Z".into();
        });
        assert!(going.unwrap().deleted);
    }
}

//! Looks at a cluster: its objects, its pods, each node, and the grid. It only reads.
//!
//! The StatefulSet, the pods and the claims are read from the API server each time and never from a cache, since a plan
//! made from a view that lacks our own last write could delete a second pod.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use firesteel_admin::{Client, Expected};
use futures::future::join_all;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1 as core;
use kube::api::{DynamicObject, ListParams};
use kube::{Api, ResourceExt};
use serde_json::json;
use tracing::debug;

use crate::claims::{self, Claims};
use crate::manifests::{self, Part};
use crate::observed::{Grid, Life, Observed, Pod, Process, Revision, Set, Template, Volume, ordinal_of};
use crate::parts::PartCache;
use crate::resource::{IgniteCluster, MAX_REPLICAS};

/// A node answers for itself from memory.
const NODE_DEADLINE: Duration = Duration::from_secs(4);
/// A status takes a round trip to the leader. During an election it is better to look again than to wait.
const STATUS_DEADLINE: Duration = Duration::from_secs(5);
/// How many nodes are asked for the status, one after the other, before the grid counts as unreachable.
const STATUS_ATTEMPTS: usize = 2;
/// Keeps a crash's last words from filling the status.
const MAX_PROBLEM_CHARS: usize = 400;

/// The objects behind an [`Observed`]. Writes are conditional on these very versions.
pub struct Objects {
    pub parts: Vec<(Part, DynamicObject)>,
    pub set: Option<StatefulSet>,
    /// By name.
    pub pods: BTreeMap<String, core::Pod>,
    /// By the name of their pod.
    pub claims: BTreeMap<String, core::PersistentVolumeClaim>,
}

/// When a pod of a cluster last disappeared. A new operator assumes that one just has.
#[derive(Debug, Default)]
pub struct Deletions {
    uids: BTreeSet<String>,
    last: Option<Instant>,
}

impl Deletions {
    fn note(&mut self, uids: BTreeSet<String>, now: Instant) -> Duration {
        if !self.uids.is_subset(&uids) {
            self.last = None;
        }
        self.uids = uids;
        now.duration_since(*self.last.get_or_insert(now))
    }
}

pub struct Observer<'a> {
    pub client: &'a kube::Client,
    pub parts: &'a PartCache,
    pub cluster: &'a IgniteCluster,
    pub image: &'a str,
}

impl Observer<'_> {
    pub async fn observe(&self, deletions: &mut Deletions) -> kube::Result<(Observed, Objects)> {
        let (objects, mut foreign) = self.read_objects().await?;
        let no_deletion_for =
            deletions.note(objects.pods.values().filter_map(|pod| pod.uid()).collect(), Instant::now());
        let set = objects.set.as_ref().map(|set| self.set(set));
        let pods = join_all(objects.pods.values().map(|pod| self.pod(pod, objects.set.as_ref()))).await;
        let mut pods: Vec<_> = pods.into_iter().flatten().collect();
        pods.sort_by_key(|pod| pod.ordinal);
        let volumes = self.cluster.spec.persistent().map(|_| self.volumes(&objects, &mut foreign));
        let founded = self.cluster.status.as_ref().is_some_and(|status| status.cluster_id.is_some())
            || pods.iter().filter_map(Pod::node).any(|node| node.cluster_id.is_some())
            || objects.parts.iter().any(|(part, object)| *part == Part::FoundingRecord && has_a_founder(object));
        let grid = self.grid(&pods, &objects).await;
        let mut seen =
            Observed { foreign, wrong_parts: Vec::new(), set, pods, volumes, founded, no_deletion_for, grid };

        let keepers = seen.keepers();
        let is_right = |part: &Part| {
            let manifest = part.manifest(self.cluster, &keepers);
            objects.parts.iter().any(|(other, object)| other == part && satisfies(object, manifest.clone()))
        };
        seen.wrong_parts = Part::ALL.into_iter().filter(|part| !is_right(part)).collect();
        Ok((seen, objects))
    }

    /// Returns our objects, and the names of those that are in the way.
    async fn read_objects(&self) -> kube::Result<(Objects, Vec<String>)> {
        let (name, namespace) = (self.cluster.name_any(), self.cluster.namespace().unwrap_or_default());
        let (mut parts, mut foreign) = (Vec::new(), Vec::new());
        for part in Part::ALL {
            match self.parts.get(part, &namespace, &part.name(&name)).await? {
                Some(object) if controller(&object) == self.cluster.uid() => parts.push((part, object)),
                Some(object) => foreign.push(format!("{} {}", part.resource().kind, object.name_any())),
                None => {}
            }
        }
        let mut set = Api::<StatefulSet>::namespaced(self.client.clone(), &namespace).get_opt(&name).await?;
        if set.take_if(|set| controller(set) != self.cluster.uid()).is_some() {
            foreign.push(format!("StatefulSet {name}"));
        }
        let selected = ListParams::default().labels(&manifests::selector(&name));
        let pods = Api::<core::Pod>::namespaced(self.client.clone(), &namespace).list(&selected).await?;
        let pods = pods.into_iter().map(|pod| (pod.name_any(), pod)).collect();
        let mut claims = BTreeMap::new();
        if self.cluster.spec.persistent().is_some() {
            let most_pods = set.as_ref().map_or(0, replicas).max(self.cluster.spec.replicas).min(MAX_REPLICAS);
            claims = Claims::of(self.client, self.cluster).read(most_pods).await?;
        }
        Ok((Objects { parts, set, pods, claims }, foreign))
    }

    fn volumes(&self, objects: &Objects, foreign: &mut Vec<String>) -> Vec<Volume> {
        let mut volumes = Vec::new();
        for (pod, claim) in &objects.claims {
            match claims::volume(self.cluster, pod, claim) {
                Some(volume) => volumes.push(volume),
                None => foreign.push(format!("PersistentVolumeClaim {}", claim.name_any())),
            }
        }
        volumes.sort_by_key(|volume| volume.ordinal);
        volumes
    }

    fn set(&self, set: &StatefulSet) -> Set {
        let inputs = manifests::template_inputs(self.cluster, self.image);
        let template = if set.annotations().get(manifests::TEMPLATE_INPUTS) != Some(&inputs) {
            Template::Outdated
        } else if set.status.as_ref().and_then(|status| status.observed_generation) != set.metadata.generation {
            Template::Unseen
        } else {
            Template::Current
        };
        Set { replicas: replicas(set), template }
    }

    async fn pod(&self, object: &core::Pod, set: Option<&StatefulSet>) -> Option<Pod> {
        let mut pod = read_pod(&self.cluster.name_any(), object, set)?;
        if let (Process::Silent(_), Some(admin)) = (&pod.process, admin_client(self.cluster, object)) {
            let admin = admin.with_deadline(NODE_DEADLINE);
            pod.process = match admin.node().await {
                Ok(node) => Process::Answered(node),
                Err(error) => Process::Silent(error.to_string()),
            };
            // Ready must mean that this very process has offered its copies, and the kubelet lags behind a restart.
            if self.cluster.spec.persistent().is_some()
                && pod.life == Life::Ready
                && (pod.node().is_none() || admin.ready().await.is_err())
            {
                pod.life = Life::NotReady;
            }
        }
        Some(pod)
    }

    async fn grid(&self, pods: &[Pod], objects: &Objects) -> Option<Grid> {
        let with_quorum = |pod: &&Pod| pod.node().is_some_and(|node| node.joined && node.quorum);
        let mut candidates: Vec<_> = pods.iter().filter(with_quorum).collect();
        candidates.sort_by_key(|pod| pod.life != Life::Ready);
        for pod in candidates.into_iter().take(STATUS_ATTEMPTS) {
            let admin = admin_client(self.cluster, objects.pods.get(&pod.name)?)?;
            match admin.with_deadline(STATUS_DEADLINE).status().await {
                Ok(status) if status.quorum => return Some(Grid { via: pod.name.clone(), status }),
                Ok(_) => debug!(pod = pod.name, "the node's status was not confirmed by a leader"),
                Err(error) => debug!(pod = pod.name, %error, "no status from the node"),
            }
        }
        None
    }
}

/// A client that only this pod of this cluster will answer, whoever has its address by now.
pub fn admin_client(cluster: &IgniteCluster, pod: &core::Pod) -> Option<Client> {
    let ip = pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?;
    let client = Client::new(SocketAddr::new(ip, manifests::ADMIN_PORT));
    Some(
        client
            .expecting(Expected::ClusterName(manifests::grid_name(cluster)))
            .expecting(Expected::ConsistentId(pod.name_any())),
    )
}

/// Tells of a grid that began and stopped while no operator was looking.
fn has_a_founder(founding_record: &DynamicObject) -> bool {
    let Some(text) = founding_record.data["data"]["record"].as_str() else { return false };
    serde_json::from_str::<serde_json::Value>(text).map_or(true, |record| record.get("claim") != Some(&json!(null)))
}

fn replicas(set: &StatefulSet) -> u16 {
    set.spec.as_ref().and_then(|spec| spec.replicas).unwrap_or(1).try_into().unwrap_or(u16::MAX)
}

fn controller(object: &impl ResourceExt) -> Option<String> {
    object.owner_references().iter().find(|owner| owner.controller == Some(true)).map(|owner| owner.uid.clone())
}

fn satisfies(object: &DynamicObject, mut manifest: serde_json::Value) -> bool {
    // The items of a list come without these.
    if let Some(fields) = manifest.as_object_mut() {
        fields.retain(|key, _| key != "apiVersion" && key != "kind");
    }
    manifests::satisfies(&json!(object), &manifest)
}

/// What Kubernetes says of a pod; a running process is `Silent` until asked. `None` if it is not one of the set's.
fn read_pod(cluster: &str, pod: &core::Pod, set: Option<&StatefulSet>) -> Option<Pod> {
    let name = pod.name_any();
    let ordinal = ordinal_of(cluster, &name)?;
    let status = pod.status.clone().unwrap_or_default();
    let condition = |kind: &str| status.conditions.iter().flatten().find(|condition| condition.type_ == kind);
    let container = status.container_statuses.iter().flatten().find(|container| container.name == manifests::CONTAINER);
    let state = container.and_then(|container| container.state.as_ref());
    let last_exit = container.and_then(|container| {
        [&container.state, &container.last_state].into_iter().find_map(|state| state.as_ref()?.terminated.as_ref())
    });

    let life = if pod.metadata.deletion_timestamp.is_some() {
        Life::Terminating
    } else if condition("Ready").is_some_and(|ready| ready.status == "True") {
        Life::Ready
    } else {
        Life::NotReady
    };
    let process = if state.is_some_and(|state| state.running.is_some()) {
        Process::Silent("it has no address".into())
    } else if last_exit.is_some() || container.is_some_and(|container| container.restart_count > 0) {
        Process::Exited
    } else {
        Process::NeverStarted
    };
    // A pod that our StatefulSet does not control is never ours to replace.
    let newest =
        set.filter(|set| controller(pod) == set.uid()).and_then(|set| set.status.as_ref()?.update_revision.as_ref());
    let old = newest.is_some_and(|newest| pod.labels().get("controller-revision-hash") != Some(newest));

    let unscheduled = condition("PodScheduled").filter(|scheduled| scheduled.status == "False");
    let waiting = state.and_then(|state| state.waiting.as_ref());
    let problem = (last_exit.map(|exit| [&exit.reason, &exit.message]))
        .or(waiting.map(|waiting| [&waiting.reason, &waiting.message]))
        .or(unscheduled.map(|condition| [&condition.reason, &condition.message]))
        .map(|words| words.into_iter().flatten().map(|text| text.trim()).collect::<Vec<_>>().join(": "))
        .map(|text| text.chars().take(MAX_PROBLEM_CHARS).collect());
    Some(Pod { name, ordinal, life, revision: if old { Revision::Old } else { Revision::Current }, process, problem })
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn pod(name: &str, status: Value) -> core::Pod {
        let owner =
            json!({"apiVersion": "apps/v1", "kind": "StatefulSet", "name": "demo", "uid": "ours", "controller": true});
        let metadata = json!({"name": name, "labels": {"controller-revision-hash": "one"}, "ownerReferences": [owner]});
        serde_json::from_value(json!({"metadata": metadata, "status": status})).unwrap()
    }

    fn with_container(mut container: Value) -> Pod {
        container["name"] = manifests::CONTAINER.into();
        read_pod("demo", &pod("demo-12", json!({"containerStatuses": [container]})), None).unwrap()
    }

    #[test]
    fn tells_a_pod_that_never_ran_from_one_that_may_hold_a_vote() {
        let pulling =
            with_container(json!({"state": {"waiting": {"reason": "ErrImagePull", "message": "no such tag"}}}));
        assert_eq!((pulling.ordinal, &pulling.process), (12, &Process::NeverStarted));
        assert_eq!(pulling.hindrance(), "is not running (ErrImagePull: no such tag)");

        let crashing = with_container(json!({
            "state": {"waiting": {"reason": "CrashLoopBackOff"}},
            "lastState": {"terminated": {"exitCode": 137, "reason": "OOMKilled"}},
        }));
        assert_eq!((crashing.process, crashing.problem), (Process::Exited, Some("OOMKilled".into())));
        assert_eq!(with_container(json!({"state": {"waiting": {}}, "restartCount": 1})).process, Process::Exited);
        assert!(matches!(with_container(json!({"state": {"running": {}}})).process, Process::Silent(_)));
    }

    #[test]
    fn passes_on_the_schedulers_reason() {
        let status = json!({"conditions": [{"type": "PodScheduled", "status": "False", "reason": "Unschedulable"}]});
        assert_eq!(
            read_pod("demo", &pod("demo-0", status), None).unwrap().hindrance(),
            "is not running (Unschedulable)"
        );
    }

    #[test]
    fn only_a_pod_of_our_own_set_is_ever_old() {
        let revision = |uid: &str, newest: &str| {
            let set = json!({"metadata": {"uid": uid}, "status": {"replicas": 1, "updateRevision": newest}});
            read_pod("demo", &pod("demo-0", json!({})), Some(&serde_json::from_value(set).unwrap())).unwrap().revision
        };
        assert_eq!(revision("ours", "two"), Revision::Old);
        assert_eq!(revision("ours", "one"), Revision::Current);
        assert_eq!(revision("other", "two"), Revision::Current);
        assert_eq!(read_pod("demo", &pod("demo-0-debug", json!({})), None), None);
    }

    #[test]
    fn a_founding_record_shows_a_founder_unless_it_clearly_has_none() {
        let shows =
            |data: Value| has_a_founder(&serde_json::from_value(json!({"metadata": {}, "data": data})).unwrap());
        assert!(!shows(json!({"volumes": ""})));
        assert!(!shows(json!({"record": r#"{"version":1,"claim":null,"pods":[]}"#})));
        assert!(shows(json!({"record": r#"{"version":1,"claim":{"consistentId":"demo-2"},"pods":[]}"#})));
        assert!(shows(json!({"record": r#"{"version":2}"#})) && shows(json!({"record": "{"})));
    }

    #[test]
    fn a_replaced_pod_restarts_the_clock_and_an_added_one_does_not() {
        let start = Instant::now();
        let mut deletions = Deletions::default();
        let mut note = |uids: &str, second| {
            deletions.note(uids.chars().map(String::from).collect(), start + Duration::from_secs(second)).as_secs()
        };
        assert_eq!([note("ab", 0), note("abc", 5), note("abd", 7), note("abd", 9)], [0, 5, 0, 2]);
    }
}

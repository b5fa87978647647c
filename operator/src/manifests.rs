//! The objects that a cluster is made of, as the operator wants them.

use k8s_openapi::api::core::v1::{ConfigMap, Service, ServiceAccount};
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use kube::api::ApiResource;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use crate::resource::{IgniteCluster, Persistence};

pub const MANAGED: &str = "app.kubernetes.io/managed-by=firesteel-operator";
pub const INSTANCE_LABEL: &str = "app.kubernetes.io/instance";
/// On the StatefulSet: the part of the spec that its pod template was made from. The template is rewritten only when
/// that changes, so that a new operator with a new template restarts no pod by itself.
pub const TEMPLATE_INPUTS: &str = "firesteel.dev/template-inputs";
/// On a claim that the StatefulSet made: the UID of the resource. Any other claim may have come with data.
pub const MADE_FOR: &str = "firesteel.dev/made-for";
pub const DATA_VOLUME: &str = "data";
pub const CONTAINER: &str = "firesteel";
pub const ADMIN_PORT: u16 = firesteel_admin::DEFAULT_PORT;

const CLIENT_PORT: u16 = 10800;
const HTTP_PORT: u16 = 8080;
const PEER_PORT: u16 = 47500;
const CONFIG_DIR: &str = "/etc/firesteel";
const DATA_DIR: &str = "/var/lib/firesteel";
/// The image's user.
const USER: u32 = 65532;
/// How long a node may take to hand over its partitions: at the default rate, over 10 GB of them.
const HANDOVER_SECONDS: u32 = 55;
/// Leaves the node time to give up its vote after a handover that ran out of time.
const GRACE_SECONDS: u32 = HANDOVER_SECONDS + 5;
/// How long a persistent node may take to replay its log, on a slow disk, before liveness is asked of it.
const STARTUP_SECONDS: u16 = 600;

/// An owned object beside the StatefulSet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    ServiceAccount,
    Role,
    RoleBinding,
    Config,
    /// Where the nodes agree on who founds the cluster. The key `record` is theirs. In `volumes` the operator names
    /// the pods that must be heard first, since nodes cannot see a volume whose pod has not started.
    FoundingRecord,
    PeersService,
    ClientService,
}

impl Part {
    pub const ALL: [Self; 7] = [
        Self::ServiceAccount,
        Self::Role,
        Self::RoleBinding,
        Self::Config,
        Self::FoundingRecord,
        Self::PeersService,
        Self::ClientService,
    ];

    pub fn resource(self) -> ApiResource {
        match self {
            Self::ServiceAccount => ApiResource::erase::<ServiceAccount>(&()),
            Self::Role => ApiResource::erase::<Role>(&()),
            Self::RoleBinding => ApiResource::erase::<RoleBinding>(&()),
            Self::Config | Self::FoundingRecord => ApiResource::erase::<ConfigMap>(&()),
            Self::PeersService | Self::ClientService => ApiResource::erase::<Service>(&()),
        }
    }

    pub fn name(self, cluster: &str) -> String {
        match self {
            // Nodes find the record by the Service's name.
            Self::FoundingRecord | Self::PeersService => format!("{cluster}-peers"),
            _ => cluster.to_owned(),
        }
    }

    /// Holds only the fields that the operator cares about; others may set the rest. `keepers` are the pods whose
    /// volumes may hold data.
    pub fn manifest(self, cluster: &IgniteCluster, keepers: &[String]) -> Value {
        let name = cluster.name_any();
        let port = |name: &str, port: u16| json!({"name": name, "port": port, "targetPort": name});
        let mut object = match self {
            Self::FoundingRecord if cluster.spec.persistent().is_some() => {
                json!({"data": {"volumes": keepers.join("\n")}})
            }
            Self::ServiceAccount | Self::FoundingRecord => json!({}),
            Self::Role => json!({"rules": [
                // The slices' names are generated, and RBAC cannot select by label.
                {"apiGroups": ["discovery.k8s.io"], "resources": ["endpointslices"], "verbs": ["list", "watch"]},
                {
                    "apiGroups": [""],
                    "resources": ["configmaps"],
                    "resourceNames": [Self::FoundingRecord.name(&name)],
                    "verbs": ["get", "update"],
                },
            ]}),
            Self::RoleBinding => json!({
                "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": name},
                "subjects": [{"kind": "ServiceAccount", "name": name, "namespace": cluster.namespace()}],
            }),
            Self::Config => json!({"data": {"node.yaml": node_config(cluster)}}),
            Self::PeersService => json!({"spec": {
                "clusterIP": "None",
                "publishNotReadyAddresses": true,
                "selector": selector_labels(&name),
                "ports": [port("peer", PEER_PORT), port("admin", ADMIN_PORT)],
            }}),
            Self::ClientService => json!({"spec": {
                "selector": selector_labels(&name),
                "ports": [port("client", CLIENT_PORT), port("http", HTTP_PORT)],
            }}),
        };
        let resource = self.resource();
        object["apiVersion"] = resource.api_version.into();
        object["kind"] = resource.kind.into();
        object["metadata"] = metadata(cluster, &self.name(&name));
        object
    }
}

/// The name that nodes check in every handshake. The UID keeps a cluster apart from an earlier one of the same name,
/// and from any other whose pod address it inherits. Volumes are not tied to it: their data goes by the grid's id.
pub fn grid_name(cluster: &IgniteCluster) -> String {
    format!("{}-{}", cluster.name_any(), cluster.uid().unwrap_or_default())
}

pub fn selector(cluster: &str) -> String {
    format!("app.kubernetes.io/name=firesteel,{INSTANCE_LABEL}={cluster}")
}

pub fn template_inputs(cluster: &IgniteCluster, image: &str) -> String {
    let mut inputs = json!({"image": image, "resources": cluster.spec.resources});
    if let Some(persistence) = cluster.spec.persistent() {
        inputs["walMode"] = persistence.wal_mode.name().into();
    }
    inputs.to_string()
}

pub fn stateful_set(cluster: &IgniteCluster, image: &str, replicas: u16) -> Value {
    let name = cluster.name_any();
    let mut metadata = metadata(cluster, &name);
    metadata["annotations"] = json!({TEMPLATE_INPUTS: template_inputs(cluster, image)});
    let mut set = json!({
        "apiVersion": "apps/v1",
        "kind": "StatefulSet",
        "metadata": metadata,
        "spec": {
            "replicas": replicas,
            "serviceName": Part::PeersService.name(&name),
            // An ordered start would wait for a first pod that cannot be ready without a majority.
            "podManagementPolicy": "Parallel",
            // The built-in rollout knows nothing about data.
            "updateStrategy": {"type": "OnDelete"},
            "selector": {"matchLabels": selector_labels(&name)},
            "template": pod_template(cluster, image),
        },
    });
    if let Some(persistence) = cluster.spec.persistent() {
        set["spec"]["volumeClaimTemplates"] = json!([claim_template(cluster, persistence)]);
    }
    set
}

fn claim_template(cluster: &IgniteCluster, persistence: &Persistence) -> Value {
    let mut claim = json!({
        "apiVersion": "v1",
        "kind": "PersistentVolumeClaim",
        "metadata": {
            "name": DATA_VOLUME,
            "labels": labels(&cluster.name_any()),
            "annotations": {MADE_FOR: cluster.uid()},
        },
        // Not ReadWriteOncePod, which only CSI drivers offer. The lock in the folder keeps a second process out.
        "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": persistence.size}}},
    });
    if let Some(class) = &persistence.storage_class_name {
        claim["spec"]["storageClassName"] = class.as_str().into();
    }
    claim
}

fn pod_template(cluster: &IgniteCluster, image: &str) -> Value {
    let name = cluster.name_any();
    let apart = |weight: u8, topology: &str| {
        let term = json!({"topologyKey": topology, "labelSelector": {"matchLabels": selector_labels(&name)}});
        json!({"weight": weight, "podAffinityTerm": term})
    };
    let mut volumes = vec![json!({"name": "config", "configMap": {"name": Part::Config.name(&name)}})];
    if cluster.spec.persistent().is_none() {
        // Holds the node's vote, so that a container that restarts is the same voter.
        volumes.push(json!({"name": DATA_VOLUME, "emptyDir": {}}));
    }
    json!({
        "metadata": {
            "labels": labels(&name),
            "annotations": {"prometheus.io/scrape": "true", "prometheus.io/port": ADMIN_PORT.to_string()},
        },
        "spec": {
            "serviceAccountName": Part::ServiceAccount.name(&name),
            // A Service named `firesteel` would otherwise set FIRESTEEL_* variables, which nodes read as settings.
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": GRACE_SECONDS,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER,
                "runAsGroup": USER,
                // Lets that user write a new volume, without a walk over all its files at every later start.
                "fsGroup": USER,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [
                apart(100, "kubernetes.io/hostname"),
                apart(50, "topology.kubernetes.io/zone"),
            ]}},
            "containers": [container(cluster, image)],
            "volumes": volumes,
        },
    })
}

fn container(cluster: &IgniteCluster, image: &str) -> Value {
    let from_pod = |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let probe = |path: &str, period: u8, failures: u16| {
        let request = json!({"path": path, "port": "admin"});
        json!({"httpGet": request, "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures})
    };
    let config = format!("--config={CONFIG_DIR}/node.yaml");
    let mut args = vec!["node", &config, "--consistent-id=$(POD_NAME)", "--advertise-host=$(POD_IP)"];
    // Here and not in the file, so that a pod's revision says which mode it runs in.
    if let Some(persistence) = cluster.spec.persistent() {
        args.extend(["--persistence", "--wal-mode", persistence.wal_mode.name()]);
    }
    let mut container = json!({
        "name": CONTAINER,
        "image": image,
        "command": ["/usr/local/bin/firesteel"],
        "args": args,
        "env": [
            from_pod("POD_NAME", "metadata.name"),
            from_pod("POD_IP", "status.podIP"),
            from_pod("POD_UID", "metadata.uid"),
        ],
        "ports": [
            {"name": "client", "containerPort": CLIENT_PORT},
            {"name": "http", "containerPort": HTTP_PORT},
            {"name": "peer", "containerPort": PEER_PORT},
            {"name": "admin", "containerPort": ADMIN_PORT},
        ],
        "resources": cluster.spec.resources,
        "readinessProbe": probe(firesteel_admin::path::READY, 2, 2),
        // Patient, since a restart throws away what the node holds.
        "livenessProbe": probe(firesteel_admin::path::HEALTH, 10, 6),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [
            {"name": "config", "mountPath": CONFIG_DIR, "readOnly": true},
            {"name": DATA_VOLUME, "mountPath": DATA_DIR},
        ],
    });
    if cluster.spec.persistent().is_some() {
        container["startupProbe"] = probe(firesteel_admin::path::HEALTH, 1, STARTUP_SECONDS);
    }
    container
}

/// Nodes of older releases read this file too, and refuse a key that they do not know.
fn node_config(cluster: &IgniteCluster) -> String {
    let (grid, peers) = (grid_name(cluster), Part::PeersService.name(&cluster.name_any()));
    format!(
        "clusterName: {grid}\n\
         kubernetesService: {peers}\n\
         baseline: manual\n\
         host: 0.0.0.0\n\
         clientPort: {CLIENT_PORT}\n\
         peerPort: {PEER_PORT}\n\
         adminPort: {ADMIN_PORT}\n\
         dataDir: {DATA_DIR}\n\
         shutdownTimeout: {HANDOVER_SECONDS}s\n\
         logFormat: json\n"
    )
}

fn metadata(cluster: &IgniteCluster, name: &str) -> Value {
    json!({
        "name": name,
        "namespace": cluster.namespace(),
        "labels": labels(&cluster.name_any()),
        "ownerReferences": [cluster.controller_owner_ref(&())],
    })
}

pub fn selector_labels(cluster: &str) -> Value {
    json!({"app.kubernetes.io/name": "firesteel", INSTANCE_LABEL: cluster})
}

fn labels(cluster: &str) -> Value {
    let mut labels = selector_labels(cluster);
    labels["app.kubernetes.io/managed-by"] = "firesteel-operator".into();
    labels
}

/// Whether `object` says all that `manifest` does. Fields that the API server or others added do not count.
pub fn satisfies(object: &Value, manifest: &Value) -> bool {
    match (object, manifest) {
        (Value::Object(has), Value::Object(wants)) => {
            wants.iter().all(|(key, wanted)| has.get(key).is_some_and(|value| satisfies(value, wanted)))
        }
        (Value::Array(has), Value::Array(wants)) => {
            has.len() == wants.len() && has.iter().zip(wants).all(|(value, wanted)| satisfies(value, wanted))
        }
        _ => object == manifest,
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::apps::v1::StatefulSet;
    use serde::Serialize;
    use serde::de::DeserializeOwned;

    use super::*;
    use crate::fixtures::{cluster, names, persistent_cluster};
    use crate::resource::WalMode;

    /// Kubernetes's own types drop a field that they do not know.
    fn survives_as<K: Serialize + DeserializeOwned>(manifest: &Value) {
        assert_eq!(&json!(serde_json::from_value::<K>(manifest.clone()).unwrap()), manifest);
    }

    #[test]
    fn no_field_is_misspelt() {
        survives_as::<StatefulSet>(&stateful_set(&cluster(3), "firesteel:1", 3));
        let cluster = persistent_cluster(3);
        survives_as::<StatefulSet>(&stateful_set(&cluster, "firesteel:1", 3));
        for part in Part::ALL {
            let check = match part {
                Part::ServiceAccount => survives_as::<ServiceAccount>,
                Part::Role => survives_as::<Role>,
                Part::RoleBinding => survives_as::<RoleBinding>,
                Part::Config | Part::FoundingRecord => survives_as::<ConfigMap>,
                Part::PeersService | Part::ClientService => survives_as::<Service>,
            };
            check(&part.manifest(&cluster, &names(0..3)));
        }
    }

    #[test]
    fn each_port_of_a_service_is_one_of_the_container() {
        let offered = container(&cluster(3), "a")["ports"].take();
        for service in [Part::ClientService, Part::PeersService] {
            for port in service.manifest(&cluster(3), &[])["spec"]["ports"].as_array().unwrap() {
                let target = json!({"name": port["targetPort"], "containerPort": port["port"]});
                assert!(offered.as_array().unwrap().contains(&target), "{port}");
            }
        }
    }

    #[test]
    fn scaling_leaves_the_pod_template_and_the_configuration_alone() {
        assert_eq!(pod_template(&cluster(3), "a"), pod_template(&cluster(5), "a"));
        assert_eq!(template_inputs(&cluster(3), "a"), template_inputs(&cluster(5), "a"));
        assert_eq!(node_config(&cluster(3)), node_config(&cluster(5)));
        assert_ne!(template_inputs(&cluster(3), "a"), template_inputs(&cluster(3), "b"));
    }

    #[test]
    fn a_persistent_node_has_its_folder_on_a_claim() {
        let mut cluster = persistent_cluster(3);
        let spec = |cluster: &IgniteCluster| stateful_set(cluster, "a", 3)["spec"].take();
        let claim = spec(&cluster)["volumeClaimTemplates"][0].take();
        assert_eq!(claim["metadata"]["name"], container(&cluster, "a")["volumeMounts"][1]["name"]);
        assert_eq!(claim["spec"]["resources"]["requests"]["storage"], "10Gi");
        // An empty class means "none", which is not the same as the default one.
        assert_eq!(claim["spec"].get("storageClassName"), None);
        assert!(!spec(&cluster).to_string().contains("emptyDir"));
        cluster.spec.persistence.as_mut().unwrap().storage_class_name = Some(String::new());
        assert_eq!(spec(&cluster)["volumeClaimTemplates"][0]["spec"]["storageClassName"], "");

        cluster.spec.persistence.as_mut().unwrap().enabled = false;
        assert_eq!(stateful_set(&cluster, "a", 3), stateful_set(&crate::fixtures::cluster(3), "a", 3));
    }

    #[test]
    fn the_log_mode_restarts_pods_and_retention_does_not() {
        let mut cluster = persistent_cluster(3);
        let before = stateful_set(&cluster, "a", 3);
        cluster.spec.persistence.as_mut().unwrap().retain = false;
        assert_eq!(stateful_set(&cluster, "a", 3), before);
        cluster.spec.persistence.as_mut().unwrap().wal_mode = WalMode::Fsync;
        assert_ne!(template_inputs(&cluster, "a"), before["metadata"]["annotations"][TEMPLATE_INPUTS]);
        assert!(container(&cluster, "a")["args"].to_string().ends_with(r#""--persistence","--wal-mode","fsync"]"#));
    }

    #[test]
    fn the_founding_record_names_the_volumes_and_leaves_the_rest_to_the_nodes() {
        let manifest = |keepers| Part::FoundingRecord.manifest(&persistent_cluster(3), &names(0..keepers));
        let mut object = manifest(2);
        assert_eq!(object["data"], json!({"volumes": "demo-0\ndemo-1"}));
        object["data"]["record"] = "theirs".into();
        assert!(satisfies(&object, &manifest(2)) && !satisfies(&object, &manifest(0)));
    }

    #[test]
    fn what_others_add_is_not_drift_but_what_they_change_is() {
        let manifest = Part::ClientService.manifest(&cluster(3), &[]);
        let mut object = manifest.clone();
        object["spec"]["type"] = "LoadBalancer".into();
        object["spec"]["ports"][0]["nodePort"] = 30000.into();
        assert!(satisfies(&object, &manifest));
        object["spec"]["ports"][0]["port"] = 1.into();
        assert!(!satisfies(&object, &manifest));

        let manifest = Part::Role.manifest(&cluster(3), &[]);
        let mut object = manifest.clone();
        object["rules"].as_array_mut().unwrap().push(json!({"verbs": ["*"]}));
        assert!(!satisfies(&object, &manifest));
    }
}

//! The founding record: every pod that may hold a member, and the last node to claim the founding.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::ConfigMap;
use serde::{Deserialize, Serialize};

use crate::Error;

/// The key of the ConfigMap that holds the record, as JSON. Absent until the first pod enrols.
pub const KEY: &str = "record";
/// The key under which the operator names the pods that have a volume, one on each line. Nodes only read it.
const VOLUMES_KEY: &str = "volumes";
const VERSION: u32 = 1;
/// How many pods of one name are remembered. A force-deleted pod outlives its object by a few seconds at most, which
/// is less than three successors take to start and enrol one after the other.
const PODS_PER_NAME: usize = 3;

/// A pod behind the peers Service.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pod {
    pub name: String,
    pub uid: String,
    pub ip: IpAddr,
}

/// The run of a process that won the right to found a cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Claim {
    pub node_id: String,
    pub consistent_id: String,
    pub cluster_id: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    version: u32,
    pub claim: Option<Claim>,
    /// Oldest first.
    pub pods: Vec<Pod>,
    /// The names of the pods whose volumes may hold a persistent cluster.
    #[serde(skip)]
    pub volumes: Vec<String>,
}

impl Default for Record {
    fn default() -> Self {
        Self { version: VERSION, claim: None, pods: Vec::new(), volumes: Vec::new() }
    }
}

impl Record {
    pub fn read(object: &ConfigMap) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let text_of = |key| object.data.as_ref().and_then(|data| data.get(key));
        let volumes = text_of(VOLUMES_KEY).iter().flat_map(|names| names.split_whitespace()).map(Into::into).collect();
        let Some(text) = text_of(KEY) else { return Ok(Self { volumes, ..Self::default() }) };
        match serde_json::from_str::<Versioned>(text)?.version {
            VERSION => Ok(Self { volumes, ..serde_json::from_str(text)? }),
            found => Err(Error::RecordVersion { found, known: VERSION }),
        }
    }

    /// Leaves the object's resourceVersion as it was read, which makes the update a compare-and-set.
    pub fn write(&self, object: &mut ConfigMap) -> Result<(), Error> {
        object.data.get_or_insert_default().insert(KEY.to_owned(), serde_json::to_string(self)?);
        Ok(())
    }

    /// The record with `pod` in it, or `None` if it is there already.
    pub fn enrolling(&self, pod: &Pod) -> Option<Self> {
        if self.pods.contains(pod) {
            return None;
        }
        let mut next = self.clone();
        next.pods.retain(|known| known.uid != pod.uid);
        next.pods.push(pod.clone());
        let mut namesakes = next.pods.iter().filter(|known| known.name == pod.name).count();
        next.pods.retain(|known| {
            let forget = known.name == pod.name && namesakes > PODS_PER_NAME;
            namesakes -= usize::from(forget);
            !forget
        });
        Some(next)
    }

    /// The record of a new cluster. Pods that are not `listed` were proved gone on the way here.
    pub fn claiming(&self, claim: Claim, listed: &[Pod]) -> Self {
        let pods = self.pods.iter().filter(|pod| listed.iter().any(|other| other.uid == pod.uid)).cloned().collect();
        Self { claim: Some(claim), pods, ..self.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pod(name: &str, uid: u8) -> Pod {
        Pod { name: name.into(), uid: uid.to_string(), ip: [10, 0, 0, uid].into() }
    }

    fn holding(text: &str) -> ConfigMap {
        ConfigMap { data: Some([(KEY.to_owned(), text.to_owned())].into()), ..ConfigMap::default() }
    }

    #[test]
    fn the_format_is_stable() {
        let text = r#"{"version":1,"claim":{"nodeId":"01","consistentId":"demo-0","clusterId":"c"},"pods":[{"name":"demo-0","uid":"1","ip":"10.0.0.1"}]}"#;
        let record = Record::read(&holding(text)).unwrap();
        assert_eq!(record.pods, [pod("demo-0", 1)]);
        let mut object = ConfigMap::default();
        record.write(&mut object).unwrap();
        assert_eq!(object, holding(text));
    }

    #[test]
    fn only_a_missing_record_reads_as_empty() {
        assert_eq!(Record::read(&ConfigMap::default()).unwrap(), Record::default());
        assert!(matches!(Record::read(&holding("{")), Err(Error::Record(_))));
        assert!(matches!(Record::read(&holding(r#"{"version":2}"#)), Err(Error::RecordVersion { found: 2, .. })));
    }

    #[test]
    fn the_operators_list_of_volumes_is_read_and_left_alone() {
        let data = [(VOLUMES_KEY.to_owned(), "demo-0\ndemo-1\n".to_owned())];
        let mut object = ConfigMap { data: Some(data.into()), ..ConfigMap::default() };
        let record = Record::read(&object).unwrap();
        assert_eq!(record.volumes, ["demo-0", "demo-1"]);
        Record::default().enrolling(&pod("demo-0", 1)).unwrap().write(&mut object).unwrap();
        assert_eq!(Record::read(&object).unwrap().volumes, record.volumes);
    }

    #[test]
    fn enrolling_writes_once_and_follows_a_new_address() {
        let record = Record::default().enrolling(&pod("demo-0", 1)).unwrap();
        assert_eq!(record.enrolling(&pod("demo-0", 1)), None);
        let moved = Pod { ip: [10, 0, 0, 9].into(), ..pod("demo-0", 1) };
        assert_eq!(record.enrolling(&moved).unwrap().pods, [moved]);
    }

    #[test]
    fn replacing_a_pod_for_ever_does_not_grow_the_record() {
        let mut record = Record::default().enrolling(&pod("demo-1", 200)).unwrap();
        for uid in 1..=100 {
            record = record.enrolling(&pod("demo-0", uid)).unwrap();
        }
        assert_eq!(record.pods, [pod("demo-1", 200), pod("demo-0", 98), pod("demo-0", 99), pod("demo-0", 100)]);
    }
}

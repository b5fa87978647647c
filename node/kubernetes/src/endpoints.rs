//! Reads the pods out of a Service's EndpointSlices.

use k8s_openapi::api::discovery::v1::EndpointSlice;

use crate::record::Pod;

pub fn selector(service: &str) -> String {
    format!("kubernetes.io/service-name={service}")
}

/// Every pod that has an address, ordered by name. Conditions are ignored: a pod is not ready until it has found the
/// others, and a terminating one is a member until it has handed over.
pub fn pods<'a>(slices: impl IntoIterator<Item = &'a EndpointSlice>) -> Vec<Pod> {
    let mut pods: Vec<Pod> = slices
        .into_iter()
        .flat_map(|slice| &slice.endpoints)
        .filter_map(|endpoint| {
            let target = endpoint.target_ref.as_ref()?;
            let ip = endpoint.addresses.first()?.parse().ok()?;
            Some(Pod { name: target.name.clone()?, uid: target.uid.clone()?, ip })
        })
        .collect();
    // A pod is listed twice while it moves between slices, and once for each address family. IPv4 sorts first.
    pods.sort();
    pods.dedup_by(|later, earlier| later.uid == earlier.uid);
    pods
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn slice(endpoints: Value) -> EndpointSlice {
        serde_json::from_value(json!({"addressType": "IPv4", "endpoints": endpoints})).unwrap()
    }

    #[test]
    fn lists_each_pod_once_whatever_its_conditions() {
        let endpoint = |name: &str, address: &str| {
            json!({
                "addresses": [address],
                "conditions": {"ready": false, "terminating": true},
                "targetRef": {"name": name, "uid": format!("uid-{name}")},
            })
        };
        let slices = [
            slice(json!([endpoint("demo-1", "fd00::2"), endpoint("demo-2", "not.an.address")])),
            slice(json!([endpoint("demo-1", "10.0.0.2"), endpoint("demo-0", "10.0.0.1"), {"addresses": ["10.0.0.7"]}])),
            slice(Value::Null),
        ];
        let found: Vec<_> = pods(&slices).iter().map(|pod| format!("{} {}", pod.name, pod.ip)).collect();
        assert_eq!(found, ["demo-0 10.0.0.1", "demo-1 10.0.0.2"]);
    }
}

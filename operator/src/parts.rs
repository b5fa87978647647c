//! Watches the owned objects beside the StatefulSet, so that checking them on each turn costs the API server nothing.

use futures::StreamExt;
use futures::stream::BoxStream;
use kube::api::{ApiResource, DynamicObject};
use kube::runtime::reflector::store::Writer;
use kube::runtime::reflector::{ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};

use crate::manifests::{MANAGED, Part};

pub type Changes = BoxStream<'static, Result<DynamicObject, watcher::Error>>;

/// May be stale, so whoever writes from it must pass on the resourceVersion.
pub struct PartCache {
    client: Client,
    stores: Vec<(ApiResource, Store<DynamicObject>)>,
}

impl PartCache {
    /// The cache fills as the streams are polled.
    pub fn new(client: &Client, namespace: Option<&str>) -> (Self, Vec<(ApiResource, Changes)>) {
        let mut kinds = Part::ALL.map(Part::resource).to_vec();
        kinds.dedup();
        let (mut stores, mut streams) = (Vec::new(), Vec::new());
        for kind in kinds {
            let api = match namespace {
                Some(namespace) => Api::namespaced_with(client.clone(), namespace, &kind),
                None => Api::all_with(client.clone(), &kind),
            };
            let writer = Writer::new(kind.clone());
            stores.push((kind.clone(), writer.as_reader()));
            let changes = watcher(api, watcher::Config::default().labels(MANAGED))
                .modify(|object: &mut DynamicObject| object.managed_fields_mut().clear())
                .reflect(writer);
            streams.push((kind, changes.touched_objects().boxed()));
        }
        (Self { client: client.clone(), stores }, streams)
    }

    pub fn api(&self, part: Part, namespace: &str) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), namespace, &part.resource())
    }

    /// A miss is confirmed with the API server: the object may be new, or someone else's and so not labelled.
    pub async fn get(&self, part: Part, namespace: &str, name: &str) -> kube::Result<Option<DynamicObject>> {
        let kind = part.resource();
        let key = ObjectRef::new_with(name, kind.clone()).within(namespace);
        match self.stores.iter().find(|(other, _)| *other == kind).and_then(|(_, store)| store.get(&key)) {
            Some(object) => Ok(Some(DynamicObject::clone(&object))),
            None => self.api(part, namespace).get_opt(name).await,
        }
    }
}

//! The calls that a node makes to the API server, which are all that its Role allows.

use std::time::Duration;

use futures::{Stream, StreamExt};
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{ListParams, PostParams};
use kube::runtime::{WatchStreamExt, reflector, watcher};
use kube::{Api, Client};

use crate::record::{Pod, Record};
use crate::{Error, endpoints};

/// The client retries an overloaded server for minutes; the node would rather say what it is waiting for.
const CALL_DEADLINE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct ApiServer {
    /// The name of both the peers Service and the ConfigMap that holds the record.
    service: String,
    slices: Api<EndpointSlice>,
    config_maps: Api<ConfigMap>,
}

/// The object that a record was read from.
pub struct ReadAt(ConfigMap);

pub enum Swap {
    Done,
    /// Someone else has written since the read.
    Lost,
}

impl ApiServer {
    pub fn new(client: Client, service: &str) -> Self {
        let slices = Api::default_namespaced(client.clone());
        Self { service: service.to_owned(), slices, config_maps: Api::default_namespaced(client) }
    }

    /// The pods behind the Service, after each change. Reconnects by itself, and never ends.
    pub fn watch_pods(&self) -> impl Stream<Item = Result<Vec<Pod>, watcher::Error>> + use<> {
        let (store, writer) = reflector::store();
        let config = watcher::Config::default().labels(&endpoints::selector(&self.service));
        watcher(self.slices.clone(), config).default_backoff().reflect(writer).filter_map(move |event| {
            std::future::ready(match event {
                Ok(watcher::Event::Init | watcher::Event::InitApply(_)) => None,
                Ok(_) => Some(Ok(endpoints::pods(store.state().iter().map(AsRef::as_ref)))),
                Err(error) => Some(Err(error)),
            })
        })
    }

    /// A consistent read: it shows all that any watch has shown.
    pub async fn list_pods(&self) -> Result<Vec<Pod>, Error> {
        let params = ListParams::default().labels(&endpoints::selector(&self.service));
        Ok(endpoints::pods(&self.bounded("list the EndpointSlices of", self.slices.list(&params)).await?.items))
    }

    pub async fn read_record(&self) -> Result<(Record, ReadAt), Error> {
        let object = self.bounded("get the ConfigMap", self.config_maps.get(&self.service)).await?;
        Ok((Record::read(&object)?, ReadAt(object)))
    }

    pub async fn swap_record(&self, ReadAt(mut object): ReadAt, record: &Record) -> Result<Swap, Error> {
        record.write(&mut object)?;
        let params = PostParams::default();
        match self.bounded("update the ConfigMap", self.config_maps.replace(&self.service, &params, &object)).await {
            Ok(_) => Ok(Swap::Done),
            Err(Error::Api { cause: kube::Error::Api(status), .. }) if status.is_conflict() => Ok(Swap::Lost),
            Err(error) => Err(error),
        }
    }

    async fn bounded<T>(&self, verb: &str, call: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
        let what = format!("{verb} {}", self.service);
        match tokio::time::timeout(CALL_DEADLINE, call).await {
            Ok(result) => result.map_err(|cause| Error::Api { what, cause }),
            Err(_) => Err(Error::Timeout { what, deadline: CALL_DEADLINE }),
        }
    }
}

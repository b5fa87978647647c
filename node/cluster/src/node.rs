//! The state that the tasks of one node share.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use firesteel_metadata::{Addresses, FolderId, Identity, MAX_NAME_BYTES, Metadata, NodeId, Regions, Settings};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use uuid::Uuid;

use crate::acquaintances::Acquaintances;
use crate::config::ClusterConfig;
use crate::data_links::DataLinks;
use crate::discovery::Discovery;
use crate::error::Error;
use crate::group::Group;
use crate::leases::Leases;
use crate::messages::{Contact, GroupId, Presence};
use crate::peers::Peers;
use crate::raft::folder;
use crate::raft::store::Store;
use crate::revival;
use crate::status::{Kept, LogPosition};
use crate::tasks::Tasks;
use crate::transport::handshake::{Greeting, Purpose};
use crate::transport::net::Listener;

pub struct Node {
    pub contact: Contact,
    pub discovery: Arc<dyn Discovery>,
    pub founding: Settings,
    pub store: Store,
    pub peers: Peers,
    pub links: DataLinks,
    pub leases: Arc<Leases>,
    pub tasks: Tasks,
    /// `None` while searching, and for a moment between two generations.
    pub group: watch::Sender<Option<Arc<Group>>>,
    /// Held while a running node moves from one group to another.
    pub regrouping: tokio::sync::Mutex<()>,
    pub waiting_for: Mutex<Option<String>>,
    pub failure: watch::Sender<Option<Error>>,
    /// Where the folder last saw the other members.
    pub recorded: Vec<SocketAddr>,
    pub acquaintances: Acquaintances,
    /// The furthest that a survey has shown a group's log to be committed. We do not stand for election short of it.
    pub known_committed: Mutex<Option<(GroupId, LogPosition)>>,
    pub rival_reported: Mutex<Option<Instant>>,
    /// Once set, it stays.
    kept: OnceLock<Kept>,
    cluster_name: String,
    uuid: Uuid,
    zone: Option<String>,
    addresses: Addresses,
    regions: Regions,
    presence: Mutex<Presence>,
    /// What the data plane has been told, once for cheap reading and once for waiting.
    metadata: ArcSwap<Metadata>,
    published: watch::Sender<Arc<Metadata>>,
}

/// Never 0, which marks a vacant slot in the lease table.
pub fn random_id() -> u64 {
    rand::random_range(1..=u64::MAX)
}

impl Node {
    pub fn new(config: ClusterConfig) -> Result<(Self, Listener), Error> {
        let ClusterConfig {
            consistent_id,
            zone,
            data_dir,
            listener,
            addresses,
            cluster_name,
            discovery,
            founding,
            regions,
            data_of,
        } = config;
        let names =
            [("consistent id", Some(&consistent_id)), ("cluster name", Some(&cluster_name)), ("zone", zone.as_ref())];
        for (what, name) in names {
            if name.is_some_and(|name| !(1..=MAX_NAME_BYTES).contains(&name.len())) {
                return Err(Error::InvalidName { what, max_bytes: MAX_NAME_BYTES });
            }
        }
        let store = match &data_dir {
            Some(path) => folder::open(path, &consistent_id, folder::LOCK_PATIENCE)?,
            None => Store::in_memory().map_err(Error::group)?,
        };
        let enrolment = store.enrolment().map_err(Error::group)?;
        let folder_id = enrolment.map_or_else(|| FolderId(random_id()), |enrolment| enrolment.folder_id);
        let (recalled, persistent) = revival::recall(&store)?;
        let kept = revival::tie(&recalled, persistent, data_of)?;
        // The members of a persistent cluster come back, so those that were down count too.
        let recorded = (recalled.members.iter())
            .filter(|(id, member)| **id != consistent_id && (member.is_live() || kept.is_some()))
            .map(|(_, member)| member.identity.addresses.peer)
            .collect();
        let listener = Listener::adopt(listener).map_err(|error| Error::Listener(error.to_string()))?;
        let node_id = NodeId(random_id());
        let node = Self {
            contact: Contact { node_id, consistent_id, address: addresses.peer },
            discovery,
            founding,
            store,
            peers: Peers::new(),
            links: DataLinks::default(),
            leases: Arc::new(Leases::new(node_id)),
            tasks: Tasks::new(),
            group: watch::Sender::new(None),
            regrouping: tokio::sync::Mutex::new(()),
            waiting_for: Mutex::new(Some("looking for the cluster".into())),
            failure: watch::Sender::new(None),
            recorded,
            acquaintances: Acquaintances::default(),
            known_committed: Mutex::new(None),
            rival_reported: Mutex::new(None),
            kept: kept.map_or_else(OnceLock::new, OnceLock::from),
            cluster_name,
            uuid: Uuid::new_v4(),
            zone,
            addresses,
            regions,
            presence: Mutex::new(Presence::searching(folder_id)),
            metadata: ArcSwap::default(),
            published: watch::Sender::default(),
        };
        Ok((node, listener))
    }

    pub fn id(&self) -> NodeId {
        self.contact.node_id
    }

    pub fn identity(&self, folder_id: FolderId) -> Identity {
        Identity {
            consistent_id: self.contact.consistent_id.clone(),
            folder_id,
            node_id: self.id(),
            uuid: self.uuid,
            zone: self.zone.clone(),
            addresses: self.addresses.clone(),
            regions: self.regions.clone(),
        }
    }

    pub fn greeting(&self, purpose: Purpose) -> Greeting {
        let metadata = self.metadata();
        Greeting {
            cluster_name: self.cluster_name.clone(),
            cluster_id: metadata.is_founded().then_some(metadata.cluster_id),
            contact: self.contact.clone(),
            presence: self.presence(),
            purpose,
            holding: if purpose == Purpose::Survey { revival::holding(self) } else { None },
            acquaintances: if purpose == Purpose::Survey { self.acquaintances.to_tell() } else { Vec::new() },
        }
    }

    /// The persistent cluster that this node is tied to.
    pub fn kept(&self) -> Option<Kept> {
        self.kept.get().copied()
    }

    /// Ties this node to a cluster that has turned out to be persistent.
    pub fn keep(&self, cluster_id: Uuid) {
        self.kept.get_or_init(|| Kept { cluster_id, version: 0 });
    }

    pub fn presence(&self) -> Presence {
        *self.presence.lock()
    }

    /// Changes the presence in one step, and tells the peers.
    pub fn change_presence<T>(&self, change: impl FnOnce(&mut Presence) -> T) -> T {
        let mut presence = self.presence.lock();
        let before = *presence;
        let outcome = change(&mut presence);
        if *presence != before {
            self.peers.announce_own_change();
        }
        outcome
    }

    pub fn group(&self) -> Option<Arc<Group>> {
        self.group.borrow().clone()
    }

    pub fn metadata(&self) -> Arc<Metadata> {
        self.metadata.load_full()
    }

    pub fn watch(&self) -> watch::Receiver<Arc<Metadata>> {
        self.published.subscribe()
    }

    pub fn publish(&self, metadata: Arc<Metadata>) {
        self.metadata.store(metadata.clone());
        self.published.send_replace(metadata);
    }

    pub async fn await_version(&self, version: u64) {
        // The sender lives as long as we do.
        let _ = self.watch().wait_for(|metadata| metadata.version >= version).await;
    }

    /// Whether this folder is ours, or that of a peer that answers.
    pub fn reaches(&self, folder: FolderId) -> bool {
        folder == self.presence().folder_id || self.peers.holder(folder).is_some()
    }

    /// Ends this node's part in the cluster, and has the process end.
    pub fn fail(&self, error: Error) {
        self.stop();
        self.failure.send_if_modified(|failure| failure.is_none() && failure.replace(error).is_none());
    }

    /// Closes the peer port and every connection, so that peers find us dead.
    pub fn stop(&self) {
        self.leases.end();
        self.store.stop_waiting();
        self.tasks.stop();
        if let Some(group) = self.group.send_replace(None) {
            tokio::spawn(async move { group.close().await });
        }
    }
}

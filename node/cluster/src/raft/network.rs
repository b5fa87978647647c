//! openraft's calls, sent to whichever process holds the target's folder now.
//!
//! openraft suggests one heartbeat interval as the time limit of a call. That is ignored: a slow disk or a large
//! entry would never get through. A call lasts as long as its connection, which the pings keep honest.

use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::FolderId;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use serde::de::DeserializeOwned;

use super::{Owner, Snapshot, Types, Vote};
use crate::messages::{GroupId, GroupRequest};
use crate::node::Node;
use crate::peers::Peer;
use crate::transport::calls::{CallError, Caller};
use crate::transport::handshake::{self, Purpose};

/// A snapshot has a connection to itself, with no pings to tell that the receiver has vanished.
pub const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a call waits for its target to turn up. Waiting resumes replication the moment that it does.
const ABSENCE_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Network {
    pub node: Arc<Node>,
    pub group: GroupId,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Route;

    async fn new_client(&mut self, target: FolderId, _: &Owner) -> Route {
        Route { network: self.clone(), target }
    }
}

pub struct Route {
    network: Network,
    target: FolderId,
}

impl Route {
    async fn peer(&self) -> Result<Arc<Peer>, CallError> {
        let Network { node, group } = &self.network;
        let in_group = |peer: &Arc<Peer>| peer.presence().is_some_and(|presence| presence.group == Some(*group));
        let found = node.peers.wait_for(|| node.peers.holder(self.target).filter(in_group));
        tokio::time::timeout(ABSENCE_PATIENCE, found)
            .await
            .map_err(|_| CallError(format!("no node with the folder {} answers", self.target)))
    }

    async fn call<T: DeserializeOwned>(&self, request: GroupRequest) -> Result<T, RPCError<Types>> {
        let reply = async { self.peer().await?.call(&request.to(self.network.group)).await };
        reply.await.map_err(|error| Unreachable::new(&error).into())
    }

    async fn call_apart<T: DeserializeOwned>(&self, request: GroupRequest) -> Result<T, CallError> {
        let peer = self.peer().await?;
        let greeting = self.network.node.greeting(Purpose::Control(peer.contact.node_id));
        let (stream, _) = handshake::dial(peer.contact.address, greeting).await.map_err(CallError::new)?;
        let (caller, request) = (Caller::new(), request.to(self.network.group));
        let lost = self.network.node.peers.wait_for(|| (!peer.is_answering()).then_some(()));
        tokio::select! {
            reply = caller.call(&request) => reply,
            error = caller.run(stream) => Err(CallError::new(error)),
            () = lost => Err(CallError::new("the receiver has stopped answering")),
            () = tokio::time::sleep(SNAPSHOT_TIMEOUT) => Err(CallError::new("the snapshot took too long")),
        }
    }
}

impl RaftNetworkV2<Types> for Route {
    type SnapshotData = Arc<firesteel_metadata::Metadata>;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        self.call(GroupRequest::Append(request)).await
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.call(GroupRequest::Vote(request)).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.call(GroupRequest::PreVote(request)).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        self.call(GroupRequest::TransferLeader(request)).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        Snapshot { meta, snapshot }: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            reply = self.call_apart(GroupRequest::Snapshot { vote, meta, metadata: snapshot }) => {
                reply.map_err(|error| Unreachable::new(&error).into())
            }
            closed = cancel => Err(closed.into()),
        }
    }
}

//! Answers the calls of one peer.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::group::Group;
use crate::messages::{Contact, Errand, GroupRequest, Pong, Presence, Request};
use crate::node::Node;
use crate::raft::Snapshot;
use crate::raft::network::SNAPSHOT_TIMEOUT;
use crate::transport::calls::{self, CallError, Reply};
use crate::transport::frames::{FrameReader, Outbox};
use crate::transport::net::Stream;
use crate::{admission, control, proposals, publish, reform};

/// Further calls are refused, and their callers try again.
const MAX_CALLS_IN_FLIGHT: usize = 1024;
/// A caller pings several times a second, unless it has connected only to send a snapshot.
const IDLE_TIMEOUT: Duration = SNAPSHOT_TIMEOUT;

pub async fn serve(node: Arc<Node>, caller: Contact, stream: Stream) {
    let (reader, writer) = stream.into_split();
    let outbox = Arc::new(Outbox::default());
    let error = tokio::select! {
        error = outbox.write_to(writer) => error,
        Err(error) = read_calls(&node, &caller, FrameReader::new(reader), &outbox) => error,
    };
    tracing::debug!(peer = %caller.consistent_id, %error, "a peer's control connection ended");
}

async fn read_calls(
    node: &Arc<Node>,
    caller: &Contact,
    mut reader: FrameReader<impl tokio::io::AsyncRead + Unpin>,
    outbox: &Arc<Outbox>,
) -> io::Result<std::convert::Infallible> {
    let mut in_flight = JoinSet::new();
    loop {
        let (id, body) = calls::split(timeout(IDLE_TIMEOUT, reader.next()).await??)?;
        while in_flight.try_join_next().is_some() {}
        match serde_json::from_slice(&body) {
            Err(error) => Reply::refusal(format_args!("the call is not understood: {error}")).send(outbox, id),
            Ok(Request::Ping { presence, version }) => {
                Reply::new(Ok(pong(node, caller, presence, version))).send(outbox, id);
            }
            Ok(_) if in_flight.len() >= MAX_CALLS_IN_FLIGHT => Reply::refusal("too many calls").send(outbox, id),
            Ok(Request::AwaitVersion(version)) => {
                let node = node.clone();
                let reached = async move { node.await_version(version).await };
                in_flight.spawn(answer(outbox.clone(), id, within_deadline(reached)));
            }
            Ok(Request::Outwait(version)) => {
                let node = node.clone();
                let outwaited = async move { proposals::outwait_here(&node, version).await };
                in_flight.spawn(answer(outbox.clone(), id, within_deadline(outwaited)));
            }
            Ok(Request::Group(meant, request)) => match node.group().filter(|group| group.id == meant) {
                Some(group) => {
                    drop(in_flight.spawn(answer(outbox.clone(), id, in_group(node.clone(), group, *request))))
                }
                None => {
                    let (name, generation) = (&node.contact.consistent_id, meant.generation);
                    Reply::refusal(format_args!("{name} is not in generation {generation}")).send(outbox, id);
                }
            },
        }
    }
}

async fn answer(outbox: Arc<Outbox>, id: u64, reply: impl Future<Output = Reply>) {
    reply.await.send(&outbox, id);
}

async fn within_deadline(wait: impl Future<Output = ()>) -> Reply {
    Reply::new(timeout(proposals::DEADLINE, wait).await.map_err(|_| CallError::new("the version has not arrived")))
}

fn pong(node: &Arc<Node>, caller: &Contact, presence: Presence, version: u64) -> Pong {
    // Only answers to our own pings are recorded, which keeps them in order. This makes us ask sooner, or again if we
    // had forgotten the caller while it was away.
    if node.peers.get(caller.node_id).and_then(|peer| peer.presence()) != Some(presence) {
        control::meet(node, caller);
    }
    let metadata = node.metadata();
    let same_cluster = presence.group.is_some_and(|group| group.cluster_id == metadata.cluster_id);
    let replaced = same_cluster && (1..=metadata.version).contains(&version) && publish::is_replaced(&metadata, caller);
    let misses_caller = node.peers.get(caller.node_id).is_some_and(|peer| peer.is_suspect());
    Pong { presence: node.presence(), grant: node.leases.grant(caller.node_id), replaced, misses_caller }
}

async fn in_group(node: Arc<Node>, group: Arc<Group>, request: GroupRequest) -> Reply {
    let raft = &group.raft;
    match request {
        GroupRequest::Append(request) => Reply::new(raft.append_entries(request).await.map_err(CallError::new)),
        GroupRequest::PreVote(request) => Reply::new(raft.pre_vote(request).await.map_err(CallError::new)),
        GroupRequest::Vote(request) => Reply::new(raft.vote(request).await.map_err(CallError::new)),
        GroupRequest::Snapshot { vote, meta, metadata } => {
            let snapshot = Snapshot { meta, snapshot: metadata };
            Reply::new(raft.install_full_snapshot(vote, snapshot).await.map_err(CallError::new))
        }
        GroupRequest::TransferLeader(request) => {
            Reply::new(raft.handle_transfer_leader(request).await.map_err(CallError::new))
        }
        GroupRequest::Errand(errand) => Reply::new(proposals::run_errand(&node, &group, errand).await),
        GroupRequest::Join(identity) => {
            let errand = Errand::Admit { identity, seen: 0 };
            Reply::new(proposals::ask_leader(&node, &errand, admission::ATTEMPT).await)
        }
        GroupRequest::Inspect => Reply::new(Ok(reform::inspect(&node, &group))),
    }
}

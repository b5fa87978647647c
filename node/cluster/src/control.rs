//! The connection on which this node calls one peer, and the pings that never stop on it.

use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{MAX_MEMBERS, MemberStatus, Metadata};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::error::Error;
use crate::messages::{Contact, Pong, Request};
use crate::node::Node;
use crate::peers::{Health, Peer, Tie};
use crate::tasks::Backoff;
use crate::transport::calls::Caller;
use crate::transport::handshake::{self, HandshakeError, Purpose};

/// Room for every member and as many nodes that wait to join.
const MAX_PEERS: usize = 2 * MAX_MEMBERS;
/// After this a fresh connection beats waiting for TCP, whose retransmissions come ever more rarely.
const PING_TIMEOUT: Duration = Duration::from_secs(3);
/// However often leases are asked for.
const MIN_PING_GAP: Duration = Duration::from_millis(5);
/// A dying process may still accept a connection, and only the next one is refused.
const FIRST_REDIAL: Duration = Duration::from_millis(5);
const SLOWEST_REDIAL: Duration = Duration::from_millis(500);

/// Gets in touch with a process that has just shown a sign of life. `None` for ourselves, or if there are too many.
pub fn meet(node: &Arc<Node>, contact: &Contact) -> Option<Arc<Peer>> {
    if contact.node_id == node.id() || node.peers.count() >= MAX_PEERS {
        return node.peers.get(contact.node_id);
    }
    let peer = track(node, contact, None);
    peer.wake.notify_one();
    Some(peer)
}

/// Keeps in touch with all members.
pub fn track_members(node: &Arc<Node>, metadata: &Metadata) {
    for member in metadata.members.values().filter(|member| member.node_id() != node.id()) {
        let tie = if member.status == MemberStatus::Gone { Tie::GoneMember } else { Tie::Member };
        track(node, &Contact::from(&member.identity), Some(tie));
    }
    node.peers.estrange(|peer| metadata.member(peer).is_some());
}

fn track(node: &Arc<Node>, contact: &Contact, tie: Option<Tie>) -> Arc<Peer> {
    node.peers.entry(contact, tie, |peer| node.tasks.spawn(keep_in_touch(node.clone(), peer)))
}

async fn keep_in_touch(node: Arc<Node>, peer: Arc<Peer>) {
    let count_ticks = async {
        loop {
            sleep_until(node.peers.next_tick()).await;
            node.peers.record_tick(&peer);
            if node.peers.forget_if_irrelevant(&peer) {
                return;
            }
        }
    };
    tokio::select! {
        () = count_ticks => {}
        () = stay_connected(&node, &peer) => {}
    }
}

async fn stay_connected(node: &Node, peer: &Peer) {
    let Contact { node_id, consistent_id, address } = &peer.contact;
    let mut backoff = Backoff::new(FIRST_REDIAL, SLOWEST_REDIAL);
    loop {
        match handshake::dial(*address, node.greeting(Purpose::Control(*node_id))).await {
            Ok((stream, _)) => {
                let (caller, opened) = (Arc::new(Caller::new()), Instant::now());
                peer.set_caller(Some(caller.clone()));
                let cause = tokio::select! {
                    error = caller.run(stream) => error.to_string(),
                    cause = ping(node, peer, &caller) => cause,
                };
                peer.set_caller(None);
                tracing::debug!(peer = %consistent_id, %cause, "a control connection ended");
                if peer.heard().is_some_and(|(_, asked)| asked >= opened) {
                    // It worked until now, so a refusal will tell at once that the peer has died.
                    backoff.reset();
                    continue;
                }
            }
            Err(error) if error.proves_absence() => node.peers.record_death(peer),
            Err(error @ HandshakeError::Incompatible(_)) => tracing::warn!(peer = %consistent_id, "{error}"),
            Err(error) => tracing::debug!(peer = %consistent_id, %error, "cannot reach a peer"),
        }
        // Should a firewall have fooled us about a node that is gone, that node will dial us.
        let given_up = peer.health() == Health::Dead && peer.tie() == Tie::GoneMember;
        tokio::select! {
            () = sleep(backoff.next_pause()), if !given_up => {}
            () = peer.wake.notified() => {}
        }
    }
}

/// Pings until one fails, and says why.
async fn ping(node: &Node, peer: &Peer, caller: &Caller) -> String {
    let mut requests = node.peers.ping_requests();
    loop {
        requests.mark_unchanged();
        let asked = Instant::now();
        let ping = Request::Ping { presence: node.presence(), version: node.metadata().version };
        let pong: Pong = match timeout(PING_TIMEOUT, caller.call(&ping)).await {
            Ok(Ok(pong)) => pong,
            Ok(Err(error)) => return error.to_string(),
            Err(_) => return "a ping went unanswered".into(),
        };
        if pong.replaced {
            node.fail(Error::Replaced(node.contact.consistent_id.clone()));
        }
        if let Some(grant) = pong.grant {
            node.leases.receive(peer.contact.node_id, grant, asked);
        }
        node.peers.record_answer(peer, &pong, asked);
        tokio::select! {
            () = sleep_until(node.peers.next_tick()) => continue,
            () = peer.wake.notified() => {}
            _ = requests.changed() => {}
        }
        sleep_until(asked + MIN_PING_GAP).await;
    }
}

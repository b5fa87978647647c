//! Hands each applied version of the metadata to the links, the leases and the data plane, in the order that keeps
//! the leases safe.

use std::sync::Arc;

use firesteel_metadata::{MemberStatus, Metadata};

use crate::config::DataPlane;
use crate::control;
use crate::error::Error;
use crate::leases::Known;
use crate::messages::{Contact, GroupId, Phase};
use crate::node::Node;
use crate::quorum::Voters;
use crate::raft::machine::State;

pub async fn run(node: Arc<Node>, data_plane: Arc<dyn DataPlane>) {
    let mut groups = node.group.subscribe();
    loop {
        let group = groups.borrow_and_update().as_ref().map(|group| (group.id, group.state.clone()));
        let follow = async {
            let (id, mut states) = group?;
            loop {
                let state = states.borrow_and_update().clone();
                publish(&node, &data_plane, id, state);
                states.changed().await.ok()?;
            }
        };
        tokio::select! {
            Some::<()>(()) = follow => {}
            _ = groups.changed() => {}
        }
    }
}

/// Whether another process runs in the place of one that was admitted at or before this version.
pub fn is_replaced(metadata: &Metadata, contact: &Contact) -> bool {
    let holder = metadata.members.get(&contact.consistent_id);
    holder.is_some_and(|holder| holder.node_id() != contact.node_id && holder.is_live())
}

fn publish(node: &Arc<Node>, data_plane: &Arc<dyn DataPlane>, group: GroupId, state: State) {
    let (metadata, previous) = (state.metadata, node.metadata());
    // A node that has just moved to a new generation has applied nothing of it yet.
    if !metadata.is_founded() || metadata.version < previous.version {
        return;
    }
    let is_news = metadata.version > previous.version;
    if is_news {
        control::track_members(node, &metadata);
        if !previous.is_founded() && !complete_joining(node, group, &metadata) {
            return;
        }
        if metadata.is_persistent() {
            node.keep(metadata.cluster_id);
        }
        if is_replaced(&metadata, &node.contact) {
            return node.fail(Error::Replaced(node.contact.consistent_id.clone()));
        }
        let is_given_up = metadata.member(node.id()).is_none_or(|member| member.status == MemberStatus::Gone);
        if metadata.generation > previous.generation && previous.is_live(node.id()) && is_given_up {
            return node.fail(Error::LeftBehind(metadata.generation));
        }
        node.links.follow(node, &metadata, data_plane);
        node.leases.announce(metadata.clone());
        data_plane.metadata_changed(&metadata);
    }
    node.leases.confirm(Known {
        version: metadata.version,
        group,
        index: state.last.map_or(0, |last| last.index),
        voters: Voters::of(state.membership.membership()),
        live: metadata.is_live(node.id()),
    });
    if is_news {
        if metadata.members != previous.members {
            node.peers.ping_all();
            log_members(&previous, &metadata);
        }
        node.publish(metadata);
    }
}

/// Whatever comes before our own admission is history, replayed from an old log or sent to catch us up.
fn complete_joining(node: &Node, group: GroupId, metadata: &Metadata) -> bool {
    let admitted = metadata.member(node.id()).is_some()
        && node.change_presence(|presence| {
            // The search may have given this group up just now.
            let joining = presence.phase == Phase::Joining && presence.group == Some(group);
            if joining {
                presence.phase = Phase::Running;
            }
            joining
        });
    if admitted {
        // Our predecessor granted until it stopped answering, at the latest, and the leader waited for that.
        let is_founder = group.origin == node.id() && group.generation == 1;
        if !is_founder {
            node.leases.inherit();
        }
        *node.waiting_for.lock() = None;
        let (cluster_id, nodes) = (metadata.cluster_id, metadata.live_members().count());
        tracing::info!(%cluster_id, generation = metadata.generation, nodes, "joined the cluster");
    }
    admitted
}

fn log_members(before: &Metadata, after: &Metadata) {
    if !before.is_founded() {
        return;
    }
    for (id, member) in after.members.iter().filter(|(id, member)| before.members.get(*id) != Some(member)) {
        tracing::info!(node = %id, status = ?member.status, version = after.version, "a node's status changed");
    }
    for id in before.members.keys().filter(|id| !after.members.contains_key(*id)) {
        tracing::info!(node = %id, version = after.version, "a node has left the cluster");
    }
}

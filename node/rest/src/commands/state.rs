//! The cluster's state and its baseline.

use firesteel_metadata::{BaselineChange, ClusterState, MAX_MEMBERS};
use serde_json::json;
use tracing::info;

use super::Call;
use crate::failure::{Failure, Fallible, excerpt};
use crate::params::Params;

fn name(state: ClusterState) -> &'static str {
    match state {
        ClusterState::Active => "ACTIVE",
        ClusterState::ReadOnly => "ACTIVE_READ_ONLY",
        ClusterState::Inactive => "INACTIVE",
    }
}

pub(super) fn get(call: &mut Call<'_>) -> Fallible {
    call.reply.json(name(call.port.grid.metadata().state))
}

pub(super) fn requested(params: &Params) -> Fallible<ClusterState> {
    let wanted = params.required("state")?;
    [ClusterState::Active, ClusterState::ReadOnly, ClusterState::Inactive]
        .into_iter()
        .find(|state| name(*state).eq_ignore_ascii_case(wanted))
        .ok_or_else(|| Failure::new(format!("{:?} is not ACTIVE, ACTIVE_READ_ONLY or INACTIVE", excerpt(wanted))))
}

/// Ignite's `force` permits a deactivation that would lose data, and ours loses none.
pub(super) async fn set(call: &mut Call<'_>, state: ClusterState, answer: &str) -> Fallible {
    info!(%state, "asked over REST to change the cluster's state");
    call.port.grid.set_state(state).await?;
    call.reply.json(answer)
}

pub(super) fn baseline(call: &mut Call<'_>) -> Fallible {
    let metadata = call.port.grid.metadata();
    call.reply.json(&json!({
        "active": metadata.state != ClusterState::Inactive,
        "topologyVersion": metadata.topology.major,
        "baseline": metadata.baseline.seats().iter().map(|seat| &seat.consistent_id).collect::<Vec<_>>(),
        "servers": metadata.live_members().map(|member| &member.identity.consistent_id).collect::<Vec<_>>(),
    }))
}

pub(super) async fn change_baseline(call: &mut Call<'_>, change: BaselineChange) -> Fallible {
    let grid = &call.port.grid;
    grid.cluster().catch_up().await.map_err(firesteel_grid::Error::from)?;
    let metadata = grid.metadata();
    let ids = match call.params.long("topVer")?.filter(|_| change == BaselineChange::Set) {
        None => call.params.numbered("consistentId"),
        Some(version) if version == metadata.topology.major => {
            metadata.live_members().map(|member| &*member.identity.consistent_id).collect()
        }
        Some(version) => {
            return Err(Failure::new(format!(
                "Topology version does not exist: {version}; only the current one is kept, which is {}",
                metadata.topology.major
            )));
        }
    };
    if ids.is_empty() {
        return Err(Failure::missing("consistentIds (consistentId1, consistentId2, ...)"));
    }
    if ids.len() > MAX_MEMBERS {
        return Err(Failure::new(format!("a cluster has at most {MAX_MEMBERS} nodes")));
    }
    if let Some(unknown) = ids.iter().find(|id| !metadata.members.contains_key(**id)) {
        return Err(Failure::new(format!("Node not found for consistent ID: {}", excerpt(unknown))));
    }
    info!(?change, ?ids, "asked over REST to change the baseline");
    grid.change_baseline(change, ids.into_iter().map(String::from).collect()).await?;
    baseline(call)
}

//! The cluster's state: inactive, active or read-only.

use firesteel_binary::Reader;
use firesteel_grid::Grid;
use firesteel_metadata::ClusterState;

use super::failure::Failure;
use super::protocol::{Feature, Protocol};
use super::reply::Reply;
use super::session::Answer;

const INACTIVE: u8 = 0;
const ACTIVE: u8 = 1;
const READ_ONLY: u8 = 2;

pub(super) fn state(grid: &Grid, protocol: Protocol) -> Reply {
    Reply::Encoded(vec![match grid.metadata().state {
        ClusterState::Inactive => INACTIVE,
        ClusterState::ReadOnly if protocol.features.has(Feature::ClusterStates) => READ_ONLY,
        // An older client reads the byte as "is it active?".
        ClusterState::ReadOnly | ClusterState::Active => ACTIVE,
    }])
}

pub(super) async fn set_state(grid: &Grid, protocol: Protocol, body: &mut Reader<'_>) -> Answer {
    let state = match body.u8()? {
        INACTIVE => ClusterState::Inactive,
        ACTIVE => ClusterState::Active,
        READ_ONLY => ClusterState::ReadOnly,
        unknown => return Err(Failure::invalid(format!("Unknown cluster state {unknown}"))),
    };
    if protocol.features.has(Feature::ForceDeactivationFlag) {
        // It permits a deactivation that would lose data, and ours loses none.
        let _force = body.bool()?;
    }
    grid.set_state(state).await?;
    Ok(Reply::Nothing)
}

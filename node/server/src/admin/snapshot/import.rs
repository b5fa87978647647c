//! The node's side of an import, where that differs from a [`restore`].

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use firesteel_admin::import::{Count, Nodes};
use firesteel_admin::snapshot::{Target, Written};
use firesteel_grid::{Copies, Error};

use super::body::LargeBody;
use super::restore::{self, Lifespan};
use crate::admin::Node;
use crate::admin::refusal::Refusal;
use crate::admin::routes::Body;

pub async fn nodes(State(node): State<Arc<Node>>) -> Result<Json<Nodes>, Refusal> {
    Ok(Json(Nodes { ids: node.joined()?.members.values().map(|member| member.identity.uuid.to_string()).collect() }))
}

pub async fn entries(
    State(node): State<Arc<Node>>,
    target: Result<Query<Target>, QueryRejection>,
    body: LargeBody,
) -> Result<Json<Written>, Refusal> {
    restore::store(&node, target, body, Lifespan::ByPolicy).await
}

pub async fn count(State(node): State<Arc<Node>>, Body(target): Body<Target>) -> Result<Json<Count>, Refusal> {
    node.joined()?;
    let count = async {
        let cache = node.grid.find_cache(target.cache).await?;
        if !restore::is_current(&node.grid, target) {
            return Err(Error::NoSuchCache(target.cache));
        }
        cache.size(Copies::Primary).await
    };
    match count.await {
        Ok(entries) => Ok(Json(Count { entries: Some(entries) })),
        Err(Error::NoSuchCache(_)) => Ok(Json(Count { entries: None })),
        Err(error) => Err(restore::refusal(error)),
    }
}

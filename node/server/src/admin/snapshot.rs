//! The routes from which snapshots are made and restored, and imports made. They read and write all of the cluster's data.
//!
//! Reading is a `POST` too: the guard lets any `GET` through, and a web page whose host name has been pointed at this
//! address could read the answer.

mod body;
mod import;
mod restore;

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use firesteel_admin::import::path as import_path;
use firesteel_admin::snapshot::{
    CacheDefinition, Capture, CaptureRequest, Catalog, ClassName, Page, PageRequest, Part, Record, RenewRequest, path,
};
use firesteel_grid::{CAPTURE_LEASE, CaptureError, CaptureId, Entry};
use firesteel_metadata::{Metadata, NodeId};
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use tokio::sync::oneshot;
use tracing::info;

use super::Node;
use super::refusal::Refusal;
use super::routes::Body;

pub fn routes() -> Router<Arc<Node>> {
    Router::new()
        .route(path::CAPTURE, post(capture))
        .route(path::PAGE, post(page))
        .route(path::RENEW, post(renew))
        .route(path::END, post(end))
        .route(path::PREPARE, post(restore::prepare))
        .route(path::ENTRIES, post(restore::entries))
        .route(import_path::NODES, post(import::nodes))
        .route(import_path::ENTRIES, post(import::entries))
        .route(import_path::COUNT, post(import::count))
}

async fn capture(State(node): State<Arc<Node>>, Body(request): Body<CaptureRequest>) -> Result<Json<Capture>, Refusal> {
    node.joined()?;
    let (grid, id, (mut answer, answered)) = (node.grid.clone(), CaptureId(request.id), oneshot::channel());
    // On a task of its own, so that a caller who hangs up leaves neither writes held nor a capture kept.
    tokio::spawn(async move {
        let captured = tokio::select! {
            captured = grid.capture(id) => Some(captured),
            () = answer.closed() => None,
        };
        if captured.is_none_or(|captured| answer.send(captured).is_err()) {
            grid.end_capture(id).await;
        }
    });
    let capture = answered.await.map_err(Refusal::unavailable)??;
    let (metadata, held_millis) = (capture.metadata, capture.held.as_millis() as u64);
    info!(caches = metadata.caches.len(), held_millis, "captured the cluster for a snapshot");
    Ok(Json(Capture {
        cluster_id: metadata.cluster_id.to_string(),
        cluster_name: node.cluster_name.clone(),
        release: crate::VERSION.into(),
        taken_at: capture.taken_at,
        held_millis,
        lease_millis: CAPTURE_LEASE.as_millis() as u64,
        catalog: catalog(&metadata),
        cache_numbers: metadata.caches.values().map(|cache| cache.uid.created).collect(),
        parts: capture.parts.iter().map(|part| Part { id: part.node.0, entries: part.entries }).collect(),
    }))
}

/// Configurations and types go into snapshots as they serialize. A snapshot that is kept with the tests holds every
/// field, so a change that would strand the old ones fails there.
fn catalog(metadata: &Metadata) -> Catalog {
    fn raw(value: &impl Serialize) -> Box<RawValue> {
        to_raw_value(value).expect("the metadata is plain data")
    }
    let caches = metadata.caches.values().map(|cache| CacheDefinition {
        name: cache.config.name.clone(),
        persistent: metadata.table_of(cache).shape.persistent,
        config: raw(&cache.config),
    });
    let class_names = metadata.class_names.iter().flat_map(|(&type_id, names)| {
        names.iter().map(move |(&platform, name)| ClassName { platform, type_id, name: name.to_string() })
    });
    Catalog {
        caches: caches.collect(),
        types: metadata.types.values().map(raw).collect(),
        class_names: class_names.collect(),
    }
}

async fn page(State(node): State<Arc<Node>>, Body(request): Body<PageRequest>) -> Result<Vec<u8>, Refusal> {
    fn record(entry: &Entry) -> Record<'_> {
        Record { key: entry.key(), value: entry.value(), deadline: entry.deadline().map(|deadline| deadline.0) }
    }
    node.joined()?;
    let page = node.grid.capture_page(CaptureId(request.id), NodeId(request.part), request.page).await?;
    Ok(Page::encode(page.cache, page.last, page.entries.iter().map(record)))
}

async fn renew(State(node): State<Arc<Node>>, Body(request): Body<RenewRequest>) -> Result<StatusCode, Refusal> {
    node.joined()?;
    node.grid.renew_capture(CaptureId(request.id), NodeId(request.part)).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn end(State(node): State<Arc<Node>>, Body(request): Body<CaptureRequest>) -> StatusCode {
    node.grid.end_capture(CaptureId(request.id)).await;
    StatusCode::NO_CONTENT
}

impl From<CaptureError> for Refusal {
    fn from(error: CaptureError) -> Self {
        match error {
            CaptureError::Grid(error) => error.into(),
            CaptureError::Unsettled(_) => Self::unavailable(error),
            CaptureError::Lost { .. } | CaptureError::Refused { .. } => Self::rejected(error),
        }
    }
}

//! What each route does.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, FromRequest, Request, State};
use axum::http::{Method, StatusCode, Uri, header};
use axum::response::IntoResponse;
use axum::routing::{get, post, put};
use axum::{Json, Router, middleware};
use firesteel_admin::{self as api, BaselineRequest, NodeInfo, StateRequest, Status, Verification, path};
use firesteel_metadata::{BaselineChange, ClusterState, Command, MAX_MEMBERS, MAX_NAME_BYTES, Metadata};
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tracing::{info, warn};

use super::guard::guard;
use super::refusal::Refusal;
use super::{Node, Phase, READ_TIMEOUT, metrics, view};

/// Room for a baseline of the most nodes with the longest names, and for JSON's escapes.
const MAX_BODY_BYTES: usize = 4 * MAX_MEMBERS * MAX_NAME_BYTES;
/// Longer than an election. After it, a status that is marked as unconfirmed serves better than none.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(3);

const RECOVERING: &str = "the node is offering the copies on its disk to the cluster";

/// Each verification reads every entry in the cluster, so they take turns.
static VERIFYING: Mutex<()> = Mutex::const_new(());

type Answer<T> = Result<Json<T>, Refusal>;

pub fn router(node: Arc<Node>) -> Router {
    Router::new()
        .route(path::HEALTH, get(async || "ok\n"))
        .route(path::READY, get(ready))
        .route(path::METRICS, get(scrape))
        .route(path::STATUS, get(status))
        .route(path::NODE, get(node_info))
        .route(path::BASELINE, put(change_baseline))
        .route(path::STATE, put(set_state))
        .route(path::VERIFY, post(verify))
        .route(path::CHECK_STOP, post(check_stop))
        .route(path::REFORM, post(reform))
        .route(path::RESET_LOST, post(reset_lost))
        .merge(super::snapshot::routes())
        .fallback(async |uri: Uri| Refusal::new(StatusCode::NOT_FOUND, format!("there is no route {}", uri.path())))
        .method_not_allowed_fallback(async |method: Method, uri: Uri| {
            Refusal::new(StatusCode::METHOD_NOT_ALLOWED, format!("{} does not take {method}", uri.path()))
        })
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(middleware::from_fn_with_state(node.clone(), guard))
        .with_state(node)
}

impl Node {
    /// The metadata, or why this node has none yet.
    pub(super) fn joined(&self) -> Result<Arc<Metadata>, Refusal> {
        let metadata = self.grid.metadata();
        if metadata.is_founded() { Ok(metadata) } else { Err(self.not_joined()) }
    }

    fn not_joined(&self) -> Refusal {
        let reason = self.grid.cluster().group().waiting_for.unwrap_or_else(|| "it is looking for one".into());
        Refusal::unavailable(format!("the node has not joined a cluster yet: {reason}"))
    }

    /// Commits a change on every node that answers, so that whichever is asked next shows it.
    async fn change(&self, command: Command) -> Answer<Status> {
        self.joined()?;
        self.grid.cluster().propose_everywhere(command).await?;
        Ok(self.confirmed_status())
    }

    /// The status right after the leader has answered.
    fn confirmed_status(&self) -> Json<Status> {
        Json(view::status(self, view::Freshness::Confirmed))
    }
}

/// A node without a quorum stays ready: its errors tell clients more than a Service without endpoints would.
async fn ready(State(node): State<Arc<Node>>) -> Result<&'static str, Refusal> {
    match node.phase() {
        Phase::Joining => Err(node.not_joined()),
        Phase::Recovering => Err(Refusal::unavailable(RECOVERING)),
        Phase::CreatingCaches => Err(Refusal::unavailable("the node is creating the caches of its file")),
        Phase::Ready => Ok("ok\n"),
        Phase::Stopping => Err(Refusal::unavailable("the node is stopping")),
    }
}

async fn scrape(State(node): State<Arc<Node>>) -> Result<impl IntoResponse, Refusal> {
    let text = metrics::render(&node).map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text))
}

async fn status(State(node): State<Arc<Node>>) -> Answer<Status> {
    node.joined()?;
    let cluster = node.grid.cluster();
    let confirmed =
        cluster.group().has_quorum && matches!(timeout(CONFIRM_TIMEOUT, cluster.catch_up()).await, Ok(Ok(())));
    let freshness = if confirmed { view::Freshness::Confirmed } else { view::Freshness::LastKnown };
    Ok(Json(view::status(&node, freshness)))
}

async fn node_info(State(node): State<Arc<Node>>) -> Json<NodeInfo> {
    Json(view::node_info(&node))
}

async fn change_baseline(State(node): State<Arc<Node>>, Body(request): Body<BaselineRequest>) -> Answer<Status> {
    let BaselineRequest { change, ids } = request;
    if ids.is_empty() || ids.len() > MAX_MEMBERS || ids.iter().any(|id| id.len() > MAX_NAME_BYTES) {
        let message = format!("a change needs 1 to {MAX_MEMBERS} consistent ids of at most {MAX_NAME_BYTES} bytes");
        return Err(Refusal::new(StatusCode::BAD_REQUEST, message));
    }
    info!(?change, ?ids, "asked to change the baseline");
    let change = match change {
        api::BaselineChange::Add => BaselineChange::Add,
        api::BaselineChange::Remove => BaselineChange::Remove,
        api::BaselineChange::Set => BaselineChange::Set,
    };
    node.joined()?;
    node.grid.change_baseline(change, ids).await?;
    Ok(node.confirmed_status())
}

async fn set_state(State(node): State<Arc<Node>>, Body(request): Body<StateRequest>) -> Answer<Status> {
    info!(state = %request.state, "asked to change the cluster's state");
    let state = match request.state {
        api::State::Active => ClusterState::Active,
        api::State::ReadOnly => ClusterState::ReadOnly,
        api::State::Inactive => ClusterState::Inactive,
    };
    node.change(Command::SetState(state)).await
}

async fn verify(State(node): State<Arc<Node>>) -> Answer<Verification> {
    node.joined()?;
    let _turn = VERIFYING.lock().await;
    Ok(Json(view::verification(node.grid.verify().await.map_err(Refusal::unavailable)?)))
}

async fn check_stop(State(node): State<Arc<Node>>) -> Answer<Status> {
    node.joined()?;
    node.grid.check_stop().await?;
    Ok(node.confirmed_status())
}

async fn reform(State(node): State<Arc<Node>>) -> Answer<NodeInfo> {
    warn!("asked to re-form the metadata group");
    let cluster = node.grid.cluster().clone();
    // On a task of its own, so that a caller who hangs up does not leave the group half re-formed.
    tokio::spawn(async move { cluster.reform().await })
        .await
        .map_err(Refusal::unavailable)?
        .map_err(Refusal::rejected)?;
    Ok(Json(view::node_info(&node)))
}

async fn reset_lost(State(node): State<Arc<Node>>) -> Answer<Status> {
    match node.phase() {
        Phase::Joining => return Err(node.not_joined()),
        // Its own disk may be about to bring them back.
        Phase::Recovering => return Err(Refusal::unavailable(RECOVERING)),
        Phase::CreatingCaches | Phase::Ready | Phase::Stopping => {}
    }
    warn!("asked to reset the lost partitions");
    node.change(Command::ResetLost).await
}

/// A JSON body, whatever the content type says, that is bounded in size and in the time that it takes to arrive.
pub(super) struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync + Send> FromRequest<S> for Body<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Result<Self, Refusal> {
        let bytes = timeout(READ_TIMEOUT, axum::body::Bytes::from_request(request, state))
            .await
            .map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, format!("the body took over {READ_TIMEOUT:?}")))?
            .map_err(|rejection| match rejection.status() {
                status @ StatusCode::PAYLOAD_TOO_LARGE => {
                    Refusal::new(status, format!("the body is over the limit of {MAX_BODY_BYTES} bytes"))
                }
                status => Refusal::new(status, rejection.body_text()),
            })?;
        let parsed = serde_json::from_slice(&bytes).map(Self);
        parsed.map_err(|error| Refusal::new(StatusCode::BAD_REQUEST, format!("the body is not valid: {error}")))
    }
}

//! One request and its response.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use tokio::time::Instant;

use crate::budget::Hold;
use crate::commands::{self, Call};
use crate::failure::{Failure, Fallible, excerpt};
use crate::params::{Params, form_encoding};
use crate::reply::{self, Reply};
use crate::seats::Seat;
use crate::server::Port;
use crate::{Command, Stage, guard};

/// Ignite does not tell them apart either. Health checks send `HEAD`.
const METHODS: [Method; 5] = [Method::GET, Method::POST, Method::PUT, Method::DELETE, Method::HEAD];

/// `local` is the address at which the client reached us.
pub(crate) async fn answer(
    port: &Port,
    seat: &Arc<Seat>,
    local: IpAddr,
    request: Request<Incoming>,
) -> Response<Full<Bytes>> {
    let (head, body) = request.into_parts();
    let mut hold = port.budget.hold(seat.account.clone());
    let outcome = match read(port, seat, local, &head, body, &mut hold).await {
        Ok((command, params)) => run(port, command, &params, hold).await,
        Err(refusal) => Err(refusal),
    };
    port.seats.wait(seat);
    let (status, body) = match outcome {
        Ok(body) => (StatusCode::OK, body),
        Err(failure) => (failure.status, reply::failed(&failure)),
    };
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    let mut set = |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
    set(header::CONTENT_TYPE, "application/json;charset=utf-8");
    // A GET may be a write, and what users have stored must never be taken for a page or a script.
    set(header::CACHE_CONTROL, "no-store");
    set(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    match status {
        StatusCode::OK => return response,
        StatusCode::METHOD_NOT_ALLOWED => set(header::ALLOW, "GET, POST, PUT, DELETE"),
        StatusCode::SERVICE_UNAVAILABLE => set(header::RETRY_AFTER, "1"),
        _ => None,
    };
    port.metrics.count_refused(status);
    response
}

async fn read(
    port: &Port,
    seat: &Arc<Seat>,
    local: IpAddr,
    head: &Parts,
    body: Incoming,
    hold: &mut Hold,
) -> Fallible<(Command, Params)> {
    guard::check_host(&head.headers, local, &port.config.host_names)?;
    guard::check_sender(&head.headers)?;
    if head.uri.path().trim_end_matches('/') != "/ignite" {
        return Err(Failure::refusal(StatusCode::NOT_FOUND, "the REST API is at /ignite, as in /ignite?cmd=version"));
    }
    if !METHODS.contains(&head.method) {
        return Err(Failure::refusal(StatusCode::METHOD_NOT_ALLOWED, "/ignite takes GET and POST"));
    }
    let mut params = Params::default();
    params.add_form(head.uri.query().unwrap_or_default().as_bytes(), encoding_rs::UTF_8, hold)?;
    if !body.is_end_stream() {
        port.seats.wait(seat);
        let form = receive(body, port.config.max_body_bytes(), hold).await?;
        if !form.is_empty() {
            let encoding = form_encoding(head.headers.get(header::CONTENT_TYPE).map(HeaderValue::as_bytes))?;
            commands::unhurried(form.len(), || params.add_form(&form, encoding, hold))?;
        }
        hold.shrink(form.capacity());
    }
    let refuse = |message| Failure::refusal(StatusCode::BAD_REQUEST, message);
    let name = params.get("cmd").ok_or_else(|| refuse(Failure::missing("cmd").message))?;
    let command = Command::named(name).ok_or_else(|| refuse(format!("there is no command {:?}", excerpt(name))))?;
    if command.changes() {
        if head.method == Method::HEAD {
            return Err(Failure::refusal(StatusCode::METHOD_NOT_ALLOWED, "HEAD may not change anything"));
        }
        guard::check_intent(&head.headers)?;
    }
    if !port.seats.leave_line(seat) {
        // The connection is about to be closed, and must not begin what it would cut short.
        return std::future::pending().await;
    }
    Ok((command, params))
}

/// Memory is taken as the bytes arrive, so a length that is merely claimed costs nothing.
async fn receive(mut body: Incoming, limit: usize, hold: &mut Hold) -> Fallible<Vec<u8>> {
    let mut bytes = Vec::new();
    loop {
        if body.size_hint().lower().saturating_add(bytes.len() as u64) > limit as u64 {
            let message = format!("the body is over this node's limit of {limit} bytes");
            return Err(Failure::refusal(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        let Some(frame) = body.frame().await else { return Ok(bytes) };
        let broken = |error| Failure::refusal(StatusCode::BAD_REQUEST, format!("the body cannot be read: {error}"));
        hold.append(&mut bytes, &frame.map_err(broken)?.into_data().unwrap_or_default())?;
    }
}

async fn run(port: &Port, command: Command, params: &Params, hold: Hold) -> Fallible<Bytes> {
    let unavailable = |message| Err(Failure::refusal(StatusCode::SERVICE_UNAVAILABLE, message));
    match (port.stage)() {
        Stage::Starting => return unavailable("grid has not started"),
        Stage::Stopping if command == Command::Probe => return unavailable("grid is stopping"),
        Stage::Stopping | Stage::Ready => {}
    }
    let started = Instant::now();
    let mut call = Call { port, params, reply: Reply::new(hold) };
    let outcome = commands::run(command, &mut call).await.map(|()| call.reply.finish());
    port.metrics.count(command, outcome.is_err(), started.elapsed());
    let name = command.ignite_name();
    outcome.map_err(|failure| failure.reworded(|cause| format!("Failed to handle request: [req={name}, err={cause}]")))
}

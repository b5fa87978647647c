//! Checks that a request is meant for this node, and comes from a program that means to change it.
//!
//! A web page can make a visitor's browser send a `POST` to 127.0.0.1. It cannot add a header of ours without our
//! consent to a preflight request, which we never give, and it cannot keep the browser from adding `Origin`. The
//! second rule also stops a page whose own host name has been pointed at this address.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use firesteel_admin::{API_VERSION, header};

use super::Node;
use super::refusal::Refusal;

pub async fn guard(State(node): State<Arc<Node>>, request: Request, next: Next) -> Result<Response, Refusal> {
    let headers = request.headers();
    check_caller(request.method(), headers)?;
    check_expected(headers, header::CLUSTER_NAME, "cluster name", &node.cluster_name)?;
    check_expected(headers, header::CONSISTENT_ID, "consistent id", &node.consistent_id)?;
    if headers.contains_key(header::CLUSTER_ID) {
        check_expected(headers, header::CLUSTER_ID, "cluster id", &node.joined()?.cluster_id.to_string())?;
    }
    Ok(next.run(request).await)
}

fn check_caller(method: &Method, headers: &HeaderMap) -> Result<(), Refusal> {
    if !method.is_safe() && headers.contains_key(axum::http::header::ORIGIN) {
        return Err(Refusal::new(StatusCode::FORBIDDEN, "a web page may not change the cluster"));
    }
    match headers.get(header::API_VERSION) {
        Some(version) if *version != API_VERSION.to_string() => Err(Refusal::new(
            StatusCode::BAD_REQUEST,
            format!("this node speaks version {API_VERSION} of the admin API, and the caller {version:?}"),
        )),
        None if !method.is_safe() => Err(Refusal::new(
            StatusCode::FORBIDDEN,
            format!("a {method} request needs the header `{}: {API_VERSION}`", header::API_VERSION),
        )),
        _ => Ok(()),
    }
}

fn check_expected(headers: &HeaderMap, header: &str, what: &str, ours: &str) -> Result<(), Refusal> {
    match headers.get_all(header).iter().find(|expected| expected.as_bytes() != ours.as_bytes()) {
        Some(expected) => {
            let expected = String::from_utf8_lossy(expected.as_bytes());
            Err(Refusal::new(StatusCode::CONFLICT, format!("this node's {what} is {ours:?}, not {expected:?}")))
        }
        None => Ok(()),
    }
}

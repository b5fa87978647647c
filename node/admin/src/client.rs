//! A client that opens one connection for each call: calls are rare, and a pooled connection could outlive the pod
//! whose address it was made to.

mod import;
mod snapshot;

use std::{io, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use serde::{Serialize, de::DeserializeOwned};
use tokio::{net::TcpStream, time::timeout};

use crate::{
    API_VERSION, BaselineChange, BaselineRequest, ErrorBody, NodeInfo, State, StateRequest, Status, Verification,
    header, path,
};

/// An address that no longer has a pod behind it is silent, and should not cost a whole deadline.
const CONNECT_DEADLINE: Duration = Duration::from_secs(3);
/// Longer than a node takes to give up on its leader, so that the caller hears the node's own reason.
const CALL_DEADLINE: Duration = Duration::from_secs(30);
/// `verify` reads every entry of every copy.
const VERIFY_DEADLINE: Duration = Duration::from_secs(3600);
/// A page of a snapshot is the largest answer, far above the metrics of the most caches that a cluster may have.
const MAX_ANSWER_BYTES: usize = crate::snapshot::MAX_BODY_BYTES;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request was never sent.
    #[error("cannot connect to {address}: {cause}")]
    Connect { address: String, cause: io::Error },
    /// A change may or may not have taken effect.
    #[error("no answer from {address} within {deadline:?}")]
    Timeout { address: String, deadline: Duration },
    /// The connection broke, or what came back was not this API. A change may or may not have taken effect.
    #[error("{address} did not answer as a Firesteel admin port does: {cause}")]
    BadAnswer { address: String, cause: String },
    /// The node is not the [`Expected`] one (409), and did nothing.
    #[error("{0}")]
    WrongNode(String),
    /// The node has no cluster or no quorum just now (503); try again.
    #[error("{0}")]
    Unavailable(String),
    /// The node understood the request and turned it down.
    #[error("{message}")]
    Refused { status: u16, message: String },
    #[error("cannot make the request: {0}")]
    InvalidRequest(String),
}

/// Whom the caller means to reach. Pod addresses get reused, so an address alone does not say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expected {
    ClusterName(String),
    ClusterId(String),
    ConsistentId(String),
}

#[derive(Clone, Debug)]
pub struct Client {
    address: String,
    expected: Vec<Expected>,
    deadline: Option<Duration>,
}

impl Client {
    /// `address` is `HOST:PORT`, as text or as a `SocketAddr`.
    pub fn new(address: impl ToString) -> Self {
        Self { address: address.to_string(), expected: Vec::new(), deadline: None }
    }

    /// Adds a condition that the node checks before it does anything.
    pub fn expecting(mut self, expected: Expected) -> Self {
        self.expected.push(expected);
        self
    }

    /// Bounds each call as a whole, in place of the defaults: 30 s, and an hour for [`Self::verify`].
    pub fn with_deadline(mut self, deadline: Duration) -> Self {
        self.deadline = Some(deadline);
        self
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.parse(&self.call(Method::GET, path::STATUS, Vec::new()).await?)
    }

    pub async fn node(&self) -> Result<NodeInfo, Error> {
        self.parse(&self.call(Method::GET, path::NODE, Vec::new()).await?)
    }

    /// Returns once the change is committed, with the status after it. Data moves in the background.
    pub async fn change_baseline(&self, change: BaselineChange, ids: Vec<String>) -> Result<Status, Error> {
        self.parse(&self.call(Method::PUT, path::BASELINE, json(&BaselineRequest { change, ids })?).await?)
    }

    pub async fn set_state(&self, state: State) -> Result<Status, Error> {
        self.parse(&self.call(Method::PUT, path::STATE, json(&StateRequest { state })?).await?)
    }

    pub async fn verify(&self) -> Result<Verification, Error> {
        self.parse(&self.call(Method::POST, path::VERIFY, Vec::new()).await?)
    }

    /// Starts a new generation of the metadata group from this node, after a majority is gone for good.
    pub async fn reform(&self) -> Result<NodeInfo, Error> {
        self.parse(&self.call(Method::POST, path::REFORM, Vec::new()).await?)
    }

    /// Refused if stopping this node now would lose data, because the others cannot take its only copies.
    pub async fn check_stop(&self) -> Result<Status, Error> {
        self.parse(&self.call(Method::POST, path::CHECK_STOP, Vec::new()).await?)
    }

    /// Gives up on the data of lost partitions, which then serve again: from a stale copy on disk, or empty.
    pub async fn reset_lost(&self) -> Result<Status, Error> {
        self.parse(&self.call(Method::POST, path::RESET_LOST, Vec::new()).await?)
    }

    /// `Ok` if the node answers clients; else [`Error::Unavailable`] has the reason.
    pub async fn ready(&self) -> Result<(), Error> {
        self.call(Method::GET, path::READY, Vec::new()).await.map(drop)
    }

    /// The node's metrics, in Prometheus's text format.
    pub async fn metrics(&self) -> Result<String, Error> {
        let body = self.call(Method::GET, path::METRICS, Vec::new()).await?;
        String::from_utf8(body.into()).map_err(|cause| self.bad_answer(cause))
    }

    async fn call(&self, method: Method, path: &str, body: Vec<u8>) -> Result<Bytes, Error> {
        let request = self.request(method, path, body).map_err(|cause| Error::InvalidRequest(cause.to_string()))?;
        let deadline = self.deadline.unwrap_or(if path == path::VERIFY { VERIFY_DEADLINE } else { CALL_DEADLINE });
        let (status, body) = timeout(deadline, self.exchange(request))
            .await
            .map_err(|_| Error::Timeout { address: self.address.clone(), deadline })??;
        if status.is_success() {
            return Ok(body);
        }
        let Ok(ErrorBody { error: message }) = serde_json::from_slice(&body) else {
            return Err(self.bad_answer(format_args!("status {status}")));
        };
        Err(match status {
            StatusCode::CONFLICT => Error::WrongNode(message),
            StatusCode::SERVICE_UNAVAILABLE => Error::Unavailable(message),
            _ => Error::Refused { status: status.as_u16(), message },
        })
    }

    fn request(&self, method: Method, path: &str, body: Vec<u8>) -> Result<Request<Full<Bytes>>, http::Error> {
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header(http::header::HOST, &self.address)
            .header(http::header::CONTENT_TYPE, "application/json")
            .header(header::API_VERSION, API_VERSION);
        for expected in &self.expected {
            let (name, value) = match expected {
                Expected::ClusterName(value) => (header::CLUSTER_NAME, value),
                Expected::ClusterId(value) => (header::CLUSTER_ID, value),
                Expected::ConsistentId(value) => (header::CONSISTENT_ID, value),
            };
            request = request.header(name, HeaderValue::from_bytes(value.as_bytes())?);
        }
        request.body(Full::from(body))
    }

    async fn exchange(&self, request: Request<Full<Bytes>>) -> Result<(StatusCode, Bytes), Error> {
        let stream = timeout(CONNECT_DEADLINE, TcpStream::connect(&self.address))
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
            .map_err(|cause| Error::Connect { address: self.address.clone(), cause })?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(|e| self.bad_answer(e))?;
        let answer = async move {
            let response = sender.send_request(request).await.map_err(|e| self.bad_answer(e))?;
            let status = response.status();
            let body = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await;
            Ok((status, body.map_err(|e| self.bad_answer(e))?.to_bytes()))
        };
        // The connection is driven here and not on a task, so that dropping the call closes it. It ends once
        // `answer` has dropped the sender, and its errors reach us through `answer`.
        tokio::join!(answer, connection).0
    }

    fn parse<T: DeserializeOwned>(&self, body: &[u8]) -> Result<T, Error> {
        serde_json::from_slice(body).map_err(|cause| self.bad_answer(cause))
    }

    fn bad_answer(&self, cause: impl ToString) -> Error {
        Error::BadAnswer { address: self.address.clone(), cause: cause.to_string() }
    }
}

fn json(body: &impl Serialize) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(body).map_err(|cause| Error::InvalidRequest(cause.to_string()))
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
        task::JoinHandle,
    };

    use super::*;

    /// A server that sends `answer` to one request, keeps the connection open, and returns the request.
    async fn answering(answer: String) -> (Client, JoinHandle<String>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = Client::new(listener.local_addr().unwrap());
        let server = tokio::spawn(async move {
            let (mut stream, _) = listener.accept().await.unwrap();
            let mut request = Vec::new();
            while !request.ends_with(b"\r\n\r\n") {
                request.push(stream.read_u8().await.unwrap());
            }
            stream.write_all(answer.as_bytes()).await.unwrap();
            let _ = stream.read_to_end(&mut request).await;
            String::from_utf8(request).unwrap()
        });
        (client, server)
    }

    fn http(status: u16, body: &str) -> String {
        format!("HTTP/1.1 {status} X\r\ncontent-length: {}\r\n\r\n{body}", body.len())
    }

    #[tokio::test]
    async fn sends_its_version_and_expectations_and_ignores_unknown_fields() {
        let mut status = serde_json::to_value(Status { state: State::ReadOnly, ..Status::default() }).unwrap();
        status["addedLater"] = 1.into();
        let (client, server) = answering(http(200, &status.to_string())).await;
        let client = client.expecting(Expected::ClusterName("démo".into()));
        assert_eq!(client.set_state(State::ReadOnly).await.unwrap().state, State::ReadOnly);
        let request = server.await.unwrap();
        for part in ["PUT /v1/state ", "firesteel-api-version: 1", "cluster-name: démo", r#"{"state":"read-only"}"#] {
            assert!(request.contains(part), "{part} is not in {request}");
        }
    }

    #[tokio::test]
    async fn tells_refusals_apart() {
        let error = async |status| answering(http(status, r#"{"error":"why"}"#)).await.0.status().await.unwrap_err();
        assert!(matches!(error(409).await, Error::WrongNode(why) if why == "why"));
        assert!(matches!(error(503).await, Error::Unavailable(why) if why == "why"));
        assert!(matches!(error(422).await, Error::Refused { status: 422, message } if message == "why"));
    }

    #[tokio::test]
    async fn another_service_is_not_mistaken_for_a_node() {
        for answer in [http(200, "{}"), http(404, "<html>"), "SSH-2.0-OpenSSH\r\n".to_owned()] {
            let error = answering(answer).await.0.status().await.unwrap_err();
            assert!(matches!(error, Error::BadAnswer { .. }), "{error:?}");
        }
    }

    #[tokio::test]
    async fn gives_up_on_a_silent_node() {
        let client = answering(String::new()).await.0.with_deadline(Duration::from_millis(50));
        assert!(matches!(client.status().await, Err(Error::Timeout { .. })));
    }
}

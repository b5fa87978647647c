//! The connection to the Kubernetes API server, shared by the nodes and the operator.
//!
//! It is kube's own client, but for one case. The API server of a cluster that was set up by hand often serves the
//! very certificate that its clients are told to trust, as `openssl req -x509` makes it. kubectl and every Go client
//! accept that. rustls does not, because the certificate calls itself an authority.

mod verifier;

use std::error::Error;
use std::sync::Arc;

use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::ConfigExt;
use kube::{Client, Config};
use tower::{BoxError, ServiceBuilder};

use crate::verifier::OwnAuthority;

/// Makes a client. It connects on its first call.
pub fn connect(config: Config) -> kube::Result<Client> {
    let plain = config.proxy_url.is_none() && config.tls_server_name.is_none() && !config.accept_invalid_certs;
    let Some(verifier) = OwnAuthority::of(&config).filter(|_| plain) else {
        return config.try_into();
    };
    let mut tls = config.rustls_client_config()?;
    tls.dangerous().set_certificate_verifier(Arc::new(verifier));
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_connect_timeout(config.connect_timeout);
    let https = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp);
    let http =
        hyper_util::client::legacy::Builder::new(TokioExecutor::new()).pool_timer(TokioTimer::new()).build(https);
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(http);
    Ok(Client::new(service, config.default_namespace))
}

/// An error with its causes. By itself, the client's error for a refused certificate, a closed port and an unknown
/// host is the same "client error (Connect)".
pub fn explain(error: &dyn Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

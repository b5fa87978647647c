//! Keeps web pages from using a visitor's browser against the node.
//!
//! In Ignite's API a GET can destroy a cache, so an image on any page would do. Unlike the admin port we cannot ask
//! for a header of our own, which Ignite's clients do not send. We go by those that browsers add and pages cannot
//! change, and which other programs leave out.

use std::net::IpAddr;

use http::{HeaderMap, StatusCode, header};

use crate::failure::{Failure, Fallible, excerpt};

const FETCH_SITE: &str = "sec-fetch-site";
/// Nobody can register a name under these.
const LOCAL_DOMAINS: [&str; 4] = ["localhost", "localdomain", "local", "internal"];

fn refuse(message: impl std::fmt::Display) -> Fallible {
    Err(Failure::refusal(StatusCode::FORBIDDEN, message))
}

/// A page whose own host name has been pointed at 127.0.0.1 counts as ours to the browser. Only that name gives it away.
pub(crate) fn check_host(headers: &HeaderMap, local: IpAddr, own_names: &[String]) -> Fallible {
    let Some(host) = headers.get(header::HOST).filter(|_| local.to_canonical().is_loopback()) else { return Ok(()) };
    let host = String::from_utf8_lossy(host.as_bytes()).to_ascii_lowercase();
    let name = host.split(':').next().unwrap_or_default();
    let is_address = name.starts_with('[') || name.parse::<IpAddr>().is_ok();
    let name = name.trim_end_matches('.');
    let is_local = name.rsplit_once('.').is_none_or(|(_, domain)| LOCAL_DOMAINS.contains(&domain));
    if is_address || is_local || own_names.iter().any(|own| own.eq_ignore_ascii_case(name)) {
        return Ok(());
    }
    refuse(format!(
        "{:?} is not a name of this node, and a web page could be behind it; use localhost or an address, or give the \
         name as --advertise-client",
        excerpt(name)
    ))
}

/// What the user typed into the address bar passes.
pub(crate) fn check_sender(headers: &HeaderMap) -> Fallible {
    let is_from_page = match headers.get(FETCH_SITE) {
        Some(site) => site != "none" && site != "same-origin",
        None => headers.contains_key(header::ORIGIN),
    };
    if is_from_page { refuse("a web page may not use the REST API") } else { Ok(()) }
}

/// For a command that changes something. A page cannot read the answers of the others.
pub(crate) fn check_intent(headers: &HeaderMap) -> Fallible {
    if headers.contains_key("sec-purpose") || headers.contains_key("purpose") {
        return refuse("a browser may not run this command ahead of time, on a guess");
    }
    // PowerShell calls itself Mozilla too, but names no language.
    let is_browser = headers.get(header::USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"))
        && headers.contains_key(header::ACCEPT_LANGUAGE);
    if is_browser && !headers.contains_key(FETCH_SITE) {
        return refuse(
            "a browser says whether a web page made it send a request only to localhost and over HTTPS, so elsewhere \
             it may not change anything; use curl",
        );
    }
    Ok(())
}

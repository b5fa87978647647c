//! The first message of a connection, which says what kind of client this is and which version it would like.
//!
//! Clients offer their newest version. A refusal that names another version invites a retry with that one on the same
//! socket, so every other refusal names 0.0.0: pyignite would retry for ever on any version that it knows.

use std::io;

use firesteel_binary::Reader;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use uuid::Uuid;

use crate::encode::Encode;
use crate::jdbc;
use crate::thin::{Feature, Features, Protocol, Status, Version};

/// Far more than credentials and attributes need.
const MAX_HANDSHAKE_BYTES: u32 = 64 << 10;
/// What is kept of it. The rest is attributes and credentials, which are not used.
const KEPT_BYTES: u32 = 1 << 10;
/// The same for a JDBC driver, whose attributes come before its features.
const KEPT_JDBC_BYTES: u32 = 16 << 10;
/// Where the kind of client is, after the version.
const KIND_AT: usize = 7;
/// One retry is all that a client needs, since the first refusal names a version that works.
const MAX_OFFERS: usize = 4;

const HANDSHAKE: u8 = 1;
const ODBC: u8 = 0;
const JDBC: u8 = 1;
const THIN: u8 = 2;

/// Whether the node takes another client.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Admission {
    Open { node: Uuid, offers_discovery: bool },
    Full { limit: usize },
    NotJoined,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Agreed {
    Thin(Protocol),
    Jdbc(jdbc::Protocol),
}

/// Why a handshake did not succeed. The client is told, unless the socket failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("Unsupported protocol version {0}: this server speaks {oldest} to {newest}", oldest = Version::OLDEST, newest = Version::NEWEST)]
    Version(Version),
    #[error("Unsupported version {0} of the JDBC protocol")]
    JdbcVersion(Version),
    #[error("The user attributes of a JDBC connection have to fit the first {KEPT_JDBC_BYTES} bytes of its handshake")]
    JdbcAttributes,
    #[error("Firesteel does not serve ODBC drivers; use JDBC or a thin client")]
    Odbc,
    #[error("Unknown client type {0}")]
    ClientType(u8),
    #[error(
        "The first message is not a handshake of at most {MAX_HANDSHAKE_BYTES} bytes (this port speaks neither TLS nor HTTP)"
    )]
    NotAHandshake,
    #[error("Malformed handshake: {0}")]
    Malformed(#[from] firesteel_binary::Error),
    #[error("This node has {0} client connections, which is its limit")]
    Full(usize),
    #[error("This node has not joined a cluster yet")]
    NotJoined,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Refusal {
    /// The version that the client is invited to try.
    fn fallback(&self) -> Option<Version> {
        match self {
            Self::Version(_) => Some(Version::NEWEST),
            Self::JdbcVersion(offered) => jdbc::fallback_for(*offered),
            _ => None,
        }
    }
}

impl Admission {
    /// The node, and whether it offers discovery.
    fn check(self) -> Result<(Uuid, bool), Refusal> {
        match self {
            Self::Open { node, offers_discovery } => Ok((node, offers_discovery)),
            Self::Full { limit } => Err(Refusal::Full(limit)),
            Self::NotJoined => Err(Refusal::NotJoined),
        }
    }
}

/// Answers handshakes until one succeeds or there is no point in another. The caller bounds the time.
pub(crate) async fn negotiate<S>(stream: &mut S, admission: Admission) -> Result<Agreed, Refusal>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let mut offers = 0;
    loop {
        let length = stream.read_u32_le().await?;
        let mut request = Vec::new();
        if length <= MAX_HANDSHAKE_BYTES {
            request.resize(length.min(KEPT_BYTES) as usize, 0);
            stream.read_exact(&mut request).await?;
            let mut unused = vec![0; request.len()];
            if request.get(KIND_AT) == Some(&JDBC) {
                let more = length.min(KEPT_JDBC_BYTES).saturating_sub(KEPT_BYTES);
                (&mut *stream).take(more.into()).read_to_end(&mut request).await?;
            }
            let mut left = length as usize - request.len();
            while left > 0 {
                let part = left.min(unused.len());
                left -= stream.read_exact(&mut unused[..part]).await?;
            }
        }
        let mut reply = Vec::new();
        let verdict = answer(&request, admission, &mut reply);
        stream.write_all(&reply).await?;
        offers += 1;
        if offers == MAX_OFFERS || verdict.as_ref().err().and_then(Refusal::fallback).is_none() {
            return verdict;
        }
    }
}

fn answer(request: &[u8], admission: Admission, reply: &mut Vec<u8>) -> Result<Agreed, Refusal> {
    let mut request = Reader::new(request);
    let (verdict, has_status) = match read_offer(&mut request) {
        Ok((version, THIN)) => (admit_thin(version, &mut request, admission), version != Version::OLDEST),
        Ok((version, JDBC)) => (admit_jdbc(version, &mut request, admission), false),
        Ok((_, ODBC)) => (Err(Refusal::Odbc), false),
        Ok((_, other)) => (Err(Refusal::ClientType(other)), true),
        Err(refusal) => (Err(refusal), true),
    };
    reply.sized(|out| match &verdict {
        Ok((Agreed::Thin(protocol), node)) => write_acceptance(out, *protocol, *node),
        Ok((Agreed::Jdbc(protocol), node)) => protocol.write_acceptance(out, *node),
        Err(refusal) => {
            let Version(major, minor, patch) = refusal.fallback().unwrap_or(Version(0, 0, 0));
            out.bool(false);
            [major, minor, patch].into_iter().for_each(|part| out.i16(part));
            out.string(&refusal.to_string());
            if has_status {
                // Only this status makes the Java client go on to its next address.
                let try_elsewhere = matches!(refusal, Refusal::Full(_) | Refusal::NotJoined);
                out.i32(if try_elsewhere { Status::NodeUnavailable } else { Status::Failed } as i32);
            }
        }
    });
    verdict.map(|(agreed, _)| agreed)
}

/// The version, and the kind of client.
fn read_offer(request: &mut Reader) -> Result<(Version, u8), Refusal> {
    if request.u8() != Ok(HANDSHAKE) {
        return Err(Refusal::NotAHandshake);
    }
    Ok((Version(request.i16()?, request.i16()?, request.i16()?), request.u8()?))
}

/// User attributes and credentials may follow the features. Neither is used, so neither is read.
fn admit_thin(version: Version, request: &mut Reader, admission: Admission) -> Result<(Agreed, Uuid), Refusal> {
    if !version.is_spoken() {
        return Err(Refusal::Version(version));
    }
    let offered = if version >= Version::FEATURES { request.optional_bytes()?.unwrap_or_default() } else { &[] };
    let ((node, offers_discovery), built) = (admission.check()?, Features::agree(offered));
    let features = if offers_discovery { built } else { built.without(Feature::Endpoints) };
    Ok((Agreed::Thin(Protocol { version, features }), node))
}

fn admit_jdbc(version: Version, request: &mut Reader, admission: Admission) -> Result<(Agreed, Uuid), Refusal> {
    if !jdbc::is_spoken(version) {
        return Err(Refusal::JdbcVersion(version));
    }
    let is_cut = request.position() + request.rest().len() == KEPT_JDBC_BYTES as usize;
    let protocol = jdbc::Protocol::read(version, request);
    let protocol = protocol.map_err(|error| if is_cut { Refusal::JdbcAttributes } else { error.into() })?;
    Ok((Agreed::Jdbc(protocol), admission.check()?.0))
}

fn write_acceptance(out: &mut Vec<u8>, protocol: Protocol, node: Uuid) {
    out.bool(true);
    if protocol.version >= Version::FEATURES {
        out.byte_array(&protocol.features.to_bytes());
    }
    if protocol.version >= Version::PARTITION_AWARENESS {
        out.uuid(node);
    }
}

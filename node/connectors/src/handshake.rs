//! The first message of a connection, which says what kind of client this is and which version it would like.
//!
//! Clients offer their newest version. A refusal that names another version invites a retry with that one on the same
//! socket, so every other refusal names 0.0.0: pyignite would retry for ever on any version that it knows.

use std::io;

use firesteel_binary::Reader;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use uuid::Uuid;

use crate::encode::Encode;
use crate::thin::{Feature, Features, Protocol, Status, Version};

/// Far more than credentials and attributes need.
const MAX_HANDSHAKE_BYTES: u32 = 64 << 10;
/// What is kept of it. The rest is attributes and credentials, which are not used.
const KEPT_BYTES: u32 = 1 << 10;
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

/// Why a handshake did not succeed. The client is told, unless the socket failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("Unsupported protocol version {0}: this server speaks {oldest} to {newest}", oldest = Version::OLDEST, newest = Version::NEWEST)]
    Version(Version),
    #[error("This version of Firesteel does not serve {0} drivers; use a thin client")]
    Driver(&'static str),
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

/// Answers handshakes until one succeeds or there is no point in another. The caller bounds the time.
pub(crate) async fn negotiate<S>(stream: &mut S, admission: Admission) -> Result<Protocol, Refusal>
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
            let (mut left, mut unused) = (length as usize - request.len(), vec![0; request.len()]);
            while left > 0 {
                left -= stream.read_exact(&mut unused[..left.min(request.len())]).await?;
            }
        }
        let mut reply = Vec::new();
        let verdict = answer(&request, admission, &mut reply);
        stream.write_all(&reply).await?;
        offers += 1;
        if offers == MAX_OFFERS || !matches!(verdict, Err(Refusal::Version(_))) {
            return verdict;
        }
    }
}

fn answer(request: &[u8], admission: Admission, reply: &mut Vec<u8>) -> Result<Protocol, Refusal> {
    let mut request = Reader::new(request);
    let (verdict, has_status) = match read_offer(&mut request) {
        Ok((version, THIN)) => (admit_thin(version, &mut request, admission), version != Version::OLDEST),
        Ok((_, JDBC)) => (Err(Refusal::Driver("JDBC")), false),
        Ok((_, ODBC)) => (Err(Refusal::Driver("ODBC")), false),
        Ok((_, other)) => (Err(Refusal::ClientType(other)), true),
        Err(refusal) => (Err(refusal), true),
    };
    reply.sized(|out| match &verdict {
        Ok((protocol, node)) => write_acceptance(out, *protocol, *node),
        Err(refusal) => {
            let Version(major, minor, patch) =
                if matches!(refusal, Refusal::Version(_)) { Version::NEWEST } else { Version(0, 0, 0) };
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
    verdict.map(|(protocol, _)| protocol)
}

/// The version, and the kind of client.
fn read_offer(request: &mut Reader) -> Result<(Version, u8), Refusal> {
    if request.u8() != Ok(HANDSHAKE) {
        return Err(Refusal::NotAHandshake);
    }
    Ok((Version(request.i16()?, request.i16()?, request.i16()?), request.u8()?))
}

/// User attributes and credentials may follow the features. Neither is used, so neither is read.
fn admit_thin(version: Version, request: &mut Reader, admission: Admission) -> Result<(Protocol, Uuid), Refusal> {
    if !version.is_spoken() {
        return Err(Refusal::Version(version));
    }
    let offered = if version >= Version::FEATURES { request.optional_bytes()?.unwrap_or_default() } else { &[] };
    match admission {
        Admission::Open { node, offers_discovery } => {
            let built = Features::agree(offered);
            let features = if offers_discovery { built } else { built.without(Feature::Endpoints) };
            Ok((Protocol { version, features }, node))
        }
        Admission::Full { limit } => Err(Refusal::Full(limit)),
        Admission::NotJoined => Err(Refusal::NotJoined),
    }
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

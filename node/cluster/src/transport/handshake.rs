//! The greeting that each side sends first, the dialler before the listener.
//!
//! ```text
//! "FIRESTEL" | lowest version: u16 | highest version: u16 | length: u32 | Greeting as JSON
//! ```
//!
//! The listener greets back even when it is about to hang up, so that the dialler learns who has the address now.

use std::io;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use firesteel_metadata::NodeId;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use uuid::Uuid;

use super::net::{self, Stream};
use crate::messages::{Contact, GroupId, Holding, Presence};

/// For connecting and both greetings together.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
const MAGIC: [u8; 8] = *b"FIRESTEL";
/// The versions of the peer protocol that this build speaks. Two nodes use the highest that they share.
const VERSIONS: RangeInclusive<u16> = 1..=1;
/// Room for the longest names, fully escaped.
const MAX_GREETING_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Greeting {
    pub cluster_name: String,
    /// `None` until the sender has joined.
    pub cluster_id: Option<Uuid>,
    pub contact: Contact,
    pub presence: Presence,
    pub purpose: Purpose,
    /// Only in a survey, and only from a node that is tied to a persistent cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub holding: Option<Holding>,
    /// Only in a survey: where the sender has lately met such nodes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub acquaintances: Vec<SocketAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// Only to exchange greetings, with whoever is there.
    Survey,
    /// To make calls to that node.
    Control(NodeId),
    /// To exchange data frames with that node.
    Data(NodeId),
}

#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error("the connection was refused")]
    Refused,
    #[error("the other side is not a Firesteel node")]
    NotANode,
    #[error("the other node belongs to a cluster named {0:?}")]
    OtherName(String),
    #[error("the other node belongs to the cluster {0}")]
    OtherCluster(Uuid),
    #[error("the address belongs to another process now")]
    OtherNode,
    #[error("the other node speaks versions {0:?} of the peer protocol, and this one {VERSIONS:?}")]
    Incompatible(RangeInclusive<u16>),
    #[error("the greeting is malformed: {0}")]
    Malformed(String),
    #[error("the handshake did not finish within {HANDSHAKE_TIMEOUT:?}")]
    TimedOut,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl HandshakeError {
    /// Whether the node that was dialled is certainly not at that address.
    pub fn proves_absence(&self) -> bool {
        matches!(self, Self::Refused | Self::NotANode | Self::OtherName(_) | Self::OtherCluster(_) | Self::OtherNode)
    }
}

impl Greeting {
    /// The group that the sender is in, or else the one whose log it keeps for a revival.
    pub fn group(&self) -> Option<GroupId> {
        self.presence.group.or_else(|| Some(self.holding?.log?.group))
    }

    /// The cluster that the sender is in or is tied to.
    pub fn cluster(&self) -> Option<Uuid> {
        self.holding.map(|holding| holding.cluster_id).or(self.presence.group.map(|group| group.cluster_id))
    }

    /// Checks that `listener` is who this greeting's sender meant to reach. Both sides come to the same verdict.
    fn reaches(&self, listener: &Self) -> Result<(), HandshakeError> {
        if self.cluster_name != listener.cluster_name {
            return Err(HandshakeError::OtherName(listener.cluster_name.clone()));
        }
        let (Purpose::Control(meant) | Purpose::Data(meant)) = self.purpose else { return Ok(()) };
        match (self.cluster_id, listener.cluster_id) {
            _ if meant != listener.contact.node_id => Err(HandshakeError::OtherNode),
            (Some(ours), Some(theirs)) if ours != theirs => Err(HandshakeError::OtherCluster(theirs)),
            _ => Ok(()),
        }
    }

    /// Whether the listener that would answer with `answer` keeps the connection.
    pub fn is_meant_for(&self, answer: &Self) -> bool {
        self.reaches(answer).is_ok()
    }

    pub async fn write(&self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let body = serde_json::to_vec(self)?;
        let (lowest, highest) = (VERSIONS.start().to_le_bytes(), VERSIONS.end().to_le_bytes());
        stream.write_all(&[&MAGIC[..], &lowest, &highest, &(body.len() as u32).to_le_bytes(), &body].concat()).await
    }

    pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> Result<Self, HandshakeError> {
        let mut header = [0; 16];
        stream.read_exact(&mut header).await?;
        let [magic @ .., l0, l1, h0, h1, n0, n1, n2, n3] = header;
        if magic != MAGIC {
            return Err(HandshakeError::NotANode);
        }
        let length = u32::from_le_bytes([n0, n1, n2, n3]) as usize;
        if length > MAX_GREETING_BYTES {
            return Err(HandshakeError::Malformed(format!("it claims {length} bytes")));
        }
        let mut body = vec![0; length];
        stream.read_exact(&mut body).await?;
        let theirs = u16::from_le_bytes([l0, l1])..=u16::from_le_bytes([h0, h1]);
        if theirs.start().max(VERSIONS.start()) > theirs.end().min(VERSIONS.end()) {
            return Err(HandshakeError::Incompatible(theirs));
        }
        serde_json::from_slice(&body).map_err(|error| HandshakeError::Malformed(error.to_string()))
    }
}

/// Connects, and returns the stream with the listener's greeting.
pub async fn dial(address: SocketAddr, ours: Greeting) -> Result<(Stream, Greeting), HandshakeError> {
    let handshake = async {
        let mut stream = net::connect(address).await.map_err(|error| match error.kind() {
            io::ErrorKind::ConnectionRefused => HandshakeError::Refused,
            _ => HandshakeError::Io(error),
        })?;
        ours.write(&mut stream).await?;
        let theirs = Greeting::read(&mut stream).await?;
        ours.reaches(&theirs)?;
        Ok((stream, theirs))
    };
    tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await.unwrap_or(Err(HandshakeError::TimedOut))
}

#[cfg(test)]
mod tests {
    use firesteel_metadata::FolderId;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn greeting(node: u64, purpose: Purpose) -> Greeting {
        Greeting {
            cluster_name: "demo".into(),
            cluster_id: Some(Uuid::from_u128(1)),
            contact: Contact { node_id: NodeId(node), consistent_id: "a".into(), address: ([127, 0, 0, 1], 1).into() },
            presence: Presence::searching(FolderId(1)),
            purpose,
            holding: None,
            acquaintances: Vec::new(),
        }
    }

    async fn encoded() -> Vec<u8> {
        let mut bytes = Vec::new();
        greeting(1, Purpose::Survey).write(&mut bytes).await.unwrap();
        bytes
    }

    #[test]
    fn name_cluster_and_node_must_all_match() {
        let dialler = greeting(1, Purpose::Control(NodeId(2)));
        let listener = greeting(2, Purpose::Survey);
        assert!(dialler.is_meant_for(&listener));
        assert!(dialler.is_meant_for(&Greeting { cluster_id: None, ..listener.clone() }));

        let other_cluster = Greeting { cluster_id: Some(Uuid::from_u128(2)), ..listener.clone() };
        let other_name = Greeting { cluster_name: "other".into(), ..listener };
        assert!(greeting(1, Purpose::Survey).is_meant_for(&other_cluster));
        assert!(!greeting(1, Purpose::Survey).is_meant_for(&other_name));
        for stranger in [other_cluster, other_name, greeting(3, Purpose::Survey)] {
            assert!(dialler.reaches(&stranger).unwrap_err().proves_absence());
        }
    }

    #[tokio::test]
    async fn versions_must_overlap() {
        let mut bytes = encoded().await;
        bytes[10] = 9;
        assert_eq!(Greeting::read(&mut &bytes[..]).await.unwrap(), greeting(1, Purpose::Survey));
        bytes[8] = 2;
        let error = Greeting::read(&mut &bytes[..]).await.unwrap_err();
        assert!(matches!(error, HandshakeError::Incompatible(_)) && !error.proves_absence(), "{error}");
    }

    #[tokio::test]
    async fn damaged_greetings_are_errors() {
        let bytes = encoded().await;
        let mut rng = StdRng::seed_from_u64(1);
        for position in 0..bytes.len() {
            assert!(Greeting::read(&mut &bytes[..position]).await.is_err());
            let mut damaged = bytes.clone();
            damaged[position] = rng.random_range(0xf8..=0xff);
            let only_claims_newer_versions = (10..12).contains(&position);
            assert_eq!(Greeting::read(&mut &damaged[..]).await.is_ok(), only_claims_newer_versions, "{position}");
        }
    }
}

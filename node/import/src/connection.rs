//! One connection to the source, with one request under way at a time.

use std::io;
use std::time::Duration;

use firesteel_binary::Reader;
use firesteel_connectors::upstream::{Encode, Version};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::replies::{self, Greeting, Welcome};
use crate::{Error, Trouble};

pub(crate) const FAILED: i32 = 1;
/// The node is stopping, or starting.
pub(crate) const NODE_UNAVAILABLE: [i32; 2] = [10, 11];
const AUTHENTICATION_FAILED: i32 = 2000;

/// The largest entry that a cluster takes, and its wrapping.
pub(crate) const MAX_REPLY_BYTES: usize = 65 << 20;
const MAX_GREETING_BYTES: usize = 64 << 10;
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(15);
/// Ignite holds requests while its topology changes.
const REPLY_DEADLINE: Duration = Duration::from_secs(120);

const HANDSHAKE: u8 = 1;
const THIN_CLIENT: u8 = 2;
pub(crate) const CLUSTER_STATES: u16 = 1 << 2;
pub(crate) const BINARY_CONFIGURATION: u16 = 1 << 8;

/// It has no `Debug`, since it holds a password.
#[derive(Clone)]
pub struct Credentials {
    pub user: String,
    pub password: String,
}

pub(crate) struct Connection {
    address: String,
    stream: TcpStream,
    pub version: Version,
    pub welcome: Welcome,
    last_request: i64,
}

impl Connection {
    pub async fn open(address: &str, credentials: Option<&Credentials>) -> Result<Self, Error> {
        let opened = timeout(HANDSHAKE_DEADLINE, Self::negotiate(address, credentials)).await;
        (opened.unwrap_or_else(|_| Err(Trouble::Connect(io::ErrorKind::TimedOut.into()))))
            .map_err(|trouble| Error::Source { address: address.into(), trouble })
    }

    /// Offers the newest version, and then the older one that a refusal names.
    async fn negotiate(address: &str, credentials: Option<&Credentials>) -> Result<Self, Trouble> {
        let mut version = Version::NEWEST;
        loop {
            let mut stream = TcpStream::connect(address).await.map_err(Trouble::Connect)?;
            stream.set_nodelay(true).map_err(Trouble::Connect)?;
            let reply = exchange(&mut stream, &offer(version, credentials), MAX_GREETING_BYTES).await;
            let reply = reply.map_err(|trouble| match trouble {
                Trouble::Broken(cause) => Trouble::NotIgnite(cause.to_string()),
                _ => Trouble::NotIgnite("its first bytes are of another protocol".into()),
            })?;
            match replies::greeting(&reply, version).map_err(|cause| Trouble::NotIgnite(cause.to_string()))? {
                Greeting::Welcome(welcome) => {
                    return Ok(Self { address: address.into(), stream, version, welcome, last_request: 0 });
                }
                Greeting::Refusal { status: AUTHENTICATION_FAILED, message, .. } => {
                    return Err(Trouble::Login(message));
                }
                Greeting::Refusal { newest, .. } if newest < version && newest.is_spoken() => version = newest,
                // Ignite has no status for a login that is missing.
                Greeting::Refusal { message, .. } if message.contains("Unauthenticated") => {
                    return Err(Trouble::Login(message));
                }
                Greeting::Refusal { status, message, .. } => return Err(Trouble::Refused { status, message }),
            }
        }
    }

    /// The payload of the reply. After any error but [`Trouble::Refused`] the connection is of no more use.
    pub async fn call(&mut self, op: i16, write: impl FnOnce(&mut Vec<u8>)) -> Result<Payload, Error> {
        self.last_request += 1;
        let mut request = Vec::new();
        request.sized(|out| {
            out.i16(op);
            out.i64(self.last_request);
            write(out);
        });
        let reply = timeout(REPLY_DEADLINE, exchange(&mut self.stream, &request, MAX_REPLY_BYTES)).await;
        let payload =
            reply.unwrap_or_else(|_| Err(Trouble::Broken(io::ErrorKind::TimedOut.into()))).and_then(|frame| {
                let start = frame.len() - replies::payload(&frame, self.version, self.last_request)?.len();
                Ok(Payload { frame, start })
            });
        payload.map_err(|trouble| self.blame(trouble))
    }

    /// [`Self::call`], with the reply decoded.
    pub async fn ask<T>(
        &mut self,
        op: i16,
        write: impl FnOnce(&mut Vec<u8>),
        read: impl FnOnce(&mut Reader) -> Result<T, Trouble>,
    ) -> Result<T, Error> {
        read(&mut self.call(op, write).await?.reader()).map_err(|trouble| self.blame(trouble))
    }

    pub fn blame(&self, trouble: impl Into<Trouble>) -> Error {
        Error::Source { address: self.address.clone(), trouble: trouble.into() }
    }
}

pub(crate) struct Payload {
    frame: Vec<u8>,
    start: usize,
}

impl Payload {
    pub fn reader(&self) -> Reader<'_> {
        Reader::new(&self.frame[self.start..])
    }
}

fn offer(version: Version, credentials: Option<&Credentials>) -> Vec<u8> {
    let mut request = Vec::new();
    request.sized(|out| {
        out.push(HANDSHAKE);
        [version.0, version.1, version.2].into_iter().for_each(|part| out.i16(part));
        out.push(THIN_CLIENT);
        if version >= Version::FEATURES {
            out.byte_array(&(CLUSTER_STATES | BINARY_CONFIGURATION).to_le_bytes());
        }
        if let Some(Credentials { user, password }) = credentials.filter(|_| version > Version::OLDEST) {
            out.string(user);
            out.string(password);
        }
    });
    request
}

async fn exchange(stream: &mut TcpStream, request: &[u8], limit: usize) -> Result<Vec<u8>, Trouble> {
    let broken = |cause: io::Error| match cause.kind() {
        io::ErrorKind::UnexpectedEof => Trouble::Broken(io::Error::other("it closed the connection")),
        _ => Trouble::Broken(cause),
    };
    stream.write_all(request).await.map_err(broken)?;
    let length = stream.read_u32_le().await.map_err(broken)? as usize;
    if length > limit {
        return Err(Trouble::TooLarge(length));
    }
    let mut frame = vec![0; length];
    stream.read_exact(&mut frame).await.map_err(broken)?;
    Ok(frame)
}

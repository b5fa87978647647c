//! One socket with any number of requests in flight, whose replies may come in any order.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::{mpsc, oneshot},
};

use super::{
    Error, NodeUuid,
    wire::{Reader, Reply, Writer, op, split_frame},
};

const HANDSHAKE: u8 = 1;
const THIN_CLIENT: u8 = 2;
const READ_BYTES: usize = 64 << 10;

/// Connects and agrees on version 1.7 with no optional features.
pub async fn handshake(address: SocketAddr) -> Result<(TcpStream, NodeUuid), Error> {
    let mut stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let mut request = Vec::new();
    Writer::frame(&mut request).u8(HANDSHAKE).i16(1).i16(7).i16(0).u8(THIN_CLIENT).bytes(&[0]);
    stream.write_all(&request).await?;
    let mut reply = vec![0; stream.read_u32_le().await? as usize];
    stream.read_exact(&mut reply).await?;
    let node = Reader::whole(&reply, |reader| {
        if reader.bool()? {
            let _features = reader.bytes()?;
            return reader.uuid();
        }
        let _version = reader.raw(6)?;
        Err(Error::Server { message: reader.string()?, status: reader.i32()? })
    })?;
    Ok((stream, node))
}

/// Clones share the socket, which closes with the last of them.
#[derive(Clone)]
pub struct Connection {
    address: SocketAddr,
    node: NodeUuid,
    next_id: Arc<AtomicI64>,
    requests: mpsc::UnboundedSender<Request>,
}

type Answer = Result<Vec<u8>, Error>;

struct Request {
    id: i64,
    frame: Vec<u8>,
    answer: oneshot::Sender<Answer>,
}

/// A request that is on its way, whether or not anyone waits for the reply.
pub struct Pending(oneshot::Receiver<Answer>);

impl Pending {
    pub async fn reply<T>(self, read: impl FnOnce(&mut Reader) -> Result<T, Error>) -> Result<T, Error> {
        let payload = self.0.await.map_err(|_| Error::Disconnected("before this request was sent".into()))??;
        Reader::whole(&payload, read)
    }
}

impl Connection {
    pub async fn open(address: SocketAddr) -> Result<Self, Error> {
        let (stream, node) = handshake(address).await?;
        let (requests, queue) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            let mut waiting = HashMap::new();
            let Err(error) = exchange(stream, queue, &mut waiting).await else { return };
            for answer in waiting.into_values() {
                let _ = answer.send(Err(match &error {
                    Error::Disconnected(cause) => Error::Disconnected(cause.clone()),
                    other => Error::Protocol(other.to_string()),
                }));
            }
        });
        Ok(Self { address, node, next_id: Arc::default(), requests })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn node(&self) -> NodeUuid {
        self.node
    }

    pub fn send(&self, op: i16, payload: impl FnOnce(&mut Writer)) -> Pending {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let mut frame = Vec::new();
        payload(&mut Writer::request(&mut frame, op, id));
        let (answer, pending) = oneshot::channel();
        // On a closed connection this drops `answer`, which is how the caller learns of it.
        let _ = self.requests.send(Request { id, frame, answer });
        Pending(pending)
    }

    pub async fn cache_names(&self) -> Result<Vec<String>, Error> {
        self.send(op::GET_NAMES, |_| {}).reply(|reader| reader.list(Reader::string)).await
    }

    /// It starts at 0, and has the default configuration.
    pub async fn create_atomic_long(&self, name: &str) -> Result<(), Error> {
        let request = self.send(op::ATOMIC_LONG_CREATE, |writer| {
            writer.string(name).i64(0).u8(false.into());
        });
        request.reply(|_| Ok(())).await
    }

    pub async fn add_and_get(&self, name: &str, amount: i64) -> Result<i64, Error> {
        let request = self.send(op::ATOMIC_LONG_ADD_AND_GET, |writer| {
            writer.string(name).null().i64(amount);
        });
        request.reply(|reader| reader.i64()).await
    }
}

/// Reads while it writes, since a server may stop reading until its replies are taken.
async fn exchange(
    mut stream: TcpStream,
    mut queue: mpsc::UnboundedReceiver<Request>,
    waiting: &mut HashMap<i64, oneshot::Sender<Answer>>,
) -> Result<(), Error> {
    let (mut reader, mut writer) = stream.split();
    let (mut input, mut output, mut batch) = (Vec::new(), Vec::new(), Vec::new());
    loop {
        input.reserve(READ_BYTES);
        tokio::select! {
            count = queue.recv_many(&mut batch, usize::MAX) => {
                if count == 0 {
                    return Ok(());
                }
                for request in batch.drain(..) {
                    output.extend_from_slice(&request.frame);
                    waiting.insert(request.id, request.answer);
                }
            }
            written = writer.write(&output), if !output.is_empty() => drop(output.drain(..written?)),
            read = reader.read_buf(&mut input) => {
                if read? == 0 {
                    return Err(Error::Disconnected("the server closed it".into()));
                }
                let mut unread = &input[..];
                while let Some((frame, rest)) = split_frame(unread) {
                    let Reply { id, outcome } = Reply::parse(frame)?;
                    let answer = waiting.remove(&id).ok_or_else(|| Error::Protocol(format!("no request {id}")))?;
                    let _ = answer.send(outcome.map(<[u8]>::to_vec));
                    unread = rest;
                }
                input.drain(..input.len() - unread.len());
            }
        }
    }
}

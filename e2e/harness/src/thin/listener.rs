//! A continuous query on a socket of its own, which is read only when the caller asks for events.

use std::net::SocketAddr;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use super::{
    Error, handshake,
    wire::{Reader, Reply, Writer, cache_id, op},
};

const PAGE_SIZE: usize = 1;
const NO_INTERVAL: i64 = 0;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub key: i64,
    pub old: Option<Vec<u8>>,
    pub new: Option<Vec<u8>>,
    /// 0 for created, 1 for updated, 2 for removed and 3 for expired.
    pub kind: u8,
}

pub struct Listener {
    stream: BufReader<TcpStream>,
    id: i64,
}

impl Listener {
    pub async fn open(address: SocketAddr, cache: &str) -> Result<Self, Error> {
        let (mut stream, mut request) = (BufReader::new(handshake(address).await?.0), Vec::new());
        let mut writer = Writer::request(&mut request, op::QUERY_CONTINUOUS, 0);
        writer.i32(cache_id(cache)).u8(0).count(PAGE_SIZE).i64(NO_INTERVAL).u8(false.into()).null();
        drop(writer);
        stream.write_all(&request).await?;
        let id = Reader::whole(Reply::parse(&read_frame(&mut stream).await?)?.outcome?, Reader::i64)?;
        Ok(Self { stream, id })
    }

    pub async fn next(&mut self) -> Result<Vec<Event>, Error> {
        let frame = read_frame(&mut self.stream).await?;
        let Reply { id, outcome } = Reply::parse_notification(&frame, op::QUERY_CONTINUOUS_EVENT)?;
        if id != self.id {
            return Err(Error::Protocol(format!("no query {id}")));
        }
        let value = |reader: &mut Reader| Ok::<_, Error>(reader.bytes_or_null()?.map(<[u8]>::to_vec));
        Reader::whole(outcome?, |reader| {
            reader.list(|it| Ok(Event { key: it.long()?, old: value(it)?, new: value(it)?, kind: it.raw(1)?[0] }))
        })
    }
}

async fn read_frame(stream: &mut BufReader<TcpStream>) -> Result<Vec<u8>, Error> {
    let mut frame = vec![0; stream.read_u32_le().await? as usize];
    stream.read_exact(&mut frame).await?;
    Ok(frame)
}

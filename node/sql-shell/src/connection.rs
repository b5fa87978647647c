//! One connection to a node in the JDBC protocol, with one request under way at a time.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use firesteel_binary::Reader;
use firesteel_connectors::upstream::Encode;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::cell::Row;
use crate::replies::{self, Executed, Page, Refusal};

const VERSION: [i16; 3] = [2, 17, 0];
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(15);
const MAX_GREETING_BYTES: u32 = 64 << 10;
/// Twice what a node sends at most.
const MAX_REPLY_BYTES: u32 = 512 << 20;
const PAGE_ROWS: i32 = 1024;

/// What a piece of a file for `COPY` says about the rest.
#[derive(Clone, Copy)]
pub(crate) enum Piece {
    More = 0,
    Failed = 1,
    Last = 2,
}

pub(crate) struct Connection {
    stream: TcpStream,
    last_request: i64,
}

impl Connection {
    pub async fn open(address: &str) -> Result<Self> {
        let opened = timeout(HANDSHAKE_DEADLINE, Self::negotiate(address)).await;
        opened.unwrap_or_else(|_| Err(anyhow!("{address} has not answered within {HANDSHAKE_DEADLINE:?}")))
    }

    async fn negotiate(address: &str) -> Result<Self> {
        let stream = TcpStream::connect(address).await.map_err(|error| {
            anyhow!(
                "cannot connect to {address}: {error}\nName any node's client port with --address HOST:PORT, or start \
                 a cluster with `firesteel up`."
            )
        })?;
        stream.set_nodelay(true)?;
        let mut connection = Self { stream, last_request: 0 };
        let reply = connection.exchange(MAX_GREETING_BYTES, write_handshake).await;
        match reply.and_then(|frame| replies::greeting(&frame)) {
            Ok(()) => Ok(connection),
            Err(error) if error.is::<Refusal>() => Err(error.context(format!("{address} has refused the connection"))),
            Err(error) => Err(error.context(format!("{address} does not answer as a client port does"))),
        }
    }

    async fn exchange(&mut self, limit: u32, write: impl FnOnce(&mut Vec<u8>)) -> Result<Vec<u8>> {
        let broken = |error: io::Error| match error.kind() {
            io::ErrorKind::UnexpectedEof => anyhow!("the connection was closed"),
            _ => anyhow!("the connection was lost: {error}"),
        };
        let mut frame = Vec::new();
        frame.sized(write);
        self.stream.write_all(&frame).await.map_err(broken)?;
        let length = self.stream.read_u32_le().await.map_err(broken)?;
        ensure!(length <= limit, "its reply claims to have {length} bytes");
        let mut frame = vec![0; length as usize];
        self.stream.read_exact(&mut frame).await.map_err(broken)?;
        Ok(frame)
    }

    /// After any error but a [`Refusal`] the connection is of no more use.
    async fn call<T>(
        &mut self,
        kind: u8,
        write: impl FnOnce(&mut Vec<u8>),
        read: fn(&mut Reader) -> Result<T>,
    ) -> Result<T> {
        self.last_request += 1;
        let id = self.last_request;
        let request = |out: &mut Vec<u8>| {
            out.push(kind);
            out.i64(id);
            write(out);
        };
        let frame = self.exchange(MAX_REPLY_BYTES, request).await?;
        read(&mut replies::result(&frame)?).context("the node's reply cannot be read")
    }

    pub async fn execute(&mut self, schema: Option<&str>, text: &str) -> Result<Executed> {
        let request = |out: &mut Vec<u8>| {
            out.optional_string(schema);
            // Any number of rows.
            [PAGE_ROWS, 0].into_iter().for_each(|number| out.i32(number));
            out.string(text);
            // No arguments, commit at once, any kind of statement, and do not tell its partitions.
            out.i32(0);
            out.extend([1, 0, 0]);
        };
        self.call(2, request, replies::executed).await
    }

    pub async fn fetch(&mut self, cursor: i64) -> Result<Page> {
        let request = |out: &mut Vec<u8>| {
            out.i64(cursor);
            out.i32(PAGE_ROWS);
        };
        self.call(3, request, replies::fetched).await
    }

    pub async fn close(&mut self, cursor: i64) -> Result<()> {
        self.call(4, |out| out.i64(cursor), |_| Ok(())).await
    }

    pub async fn column_names(&mut self, cursor: i64) -> Result<Vec<String>> {
        self.call(5, |out| out.i64(cursor), replies::column_names).await
    }

    /// Returns how many rows have been written.
    pub async fn load(&mut self, cursor: i64, number: i32, piece: Piece, bytes: &[u8]) -> Result<i64> {
        let request = |out: &mut Vec<u8>| {
            out.i64(cursor);
            [number, piece as i32].into_iter().for_each(|number| out.i32(number));
            out.byte_array(bytes);
        };
        match self.call(13, request, replies::executed).await? {
            Executed::Count(count) => Ok(count),
            _ => Err(anyhow!("the node has answered a piece of the file with no count")),
        }
    }

    pub async fn tables(&mut self) -> Result<Vec<Row>> {
        self.call(7, match_all::<3>, replies::tables).await
    }

    pub async fn columns(&mut self) -> Result<Vec<Row>> {
        self.call(8, match_all::<3>, replies::columns).await
    }

    pub async fn indexes(&mut self) -> Result<Vec<Row>> {
        self.call(9, match_all::<2>, replies::indexes).await
    }
}

fn match_all<const PATTERNS: usize>(out: &mut Vec<u8>) {
    (0..PATTERNS).for_each(|_| out.optional_string(None));
}

fn write_handshake(out: &mut Vec<u8>) {
    const HANDSHAKE: u8 = 1;
    const JDBC: u8 = 1;
    const UNSET: u8 = 0xff;

    out.push(HANDSHAKE);
    VERSION.into_iter().for_each(|part| out.i16(part));
    out.push(JDBC);
    // Joins may move data. Of the six switches that follow, one would close a cursor before its columns are read.
    out.extend([1, 0, 0, 0, 0, 0, 0]);
    // No mode for nested transactions, no word on scanning pages, no size for batches, no attributes.
    out.optional_string(None);
    out.extend([UNSET, 0]);
    out.optional_string(None);
    // No features, no engine, and the defaults of transactions that are never begun.
    out.byte_array(&[]);
    out.optional_string(None);
    out.extend([0, 0]);
    out.i32(0);
    out.optional_string(None);
}

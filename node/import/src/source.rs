//! The requests that an import makes of the source. None of them changes it.

use std::sync::atomic::{AtomicUsize, Ordering};

use firesteel_binary::{BinaryType, Reader, code};
use firesteel_connectors::upstream::Encode;
use firesteel_metadata::CacheConfig;
use parking_lot::Mutex;

use crate::connection::{BINARY_CONFIGURATION, CLUSTER_STATES, Connection, FAILED, Payload};
use crate::listing::Listing;
use crate::{Credentials, Error, Trouble, replies};

const CLOSE_RESOURCE: i16 = 0;
const GET_SIZE: i16 = 1020;
const GET_CACHE_NAMES: i16 = 1050;
const GET_CACHE_CONFIGURATION: i16 = 1055;
const SCAN: i16 = 2000;
const SCAN_PAGE: i16 = 2001;
const QUERY: i16 = 2004;
const QUERY_PAGE: i16 = 2005;
const GET_CLASS_NAME: i16 = 3000;
const GET_BINARY_TYPE: i16 = 3002;
const GET_BINARY_CONFIGURATION: i16 = 3004;
const GET_CLUSTER_STATE: i16 = 5000;

/// Without it the source would need the classes of what it sends.
const KEEP_BINARY: u8 = 1;
/// The kind of statement that the source is told to insist on.
const SELECT: u8 = 1;
const QUERY_PAGE_ROWS: i32 = 1024;

/// What partitioned and replicated caches have unless they are told otherwise.
const USUAL_PARTITIONS: [u32; 2] = [1024, 512];
/// Ignite allows 65,000.
pub(crate) const MAX_PARTITIONS: u32 = 1 << 16;
/// How Ignite, and Firesteel, refuse a partition that a cache does not have.
const NO_SUCH_PARTITION: [&str; 2] = ["Invalid partition", "there is no partition"];

/// Connections to the source's nodes, which take turns.
pub(crate) struct Source<'a> {
    addresses: &'a [String],
    credentials: Option<&'a Credentials>,
    turn: AtomicUsize,
    idle: Mutex<Vec<Connection>>,
}

impl<'a> Source<'a> {
    pub fn new(addresses: &'a [String], credentials: Option<&'a Credentials>) -> Self {
        Self { addresses, credentials, turn: 0.into(), idle: Mutex::default() }
    }

    /// Lends a connection. It is closed if the work fails, and its cursors with it.
    pub async fn with<T>(&self, work: impl AsyncFnOnce(&mut Connection) -> Result<T, Error>) -> Result<T, Error> {
        let idle = self.idle.lock().pop();
        let mut connection = match idle {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let outcome = work(&mut connection).await;
        match &outcome {
            Ok(_) => self.idle.lock().push(connection),
            // The others would fail one by one.
            Err(Error::Source { trouble: Trouble::Broken(_), .. }) => self.idle.lock().clear(),
            Err(_) => {}
        }
        outcome
    }

    async fn connect(&self) -> Result<Connection, Error> {
        let first = self.turn.fetch_add(1, Ordering::Relaxed);
        let mut failure = Error::Impossible("no address of the source is given".into());
        for offset in 0..self.addresses.len() {
            match Connection::open(&self.addresses[(first + offset) % self.addresses.len()], self.credentials).await {
                Err(error) if error.is_source_hiccup() => failure = error,
                opened => return opened,
            }
        }
        Err(failure)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Inactive,
    /// Or too old to say.
    Active,
    ReadOnly,
}

fn header(out: &mut Vec<u8>, cache: i32) {
    out.i32(cache);
    out.push(KEEP_BINARY);
}

impl Connection {
    pub async fn state(&mut self) -> Result<State, Error> {
        if self.welcome.features & CLUSTER_STATES == 0 {
            return Ok(State::Active);
        }
        Ok(match self.ask(GET_CLUSTER_STATE, |_| {}, |reply| Ok(reply.u8()?)).await? {
            0 => State::Inactive,
            2 => State::ReadOnly,
            _ => State::Active,
        })
    }

    /// Whether the source says that it names types by anything but their full class names.
    pub async fn shortens_type_names(&mut self) -> Result<bool, Error> {
        if self.welcome.features & BINARY_CONFIGURATION == 0 {
            return Ok(false);
        }
        self.ask(GET_BINARY_CONFIGURATION, |_| {}, |reply| Ok(reply.bool().and_then(|_compact| reply.u8())? != 0)).await
    }

    pub async fn cache_names(&mut self) -> Result<Vec<String>, Error> {
        self.ask(GET_CACHE_NAMES, |_| {}, replies::names).await
    }

    pub async fn cache_config(&mut self, cache: i32) -> Result<CacheConfig, Error> {
        let version = self.version;
        self.ask(GET_CACHE_CONFIGURATION, |out| header(out, cache), |reply| replies::cache_config(reply, version)).await
    }

    pub async fn size(&mut self, cache: i32) -> Result<u64, Error> {
        let with_no_peek_modes = |out: &mut Vec<u8>| {
            header(out, cache);
            out.i32(0);
        };
        self.ask(GET_SIZE, with_no_peek_modes, replies::size).await
    }

    pub async fn binary_type(&mut self, id: i32) -> Result<Option<BinaryType>, Error> {
        self.ask(GET_BINARY_TYPE, |out| out.i32(id), replies::binary_type).await
    }

    /// None for any plain failure, since that is how Ignite says that it has none, in words that vary by release.
    pub async fn class_name(&mut self, platform: u8, id: i32) -> Result<Option<String>, Error> {
        let write = |out: &mut Vec<u8>| {
            out.push(platform);
            out.i32(id);
        };
        match self.ask(GET_CLASS_NAME, write, |reply| Ok(reply.optional_string()?.map(String::from))).await {
            Err(Error::Source { trouble: Trouble::Refused { status: FAILED, .. }, .. }) => Ok(None),
            answer => answer,
        }
    }

    pub async fn query(&mut self, text: &str) -> Result<Listing, Error> {
        let write = |out: &mut Vec<u8>| {
            header(out, 0);
            out.optional_string(None);
            out.i32(QUERY_PAGE_ROWS);
            out.i32(-1);
            out.string(text);
            out.i32(0);
            out.push(SELECT);
            // None of the six flags, no timeout, and the names of the columns.
            out.extend([0; 6]);
            out.i64(0);
            out.bool(true);
        };
        let read = |reply: &mut Reader| {
            let (cursor, mut listing) = (reply.i64()?, Listing::begin(reply)?);
            Ok((cursor, listing.add_page(reply)?, listing))
        };
        let (cursor, mut more, mut listing) = self.ask(QUERY, write, read).await?;
        while more {
            more = self.ask(QUERY_PAGE, |out| out.i64(cursor), |reply| listing.add_page(reply)).await?;
        }
        Ok(listing)
    }

    /// The reply is the cursor's id and its first page.
    pub async fn scan(&mut self, cache: i32, partition: Option<u32>, page_size: u32) -> Result<Payload, Error> {
        self.call(SCAN, |out| {
            header(out, cache);
            out.push(code::NULL);
            out.i32(page_size.cast_signed());
            out.i32(partition.map_or(-1, u32::cast_signed));
            out.bool(false);
        })
        .await
    }

    pub async fn next_page(&mut self, cursor: i64) -> Result<Payload, Error> {
        self.call(SCAN_PAGE, |out| out.i64(cursor)).await
    }

    pub async fn close_cursor(&mut self, cursor: i64) -> Result<(), Error> {
        self.call(CLOSE_RESOURCE, |out| out.i64(cursor)).await.map(drop)
    }

    /// How many partitions a cache has, or None if the source takes any number.
    ///
    /// Partition maps leave out replicated caches, and old versions have none. But all refuse to scan past the end.
    pub async fn partitions(&mut self, cache: i32) -> Result<Option<u32>, Error> {
        let mut hunches = USUAL_PARTITIONS.into_iter().flat_map(|count| [count, count - 1]);
        // The count is in this range.
        let (mut least, mut most) = (1, MAX_PARTITIONS);
        while least < most {
            let partition = hunches.find(|hunch| (least..most).contains(hunch)).unwrap_or(least.midpoint(most));
            if self.has_partition(cache, partition).await? {
                least = partition + 1;
            } else {
                most = partition;
            }
        }
        Ok(Some(least).filter(|&count| count < MAX_PARTITIONS))
    }

    async fn has_partition(&mut self, cache: i32, partition: u32) -> Result<bool, Error> {
        let payload = match self.scan(cache, Some(partition), 1).await {
            Err(Error::Source { trouble: Trouble::Refused { message, .. }, .. })
                if NO_SUCH_PARTITION.iter().any(|words| message.contains(words)) =>
            {
                return Ok(false);
            }
            payload => payload?,
        };
        let mut reply = payload.reader();
        let cursor = reply.i64().map_err(|error| self.blame(error))?;
        if replies::page(&mut reply, 1).map_err(|trouble| self.blame(trouble))?.more {
            self.close_cursor(cursor).await?;
        }
        Ok(true)
    }
}

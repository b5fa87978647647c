//! The cache operations that the tests and the benchmark use.

use std::time::Duration;

use super::{
    Connection, Error, PartitionMap, Pending, Transaction,
    wire::{Reader, Writer, cache_id, op},
};

mod property {
    pub const NAME: i16 = 0;
    pub const MODE: i16 = 1;
    pub const ATOMICITY: i16 = 2;
    pub const BACKUPS: i16 = 3;
    pub const WRITE_SYNCHRONIZATION: i16 = 4;
    pub const DATA_REGION: i16 = 100;
    pub const LOSS_POLICY: i16 = 404;
}

const FULL_SYNC: i32 = 0;
const HEADER_HAS_TRANSACTION: u8 = 2;
const HEADER_HAS_EXPIRY: u8 = 4;
const EXPIRY_UNCHANGED: i64 = -2;
const ALL_PARTITIONS: i32 = -1;

/// A `FULL_SYNC` cache, which is the mode in which Ignite promises what Firesteel always does.
#[derive(Clone, Copy, Debug)]
pub struct CacheSpec {
    pub name: &'static str,
    pub placement: Placement,
    pub loss_policy: LossPolicy,
    pub region: Option<&'static str>,
    pub transactional: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Placement {
    Partitioned { backups: i32 },
    Replicated,
}

#[derive(Clone, Copy, Debug)]
pub enum LossPolicy {
    ReadWriteSafe = 2,
    Ignore = 4,
}

impl CacheSpec {
    pub const fn partitioned(name: &'static str, backups: i32) -> Self {
        Self { placement: Placement::Partitioned { backups }, ..Self::replicated(name) }
    }

    pub const fn replicated(name: &'static str) -> Self {
        Self {
            name,
            placement: Placement::Replicated,
            loss_policy: LossPolicy::Ignore,
            region: None,
            transactional: false,
        }
    }

    pub const fn transactional(self) -> Self {
        Self { transactional: true, ..self }
    }

    pub const fn with_loss_policy(self, loss_policy: LossPolicy) -> Self {
        Self { loss_policy, ..self }
    }

    pub const fn in_region(self, region: &'static str) -> Self {
        Self { region: Some(region), ..self }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Copies {
    All = 0,
    Primary = 2,
    Backup = 3,
}

/// How long an entry lives after each kind of operation. `None` leaves its life as it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Expiry {
    pub create: Option<Duration>,
    pub update: Option<Duration>,
    pub access: Option<Duration>,
}

/// One cache, reached through one connection.
#[derive(Clone)]
pub struct Cache {
    connection: Connection,
    id: i32,
    expiry: Option<Expiry>,
    transaction: Option<i32>,
}

impl Connection {
    pub fn cache(&self, name: &str) -> Cache {
        Cache { connection: self.clone(), id: cache_id(name), expiry: None, transaction: None }
    }

    pub async fn create_cache(&self, spec: CacheSpec) -> Result<Cache, Error> {
        let (mode, backups) = match spec.placement {
            Placement::Replicated => (1, 0),
            Placement::Partitioned { backups } => (2, backups),
        };
        let numbers = [
            (property::MODE, mode),
            (property::ATOMICITY, (!spec.transactional).into()),
            (property::BACKUPS, backups),
            (property::WRITE_SYNCHRONIZATION, FULL_SYNC),
            (property::LOSS_POLICY, spec.loss_policy as i32),
        ];
        let request = self.send(op::CREATE_WITH_CONFIGURATION, |writer| {
            // Servers ignore the length, because the clients disagree on what it counts.
            let properties = 1 + numbers.len() + usize::from(spec.region.is_some());
            writer.i32(0).i16(properties as i16).i16(property::NAME).string(spec.name);
            if let Some(region) = spec.region {
                writer.i16(property::DATA_REGION).string(region);
            }
            for (code, value) in numbers {
                writer.i16(code).i32(value);
            }
        });
        request.reply(|_| Ok(self.cache(spec.name))).await
    }
}

impl Cache {
    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    pub fn with_expiry(&self, expiry: Expiry) -> Self {
        Self { expiry: Some(expiry), ..self.clone() }
    }

    pub fn within(&self, transaction: &Transaction) -> Self {
        Self { transaction: Some(transaction.id), ..self.clone() }
    }

    /// Any operation on this cache: `payload` writes what follows the cache's id and flags.
    pub fn send(&self, op: i16, payload: impl for<'w, 'b> FnOnce(&'w mut Writer<'b>) -> &'w mut Writer<'b>) -> Pending {
        self.connection.send(op, |writer| {
            let flags = self.expiry.map_or(0, |_| HEADER_HAS_EXPIRY);
            writer.i32(self.id).u8(flags | self.transaction.map_or(0, |_| HEADER_HAS_TRANSACTION));
            for life in self.expiry.iter().flat_map(|expiry| [expiry.create, expiry.update, expiry.access]) {
                writer.i64(life.map_or(EXPIRY_UNCHANGED, |life| life.as_millis() as i64));
            }
            if let Some(id) = self.transaction {
                writer.i32(id);
            }
            payload(writer);
        })
    }

    /// Sends at once, like [`Self::put`], so that a test can queue requests at a node that is frozen.
    pub fn get(&self, key: i64) -> impl Future<Output = Result<Option<Vec<u8>>, Error>> + use<> {
        self.send(op::GET, |writer| writer.long(key)).reply(value)
    }

    pub fn put(&self, key: i64, value: &[u8]) -> impl Future<Output = Result<(), Error>> + use<> {
        self.send(op::PUT, |writer| writer.long(key).bytes(value)).reply(|_| Ok(()))
    }

    pub async fn get_and_put(&self, key: i64, new: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        self.send(op::GET_AND_PUT, |writer| writer.long(key).bytes(new)).reply(value).await
    }

    pub async fn replace_if_equals(&self, key: i64, old: &[u8], new: &[u8]) -> Result<bool, Error> {
        let request = self.send(op::REPLACE_IF_EQUALS, |writer| writer.long(key).bytes(old).bytes(new));
        request.reply(|reader| reader.bool()).await
    }

    pub fn remove(&self, key: i64) -> impl Future<Output = Result<bool, Error>> + use<> {
        self.send(op::REMOVE_KEY, |writer| writer.long(key)).reply(|reader| reader.bool())
    }

    pub async fn destroy(self) -> Result<(), Error> {
        let request = self.connection.send(op::DESTROY, |writer| {
            writer.i32(self.id);
        });
        request.reply(|_| Ok(())).await
    }

    pub fn put_all(&self, entries: &[(i64, Vec<u8>)]) -> impl Future<Output = Result<(), Error>> + use<> {
        let request = self.send(op::PUT_ALL, |writer| {
            entries.iter().fold(writer.count(entries.len()), |writer, (key, value)| writer.long(*key).bytes(value))
        });
        request.reply(|_| Ok(()))
    }

    /// The value in this node's own copy, if it has one.
    pub async fn peek(&self, key: i64) -> Result<Option<Vec<u8>>, Error> {
        self.send(op::LOCAL_PEEK, |writer| writer.long(key)).reply(value).await
    }

    pub async fn size(&self, copies: Copies) -> Result<i64, Error> {
        self.send(op::GET_SIZE, |writer| writer.count(1).u8(copies as u8)).reply(|reader| reader.i64()).await
    }

    pub async fn partition_map(&self) -> Result<PartitionMap, Error> {
        let request = self.connection.send(op::PARTITIONS, |writer| {
            writer.count(1).i32(self.id);
        });
        let map = request.reply(|reader| PartitionMap::read(reader, self.id)).await?;
        map.ok_or_else(|| Error::Protocol("the cache has no partition map".into()))
    }

    pub fn scan(&self, page_size: usize) -> Cursor {
        Cursor { cache: self.clone(), state: CursorState::Unopened { page_size } }
    }
}

fn value(reader: &mut Reader) -> Result<Option<Vec<u8>>, Error> {
    Ok(reader.bytes_or_null()?.map(<[u8]>::to_vec))
}

/// A scan of a whole cache.
pub struct Cursor {
    cache: Cache,
    state: CursorState,
}

enum CursorState {
    Unopened { page_size: usize },
    Open { id: i64 },
    Finished,
}

impl Cursor {
    pub async fn next_page(&mut self) -> Result<Option<Vec<(i64, Vec<u8>)>>, Error> {
        let (request, known_id) = match self.state {
            CursorState::Unopened { page_size } => {
                (self.cache.send(op::SCAN, |writer| writer.null().count(page_size).i32(ALL_PARTITIONS).u8(0)), None)
            }
            CursorState::Open { id } => {
                let request = self.cache.connection.send(op::SCAN_PAGE, |writer| {
                    writer.i64(id);
                });
                (request, Some(id))
            }
            CursorState::Finished => return Ok(None),
        };
        let page = request.reply(|reader| {
            let id = known_id.map_or_else(|| reader.i64(), Ok)?;
            let entries = reader.list(|reader| Ok((reader.long()?, reader.bytes()?.to_vec())))?;
            self.state = if reader.bool()? { CursorState::Open { id } } else { CursorState::Finished };
            Ok(Some(entries))
        });
        page.await
    }
}

//! What the requests of one connection share, and which function serves which operation.

use bytes::Bytes;
use firesteel_binary::Reader;
use firesteel_grid::Grid;
use firesteel_metadata::IfExists;
use futures::future::BoxFuture;

use super::failure::Failure;
use super::multi_key::ValueSize;
use super::op::Op;
use super::protocol::Protocol;
use super::reply::{Charged, Reply, SMALL_REPLY_BYTES};
use super::resources::Resources;
use super::{caches, cluster, multi_key, partitions, scan, types};
use crate::budget::{Room, Waiters};
use crate::encode::Encode;
use crate::server::Port;

pub(super) type Answer = Result<Reply, Failure>;
pub(super) type ChargedAnswer = Result<Charged, Failure>;

/// Lives as long as its connection, and with it all that the client has opened.
pub(super) struct Session<'a> {
    pub port: &'a Port,
    pub protocol: Protocol,
    pub resources: Resources,
    /// Its replies that wait for memory.
    pub waiters: Waiters,
    value_size: ValueSize,
}

impl<'a> Session<'a> {
    pub fn new(port: &'a Port, protocol: Protocol) -> Self {
        Self {
            port,
            protocol,
            resources: Resources::new(port.config.max_cursors),
            waiters: Waiters::default(),
            value_size: ValueSize::new(&port.budget),
        }
    }

    pub fn grid(&self) -> &'a Grid {
        &self.port.grid
    }

    /// Starts any operation but those on a single key, which have a faster way.
    pub fn start(&self, op: Op, body: &[u8]) -> BoxFuture<'_, ChargedAnswer> {
        Box::pin(self.answer_within_budget(op, Bytes::copy_from_slice(body)))
    }

    async fn answer_within_budget(&self, op: Op, request: Bytes) -> ChargedAnswer {
        let mut room = self.port.budget.room(&self.waiters);
        loop {
            let reply = self.answer(op, &request, &mut room).await?;
            let bytes = reply.bytes();
            // A scan moves on with each page, and so makes its room first. Any other large reply is to a mere read.
            if bytes <= SMALL_REPLY_BYTES || matches!(op, Op::Scan | Op::ScanPage) || room.fits(bytes) {
                return Ok(Charged::new(reply, room));
            }
            drop(reply);
            room.wait_for(bytes).await?;
        }
    }

    async fn answer(&self, op: Op, request: &Bytes, room: &mut Room<'_>) -> Answer {
        let (grid, protocol, body) = (self.grid(), self.protocol, &mut Reader::new(request));
        match op {
            Op::Heartbeat => Ok(Reply::Nothing),
            // Idle connections are never closed.
            Op::GetIdleTimeout => Ok(Reply::encode(|out| out.i64(0))),

            Op::GetAll => multi_key::get_all(grid, request, room, &self.value_size).await,
            Op::PutAll => multi_key::put_all(grid, request, room).await,
            Op::ContainsKeys => multi_key::contains_keys(grid, request, room).await,
            Op::ClearKeys | Op::RemoveKeys => multi_key::remove_keys(grid, request, room).await,

            Op::Clear | Op::RemoveAll => caches::clear(grid, body).await,
            Op::GetSize => caches::size(grid, body).await,
            Op::LocalPeek => caches::local_peek(grid, body).await,
            Op::GetCacheNames => Ok(caches::names(grid)),
            Op::CreateCacheWithName => caches::create_named(grid, body, IfExists::Fail).await,
            Op::GetOrCreateCacheWithName => caches::create_named(grid, body, IfExists::Keep).await,
            Op::CreateCache => caches::create(grid, protocol.version, body, IfExists::Fail).await,
            Op::GetOrCreateCache => caches::create(grid, protocol.version, body, IfExists::Keep).await,
            Op::GetCacheConfiguration => caches::configuration(grid, protocol.version, body).await,
            Op::DestroyCache => caches::destroy(grid, body).await,
            Op::GetPartitions => partitions::map(grid, room, body),

            Op::Scan => scan::open(self.port, &self.resources, room, body).await,
            Op::ScanPage => scan::next_page(&self.resources, room, body).await,
            Op::CloseResource => self.resources.close(body),

            Op::GetClassName => types::class_name(grid, body).await,
            Op::PutClassName => types::register_class_name(grid, body).await,
            Op::GetBinaryType => types::describe(grid, body).await,
            Op::PutBinaryType => types::register(grid, body).await,
            Op::GetBinaryConfiguration => Ok(types::configuration()),

            Op::GetClusterState => Ok(cluster::state(grid, protocol)),
            Op::SetClusterState => cluster::set_state(grid, protocol, body).await,

            Op::Get
            | Op::Put
            | Op::PutIfAbsent
            | Op::GetAndPut
            | Op::GetAndReplace
            | Op::GetAndRemove
            | Op::GetAndPutIfAbsent
            | Op::Replace
            | Op::ReplaceIfEquals
            | Op::ContainsKey
            | Op::ClearKey
            | Op::RemoveKey
            | Op::RemoveIfEquals
            | Op::Unsupported => unreachable!("the connection answers {op:?} itself"),
        }
    }
}

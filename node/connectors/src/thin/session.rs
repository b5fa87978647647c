//! What the requests of one connection share, and which function serves which operation.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use firesteel_binary::Reader;
use firesteel_grid::Grid;
use firesteel_metadata::IfExists;
use futures::future::BoxFuture;

use super::failure::Failure;
use super::key_list::Verb;
use super::multi_key::ValueSize;
use super::op::Op;
use super::protocol::Protocol;
use super::reply::{Charged, Reply, SMALL_REPLY_BYTES};
use super::resources::Resources;
use super::transactions::Transactions;
use super::{
    atomic_long, caches, cluster, continuous, multi_key, node_endpoints, nodes, partitions, queries, results, scan,
    services, set, set_iterator, streamer, types, wal,
};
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
    pub set_iterators: set_iterator::Iterators,
    pub transactions: Transactions<'a>,
    /// Its replies that wait for memory.
    pub waiters: Waiters,
    value_size: ValueSize,
    sql: OnceLock<Arc<dyn firesteel_sql_api::Session>>,
}

impl<'a> Session<'a> {
    pub fn new(port: &'a Port, protocol: Protocol) -> Self {
        Self {
            port,
            protocol,
            resources: Resources::new(port.config.max_cursors),
            set_iterators: Default::default(),
            transactions: Transactions::new(port),
            waiters: Waiters::default(),
            value_size: ValueSize::new(&port.budget),
            sql: OnceLock::new(),
        }
    }

    pub fn grid(&self) -> &'a Grid {
        &self.port.grid
    }

    pub fn sql(&self) -> &dyn firesteel_sql_api::Session {
        &**self.sql.get_or_init(|| self.port.sql.session())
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
            // A cursor moves on with each page, and so sees to its own room. Any other large reply is to a mere read.
            let is_page =
                op.is_query() || matches!(op, Op::Scan | Op::ScanPage | Op::SetIterator | Op::SetIteratorPage);
            if bytes <= SMALL_REPLY_BYTES || is_page || room.fits(bytes) {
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
            Op::GetIdleTimeout => {
                // To a client, 0 means that there is none.
                let millis = self.port.config.idle_timeout.map_or(0, |timeout| timeout.as_millis().max(1));
                Ok(Reply::encode(|out| out.i64(millis.try_into().unwrap_or(i64::MAX))))
            }

            Op::GetAll => multi_key::get_all(self, request, room, &self.value_size).await,
            Op::PutAll => multi_key::write_all(self, request, room, Verb::Put).await,
            Op::ContainsKeys => multi_key::contains_keys(self, request, room).await,
            Op::RemoveKeys => multi_key::write_all(self, request, room, Verb::Remove).await,
            Op::ClearKeys => multi_key::write_all(self, request, room, Verb::Clear).await,
            Op::StartStreamer => streamer::start(self, request, room).await,
            Op::StreamData => streamer::add(self, request, room).await,

            Op::StartTransaction => self.transactions.start(body).await,
            Op::EndTransaction => self.transactions.end(body).await,

            Op::Clear => caches::clear(grid, body).await,
            Op::RemoveAll => caches::remove_all(self, body).await,
            Op::GetSize => caches::size(grid, body).await,
            Op::LocalPeek => caches::local_peek(grid, body).await,
            Op::GetCacheNames => caches::names(grid),
            Op::CreateCacheWithName => caches::create_named(grid, body, IfExists::Fail).await,
            Op::GetOrCreateCacheWithName => caches::create_named(grid, body, IfExists::Keep).await,
            Op::CreateCache => caches::create(grid, protocol.version, body, IfExists::Fail).await,
            Op::GetOrCreateCache => caches::create(grid, protocol.version, body, IfExists::Keep).await,
            Op::GetCacheConfiguration => caches::configuration(grid, protocol.version, body).await,
            Op::DestroyCache => caches::destroy(grid, body).await,
            Op::GetNodePartitions => partitions::by_address(grid, body).await,
            Op::GetPartitions => partitions::map(grid, protocol, room, body),

            Op::Scan => scan::open(self.port, &self.resources, room, body).await,
            Op::ScanPage => scan::next_page(&self.resources, room, body).await,
            Op::FieldsQuery => Box::pin(queries::fields(self, request, room)).await,
            Op::EntryQuery => Box::pin(queries::entries(self, request, room)).await,
            Op::IndexQuery => Box::pin(queries::index(self, request, room)).await,
            Op::FieldsQueryPage | Op::EntryQueryPage | Op::IndexQueryPage => {
                Box::pin(results::next_page(self, room, body)).await
            }
            Op::Listen => continuous::open(self, body).await,
            Op::CloseResource => self.resources.close(body),

            Op::CreateAtomicLong => Box::pin(atomic_long::create(grid, body)).await,
            Op::RemoveAtomicLong => atomic_long::remove(grid, body).await,
            Op::AtomicLongExists => atomic_long::exists(grid, body).await,
            Op::AtomicLongGet => atomic_long::get(grid, body).await,
            Op::AtomicLongAddAndGet => atomic_long::add_and_get(grid, body).await,
            Op::AtomicLongGetAndSet => atomic_long::get_and_set(grid, body).await,
            Op::AtomicLongCompareAndSet => atomic_long::compare_and_set(grid, body).await,
            Op::AtomicLongCompareAndSetAndGet => atomic_long::compare_and_set_and_get(grid, body).await,

            // Boxed, or every request's future would be as large as these.
            Op::GetOrCreateSet => Box::pin(set::get_or_create(grid, body)).await,
            Op::CloseSet => Box::pin(set::close(grid, room, body)).await,
            Op::SetExists => Box::pin(set::exists(grid, body)).await,
            Op::SetSize => Box::pin(set::size(grid, room, body)).await,
            Op::SetClear => Box::pin(set::clear(grid, room, body)).await,
            Op::SetAdd => Box::pin(set::on_one(grid, set::Verb::Add, request)).await,
            Op::SetRemove => Box::pin(set::on_one(grid, set::Verb::Remove, request)).await,
            Op::SetContains => Box::pin(set::on_one(grid, set::Verb::Contains, request)).await,
            Op::SetAddAll => Box::pin(set::on_list(grid, set::Verb::Add, request, room)).await,
            Op::SetRemoveAll => Box::pin(set::on_list(grid, set::Verb::Remove, request, room)).await,
            Op::SetContainsAll => Box::pin(set::on_list(grid, set::Verb::Contains, request, room)).await,
            Op::SetRetainAll => Box::pin(set::on_list(grid, set::Verb::Retain, request, room)).await,
            Op::SetIterator => Box::pin(set_iterator::start(self, room, body)).await,
            Op::SetIteratorPage => Box::pin(set_iterator::next_page(self, room, body)).await,

            Op::GetNodeIds => nodes::ids(grid, body),
            Op::GetNodes => nodes::details(grid, body),
            Op::GetDataCentreNodes => nodes::in_data_centre(grid, body),
            Op::GetEndpoints => {
                node_endpoints::answer(&grid.metadata(), grid.cluster().node_id(), &self.port.departures, body)
            }

            Op::GetClassName => types::class_name(grid, body).await,
            Op::PutClassName => types::register_class_name(grid, body).await,
            Op::GetBinaryType => types::describe(grid, body).await,
            Op::PutBinaryType => types::register(grid, body).await,
            Op::GetBinaryConfiguration => Ok(types::configuration()),

            Op::GetClusterState => Ok(cluster::state(grid, protocol)),
            Op::SetClusterState => cluster::set_state(grid, protocol, body).await,
            Op::GetWalState => wal::state(grid, body).await,
            Op::SetWalState => wal::set_state(grid, body).await,
            Op::GetServices => Ok(services::all()),
            Op::GetService => services::describe(body),
            Op::GetServiceNodes => services::nodes(body),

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

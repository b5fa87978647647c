//! What the requests of one connection share, and which function serves each.

use std::sync::Arc;

use bytes::Bytes;
use firesteel_binary::Reader;
use firesteel_sql_api::{Error, ErrorKind};
use parking_lot::Mutex;

use super::cursors::Cursors;
use super::op::Op;
use super::protocol::{Protocol, REQUEST_IDS};
use super::{batch, metadata, statements, types};
use crate::budget::{NeverFits, Room, Waiters};
use crate::encode::Encode;
use crate::server::Port;
use crate::thin::failure::Failure as ThinFailure;

/// A reply without its [end](Session::finish).
pub(super) type Answer = Result<Vec<u8>, Failure>;

/// An error of SQL, into which all others are turned.
pub(super) struct Failure(pub Error);

/// Only the connection's task takes the locks, which are there to make its futures `Send`.
pub(super) struct Session<'a> {
    pub port: &'a Port,
    pub protocol: Protocol,
    pub sql: Arc<dyn firesteel_sql_api::Session>,
    pub waiters: Waiters,
    pub cursors: Mutex<Cursors>,
    /// The number that the next batch of a stream will have. It is 0 outside a stream, and before its first batch.
    pub next_in_stream: Mutex<i64>,
}

pub(super) struct Request {
    pub op: Op,
    /// 0 for drivers that send none.
    pub id: i64,
    pub body: Bytes,
}

impl<'a> Session<'a> {
    pub fn new(port: &'a Port, protocol: Protocol) -> Self {
        let cursors = Cursors::new(port).into();
        Self { port, protocol, sql: port.sql.session(), waiters: Waiters::default(), cursors, next_in_stream: 0.into() }
    }

    pub async fn serve(&self, request: &Request, room: &mut Room<'_>) -> Answer {
        let (grid, body) = (&self.port.grid, &mut Reader::new(&request.body));
        let reply = match request.op {
            Op::Execute => statements::execute(self, request, room).await,
            Op::Fetch => statements::fetch(self, body, room).await,
            Op::Close => statements::close(self, body),
            Op::CopyData => statements::copy_data(self, body).await,
            Op::Batch => batch::execute(self, &request.body).await,
            Op::StreamBatch => batch::stream(self, &request.body).await,
            Op::ResultColumns => metadata::result_columns(self, body),
            Op::Parameters => metadata::parameters(self, body).await,
            Op::Schemas => metadata::schemas(grid, body),
            Op::Tables => metadata::tables(grid, self.protocol, body),
            Op::Columns => metadata::columns(grid, self.protocol, body),
            Op::Indexes => metadata::indexes(grid, body),
            Op::PrimaryKeys => metadata::primary_keys(grid, body),
            Op::GetType => types::describe(grid, request.id, body).await,
            Op::PutType => types::register(grid, request.id, body).await,
            Op::GetClassName => types::class_name(grid, request.id, body).await,
            Op::PutClassName => types::register_class_name(grid, request.id, body).await,
            Op::Cancel | Op::Unsupported => {
                Err(ErrorKind::Unsupported.says("Firesteel does not support this kind of JDBC request").into())
            }
        }?;
        room.check(reply.len())?;
        Ok(reply)
    }

    /// The whole reply.
    pub fn finish(&self, answer: Answer) -> Vec<u8> {
        let mut reply = answer.unwrap_or_else(|Failure(error)| {
            let mut reply = error.kind.code().to_le_bytes().to_vec();
            reply.string(&error.message);
            reply
        });
        if self.protocol.version >= REQUEST_IDS {
            // No transaction is open. The topology is told every time, as a partition-aware driver fails without it, and
            // overlooks it in an error.
            let topology = self.port.grid.metadata().topology;
            reply.bool(false);
            reply.bool(true);
            reply.i64(topology.major);
            reply.i32(topology.minor);
        }
        reply
    }
}

impl Failure {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self(ErrorKind::Other.says(message))
    }

    /// In the words that the driver has for it.
    pub fn cancelled() -> Self {
        Self(ErrorKind::Cancelled.says("The query was cancelled while executing."))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<ThinFailure> for Failure {
    fn from(failure: ThinFailure) -> Self {
        Self::invalid(failure.message)
    }
}

impl From<firesteel_binary::Error> for Failure {
    fn from(error: firesteel_binary::Error) -> Self {
        ThinFailure::from(error).into()
    }
}

impl From<firesteel_grid::Error> for Failure {
    fn from(error: firesteel_grid::Error) -> Self {
        ThinFailure::from(error).into()
    }
}

impl From<NeverFits> for Failure {
    fn from(error: NeverFits) -> Self {
        Self::invalid(error.to_string())
    }
}

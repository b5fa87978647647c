//! Transactions, which belong to their connection.

use super::{Connection, Error, wire::op};

const PESSIMISTIC: u8 = 1;
const OPTIMISTIC: u8 = 0;
const REPEATABLE_READ: u8 = 1;
const SERIALIZABLE: u8 = 2;
const NO_TIMEOUT: i64 = 0;

/// The two kinds of transaction in which nothing that was read can change before the commit.
#[derive(Clone, Copy, Debug)]
pub enum Locking {
    PessimisticRepeatableRead,
    OptimisticSerializable,
}

/// Dropping it without a commit rolls it back.
pub struct Transaction {
    connection: Connection,
    pub(super) id: i32,
    ended: bool,
}

impl Connection {
    pub async fn begin(&self, locking: Locking) -> Result<Transaction, Error> {
        let (concurrency, isolation) = match locking {
            Locking::PessimisticRepeatableRead => (PESSIMISTIC, REPEATABLE_READ),
            Locking::OptimisticSerializable => (OPTIMISTIC, SERIALIZABLE),
        };
        let request = self.send(op::TX_START, |writer| {
            writer.u8(concurrency).u8(isolation).i64(NO_TIMEOUT).null();
        });
        Ok(Transaction { connection: self.clone(), id: request.reply(|reader| reader.i32()).await?, ended: false })
    }
}

impl Transaction {
    pub async fn commit(mut self) -> Result<(), Error> {
        self.end(true).reply(|_| Ok(())).await
    }

    fn end(&mut self, commit: bool) -> super::Pending {
        self.ended = true;
        self.connection.send(op::TX_END, |writer| {
            writer.i32(self.id).u8(commit.into());
        })
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if !self.ended {
            self.end(false);
        }
    }
}

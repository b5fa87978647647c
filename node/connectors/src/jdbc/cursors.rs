//! The results and the `COPY` statements that a connection has open.
//!
//! A request takes its cursor out of the table, and puts it back if it succeeds. So a failure or a cancellation frees it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use firesteel_sql_api::{ColumnInfo, Cursor, Load};
use tokio::time::Instant;

use super::session::Failure;
use crate::budget::{Grant, Pool};
use crate::server::Port;

/// A cursor that holds no more than this is not charged for it.
const FREE_BYTES: usize = 512;

pub(super) enum Open {
    Rows(Box<dyn Cursor>),
    /// Its last page is sent, and the driver may yet ask for its columns.
    Read(Vec<ColumnInfo>),
    Load(Box<dyn Load>),
}

struct Kept {
    open: Open,
    /// The id of the request that opened it, by which it is cancelled.
    origin: i64,
    /// For what it holds between requests, and since when it has.
    charge: Option<(Grant, Instant)>,
}

impl Open {
    fn columns(&self) -> Option<&[ColumnInfo]> {
        match self {
            Self::Rows(cursor) => Some(cursor.columns()),
            Self::Read(columns) => Some(columns),
            Self::Load(_) => None,
        }
    }

    fn held_bytes(&self) -> usize {
        let names =
            |column: &ColumnInfo| column.origin.iter().map(|(schema, table)| schema.len() + table.len()).sum::<usize>();
        let columns =
            self.columns().into_iter().flatten().map(|column| size_of_val(column) + column.name.len() + names(column));
        columns.sum::<usize>() + if let Self::Rows(cursor) = self { cursor.held_bytes() } else { 0 }
    }
}

pub(super) struct Cursors {
    limit: usize,
    last_id: i64,
    open: HashMap<i64, Kept>,
    pool: Arc<Pool>,
    any_abandoned: bool,
}

impl Cursors {
    pub fn new(port: &Port) -> Self {
        let (limit, pool) = (port.config.max_cursors, port.budget.cursors.clone());
        Self { limit, last_id: 0, open: HashMap::new(), pool, any_abandoned: false }
    }

    /// The first of so many ids in a row.
    pub fn reserve(&mut self, count: usize) -> Result<i64, Failure> {
        if self.open.len() + count > self.limit {
            let limit = self.limit;
            return Err(Failure::invalid(format!(
                "Too many open cursors: a connection may have {limit}; close some result sets first"
            )));
        }
        let first = self.last_id + 1;
        self.last_id += count as i64;
        Ok(first)
    }

    /// A driver sends one file at a time, so a `COPY` ends any earlier one.
    pub fn put(&mut self, id: i64, origin: i64, open: Open) {
        if matches!(open, Open::Load(_)) {
            self.open.retain(|_, kept| !matches!(kept.open, Open::Load(_)));
        }
        let charge = Some(open.held_bytes()).filter(|&bytes| bytes > FREE_BYTES).map(|bytes| {
            let mut grant = self.pool.nothing();
            grant.set(bytes);
            (grant, Instant::now())
        });
        self.open.insert(id, Kept { open, origin, charge });
    }

    /// With the id of the request that opened it.
    pub fn take(&mut self, id: i64) -> Result<(i64, Open), Failure> {
        self.open.remove(&id).map(|kept| (kept.origin, kept.open)).ok_or_else(|| self.missing(id))
    }

    pub fn columns(&self, id: i64) -> Result<&[ColumnInfo], Failure> {
        self.open.get(&id).and_then(|kept| kept.open.columns()).ok_or_else(|| self.missing(id))
    }

    pub fn origin_of(&self, id: i64) -> Option<i64> {
        self.open.get(&id).map(|kept| kept.origin)
    }

    pub fn close(&mut self, id: i64) {
        self.open.remove(&id);
    }

    pub fn close_all_of(&mut self, request: i64) {
        self.open.retain(|_, kept| kept.origin != request);
    }

    /// Whether any holds memory that others may come to want.
    pub fn any_charged(&self) -> bool {
        self.open.values().any(|kept| kept.charge.is_some())
    }

    /// Frees those that have lain unused for this long while others wait for their memory.
    pub fn close_abandoned(&mut self, patience: Duration) {
        let before = self.open.len();
        let is_abandoned = |(grant, since): &(Grant, Instant)| grant.is_awaited() && since.elapsed() >= patience;
        self.open.retain(|_, kept| !kept.charge.as_ref().is_some_and(is_abandoned));
        self.any_abandoned |= self.open.len() < before;
    }

    pub fn missing(&self, id: i64) -> Failure {
        let cause = match self.any_abandoned {
            true => "; the node was short of memory, and closed cursors of this connection that lay unused",
            false => "; it was closed, cancelled, or ended by an error",
        };
        Failure::invalid(format!("Failed to find query cursor with ID: {id}{cause}"))
    }
}

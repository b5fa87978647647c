//! The results and the `COPY` statements that a connection has open.
//!
//! A request takes its cursor out of the table, and puts it back if it succeeds. So a failure or a cancellation frees it.

use std::collections::HashMap;
use std::time::Duration;

use firesteel_sql_api::{ColumnInfo, Cursor, Load};
use tokio::time::Instant;

use super::session::Failure;
use crate::budget::Grant;

pub(super) enum Open {
    Rows(Rows),
    /// Its last page is sent, and the driver may yet ask for its columns.
    Read(Vec<ColumnInfo>),
    Load(Box<dyn Load>),
}

pub(super) struct Rows {
    pub cursor: Box<dyn Cursor>,
    /// For what it holds between pages.
    pub grant: Grant,
    pub used: Instant,
}

pub(super) struct Cursors {
    limit: usize,
    last_id: i64,
    /// Each with the id of the request that opened it, by which it is cancelled.
    open: HashMap<i64, (i64, Open)>,
    any_abandoned: bool,
}

impl Cursors {
    pub fn new(limit: usize) -> Self {
        Self { limit, last_id: 0, open: HashMap::new(), any_abandoned: false }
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

    pub fn put(&mut self, id: i64, origin: i64, open: Open) {
        self.open.insert(id, (origin, open));
    }

    pub fn take(&mut self, id: i64) -> Result<(i64, Open), Failure> {
        self.open.remove(&id).ok_or_else(|| self.missing(id))
    }

    pub fn columns(&self, id: i64) -> Result<&[ColumnInfo], Failure> {
        match self.open.get(&id) {
            Some((_, Open::Rows(rows))) => Ok(rows.cursor.columns()),
            Some((_, Open::Read(columns))) => Ok(columns),
            Some((_, Open::Load(_))) | None => Err(self.missing(id)),
        }
    }

    pub fn origin_of(&self, id: i64) -> Option<i64> {
        self.open.get(&id).map(|(origin, _)| *origin)
    }

    pub fn close(&mut self, id: i64) {
        self.open.remove(&id);
    }

    pub fn close_all_of(&mut self, request: i64) {
        self.open.retain(|_, (origin, _)| *origin != request);
    }

    /// Whether any holds memory that others may come to want.
    pub fn any_unread(&self) -> bool {
        self.open.values().any(|(_, open)| matches!(open, Open::Rows(_)))
    }

    /// Frees those that have lain unused for this long while others wait for their memory.
    pub fn close_abandoned(&mut self, patience: Duration) {
        let before = self.open.len();
        self.open.retain(|_, (_, open)| {
            !matches!(open, Open::Rows(Rows { grant, used, .. })
                if grant.bytes() > 0 && grant.is_awaited() && used.elapsed() >= patience)
        });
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

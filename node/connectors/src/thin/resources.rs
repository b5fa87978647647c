//! What a client has opened and knows by a number: cursors, continuous queries and data streamers.
//!
//! A resource belongs to its connection. It is freed by its last use, by the client, or with the connection.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use firesteel_binary::Reader;
use parking_lot::Mutex;

use super::failure::{Failure, Status};
use super::reply::Reply;
use super::session::Answer;

pub(super) trait Resource: Any + Send + Sync {
    /// Whether it has lain unused for this long, and others wait for the memory that it holds.
    fn is_abandoned(&mut self, _patience: Duration) -> bool {
        false
    }
}

/// The open resources of one connection. Only its task takes the lock, which is there to make its futures `Send`.
pub(super) struct Resources {
    limit: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// Ids start at 1, since pyignite reads 0 as "no cursor".
    last_id: i64,
    open: HashMap<i64, Arc<dyn Resource>>,
    any_abandoned: bool,
}

impl Resources {
    pub fn new(limit: usize) -> Self {
        Self { limit, table: Mutex::default() }
    }

    pub fn add(&self, resource: impl Resource) -> Result<i64, Failure> {
        let table = &mut *self.table.lock();
        if table.open.len() >= self.limit {
            let message = format!(
                "Too many open cursors: a connection may have {}, continuous queries and data streamers included; \
                 close some first",
                self.limit
            );
            return Err(Failure::new(Status::TooManyCursors, message));
        }
        table.last_id += 1;
        table.open.insert(table.last_id, Arc::new(resource));
        Ok(table.last_id)
    }

    /// An id for what has ended with its first reply.
    pub fn spent_id(&self) -> i64 {
        let table = &mut *self.table.lock();
        table.last_id += 1;
        table.last_id
    }

    /// Unless the client has closed it.
    pub fn replace(&self, id: i64, resource: impl Resource) {
        self.table.lock().open.entry(id).and_modify(|open| *open = Arc::new(resource));
    }

    /// A resource of another kind counts as missing.
    pub fn get<R: Resource>(&self, id: i64) -> Result<Arc<R>, Failure> {
        let table = self.table.lock();
        let found = table.open.get(&id).map(|resource| resource.clone() as Arc<dyn Any + Send + Sync>);
        found.and_then(|resource| resource.downcast().ok()).ok_or_else(|| table.missing(id))
    }

    pub fn remove(&self, id: i64) {
        self.table.lock().open.remove(&id);
    }

    /// Op 0.
    pub fn close(&self, body: &mut Reader) -> Answer {
        let (id, table) = (body.i64()?, &mut *self.table.lock());
        table.open.remove(&id).map(|_| Reply::Nothing).ok_or_else(|| table.missing(id))
    }

    pub fn any_open(&self) -> bool {
        !self.table.lock().open.is_empty()
    }

    pub fn close_abandoned(&self, patience: Duration) {
        let table = &mut *self.table.lock();
        let before = table.open.len();
        // A request has its own handle on the resource, also while it waits for room.
        table.open.retain(|_, resource| !Arc::get_mut(resource).is_some_and(|idle| idle.is_abandoned(patience)));
        table.any_abandoned |= table.open.len() < before;
    }
}

impl Table {
    fn missing(&self, id: i64) -> Failure {
        let cause = match self.any_abandoned {
            true => "; the node was short of memory, and closed cursors of this connection that lay unused",
            false => "",
        };
        Failure::new(Status::NoSuchResource, format!("Failed to find resource with id: {id}{cause}"))
    }
}

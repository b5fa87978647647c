//! Finding transactions that wait for one another.
//!
//! A transaction waits for one lock at a time, so the waits form chains. Each waiter follows its own from coordinator
//! to coordinator. All members of a circle find it, and agree on the one that gives way.

use std::collections::BTreeSet;

use firesteel_binary::code;

use super::Abort;
use super::protocol::{Key, TxId, TxReply, Wait};
use crate::keyspaces::keyspace_of;
use crate::node::Node;
use crate::wire::{Reply, Request, Task};

/// How many members of a circle its error names.
const MAX_NAMED: usize = 10;
/// How much of a key a message shows.
const KEY_BYTES_SHOWN: usize = 64;

/// Fails if the waiter is in a circle, and is the one to give way.
pub(super) async fn check(node: &Node, waiter: TxId, wait: Wait) -> Result<(), Abort> {
    // One that can begin again by itself, before one whose client would have to.
    let rank = |tx: TxId, wait: &Wait| (wait.can_restart, tx.number, tx.origin);
    let (own_rank, mut seen) = (rank(waiter, &wait), BTreeSet::new());
    let (mut holder, mut accounts) = (wait.holder, vec![wait.account]);
    while holder != waiter {
        let reply = node.call_node(holder.origin, &Request::to_node(Task::WaitsFor(holder))).await;
        let Some(Reply::Tx(TxReply::Waits(Some(wait)))) = reply else { return Ok(()) };
        if rank(holder, &wait) > own_rank || !seen.insert(holder) {
            return Ok(());
        }
        accounts.extend((accounts.len() < MAX_NAMED).then_some(wait.account));
        holder = wait.holder;
    }
    let unnamed = match seen.len() + 1 - accounts.len() {
        0 => String::new(),
        more => format!(", and {more} more"),
    };
    Err(Abort::Deadlock(format!(
        "{}{unnamed}; each key is held by the next, and the last by the first",
        accounts.join(", ")
    )))
}

pub(super) fn name(node: &Node, tx: TxId, label: Option<&str>) -> String {
    let label = label.map_or_else(|| tx.number.to_string(), |label| format!("{label:?}"));
    format!("the transaction {label} on the node {:?}", node.view.load().metadata.name_of(tx.origin))
}

pub(super) fn describe(node: &Node, (keyspace, key): &Key) -> String {
    let shown = &key[..key.len().min(KEY_BYTES_SHOWN)];
    let key = match *shown {
        [code::INT, a, b, c, d] => i32::from_le_bytes([a, b, c, d]).to_string(),
        [code::LONG, a, b, c, d, e, f, g, h] => i64::from_le_bytes([a, b, c, d, e, f, g, h]).to_string(),
        [code::STRING, _, _, _, _, ref text @ ..] => format!("{:?}", String::from_utf8_lossy(text)),
        _ => shown.iter().fold("0x".to_owned(), |text, byte| text + &format!("{byte:02x}")),
    };
    let view = node.view.load();
    let cache = view.metadata.caches.values().find(|cache| keyspace_of(cache) == *keyspace);
    format!("the key {key} of the cache {:?}", cache.map_or("", |cache| &cache.config.name))
}

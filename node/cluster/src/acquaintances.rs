//! Where the nodes of persistent clusters have lately been seen.
//!
//! After a full stop every recorded address may be wrong, and the seeds may name too few voters. So each node tells
//! those that survey it of the others that have, and they all find each other through any one seed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use firesteel_metadata::MAX_MEMBERS;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tokio::time::Instant;

use crate::transport::handshake::Greeting;

/// Several rounds of a search, even one that silent addresses slow down.
const MEMORY: Duration = Duration::from_secs(10);
/// What a greeting has room for. They are drawn anew each time, so all come through in the end.
const MAX_TOLD: usize = 32;

#[derive(Default)]
pub struct Acquaintances {
    met: Recent,
    /// Never passed on, or an address that is long dead would go round for ever.
    heard_of: Recent,
}

impl Acquaintances {
    pub fn note(&self, them: &Greeting) {
        self.met.add(them.holding.map(|_| them.contact.address));
        self.heard_of.add(them.acquaintances.iter().copied().take(MAX_TOLD));
    }

    pub fn to_tell(&self) -> Vec<SocketAddr> {
        self.met.list().into_iter().choose_multiple(&mut rand::rng(), MAX_TOLD)
    }

    pub fn all(&self) -> Vec<SocketAddr> {
        [self.met.list(), self.heard_of.list()].concat()
    }
}

#[derive(Default)]
struct Recent(Mutex<BTreeMap<SocketAddr, Instant>>);

impl Recent {
    fn add(&self, addresses: impl IntoIterator<Item = SocketAddr>) {
        let mut seen = self.0.lock();
        for address in addresses {
            if seen.len() < MAX_MEMBERS || seen.contains_key(&address) {
                seen.insert(address, Instant::now());
            }
        }
    }

    fn list(&self) -> Vec<SocketAddr> {
        let mut seen = self.0.lock();
        seen.retain(|_, at| at.elapsed() < MEMORY);
        seen.keys().copied().collect()
    }
}

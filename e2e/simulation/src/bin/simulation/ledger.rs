//! What the clients' tasks share: the judges' records, and which faults excuse what in them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use firesteel_grid::Grid;
use firesteel_simulation::{Books, Feeds, History, Key, Value};
use futures::FutureExt;

use crate::clock;
use crate::machine::Machine;
use crate::world::Tally;

#[derive(Default)]
pub struct Ledger {
    /// Of the registers.
    pub history: History,
    pub books: Books,
    /// Of the [sheet](crate::teller::SHEET), as one key.
    pub sheet: History,
    pub feeds: Feeds,
    /// An answer that no fault excuses.
    pub outrage: Option<String>,
    pub tally: Tally,
    /// The nodes whose listeners have no reason to end just now.
    pub spared: Vec<usize>,
    /// What a compare-and-set on each register would expect.
    pub last_found: BTreeMap<Key, Value>,
    pub just_written: Vec<Key>,
}

impl Ledger {
    pub fn count(&mut self, what: impl Into<String>) {
        *self.tally.entry(what.into()).or_default() += 1;
    }

    /// Keeps the first, which is the nearest to the cause.
    pub fn object(&mut self, outrage: String) {
        self.outrage.get_or_insert(outrage);
    }

    /// Writes since then may be lost. That may be half of a transaction, which nothing can make whole again.
    pub fn forgive(&mut self, since: Duration) {
        self.history.forgive(since, clock::now());
        self.close_books();
    }

    pub fn close_books(&mut self) {
        self.books.close();
        self.sheet.close(clock::now());
    }

    /// Stale copies may come back, so nothing that happens from now on is checked.
    pub fn close(&mut self) {
        self.history.close(clock::now());
        self.close_books();
        self.feeds.close();
    }

    pub fn check(&self) -> Result<()> {
        self.history.check().map_err(|violation| anyhow!("{violation}"))?;
        self.books.check().map_err(|violation| anyhow!(violation))?;
        self.sheet.check().map_err(|violation| anyhow!("the sheet's {violation}"))
    }
}

/// The tasks of one kind on each node. Those that are stuck on one node must not crowd out the others.
pub struct Tasks {
    /// For each node, a token that each of its tasks holds a clone of.
    tokens: Vec<Arc<()>>,
}

impl Tasks {
    pub fn new(nodes: usize) -> Self {
        Self { tokens: (0..nodes).map(|_| Arc::new(())).collect() }
    }

    /// Does nothing if the node does not serve, or has `most` tasks already.
    pub fn spawn<F>(&self, machine: &mut Machine, most: usize, task: impl FnOnce(Grid) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let token = &self.tokens[machine.index];
        if let Some(grid) = machine.serving().filter(|_| Arc::strong_count(token) <= most) {
            let token = token.clone();
            machine.spawn(task(grid.clone()).map(move |()| drop(token)));
        }
    }

    pub fn count(&self) -> usize {
        self.tokens.iter().map(|token| Arc::strong_count(token) - 1).sum()
    }
}

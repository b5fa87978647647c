//! A listener that checks each event of a [`Ledger`]'s keys: every overwrite once, in its key's order.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, ensure};
use tokio::task::JoinHandle;

use crate::{
    Ledger,
    thin::{Event, Listener},
    value, wait,
};

const UPDATED: u8 = 1;

pub struct Echo {
    /// The last version of each key that it was told of.
    versions: Arc<[AtomicU32]>,
    task: JoinHandle<Result<()>>,
}

impl Echo {
    /// The ledger must be fresh from [`Ledger::load`].
    pub async fn start(node: SocketAddr, cache: &str, ledger: &Ledger) -> Result<Self> {
        let versions: Arc<[_]> = ledger.records.iter().map(|_| AtomicU32::new(0)).collect();
        Ok(Self { task: tokio::spawn(follow(Listener::open(node, cache).await?, versions.clone())), versions })
    }

    /// Waits until it has been told of every write, and of no other. The ledger must have been [checked](Ledger::check).
    /// Returns the number of events.
    pub async fn finish(mut self, ledger: &Ledger) -> Result<u64> {
        let caught_up = wait::until("the listener has every event", async || {
            for record in &ledger.records {
                let (key, version) = (record.key, self.versions[record.key as usize].load(Relaxed));
                ensure!(version == record.version, "it has version {version} of key {key}, not {}", record.version);
            }
            Ok(())
        });
        tokio::select! {
            ended = &mut self.task => ended?.context("the listener failed")?,
            caught_up = caught_up => caught_up?,
        }
        self.task.abort();
        Ok(ledger.records.iter().map(|record| u64::from(record.version)).sum())
    }
}

async fn follow(mut listener: Listener, versions: Arc<[AtomicU32]>) -> Result<()> {
    loop {
        for event in listener.next().await? {
            let key = event.key;
            let version = versions.get(key as usize).context("a key that nobody wrote")?.fetch_add(1, Relaxed);
            let [old, new] = [version, version + 1].map(|version| Some(value(key, version).to_vec()));
            ensure!(event == Event { key, old, new, kind: UPDATED }, "after version {version} comes {event:?}");
        }
    }
}

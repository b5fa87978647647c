//! Copying caches from a running Apache Ignite.
//!
//! Follow one [`import()`]. It reads the source as a thin client would (`source`, `connection`, `replies`), and writes
//! through one node's admin port, as a restore does. `plan` creates the caches, with their `tables` as they are now, or
//! takes up those that the `resume` file knows. `copy` scans their partitions side by side, in pages that `paging`
//! sizes. The protocol cannot list binary types, so each page is searched for those that it `mentions`, and `types`
//! registers them before the page is stored. Last, `check` counts both sides.
//!
//! Storing an entry twice does no harm, so every failure is met by doing a partition again.

mod check;
mod connection;
mod copy;
mod error;
#[doc(hidden)]
pub mod fuzz;
mod listing;
mod mentions;
mod paging;
mod plan;
mod replies;
mod resume;
mod retry;
mod source;
mod tables;
mod types;

use std::path::PathBuf;
use std::time::Duration;

use firesteel_admin::{Client, Expected};

pub use check::Tally;
pub use connection::Credentials;
pub use error::{Error, Trouble};

use crate::resume::Resume;
use crate::retry::Patience;
use crate::source::Source;
use crate::types::Types;

/// It has no `Debug`, since it holds a password.
#[derive(Clone)]
pub struct Options {
    /// Thin client ports of the source's nodes, as `HOST:PORT`.
    pub from: Vec<String>,
    pub credentials: Option<Credentials>,
    /// The caches to copy; all if there is none.
    pub caches: Vec<String>,
    pub skipped_caches: Vec<String>,
    /// Classes and types to copy even if no entry is seen to use them.
    pub classes: Vec<String>,
    /// Destroy the caches that exist, unless this import has begun to fill them.
    pub replace: bool,
    /// The data region for every cache that is created, in place of the one that it has in the source.
    pub data_region: Option<String>,
    /// Partitions that are copied at once.
    pub parallel: usize,
    /// The most entries that the source is asked for at once.
    pub page_size: u32,
    /// How long a failure of either side is waited out.
    pub patience: Duration,
    pub resume_file: PathBuf,
}

/// Is told how an import goes.
pub trait Observer: Sync {
    /// In entries. `done` falls back when a partition is begun again.
    fn progress(&self, done: u64, total: u64);
    fn note(&self, text: &str);
    fn warn(&self, text: &str);
}

/// What all steps of an import share.
struct Import<'a> {
    options: &'a Options,
    observer: &'a dyn Observer,
    source: Source<'a>,
    cluster: Client,
    patience: Patience<'a>,
    types: Types,
}

/// Copies into the cluster that `client` reaches, and returns the counts of each cache, whether or not they agree.
pub async fn import(client: &Client, options: &Options, observer: &dyn Observer) -> Result<Vec<Tally>, Error> {
    let status = client.status().await?;
    let import = Import {
        options,
        observer,
        source: Source::new(&options.from, options.credentials.as_ref()),
        cluster: client.clone().expecting(Expected::ClusterId(status.cluster_id.clone())),
        patience: Patience::new(options.patience, observer),
        types: Types::default(),
    };
    let mut resume = Resume::open(&options.resume_file, &options.from, &status, observer)?;
    let jobs = import.plan(&mut resume).await?;
    let finish = async {
        import.copy(&jobs, &mut resume).await?;
        import.check(&jobs, &mut resume).await
    };
    finish.await.map_err(|cause| Error::Unfinished { cause: Box::new(cause), resume_file: options.resume_file.clone() })
}

//! Waiting out a restart or a failover of either side.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::{Error, Import, Observer};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
/// All partitions under way meet the same failure, and one warning does for them.
const WARNING_PERIOD: Duration = Duration::from_secs(10);

pub(crate) struct Patience<'a> {
    /// Counted from a step's first failure.
    limit: Duration,
    observer: &'a dyn Observer,
    warned: Mutex<Option<Instant>>,
}

impl<'a> Patience<'a> {
    pub fn new(limit: Duration, observer: &'a dyn Observer) -> Self {
        Self { limit, observer, warned: Mutex::default() }
    }

    async fn repeat<T>(
        &self,
        may_pass: fn(&Error) -> bool,
        mut step: impl AsyncFnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (mut first_failure, mut pause) = (None, FIRST_PAUSE);
        loop {
            match step().await {
                Err(error)
                    if may_pass(&error) && first_failure.get_or_insert_with(Instant::now).elapsed() < self.limit =>
                {
                    self.warn(&error);
                }
                result => return result,
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    fn warn(&self, error: &Error) {
        let mut warned = self.warned.lock();
        if warned.is_none_or(|at| at.elapsed() >= WARNING_PERIOD) {
            *warned = Some(Instant::now());
            self.observer.warn(&format!("{error}; trying again"));
        }
    }
}

impl Import<'_> {
    pub(crate) async fn despite_source<T>(&self, step: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Error> {
        self.patience.repeat(Error::is_source_hiccup, step).await
    }

    pub(crate) async fn despite_cluster<T>(
        &self,
        mut call: impl AsyncFnMut() -> Result<T, firesteel_admin::Error>,
    ) -> Result<T, Error> {
        self.patience.repeat(Error::is_cluster_hiccup, async || Ok(call().await?)).await
    }
}

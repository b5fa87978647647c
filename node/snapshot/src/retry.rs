//! Repeating a call to the admin API that is safe to repeat.

use std::time::Duration;

use firesteel_admin::Error;
use tokio::time::{Instant, sleep};

/// Counted from the first failure. It outlasts a failover.
const PATIENCE: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(250);

pub(crate) async fn patiently<T, F: Future<Output = Result<T, Error>>>(call: impl Fn() -> F) -> Result<T, Error> {
    let mut first_failure = None;
    loop {
        match call().await {
            Err(Error::Connect { .. } | Error::Timeout { .. } | Error::BadAnswer { .. } | Error::Unavailable(_))
                if first_failure.get_or_insert_with(Instant::now).elapsed() < PATIENCE =>
            {
                sleep(PAUSE).await;
            }
            result => return result,
        }
    }
}

//! Waiting for a condition in place of sleeping.

use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::time::{Instant, sleep, timeout_at};

/// Many times what any step takes on a loaded machine: missing it means stuck, not slow.
pub const DEADLINE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(25);

/// Repeats `check` until it succeeds. At the deadline, its last error says what was still wrong.
pub async fn until<T>(what: &str, check: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    every(POLL_INTERVAL, what, check).await
}

/// As [`until`], with this much time between checks.
pub async fn every<T>(interval: Duration, what: &str, mut check: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + DEADLINE;
    let mut last_error = anyhow!("the first check never returned");
    while Instant::now() < deadline {
        match timeout_at(deadline, check()).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => last_error = error,
            Err(_) => break,
        }
        sleep(interval).await;
    }
    Err(last_error.context(format!("gave up waiting until {what}")))
}

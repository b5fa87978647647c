//! How far a statement's writes have come.

use firesteel_sql_api::{Error, ErrorKind};
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Progress(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    written: u64,
    /// Under way, or ended without an answer.
    in_doubt: u64,
    is_stopped: bool,
}

impl Progress {
    pub fn written(&self) -> u64 {
        self.0.lock().written
    }

    pub fn is_untouched(&self) -> bool {
        let counts = self.0.lock();
        counts.written + counts.in_doubt == 0
    }

    pub(super) fn begin(&self) -> Result<(), Error> {
        let mut counts = self.0.lock();
        if counts.is_stopped {
            return Err(ErrorKind::Cancelled.says("The statement has ended"));
        }
        counts.in_doubt += 1;
        Ok(())
    }

    /// The fate of a write that was begun is known.
    pub(super) fn end(&self, is_applied: bool) {
        let mut counts = self.0.lock();
        counts.in_doubt -= 1;
        counts.written += u64::from(is_applied);
    }

    /// Adds to the error what the statement leaves behind. That stays true, since no write begins after this, although
    /// work on other threads takes a moment to be dropped.
    pub fn stop(&self, error: Error) -> Error {
        let mut counts = self.0.lock();
        counts.is_stopped = true;
        let rows = if counts.written == 1 { "1 row was".to_owned() } else { format!("{} rows were", counts.written) };
        match (counts.written, counts.in_doubt) {
            (0, 0) => error,
            (_, 0) => error.kind.says(format!("{error}; {rows} written")),
            (_, more) => error.kind.says(format!("{error}; {rows} written, and {more} more may have been")),
        }
    }
}

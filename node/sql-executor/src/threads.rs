//! The threads of queries, which all nodes of a process share.

use std::any::Any;
use std::cell::Cell;
use std::num::NonZero;
use std::panic::PanicHookInfo;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};

use firesteel_sql_api::{Error, ErrorKind};
use tokio::runtime::{Builder, Runtime};
use tokio::task::{AbortHandle, JoinHandle};

/// Planning recurses as deep as the query nests. Only the pages that are touched take memory.
const STACK_BYTES: usize = 64 << 20;
/// Our crates that keep no state which a panic could leave half changed.
const STATELESS_CRATES: [&str; 5] =
    ["node/sql/", "node/sql-dialect/", "node/sql-executor/", "node/sql-functions/", "node/sql-planner/"];

thread_local! {
    static IS_OURS: Cell<bool> = const { Cell::new(false) };
}

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(count())
        .thread_name("sql")
        .thread_stack_size(STACK_BYTES)
        .on_thread_start(|| {
            IS_OURS.set(true);
            give_way();
        })
        // A task runs for milliseconds at a time, and timers are looked at only so many tasks apart.
        .event_interval(2)
        .enable_time()
        .build()
});

pub fn count() -> usize {
    static COUNT: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));
    *COUNT
}

/// Where a core is fought over, this thread gets a quarter of it. Elsewhere than on Linux the call would lower the
/// whole process.
#[allow(unsafe_code)]
fn give_way() {
    #[cfg(target_os = "linux")]
    // SAFETY: it takes a number and touches no memory.
    unsafe {
        nix::libc::nice(5);
    }
}

/// Whether the panic ends just a query. Any other has to end the node, so that its copies take over.
pub fn contains_panic(panic: &PanicHookInfo<'_>) -> bool {
    let is_stateless =
        |file: &str| !file.starts_with("node/") || STATELESS_CRATES.iter().any(|it| file.starts_with(it));
    IS_OURS.get() && panic.location().is_some_and(|location| is_stateless(location.file()))
}

/// Dropping it cancels its work.
pub struct Task<T>(Result<JoinHandle<T>, Error>);

pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> Task<T> {
    let refused = |cause| ErrorKind::Other.says(format!("cannot start the threads of SQL: {cause}"));
    Task(RUNTIME.as_ref().map(|runtime| runtime.spawn(work)).map_err(refused))
}

impl<T> Task<T> {
    pub fn abort_handle(&self) -> Option<AbortHandle> {
        self.0.as_ref().ok().map(JoinHandle::abort_handle)
    }

    /// Lets the work go on by itself.
    pub fn detach(mut self) {
        self.0 = Err(ErrorKind::Cancelled.says(""));
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(self.0.as_mut().map_err(|error| error.clone())?).poll(context).map_err(|ended| {
            ended.try_into_panic().map_or_else(|_| ErrorKind::Cancelled.says("The query was cancelled"), of_panic)
        })
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.0.iter().for_each(JoinHandle::abort);
    }
}

fn of_panic(panic: Box<dyn Any + Send>) -> Error {
    let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
    ErrorKind::Other.says(format!("The query met a fault in the SQL engine: {}", text.unwrap_or("no message")))
}

#[cfg(test)]
mod tests {
    #[tokio::test]
    async fn a_panic_is_an_error_with_its_message() {
        let error = super::spawn(async { panic!("out of {}", "bounds") }).await.unwrap_err();
        assert!(error.message.ends_with("out of bounds"), "{error}");
    }
}

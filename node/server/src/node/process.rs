//! What a node sets for its whole process: the log, its limits and its threads.

use std::io::{self, IsTerminal};
use std::num::NonZero;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::runtime::Runtime;
use tracing_subscriber::prelude::*;

use crate::config::{Config, LogFormat};

/// Linux's default ceiling. A hard limit may be "unlimited", which no kernel takes as a soft one.
const WANTED_OPEN_FILES: nix::libc::rlim_t = 1 << 20;

pub fn start_log(config: &Config) {
    // The subscriber reports a failed write with `eprintln!`, which would panic on the same closed pipe.
    let layer = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let layer = match config.log_format {
        LogFormat::Json => layer.json().flatten_event(true).with_span_list(false).boxed(),
        LogFormat::Text => {
            let no_colour = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
            layer.with_ansi(io::stderr().is_terminal() && !no_colour).boxed()
        }
    };
    tracing_subscriber::registry().with(layer).with(config.log_filter.clone().unwrap_or_default().targets()).init();
}

/// Every client connection is an open file, and the usual soft limit is 1,024.
pub fn raise_open_file_limit() {
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(soft, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard.min(WANTED_OPEN_FILES).max(soft), hard));
    if let Err(error) = raised {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

/// With transparent huge pages, each thread's first allocation of each size can make 2 MiB resident, and memory that
/// was freed stays so. Neither fits a budget.
pub fn refuse_huge_pages() {
    #[cfg(target_os = "linux")]
    if let Err(error) = nix::sys::prctl::set_thp_disable(true) {
        tracing::debug!(%error, "cannot turn off transparent huge pages");
    }
}

/// One worker for each core that the process may use, which follows its affinity and its cgroup's quota.
pub fn runtime() -> io::Result<Runtime> {
    let workers = std::thread::available_parallelism().map_or(1, NonZero::get);
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .thread_name("firesteel")
        .on_thread_park(super::allocator::release_own_pages)
        .enable_all()
        .build()
}

//! Having the allocator give freed memory back to the system.
//!
//! mimalloc returns free pages only in the course of later allocations. A node that falls idle after a cache was
//! destroyed or its partitions moved away would keep its peak for good, and its container would be charged for it.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::time::{Duration, Instant};
use std::{io, thread};

/// Memory that is given back and wanted again costs a page fault, so buffers that come and go should mostly be reused
/// within one period.
const PERIOD: Duration = Duration::from_secs(1);

/// For a worker that has nothing else to do. A page belongs to one thread, and only that thread notices that others
/// have freed all that was in it.
pub fn release_own_pages() {
    thread_local!(static LAST: Cell<Instant> = Cell::new(Instant::now()));
    if LAST.get().elapsed() >= PERIOD {
        LAST.set(Instant::now());
        // SAFETY: it takes no pointer and may be called on any thread, outside the allocator itself.
        unsafe { libmimalloc_sys::mi_collect(false) };
    }
}

/// On a thread of its own, since unmapping gigabytes takes longer than a worker may block.
pub fn keep_returning_memory() -> io::Result<()> {
    let collect = || {
        // SAFETY: it takes no pointer and may be called on any thread. Collecting does nothing on one that is not set up.
        unsafe { libmimalloc_sys::mi_thread_init() };
        loop {
            thread::sleep(PERIOD);
            // SAFETY: likewise. It touches only this thread's own pages, and those that no thread holds.
            unsafe { libmimalloc_sys::mi_collect(true) };
        }
    };
    thread::Builder::new().name("allocator".into()).spawn(collect).map(drop)
}

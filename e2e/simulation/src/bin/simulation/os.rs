//! The three calls into the C library through which time and chance reach a node, defined here in its place.
//!
//! The linker prefers an executable's own symbols, so the standard library, tokio, rand and openraft all get these
//! without knowing. They act only on the thread that has called [`simulate`], and pass everything else to the kernel.
//!
//! `epoll_wait` is where tokio sleeps. Here it returns at once and notes for how long tokio meant to sleep, which tells
//! the scheduler both that the node is idle and when its next timer is due. So idle time costs nothing.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::future::poll_fn;
use std::hint::black_box;
use std::io;
use std::task::{Poll, Waker};
use std::time::Duration;

use libc::{c_int, c_uint, c_void, clockid_t, epoll_event, timespec};
use tokio::runtime::Runtime;

/// A runtime that yields this often within one instant is waiting for the clock in a loop, and would do so for ever.
const MAX_YIELDS: u32 = 100_000;

/// What a machine's clocks show.
#[derive(Clone, Copy)]
pub struct Reading {
    pub monotonic: Duration,
    pub wall: Duration,
}

thread_local! {
    /// `None` on a thread that is not simulated.
    static CLOCKS: Cell<Option<Reading>> = const { Cell::new(None) };
    static ENTROPY: Cell<Option<u64>> = const { Cell::new(None) };
    /// The caller of `run_until_idle`, while it waits.
    static SCHEDULER: Cell<Option<Waker>> = const { Cell::new(None) };
    /// The timeout with which the runtime went to sleep, in milliseconds; negative for none.
    static SLEEP: Cell<Option<c_int>> = const { Cell::new(None) };
    static YIELDS: Cell<u32> = const { Cell::new(0) };
}

/// Has the processes that this one starts always lie at the same addresses. foldhash seeds itself from addresses, and
/// the order of a map's entries can decide which task wakes first.
pub fn fix_addresses() -> io::Result<()> {
    // SAFETY: the call takes no pointer, and changes nothing before the next `exec`.
    match unsafe { libc::personality(libc::ADDR_NO_RANDOMIZE as _) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// A small allocation whose address is the same in every run, since nothing that varies has come before it.
pub struct Anchor(Box<u8>);

impl Anchor {
    pub fn first_thing() -> Self {
        Self(black_box(Box::new(0)))
    }
}

/// From now on this thread's random bytes follow from `seed`, and its clocks stand still.
pub fn simulate(seed: u64, anchor: Anchor) {
    ENTROPY.set(Some(seed));
    set_clocks(Reading { monotonic: Duration::ZERO, wall: Duration::ZERO });
    // foldhash seeds itself once, with the address of a new box among other things. malloc gives it the one freed last.
    drop(black_box(anchor.0));
    black_box(foldhash::SharedSeed::global_random());
}

pub fn set_clocks(reading: Reading) {
    CLOCKS.set(Some(reading));
}

/// Runs `first` inside the runtime, and then its tasks until all wait. Returns how long it is until its next timer.
pub fn run_until_idle(runtime: &Runtime, first: impl FnOnce()) -> Option<Duration> {
    YIELDS.set(0);
    let asleep = poll_fn(|context| match SLEEP.take() {
        Some(millis) => Poll::Ready(u64::try_from(millis).ok().map(Duration::from_millis)),
        None => {
            SCHEDULER.set(Some(context.waker().clone()));
            Poll::Pending
        }
    });
    runtime.block_on(async {
        first();
        asleep.await
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_wait(poller: c_int, events: *mut epoll_event, capacity: c_int, millis: c_int) -> c_int {
    if CLOCKS.get().is_none() {
        // SAFETY: the arguments are the caller's, and with no signal mask the two calls are the same.
        return unsafe { libc::epoll_pwait(poller, events, capacity, millis, std::ptr::null()) };
    }
    if millis == 0 {
        assert!(YIELDS.replace(YIELDS.get() + 1) < MAX_YIELDS, "a task spins without ever waiting");
    } else {
        SLEEP.set(Some(millis));
        SCHEDULER.take().expect("runtimes run only under `run_until_idle`").wake();
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, into: *mut timespec) -> c_int {
    let Some(Reading { monotonic, wall }) = CLOCKS.get() else {
        // SAFETY: the arguments are the caller's, for the call that it meant to make.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, into) as c_int };
    };
    let time = if matches!(clock, libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE) { wall } else { monotonic };
    // SAFETY: the caller passes room for one `timespec`.
    unsafe { into.write(timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() }) };
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(into: *mut c_void, length: usize, flags: c_uint) -> isize {
    let Some(mut state) = ENTROPY.get() else {
        // SAFETY: the arguments are the caller's, for the call that it meant to make.
        return unsafe { libc::syscall(libc::SYS_getrandom, into, length, flags) as isize };
    };
    for offset in 0..length {
        // A linear congruential generator with Knuth's constants. These bytes only seed better ones.
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        // SAFETY: the caller passes room for `length` bytes.
        unsafe { into.cast::<u8>().add(offset).write((state >> 56) as u8) };
    }
    ENTROPY.set(Some(state));
    length as isize
}

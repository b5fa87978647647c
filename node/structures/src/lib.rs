//! Atomic longs, sets and locks, kept in internal caches.
//!
//! A structure is nothing but entries, so it is replicated, rebalanced, persisted and put in snapshots like any data,
//! and obeys the cluster's state. A handle holds no state of its own: any node can make one for each request. Every
//! change is one conditional write, or a series of them that is safe to abandon at any point.
//!
//! The caches never restart empty. A structure whose partition is lost gives errors until `firesteel reset-lost`, since
//! a counter that silently began again would hand out its numbers twice.

mod atomic_long;
mod backing;
mod error;
mod lock;
mod set;
mod stored;

pub use atomic_long::AtomicLong;
pub use backing::Placement;
pub use error::Error;
pub use lock::{Acquisition, Hold, Lock, MAX_LEASE, MAX_WAIT, MIN_LEASE};
pub use set::{Element, Elements, Page, Set, SetConfig};

/// The most bytes in the name of an atomic long, a lock or a lock's owner.
pub const MAX_NAME_BYTES: usize = 1024;

#[doc(hidden)]
pub mod fuzz {
    /// Every decoder of stored entries, which a restored snapshot can fill with anything.
    pub fn stored_entry(bytes: &[u8]) {
        let _ = crate::stored::read_long(bytes);
        let _ = crate::lock::Record::decode(bytes);
        let _ = crate::set::Member::decode(bytes);
    }
}

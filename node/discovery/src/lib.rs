//! Discovery by multicast and through S3.
//!
//! Both are a [`Directory`]: a place where every running node keeps showing its peer address. [`Multicast`] repeats a
//! packet, and [`S3`] rewrites an object. Neither puts the nodes in an order or can decide a race, so [`Finder`] lets
//! one named node found the cluster, and only after every address that is shown has answered that it has none.
//!
//! What a directory says is never trusted for more than where to knock: the peer handshake decides who is a member.

mod finder;
#[doc(hidden)]
pub mod fuzz;
mod multicast;
mod packet;
mod registration;
mod s3;

pub use finder::{Directory, Finder, Founder};
pub use multicast::Multicast;
pub use s3::{Registration, S3};

/// Every address is dialled in each round of a search. This is four times the nodes that a cluster may have.
const MAX_ADDRESSES: usize = 1024;

/// Ends a background task with its owner.
struct Background(tokio::task::JoinHandle<()>);

impl Background {
    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(task))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.abort();
    }
}

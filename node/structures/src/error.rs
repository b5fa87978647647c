//! Why an operation on a structure failed.

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Grid(#[from] firesteel_grid::Error),
    /// An argument is out of range.
    #[error("{0}")]
    Invalid(String),
    #[error("there is no atomic long {0:?}")]
    NoSuchAtomicLong(String),
    #[error("there is no set {0:?}")]
    NoSuchSet(String),
    #[error("the set {name:?} exists already, and is {}colocated", if *.colocated { "" } else { "not " })]
    OtherColocation { name: String, colocated: bool },
    #[error("{owner:?} does not hold the lock {name:?}: {reason}")]
    NotHeld { name: String, owner: String, reason: String },
    #[error("data structures need the cache name {0:?}, which an ordinary cache has taken")]
    CacheInTheWay(String),
    #[error("a data structure's stored entry is damaged, or was written by a newer version of Firesteel")]
    Unreadable,
}

impl Error {
    pub(crate) fn check_length(what: &str, text: &str, limit: usize) -> Result<(), Self> {
        if text.len() > limit {
            return Err(Self::Invalid(format!("{what} has {} bytes; the limit is {limit}", text.len())));
        }
        Ok(())
    }
}

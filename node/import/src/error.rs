//! Why an import stopped.

use std::io;
use std::path::PathBuf;

use crate::connection::{FAILED, MAX_REPLY_BYTES, NODE_UNAVAILABLE};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the source at {address} {trouble}")]
    Source { address: String, trouble: Trouble },
    #[error(transparent)]
    Cluster(#[from] firesteel_admin::Error),
    /// What was asked for cannot be done, and nothing has changed.
    #[error("{0}")]
    Impossible(String),
    #[error("the resume file {} {problem}", path.display())]
    ResumeFile { path: PathBuf, problem: String },
    #[error("the cache {name:?}: {cause}")]
    Cache { name: String, cause: Box<Self> },
    #[error("{cause}\nThe import is unfinished. The same command resumes it, from {}.", resume_file.display())]
    Unfinished { cause: Box<Self>, resume_file: PathBuf },
}

/// What went wrong on a connection to the source.
#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    #[error("cannot be reached: {0}")]
    Connect(io::Error),
    #[error("does not answer as Ignite's thin client port does without TLS: {0}")]
    NotIgnite(String),
    #[error("refused the login ({0}); give --user, and the password in FIRESTEEL_IMPORT_PASSWORD")]
    Login(String),
    #[error("broke off: {0}")]
    Broken(io::Error),
    #[error("answered: {message}")]
    Refused { status: i32, message: String },
    #[error("sent what cannot be read: {0}")]
    Unreadable(String),
    #[error("sent {0} bytes at once; the limit is {MAX_REPLY_BYTES}, and 64 MiB for a key with its value")]
    TooLarge(usize),
}

impl From<firesteel_binary::Error> for Trouble {
    fn from(error: firesteel_binary::Error) -> Self {
        Self::Unreadable(error.to_string())
    }
}

impl Error {
    pub(crate) fn in_cache(name: &str) -> impl FnOnce(Self) -> Self {
        move |cause| Self::Cache { name: name.into(), cause: Box::new(cause) }
    }

    /// Whether the source may do better soon. Ignite has one status for a node that leaves and for most else.
    pub(crate) fn is_source_hiccup(&self) -> bool {
        use Trouble::{Broken, Connect, NotIgnite, Refused};
        let Self::Source { trouble, .. } = self else { return false };
        matches!(trouble, Connect(_) | NotIgnite(_) | Broken(_) | Refused { status: FAILED, .. })
            || matches!(trouble, Refused { status, .. } if NODE_UNAVAILABLE.contains(status))
    }

    pub(crate) fn is_cluster_hiccup(&self) -> bool {
        use firesteel_admin::Error::{BadAnswer, Connect, Timeout, Unavailable};
        matches!(self, Self::Cluster(Connect { .. } | Timeout { .. } | BadAnswer { .. } | Unavailable(_)))
    }
}

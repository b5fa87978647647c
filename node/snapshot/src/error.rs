//! Why a snapshot could not be made, read or restored.

use std::fmt;

use crate::{FORMAT, Name};

/// A report of damage names this many files. When a whole folder is gone, more would only hide the first line.
const FILES_NAMED: usize = 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "a snapshot's name has 1 to 128 letters, digits, dots, dashes and underscores, and begins with a letter or a digit"
    )]
    InvalidName,
    #[error("{0}")]
    InvalidLocation(String),
    #[error(
        "no credentials for S3: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_WEB_IDENTITY_TOKEN_FILE and \
         AWS_ROLE_ARN, or pass --s3-instance-credentials to ask the metadata service of this machine or container"
    )]
    NoCredentials,
    #[error("the settings for S3 are not valid: {0}")]
    InvalidAccess(String),
    #[error("cannot {action} {path}: {cause}")]
    Storage { action: &'static str, path: String, cause: String },
    #[error("there is no snapshot {name} in {location}")]
    NotFound { name: Name, location: String },
    #[error("the name {name} is taken in {location}: choose another, or delete what has it")]
    Exists { name: Name, location: String },
    #[error("the snapshot {0} has no manifest.json: it is still being written, or was interrupted")]
    Unfinished(Name),
    #[error("the snapshot {0} was deleted while it was being written")]
    Deleted(Name),
    #[error("the snapshot {name} has format {format}, and this release reads format {FORMAT}: use a later one")]
    LaterFormat { name: Name, format: u32 },
    #[error("the snapshot {name} is damaged:{}", list(.files))]
    Damaged { name: Name, files: Vec<Damage> },
    #[error("the snapshot {name} has no cache {cache:?}")]
    NoSuchCache { name: Name, cache: String },
    #[error("the {what} would take {bytes} bytes; the limit is {limit}")]
    TooLarge { what: &'static str, bytes: usize, limit: usize },
    #[error(transparent)]
    Cluster(#[from] firesteel_admin::Error),
    #[error("the node's answer makes no sense: {0}")]
    Nonsense(&'static str),
    #[error("interrupted")]
    Interrupted,
    #[error(
        "{0}\nThe restore stopped part way, and its caches may be missing or incomplete. Run it again with --replace, \
         or after clearing them if they are to keep the configuration that they have."
    )]
    PartlyRestored(Box<Error>),
}

/// What is wrong with one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    /// Within the snapshot.
    pub path: String,
    pub problem: String,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.path, self.problem)
    }
}

impl Error {
    pub(crate) fn damaged(name: &Name, path: &str, problem: impl ToString) -> Self {
        Self::Damaged { name: name.clone(), files: vec![Damage { path: path.into(), problem: problem.to_string() }] }
    }
}

fn list(files: &[Damage]) -> String {
    let named = files.iter().take(FILES_NAMED).map(|damage| format!("\n  {damage}"));
    let others = (files.len() > FILES_NAMED).then(|| format!("\n  and {} more", files.len() - FILES_NAMED));
    named.chain(others).collect()
}

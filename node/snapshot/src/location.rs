//! Where snapshots are kept, as a user writes it.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use object_store::path::Path;

use crate::Error;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Folder(PathBuf),
    /// `s3://BUCKET/PREFIX`. The prefix may be empty.
    S3 {
        bucket: String,
        prefix: String,
    },
}

impl FromStr for Location {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |reason: &str| Err(Error::InvalidLocation(reason.into()));
        let Some(rest) = text.strip_prefix("s3://") else {
            // A mistyped address must not quietly become a folder on this machine.
            let is_address = text.contains("://") || text.get(..3).is_some_and(|it| it.eq_ignore_ascii_case("s3:"));
            return if text.is_empty() || is_address {
                invalid("a location is the path of a folder, or s3://BUCKET/PREFIX")
            } else {
                Ok(Self::Folder(text.into()))
            };
        };
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'))
        {
            return invalid(
                "a bucket's name has letters, digits, dots and dashes; an endpoint goes in AWS_ENDPOINT_URL",
            );
        }
        match Path::parse(prefix) {
            Ok(prefix) => Ok(Self::S3 { bucket: bucket.into(), prefix: prefix.into() }),
            Err(_) => invalid("a prefix has no control character, and no segment that is empty, `.` or `..`"),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(f),
            Self::S3 { bucket, prefix } if prefix.is_empty() => write!(f, "s3://{bucket}"),
            Self::S3 { bucket, prefix } => write!(f, "s3://{bucket}/{prefix}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_a_folder_or_a_bucket() {
        let s3 = |prefix: &str| Location::S3 { bucket: "b-1".into(), prefix: prefix.into() };
        for (text, expected) in [
            ("../backups", Location::Folder("../backups".into())),
            ("é", Location::Folder("é".into())),
            ("s3://b-1", s3("")),
            ("s3://b-1/", s3("")),
            ("s3://b-1/a b/c/", s3("a b/c")),
        ] {
            assert_eq!(text.parse::<Location>().unwrap(), expected);
        }
        for bad in [
            "",
            "gs://b",
            "S3://b",
            "s3:/b",
            "s3://",
            "s3://../b",
            "s3://k:s@b",
            "s3://h:9000/b",
            "s3://b/../c",
            "s3://b/a//c",
        ] {
            assert!(bad.parse::<Location>().is_err(), "{bad}");
        }
    }
}

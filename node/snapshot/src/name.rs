//! A snapshot's name.

use std::fmt;
use std::str::FromStr;

use crate::Error;

const MAX_NAME_BYTES: usize = 128;

/// One segment of a path, which means the same to every file system and to S3, and cannot lead out of its folder.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(String);

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let valid = text.len() <= MAX_NAME_BYTES
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'));
        if valid { Ok(Self(text.into())) } else { Err(Error::InvalidName) }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_one_plain_segment() {
        for good in ["a", "2026-01-31T10.00_x", &"n".repeat(128)] {
            assert_eq!(good.parse::<Name>().unwrap().as_str(), good);
        }
        for bad in ["", ".", "..", "../a", "a/b", "/a", "a\\b", "-a", ".a", "a b", "a#1", "a%2f", "é", &"n".repeat(129)]
        {
            assert!(bad.parse::<Name>().is_err(), "{bad}");
        }
    }
}

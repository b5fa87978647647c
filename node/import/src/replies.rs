//! Decoding what the source sends, in any version of the protocol.

use std::borrow::Cow;

use firesteel_binary::{BinaryType, Error, Reader, code, unwrap};
use firesteel_connectors::upstream::{self, Version};
use firesteel_metadata::CacheConfig;
use uuid::Uuid;

use crate::Trouble;
use crate::connection::FAILED;

const ERROR: i16 = 1;
const TOPOLOGY_CHANGED: i16 = 2;
/// Ignite can put a whole stack trace into a message.
const MAX_MESSAGE_CHARS: usize = 1000;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Greeting {
    Welcome(Welcome),
    Refusal { newest: Version, message: String, status: i32 },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Welcome {
    /// The first 16 feature bits.
    pub features: u16,
    pub node: Option<Uuid>,
}

pub(crate) fn greeting(frame: &[u8], offered: Version) -> Result<Greeting, Error> {
    let mut reply = Reader::new(frame);
    if !reply.bool()? {
        let (newest, message) = (Version(reply.i16()?, reply.i16()?, reply.i16()?), message(&mut reply)?);
        return Ok(Greeting::Refusal { newest, message, status: reply.i32().unwrap_or(FAILED) });
    }
    let mut welcome = Welcome::default();
    if offered >= Version::FEATURES {
        let bytes = reply.optional_bytes()?.unwrap_or_default();
        welcome.features = bytes.iter().take(2).rev().fold(0, |bits, &byte| bits << 8 | u16::from(byte));
    }
    if offered >= Version::PARTITION_AWARENESS && reply.u8()? == code::UUID {
        welcome.node = Some(Uuid::from_u64_pair(reply.i64()?.cast_unsigned(), reply.i64()?.cast_unsigned()));
    }
    Ok(Greeting::Welcome(welcome))
}

/// Fit to be printed.
fn message(reply: &mut Reader) -> Result<String, Error> {
    let text = reply.optional_string()?.unwrap_or("no reason given").chars().take(MAX_MESSAGE_CHARS);
    Ok(text.map(|c| if c.is_control() { ' ' } else { c }).collect())
}

/// What follows the header of a successful reply to that request.
pub(crate) fn payload(frame: &[u8], version: Version, request: i64) -> Result<&[u8], Trouble> {
    let mut reply = Reader::new(frame);
    if reply.i64()? != request {
        return Err(Trouble::Unreadable("the reply is to another request".into()));
    }
    let flags = if version >= Version::PARTITION_AWARENESS { reply.i16()? } else { ERROR };
    if flags & TOPOLOGY_CHANGED != 0 {
        let _version = (reply.i64()?, reply.i32()?);
    }
    match if flags & ERROR != 0 { reply.i32()? } else { 0 } {
        0 => Ok(reply.rest()),
        status => Err(Trouble::Refused { status, message: message(&mut reply)? }),
    }
}

pub(crate) fn names(reply: &mut Reader) -> Result<Vec<String>, Trouble> {
    (0..reply.count()?).map(|_| Ok(reply.string()?.to_owned())).collect()
}

pub(crate) fn cache_config(reply: &mut Reader, version: Version) -> Result<CacheConfig, Trouble> {
    upstream::read_cache_config(reply, version).map_err(Trouble::Unreadable)
}

pub(crate) fn binary_type(reply: &mut Reader) -> Result<Option<BinaryType>, Trouble> {
    reply.bool()?.then(|| upstream::read_binary_type(reply).map_err(Trouble::Unreadable)).transpose()
}

pub(crate) fn size(reply: &mut Reader) -> Result<u64, Trouble> {
    reply.i64()?.try_into().map_err(|_| Trouble::Unreadable("a cache's size is negative".into()))
}

/// One page of a scan.
pub(crate) struct Page<'a> {
    /// Keys and values as they are stored.
    pub entries: Vec<[Cow<'a, [u8]>; 2]>,
    pub more: bool,
}

pub(crate) fn page<'a>(reply: &mut Reader<'a>, page_size: u32) -> Result<Page<'a>, Trouble> {
    let count = reply.count()?;
    if count > page_size as usize {
        return Err(Trouble::Unreadable(format!("a page has {count} entries, and {page_size} were asked for")));
    }
    let entries = (0..count).map(|_| Ok([unwrap(reply.value()?)?, unwrap(reply.value()?)?]));
    let page = Page { entries: entries.collect::<Result<_, Error>>()?, more: reply.bool()? };
    reply.finish()?;
    Ok(page)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As Ignite 2.18 sent it, after a byte for the version.
    fn config(seed: &[u8]) -> CacheConfig {
        let version = Version(1, seed[0].into(), 0);
        cache_config(&mut Reader::new(payload(&seed[1..], version, 1).unwrap()), version).unwrap()
    }

    #[test]
    fn a_configuration_reads_alike_in_old_and_new_versions() {
        let old = config(include_bytes!("../../../e2e/fuzz/seeds/import/reply-config-1.1"));
        let new = config(include_bytes!("../../../e2e/fuzz/seeds/import/reply-config-1.7"));
        assert_eq!((old.backups, &*old.key_configs[0].affinity_field, old.expiry), (2, "city", None));
        assert_eq!(old.query_entities[0].indexes[0].name.as_deref(), Some("BY_NAME"));
        assert_eq!(new.expiry.unwrap().create, firesteel_metadata::Lifetime::Millis(600_000));
        assert_eq!(CacheConfig { expiry: None, ..new }, old);
    }
}

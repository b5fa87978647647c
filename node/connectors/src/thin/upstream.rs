//! The client's side of the layouts that this server speaks, for reading from a running Ignite.

use firesteel_binary::{BinaryType, Reader};
use firesteel_metadata::{Atomicity, CacheConfig, CacheMode};

use super::failure::Failure;
pub use super::protocol::Version;
use super::{cache_config, types};
pub use crate::encode::Encode;

/// The properties that follow the atomicity mode in a reply, where they have no numbers.
const REPLY_ORDER: [i16; 29] = [
    3, 1, 5, 100, 405, 406, 400, 402, 403, 206, 0, 101, 404, 202, 201, 6, 303, 304, 301, 300, 305, 306, 302, 205, 204,
    203, 4, 401, 200,
];
const ATOMICITY: i16 = 2;
const EXPIRY: i16 = 407;
/// An atomicity mode that Ignite had from 2.7 to 2.15.
const TRANSACTIONAL_SNAPSHOT: i32 = 2;

/// The reply to a request for a cache's configuration.
pub fn read_cache_config(reply: &mut Reader, version: Version) -> Result<CacheConfig, String> {
    let mut read = || {
        let (_length, mut config) = (reply.i32()?, CacheConfig::default());
        if reply.clone().i32()? == TRANSACTIONAL_SNAPSHOT {
            config.atomicity = reply.i32().map(|_| Atomicity::Transactional)?;
        } else {
            cache_config::read_property(ATOMICITY, reply, version, &mut config)?;
        }
        for number in REPLY_ORDER.into_iter().chain((version >= Version::EXPIRY).then_some(EXPIRY)) {
            cache_config::read_property(number, reply, version, &mut config)?;
        }
        if config.mode == CacheMode::Replicated {
            config.backups = 0;
        }
        Ok(config)
    };
    read().map_err(reason)
}

pub fn read_binary_type(reply: &mut Reader) -> Result<BinaryType, String> {
    types::read_type(reply).map_err(reason)
}

fn reason(failure: Failure) -> String {
    failure.message.trim_start_matches("Malformed request: ").into()
}

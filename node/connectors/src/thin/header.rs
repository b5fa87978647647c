//! The parts that many requests share: the cache header, expiry policies, keys and values.

use std::borrow::Cow;

use bytes::Bytes;
use firesteel_binary::{Reader, code};
use firesteel_metadata::{ExpiryPolicy, Lifetime};

use super::failure::Failure;
use crate::encode::Encode;

/// Asks for complex objects in binary form, which is the only form that we have.
const KEEP_BINARY: u8 = 1;
const IN_TRANSACTION: u8 = 2;
const WITH_EXPIRY: u8 = 4;

const UNCHANGED: i64 = -2;
const ETERNAL: i64 = -1;

/// What every request to a cache starts with.
#[derive(Clone, Copy)]
pub(super) struct CacheHeader {
    pub cache_id: i32,
    /// Replaces the cache's own policy for this request.
    pub expiry: Option<ExpiryPolicy>,
    /// pyignite names its transaction in every request, also in those that are no part of one.
    pub transaction: Option<i32>,
}

impl CacheHeader {
    #[inline]
    pub fn read(body: &mut Reader) -> Result<Self, Failure> {
        let cache_id = body.i32()?;
        match body.u8()? & !KEEP_BINARY {
            0 => Ok(Self { cache_id, expiry: None, transaction: None }),
            flags => Self::read_extras(cache_id, flags, body),
        }
    }

    fn read_extras(cache_id: i32, flags: u8, body: &mut Reader) -> Result<Self, Failure> {
        if flags & !(IN_TRANSACTION | WITH_EXPIRY) != 0 {
            return Err(Failure::invalid(format!("Unknown flags in the cache header: {flags:#04x}")));
        }
        let expiry = (flags & WITH_EXPIRY != 0).then(|| read_expiry(body)).transpose()?;
        let transaction = (flags & IN_TRANSACTION != 0).then(|| body.i32()).transpose()?;
        Ok(Self { cache_id, expiry, transaction })
    }
}

pub(super) fn read_expiry(body: &mut Reader) -> Result<ExpiryPolicy, Failure> {
    let mut lifetime = || match body.i64()? {
        UNCHANGED => Ok(Lifetime::Unchanged),
        ETERNAL => Ok(Lifetime::Eternal),
        millis @ 0.. => Ok(Lifetime::Millis(millis.cast_unsigned())),
        other => Err(Failure::invalid(format!("Invalid duration in an expiry policy: {other} ms"))),
    };
    Ok(ExpiryPolicy { create: lifetime()?, update: lifetime()?, access: lifetime()? })
}

pub(super) fn write_expiry(out: &mut Vec<u8>, policy: ExpiryPolicy) {
    for lifetime in [policy.create, policy.update, policy.access] {
        out.i64(match lifetime {
            Lifetime::Unchanged => UNCHANGED,
            Lifetime::Eternal => ETERNAL,
            Lifetime::Millis(millis) => millis.try_into().unwrap_or(i64::MAX),
        });
    }
}

/// A key as the client sent it.
#[inline]
pub(super) fn read_key<'a>(body: &mut Reader<'a>) -> Result<&'a [u8], Failure> {
    match body.value()? {
        [code::NULL] => Err(Failure::invalid("A key cannot be null")),
        key => Ok(key),
    }
}

/// A value as it is stored.
#[inline]
pub(super) fn read_value<'a>(body: &mut Reader<'a>) -> Result<Cow<'a, [u8]>, Failure> {
    match firesteel_binary::unwrap(body.value()?)? {
        value if *value == [code::NULL] => Err(Failure::invalid("A value cannot be null")),
        value => Ok(value),
    }
}

/// A counted list. It grows as items are read, never by the count that the client claims.
pub(super) fn read_list<'a, T>(
    body: &mut Reader<'a>,
    mut read: impl FnMut(&mut Reader<'a>) -> Result<T, Failure>,
) -> Result<Vec<T>, Failure> {
    let mut items = Vec::new();
    for _ in 0..body.count()? {
        items.push(read(body)?);
    }
    Ok(items)
}

/// A part of `request`, shared with it where possible.
pub(crate) fn share(request: &Bytes, part: Cow<[u8]>) -> Bytes {
    match part {
        Cow::Borrowed(part) => request.slice_ref(part),
        Cow::Owned(part) => part.into(),
    }
}

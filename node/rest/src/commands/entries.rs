//! The commands on one key.

use bytes::Bytes;
use firesteel_binary::{code, object_type_id};
use firesteel_grid::{Action, Cache, Condition, KeyOp, Outcome, Want};
use firesteel_metadata::{ExpiryPolicy, Lifetime};

use super::convert::Purpose;
use super::{Call, write_unhurried};
use crate::failure::{Failure, Fallible};
use crate::params::Params;
use crate::values::write_value;

#[derive(Clone, Copy)]
pub(super) enum When {
    Always,
    Absent,
    Present,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Put,
    /// A put that takes `exp`.
    PutExpiring,
    Remove,
}

#[derive(Clone, Copy)]
pub(super) enum Tell {
    Applied,
    Previous,
}

pub(super) fn new_value(params: &Params) -> Fallible<&str> {
    params.get("val1").map_or_else(|| params.required("val"), Ok)
}

pub(super) fn op(key: Bytes, action: Action<Bytes>) -> KeyOp<Bytes> {
    KeyOp { key, action, expiry: None }
}

pub(super) async fn read(cache: &Cache, key: &Bytes) -> Fallible<Option<Bytes>> {
    Ok(match cache.execute(op(key.clone(), Action::Get)).await? {
        Outcome::Value(value) => value,
        Outcome::Flag(_) => None,
    })
}

/// Stores `value`, or removes the entry, if it holds `expected`.
pub(super) async fn exchange(cache: &Cache, key: &Bytes, expected: Bytes, value: Option<Bytes>) -> Fallible<bool> {
    let action = Action::Write { when: Condition::Equals(expected), value, want: Want::Applied };
    Ok(cache.execute(op(key.clone(), action)).await? == Outcome::Flag(true))
}

pub(super) async fn get(call: &mut Call<'_>) -> Fallible {
    let cache = call.cache().await?;
    let value = read(&cache, &call.single_key(&cache, Purpose::Find).await?).await?;
    call.count_reads(&cache, value.is_some().into(), 1);
    let Some(value) = value else { return Ok(()) };
    call.write_value(&value).await
}

pub(super) async fn contains(call: &mut Call<'_>) -> Fallible {
    let cache = call.cache().await?;
    let key = call.single_key(&cache, Purpose::Find).await?;
    call.reply.json(&(cache.execute(op(key, Action::Contains)).await? == Outcome::Flag(true)))
}

pub(super) async fn write(call: &mut Call<'_>, when: When, change: Change, tell: Tell) -> Fallible {
    let cache = call.cache().await?;
    let text = (change != Change::Remove).then(|| new_value(call.params)).transpose()?;
    let millis = if change == Change::PutExpiring { call.params.long("exp")? } else { None };
    let expiry = millis.filter(|millis| *millis > 0).map(|millis| {
        let lifetime = Lifetime::Millis(millis.cast_unsigned());
        ExpiryPolicy { create: lifetime, update: lifetime, access: Lifetime::Unchanged }
    });
    let key = call.single_key(&cache, if text.is_some() { Purpose::Store } else { Purpose::Find }).await?;
    let value = match text {
        Some(text) => Some(call.value(&cache, text).await?),
        None => None,
    };
    let condition = match when {
        When::Always => Condition::Always,
        When::Absent => Condition::Absent,
        When::Present => Condition::Present,
    };
    let want = match tell {
        Tell::Applied => Want::Applied,
        Tell::Previous => Want::Previous,
    };
    match cache.execute(KeyOp { key, action: Action::Write { when: condition, value, want }, expiry }).await? {
        Outcome::Flag(applied) => {
            call.count_writes(&cache, applied.into());
            call.reply.json(&applied)
        }
        Outcome::Value(previous) => {
            let applied = !matches!((when, &previous), (When::Absent, Some(_)) | (When::Present, None));
            call.count_reads(&cache, previous.is_some().into(), 1);
            call.count_writes(&cache, applied.into());
            let Some(previous) = previous else { return Ok(()) };
            call.write_value(&previous).await.map_err(|failure| if applied { failure.after_write() } else { failure })
        }
    }
}

/// Replaces or removes the value, if it is the expected one.
pub(super) async fn swap(call: &mut Call<'_>, expected: &str, new: Option<&str>) -> Fallible {
    let cache = call.cache().await?;
    let key = call.single_key(&cache, Purpose::Find).await?;
    let given = call.value(&cache, expected).await?;
    let new = match new {
        Some(text) => Some(call.value(&cache, text).await?),
        None => None,
    };
    let mut expected = given.clone();
    let applied = loop {
        if exchange(&cache, &key, expected, new.clone()).await? {
            break true;
        }
        // Objects that `get` shows alike can differ in the order of their fields, or in a null that one leaves out.
        // What it showed has to match, or a loop of `get` and `cas` would never end.
        let is_compound = matches!(given[0], code::OBJECT | code::OBJECT_ARRAY | code::COLLECTION | code::MAP);
        match if is_compound { read(&cache, &key).await? } else { None } {
            Some(stored) if look_alike(call, &stored, &given)? => expected = stored,
            _ => break false,
        }
    };
    call.count_writes(&cache, applied.into());
    call.reply.json(&applied)
}

fn look_alike(call: &mut Call<'_>, stored: &[u8], given: &[u8]) -> Fallible<bool> {
    if (stored.first(), object_type_id(stored)) != (given.first(), object_type_id(given)) {
        return Ok(false);
    }
    let metadata = call.port.grid.metadata();
    write_unhurried(&mut call.reply, stored.len() + given.len(), |reply| {
        let mut json = |value| reply.aside(|reply| Ok(write_value(reply, value, &metadata.types)?));
        Ok(json(stored)? == json(given)?)
    })
}

/// It is a read that sets the entry's life, so no write can come between. As in Ignite, 0 is for ever.
pub(super) async fn update_ttl(call: &mut Call<'_>) -> Fallible {
    let cache = call.cache().await?;
    let access = match call.params.long("exp")?.ok_or_else(|| Failure::missing("exp"))? {
        ..0 => return Err(Failure::new("exp cannot be negative")),
        0 => Lifetime::Eternal,
        millis => Lifetime::Millis(millis.cast_unsigned()),
    };
    let key = call.single_key(&cache, Purpose::Find).await?;
    let expiry = Some(ExpiryPolicy { access, ..ExpiryPolicy::default() });
    let found = cache.execute(KeyOp { key, action: Action::Get, expiry }).await?;
    call.reply.json(&matches!(found, Outcome::Value(Some(_))))
}

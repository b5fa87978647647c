//! Counters and locks.

use std::time::Duration;

use firesteel_structures::{Acquisition, AtomicLong, Error, Hold, Lock};
use serde_json::{Value, json};

use super::Call;
use crate::failure::{Failure, Fallible};

const DEFAULT_LEASE: Duration = Duration::from_secs(30);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(error)
    }
}

/// `sign` is 1 or -1.
pub(super) async fn add(call: &mut Call<'_>, sign: i64) -> Fallible {
    let counter = AtomicLong::new(&call.port.grid, call.params.required("key")?, None)?;
    let delta = call.params.long("delta")?.ok_or_else(|| Failure::missing("delta"))?;
    let initial = call.params.long("init")?.unwrap_or(0);
    call.reply.json(&counter.add_or_create(initial, delta.wrapping_mul(sign)).await?)
}

pub(super) async fn lock(call: &mut Call<'_>) -> Fallible {
    let (lock, owner) = (named_lock(call)?, call.params.required("owner")?);
    let (acquired, hold) = match lock.acquire(owner, lease(call)?, millis(call, "wait")?.unwrap_or_default()).await? {
        Acquisition::Granted(hold) => (true, hold),
        Acquisition::Busy(hold) => (false, hold),
    };
    let mut answer = describe(&hold);
    answer["acquired"] = acquired.into();
    if !acquired {
        // A caller that overlooks the refusal must not go on with the holder's token.
        answer["token"] = Value::Null;
    }
    call.reply.conclude(&answer.to_string());
    Ok(())
}

pub(super) async fn renew(call: &mut Call<'_>) -> Fallible {
    let hold = named_lock(call)?.renew(call.params.required("owner")?, token(call)?, lease(call)?).await?;
    call.reply.json(&describe(&hold))
}

pub(super) async fn unlock(call: &mut Call<'_>) -> Fallible {
    let holds = named_lock(call)?.release(call.params.required("owner")?, token(call)?).await?;
    call.reply.json(&json!({"holds": holds}))
}

pub(super) async fn holder(call: &mut Call<'_>) -> Fallible {
    let hold = named_lock(call)?.holder().await?;
    call.reply.json(&hold.as_ref().map(describe))
}

fn named_lock<'a>(call: &Call<'a>) -> Fallible<Lock<'a>> {
    Ok(Lock::new(&call.port.grid, call.params.required("key")?)?)
}

fn token(call: &Call<'_>) -> Fallible<Option<u64>> {
    call.params.parsed("token", "unsigned Long")
}

fn lease(call: &Call<'_>) -> Fallible<Duration> {
    Ok(millis(call, "lease")?.unwrap_or(DEFAULT_LEASE))
}

fn millis(call: &Call<'_>, name: &str) -> Fallible<Option<Duration>> {
    Ok(call.params.parsed(name, "unsigned Long")?.map(Duration::from_millis))
}

fn describe(Hold { owner, token, holds, lease }: &Hold) -> Value {
    json!({"owner": owner, "token": token, "holds": holds, "lease": lease.as_millis() as u64})
}

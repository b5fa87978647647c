//! Storing entries, side by side.

use bytes::Bytes;
use firesteel_binary::canonical_key;
use firesteel_grid::{Action, Cache, Condition, KeyOp, MAX_ENTRY_BYTES, Outcome, Want};
use firesteel_sql_api::Error;
use foldhash::HashMap;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::task::coop::consume_budget;

use crate::call::Call;

/// How many writes are under way at once: enough to fill the links' batches.
const CONCURRENCY: usize = 256;

#[derive(Serialize, Deserialize)]
pub(crate) struct Write {
    pub key: Bytes,
    pub when: Condition<Bytes>,
    /// None removes the entry.
    pub value: Option<Bytes>,
}

impl Write {
    pub fn new(key: Vec<u8>, when: Condition<Bytes>, value: Option<Vec<u8>>) -> Result<Self, Error> {
        match key.len() + value.as_ref().map_or(0, Vec::len) {
            bytes if bytes > MAX_ENTRY_BYTES => Err(firesteel_grid::Error::TooLarge(bytes).into()),
            _ => Ok(Self { key: key.into(), when, value: value.map(Bytes::from) }),
        }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        let expected = if let Condition::Equals(expected) = &self.when { expected.len() } else { 0 };
        2 * size_of::<Self>() + self.key.len() + expected + self.value.as_ref().map_or(0, Bytes::len)
    }

    fn operation<'a, B>(&'a self, of: impl Fn(&'a Bytes) -> B) -> KeyOp<B> {
        let when = match &self.when {
            Condition::Always => Condition::Always,
            Condition::Absent => Condition::Absent,
            Condition::Present => Condition::Present,
            Condition::Equals(expected) => Condition::Equals(of(expected)),
        };
        let action = Action::Write { when, value: self.value.as_ref().map(&of), want: Want::Applied };
        KeyOp { key: of(&self.key), action, expiry: None }
    }
}

/// Stores the entries, those of one key in their order, and gives the positions of those whose conditions did not hold.
/// After a failure it begins no more, and waits for those that are under way.
pub(crate) async fn store(call: &Call, cache: &Cache, writes: &[Write]) -> Result<Vec<usize>, Error> {
    let mut refused = Vec::new();
    for (index, write) in writes.iter().enumerate() {
        let operation = write.operation(|bytes| &bytes[..]);
        call.progress.begin()?;
        let here = cache.try_execute(call.node.grid.now(), &operation, |outcome| outcome == Outcome::Flag(true));
        end(call, here == Some(true));
        match here {
            Some(is_applied) => refused.extend((!is_applied).then_some(index)),
            None if index + 1 == writes.len() => {
                refused.extend((!Box::pin(send(call, cache, write)).await?).then_some(index))
            }
            None => {
                Box::pin(send_all(call, cache, writes, index, &mut refused)).await?;
                break;
            }
        }
        if index % 64 == 63 {
            consume_budget().await;
        }
    }
    Ok(refused)
}

fn end(call: &Call, is_applied: bool) {
    call.progress.end(is_applied);
    if is_applied {
        call.node.metrics.rows_written.inc();
    }
}

async fn send(call: &Call, cache: &Cache, write: &Write) -> Result<bool, Error> {
    call.progress.begin()?;
    let outcome = cache.execute(write.operation(Bytes::clone)).await.map(|outcome| outcome == Outcome::Flag(true));
    if !outcome.as_ref().is_err_and(firesteel_grid::Error::is_in_doubt) {
        end(call, matches!(outcome, Ok(true)));
    }
    Ok(outcome?)
}

async fn send_all(
    call: &Call,
    cache: &Cache,
    writes: &[Write],
    from: usize,
    refused: &mut Vec<usize>,
) -> Result<(), Error> {
    // Each write leads to the next of its key.
    let (mut first_of, mut next) = (HashMap::default(), vec![None; writes.len()]);
    for index in (from..writes.len()).rev() {
        let key = &writes[index].key[..];
        next[index] = first_of.insert(canonical_key(key).unwrap_or(key.into()), index);
    }
    let mut ready: Vec<_> = first_of.into_values().collect();
    ready.sort_unstable_by(|a, b| b.cmp(a));
    let (mut running, mut failure) = (FuturesUnordered::new(), None);
    loop {
        while failure.is_none()
            && running.len() < CONCURRENCY
            && let Some(index) = ready.pop()
        {
            running.push(async move { (index, send(call, cache, &writes[index]).await) });
        }
        match running.next().await {
            Some((index, Ok(is_applied))) => {
                refused.extend((!is_applied).then_some(index));
                ready.extend(next[index]);
            }
            Some((_, Err(error))) => failure = failure.or(Some(error)),
            None => break,
        }
        consume_budget().await;
    }
    refused.sort_unstable();
    failure.map_or(Ok(()), Err)
}

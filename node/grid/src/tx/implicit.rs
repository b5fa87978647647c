//! Transactions that no client has begun, for writes to a transactional cache outside any.

use std::future::pending;

use bytes::Bytes;

use super::commit::Failure;
use super::holdings::{Holdings, Manner};
use super::work::{Work, locate_all};
use super::{Abort, Concurrency, Isolation};
use crate::{Cache, Error, KeyOp, Outcome};

/// How often operations that depend on what they find are run again because that has changed meanwhile.
const MAX_RUNS: usize = 100;

/// Runs all of the operations or none.
pub(crate) async fn atomically(cache: &Cache, ops: Vec<KeyOp<Bytes>>) -> Result<Vec<Outcome<Bytes>>, Error> {
    run(cache, ops, Concurrency::Optimistic).await
}

/// Runs a write whose key is locked, when its turn comes.
pub(crate) async fn in_turn(cache: &Cache, op: KeyOp<Bytes>) -> Result<Outcome<Bytes>, Error> {
    Ok(run(cache, vec![op], Concurrency::Pessimistic).await?.remove(0))
}

async fn run(cache: &Cache, ops: Vec<KeyOp<Bytes>>, concurrency: Concurrency) -> Result<Vec<Outcome<Bytes>>, Error> {
    let (ops, manner, mut runs) = (locate_all(cache, ops).await?, Manner::Patient, 0);
    loop {
        let once = async {
            let mut work =
                Work::new(Holdings::new(cache.node.clone(), None), concurrency, Isolation::Serializable, manner);
            let outcomes = work.execute_all(cache, ops.clone()).await.map_err(Failure::Aborted)?;
            let (holdings, commit) = work.conclude(manner).map_err(|error| Failure::Aborted(error.into()))?;
            commit.run(holdings, pending).await.map(|()| outcomes)
        };
        runs += 1;
        return match once.await {
            Ok(outcomes) => Ok(outcomes),
            Err(Failure::Aborted(Abort::Conflict(_) | Abort::Deadlock(_))) if runs < MAX_RUNS => continue,
            Err(Failure::Aborted(Abort::Failed(error))) => Err(*error),
            Err(Failure::Aborted(cause)) => Err(Error::RolledBack { label: None, cause }),
            Err(Failure::InDoubt(error)) => Err(error),
        };
    }
}

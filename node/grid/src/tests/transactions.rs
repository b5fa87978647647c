//! Transactions. Deaths and partitions are tested in the simulation, and with real processes.

use firesteel_metadata::Atomicity;
use futures::future::join_all;

use super::*;
use crate::{Concurrency::*, Isolation::*};

/// Three nodes, and each one's handle on two transactional caches that have different tables.
async fn bank() -> (Vec<Grid>, Vec<[Cache; 2]>) {
    let (grids, _) = start(3, 0, GridConfig::default).await;
    for (name, backups) in [("a", 1), ("b", 2)] {
        let config = CacheConfig { backups, atomicity: Atomicity::Transactional, ..CacheConfig::named(name) };
        grids[0].create_cache(config, IfExists::Fail).await.unwrap();
    }
    let caches = grids.iter().map(|grid| ["a", "b"].map(|name| grid.cache(cache_id(name)).unwrap())).collect();
    (grids, caches)
}

fn begin(grid: &Grid, concurrency: Concurrency, isolation: Isolation) -> Transaction {
    grid.begin(TxOptions { concurrency, isolation, timeout: None, label: Some("mine".into()) }).unwrap()
}

fn number(outcome: Outcome<Bytes>) -> Option<i32> {
    let Outcome::Value(value) = outcome else { panic!("a flag") };
    value.map(|value| i32::from_le_bytes(value[1..].try_into().unwrap()))
}

async fn read(cache: &Cache, key: i32) -> Option<i32> {
    number(cache.execute(get(key)).await.unwrap())
}

async fn is_clean(grids: &[Grid]) {
    let leftovers = |stats: Stats| stats.locked_keys + stats.transaction_records + stats.open_transactions;
    eventually("nothing is left", || grids.iter().all(|grid| leftovers(grid.stats()) == 0)).await;
}

/// Fails unless the future stays pending while another request makes its way through every node.
async fn assert_waits<T>(future: impl Future<Output = T> + Unpin, cache: &Cache) {
    tokio::select! {
        biased;
        _ = future => panic!("it did not wait"),
        size = cache.size(Copies::All) => drop(size.unwrap()),
    }
}

#[tokio::test]
async fn every_kind_sees_its_own_writes_and_shows_them_only_at_its_commit() {
    let (grids, caches) = bank().await;
    let kinds = [Optimistic, Pessimistic].map(|it| [ReadCommitted, RepeatableRead, Serializable].map(|how| (it, how)));
    for (round, (concurrency, isolation)) in (0..).zip(kinds.concat()) {
        for commits in [false, true] {
            let tx = begin(&grids[0], concurrency, isolation);
            for cache in &caches[0] {
                tx.execute_all(cache, (0..20).map(|key| put(key, int(round))).collect()).await.unwrap();
                assert_eq!(number(tx.execute(cache, get(3)).await.unwrap()), Some(round));
            }
            let before = Some(round - 1).filter(|_| round > 0);
            assert_eq!(read(&caches[1][0], 3).await, before);
            if commits {
                tx.commit().await.unwrap()
            } else {
                tx.rollback().await
            }
            for (cache, key) in caches[2].iter().flat_map(|cache| (0..20).map(move |key| (cache, key))) {
                assert_eq!(read(cache, key).await, if commits { Some(round) } else { before });
            }
            assert!(tx.execute(&caches[0][0], get(1)).await.is_err());
        }
    }
    is_clean(&grids).await;
    assert_eq!((grids[0].stats().committed_transactions, grids[0].stats().rolled_back_transactions), (6, 6));
}

#[tokio::test]
async fn only_a_serializable_transaction_fails_for_what_it_has_merely_read() {
    let (grids, caches) = bank().await;
    let cache = &caches[0][0];
    for (isolation, again, commits) in [(ReadCommitted, 2, true), (RepeatableRead, 1, true), (Serializable, 1, false)] {
        cache.execute_all(vec![put(1, int(1)), put(2, int(0))]).await.unwrap();
        let tx = begin(&grids[0], Optimistic, isolation);
        tx.execute_all(cache, vec![get(1), put(2, int(9))]).await.unwrap();
        caches[1][0].execute(put(1, int(2))).await.unwrap();
        assert_eq!(number(tx.execute(cache, get(1)).await.unwrap()), Some(again));
        let error = tx.commit().await.err().map(|error| error.to_string());
        let expected = r#"the transaction "mine" was rolled back: read/write conflict: the key 1 of the cache "a" has"#;
        assert_eq!(error.is_some_and(|error| error.starts_with(expected)), !commits);
        assert_eq!(read(cache, 2).await, Some(if commits { 9 } else { 0 }));
    }
    let tx = begin(&grids[0], Optimistic, ReadCommitted);
    tx.execute(cache, write(3, Condition::Absent, Some(int(1)), Want::Applied)).await.unwrap();
    cache.execute(put(3, int(5))).await.unwrap();
    assert!(matches!(tx.commit().await, Err(Error::RolledBack { cause: Abort::Conflict(_), .. })));
    is_clean(&grids).await;
}

#[tokio::test]
async fn a_lock_holds_up_writers_and_no_reader() {
    let (grids, caches) = bank().await;
    let holder = begin(&grids[0], Pessimistic, RepeatableRead);
    holder.execute_all(&caches[0][0], vec![get(1), put(1, int(1))]).await.unwrap();
    assert_eq!(read(&caches[1][0], 1).await, None);

    let impatient = begin(&grids[1], Optimistic, Serializable);
    impatient.execute(&caches[1][0], put(1, int(7))).await.unwrap();
    assert!(impatient.commit().await.unwrap_err().to_string().contains("lock conflict"));

    let given_up = begin(&grids[2], Pessimistic, RepeatableRead);
    let mut waiting = Box::pin(given_up.execute(&caches[2][0], get(1)));
    assert_waits(&mut waiting, &caches[2][0]).await;
    let (waited, ()) = tokio::join!(waiting, given_up.rollback());
    assert!(matches!(waited, Err(Error::RolledBack { cause: Abort::Requested, .. })));

    let mut plain = Box::pin(caches[1][0].execute(write(1, Condition::Always, Some(int(2)), Want::Previous)));
    assert_waits(&mut plain, &caches[1][0]).await;
    holder.commit().await.unwrap();
    assert_eq!(number(plain.await.unwrap()), Some(1));
    is_clean(&grids).await;
}

#[tokio::test]
async fn a_transaction_that_times_out_or_is_dropped_frees_its_locks() {
    let (grids, caches) = bank().await;
    let silent = grids[0].begin(TxOptions { timeout: Some(Duration::from_secs(1)), ..TxOptions::default() }).unwrap();
    let dropped = begin(&grids[0], Pessimistic, RepeatableRead);
    // On a slow machine its time may be up already.
    let _ = silent.execute(&caches[0][0], put(1, int(1))).await;
    dropped.execute(&caches[0][0], put(2, int(1))).await.unwrap();
    drop(dropped);
    let absent = |key| write(key, Condition::Absent, Some(int(2)), Want::Applied);
    assert_eq!(caches[1][0].execute_all(vec![absent(1), absent(2)]).await.unwrap(), vec![Outcome::Flag(true); 2]);
    assert!(matches!(silent.commit().await, Err(Error::RolledBack { cause: Abort::TimedOut(_), .. })));
    is_clean(&grids).await;
}

#[tokio::test]
async fn one_member_of_a_deadlock_gives_way_and_names_all() {
    let (grids, caches) = bank().await;
    let txs: Vec<_> = grids.iter().map(|grid| begin(grid, Pessimistic, RepeatableRead)).collect();
    try_join_all((0..3).map(|n| txs[n].execute(&caches[n][0], put(n as i32, int(1))))).await.unwrap();
    let go_on = async |n: usize| {
        txs[n].execute(&caches[n][0], put((n as i32 + 1) % 3, int(2))).await?;
        txs[n].commit().await
    };
    let errors: Vec<_> = join_all((0..3).map(go_on)).await.into_iter().filter_map(Result::err).collect();
    let [Error::RolledBack { cause: Abort::Deadlock(account), .. }] = &errors[..] else { panic!("{errors:?}") };
    assert!((0..3).all(|key| account.contains(&format!("waits for the key {key} of the cache \"a\""))), "{account}");
    assert_eq!(grids.iter().map(|grid| grid.stats().deadlocks).sum::<u64>(), 1);
    is_clean(&grids).await;
}

#[tokio::test]
async fn bulk_writes_that_overlap_are_each_applied_whole() {
    let (grids, caches) = bank().await;
    let swap = |n: i32| {
        let op = |key| write(if n % 2 == 0 { key } else { 9 - key }, Condition::Always, Some(int(n)), Want::Previous);
        caches[n as usize % 3][0].execute_all((0..10).map(op).collect())
    };
    for found in try_join_all((0..12).map(swap)).await.unwrap() {
        assert!(found.iter().all(|it| *it == found[0]), "{found:?}");
    }
    is_clean(&grids).await;
}

#[tokio::test]
async fn a_lock_that_was_lost_in_a_move_fails_the_commit_only_if_the_value_has_changed() {
    let (mut grids, caches) = bank().await;
    let cache = &caches[0][0];
    let txs = [(); 2].map(|()| begin(&grids[0], Pessimistic, RepeatableRead));
    for (tx, keys) in txs.iter().zip([0..40, 40..80]) {
        tx.execute_all(cache, keys.flat_map(|key| [get(key), put(key, int(1))]).collect()).await.unwrap();
    }
    join(&mut grids, GridConfig::default()).await;
    rebalanced(&grids[0]).await;
    let primary = |key| cache.open.table.lock(PartitionId::of_hash(key)).replica.assignment().primary;
    let moved = |mut keys: std::ops::Range<i32>| keys.find(|&key| primary(key) == Some(grids[3].node.id)).unwrap();
    cache.execute(put(moved(40..80), int(2))).await.unwrap();

    txs[0].commit().await.unwrap();
    assert_eq!(read(cache, moved(0..40)).await, Some(1));
    assert!(matches!(txs[1].commit().await, Err(Error::RolledBack { cause: Abort::Conflict(_), .. })));
    assert_eq!(cache.size(Copies::Primary).await.unwrap(), 41);
    is_clean(&grids).await;
}

#[tokio::test]
async fn a_commit_that_is_dropped_at_any_point_is_whole_or_absent_and_so_is_every_capture() {
    let (grids, caches) = bank().await;
    let (mut outcomes, mut polls) = (BTreeSet::new(), 1);
    for round in 0..200 {
        let tx = begin(&grids[0], Optimistic, ReadCommitted);
        for cache in &caches[0] {
            tx.execute_all(cache, (0..3).map(|key| put(key, int(round))).collect()).await.unwrap();
        }
        let (mut commit, mut left) = (Box::pin(tx.commit()), polls);
        let done = std::future::poll_fn(|context| match commit.as_mut().poll(context) {
            Poll::Pending if left > 1 => {
                left -= 1;
                Poll::Pending
            }
            polled => Poll::Ready(polled.is_ready()),
        })
        .await;
        // The coordinator stands still here, so the capture meets whatever it has left.
        let (id, mut captured) = (CaptureId(round as u64), Vec::new());
        for part in grids[1].capture(id).await.unwrap().parts {
            for page in 0.. {
                let page = grids[1].capture_page(id, part.node, page).await.unwrap();
                captured.extend(page.entries.iter().map(|entry| entry.value().to_vec()));
                if page.last {
                    break;
                }
            }
        }
        grids[1].end_capture(id).await;
        assert!(captured.is_empty() || captured == vec![captured[0].clone(); 6], "{captured:?}");
        drop(commit);
        is_clean(&grids).await;
        let reads = caches[1].iter().flat_map(|cache| (0..3).map(|key| read(cache, key)));
        let values: BTreeSet<_> = join_all(reads).await.into_iter().collect();
        assert_eq!(values.len(), 1, "{values:?}");
        outcomes.insert((done, values.contains(&Some(round))));
        if done && outcomes.len() == 3 {
            break;
        }
        polls = if done { 1 } else { polls + 1 };
    }
    assert_eq!(outcomes, [(false, false), (false, true), (true, true)].into());
}

#[tokio::test]
async fn what_a_transaction_cannot_take_is_refused() {
    let (grids, caches) = bank().await;
    let tx = begin(&grids[0], Optimistic, RepeatableRead);
    let atomic = grids[0].cache(cache_id("c")).unwrap();
    assert!(matches!(tx.execute(&atomic, get(1)).await, Err(Error::NotTransactional(name)) if name == "c"));
    let large = array(MAX_TRANSACTION_BYTES / 3);
    for key in [1, 1, 1, 2] {
        tx.execute(&caches[0][0], put(key, large.clone())).await.unwrap();
    }
    let refused = tx.execute(&caches[0][0], put(3, large)).await.unwrap_err();
    assert!(refused.to_string().ends_with("a transaction may hold 128 MiB of keys and values"));
    assert_eq!(tx.held_bytes(), 0);

    let tx = begin(&grids[0], Pessimistic, RepeatableRead);
    tx.execute(&caches[0][0], put(1, int(1))).await.unwrap();
    let mut waiting = Box::pin(caches[1][0].execute_all(vec![put(1, int(2)), put(2, int(2))]));
    assert_waits(&mut waiting, &caches[1][0]).await;
    grids[0].set_state(ClusterState::ReadOnly).await.unwrap();
    assert!(tx.commit().await.unwrap_err().to_string().contains("read-only"));
    assert!(matches!(waiting.await, Err(Error::ReadOnly)));
    is_clean(&grids).await;
}

#[tokio::test]
async fn a_transaction_that_would_push_everything_out_of_its_region_is_refused() {
    let (grids, _) = start(1, 0, || limited(1 << 20, Backing::Evict)).await;
    let config = CacheConfig { atomicity: Atomicity::Transactional, ..CacheConfig::named("a") };
    grids[0].create_cache(config, IfExists::Fail).await.unwrap();
    let cache = grids[0].cache(cache_id("a")).unwrap();
    let put_all = |keys| cache.execute_all((0..keys).map(|key| put(key, array(10_000))).collect());
    put_all(10).await.unwrap();
    assert!(matches!(put_all(200).await, Err(Error::OutOfMemory { .. })));
    assert_eq!(cache.size(Copies::Primary).await.unwrap(), 10);
}

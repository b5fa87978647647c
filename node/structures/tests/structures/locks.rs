use std::cell::{Cell, RefCell};
use std::time::Duration;

use firesteel_binary::{code, string_hash};
use firesteel_grid::{Action, Condition, KeyOp, Want};
use firesteel_metadata::PartitionId;
use firesteel_structures::{Acquisition, Error, Hold, Lock, MAX_LEASE, MAX_WAIT, MIN_LEASE};
use futures::future::join_all;
use tokio::time::sleep;

use crate::support::*;

#[tokio::test]
async fn the_owner_may_reenter_and_nobody_else_may_do_anything() {
    let nodes = start(1).await;
    let lock = Lock::new(&nodes[0].grid, "l").unwrap();
    assert_eq!(lock.holder().await.unwrap(), None);
    let first = take(&lock, "a", LONG, AT_ONCE).await;
    let again = take(&lock, "a", MIN_LEASE, AT_ONCE).await;
    assert_eq!(again, Hold { holds: 2, ..first.clone() });
    assert_eq!(lock.acquire("b", LONG, 2 * MIN_LEASE).await.unwrap(), Acquisition::Busy(again));
    for (owner, token) in [("b", None), ("a", Some(first.token - 1))] {
        assert!(matches!(lock.release(owner, token).await, Err(Error::NotHeld { .. })));
        assert!(matches!(lock.renew(owner, token, LONG).await, Err(Error::NotHeld { .. })));
    }
    assert_eq!(lock.release("a", Some(first.token)).await.unwrap(), 1);
    assert_eq!(lock.holder().await.unwrap(), Some(first.clone()));
    assert_eq!(lock.release("a", None).await.unwrap(), 0);
    assert!(matches!(lock.release("a", None).await, Err(Error::NotHeld { .. })));
    assert!((first.token + 1..1 << 53).contains(&take(&lock, "b", LONG, AT_ONCE).await.token));
}

#[tokio::test]
async fn a_lease_that_is_not_renewed_frees_the_lock_whatever_its_holds() {
    let nodes = start(1).await;
    let lock = Lock::new(&nodes[0].grid, "l").unwrap();
    let dead = take(&lock, "a", LONG, AT_ONCE).await;
    take(&lock, "a", LONG, AT_ONCE).await;
    assert_eq!(lock.renew("a", None, MIN_LEASE).await.unwrap().token, dead.token);
    let heir = take(&lock, "b", LONG, Duration::from_secs(60)).await;
    assert!(heir.token > dead.token && heir.holds == 1);
    let refusal = lock.renew("a", None, LONG).await.unwrap_err().to_string();
    assert!(refusal.contains("held by \"b\""), "{refusal}");
}

#[tokio::test]
async fn a_renewal_outlives_the_first_lease() {
    let nodes = start(1).await;
    let lock = Lock::new(&nodes[0].grid, "l").unwrap();
    // On a busy machine the first lease may lapse before it is renewed.
    let renewed = loop {
        take(&lock, "a", MIN_LEASE, AT_ONCE).await;
        if let Ok(hold) = lock.renew("a", None, LONG).await {
            break hold;
        }
    };
    sleep(3 * MIN_LEASE).await;
    assert_eq!(lock.holder().await.unwrap(), Some(renewed));
}

#[tokio::test]
async fn rivals_on_two_nodes_hold_it_one_at_a_time_with_rising_tokens() {
    let nodes = start(2).await;
    let (inside, tokens) = (Cell::new(false), RefCell::new(Vec::new()));
    let rival = async |n: usize| {
        let (lock, owner) = (Lock::new(&nodes[n % 2].grid, "l").unwrap(), n.to_string());
        let mut turns = 0;
        while turns < 10 {
            // Those that do not wait grant each other's claims.
            let wait = if n < 4 { AT_ONCE } else { MAX_WAIT };
            let Acquisition::Granted(hold) = lock.acquire(&owner, LONG, wait).await.unwrap() else {
                sleep(Duration::from_millis(1)).await;
                continue;
            };
            assert!(!inside.replace(true) && hold.holds == 1);
            tokens.borrow_mut().push(hold.token);
            sleep(Duration::from_millis(1)).await;
            inside.set(false);
            assert_eq!(lock.release(&owner, Some(hold.token)).await.unwrap(), 0);
            turns += 1;
        }
    };
    join_all((0..8).map(rival)).await;
    assert!(tokens.borrow().is_sorted_by(|a, b| a < b) && tokens.borrow().len() == 80);
}

#[tokio::test]
async fn racing_acquisitions_of_one_owner_are_all_counted() {
    let nodes = start(2).await;
    let enter = async |n: usize| take(&Lock::new(&nodes[n % 2].grid, "l").unwrap(), "a", LONG, AT_ONCE).await;
    let holds = join_all((0..20).map(enter)).await;
    let holder = Lock::new(&nodes[0].grid, "l").unwrap().holder().await.unwrap().unwrap();
    assert!(holder.holds == 20 && holds.iter().all(|hold| hold.token == holder.token));
}

#[tokio::test]
async fn an_acquire_that_was_cut_short_shows_as_a_hold() {
    let nodes = start(1).await;
    let grid = &nodes[0].grid;
    take(&Lock::new(grid, "other").unwrap(), "b", LONG, AT_ONCE).await;
    // The claim of "a" for 100 seconds, with no token yet.
    let claim = vec![code::BYTE_ARRAY, 8, 0, 0, 0, 1, 7, 1, b'a', 0, 1, 100, 0];
    let action = Action::Write { when: Condition::Absent, value: Some(claim.into()), want: Want::Applied };
    let key = vec![code::STRING, 1, 0, 0, 0, b'l'].into();
    locks_cache(grid).execute(KeyOp { key, action, expiry: None }).await.unwrap();
    let lock = Lock::new(grid, "l").unwrap();
    let hold = lock.holder().await.unwrap().unwrap();
    assert_eq!((&*hold.owner, hold.holds), ("a", 1));
    assert_eq!(lock.release("a", Some(hold.token)).await.unwrap(), 0);
}

#[tokio::test]
async fn tokens_rise_past_a_clock_that_is_behind_and_past_a_counter_that_is() {
    let nodes = start(1).await;
    let lock = Lock::new(&nodes[0].grid, "l").unwrap();
    let next_token = async || {
        let token = take(&lock, "a", LONG, AT_ONCE).await.token;
        lock.release("a", None).await.unwrap();
        token
    };
    let set_counter = async |token: Option<u64>| {
        let value = token.map(|token| [&[code::LONG][..], &token.to_le_bytes()].concat().into());
        let key = int(u16::from(PartitionId::of_hash(string_hash("l"))).into());
        let action = Action::Write { when: Condition::Present, value, want: Want::Applied };
        locks_cache(&nodes[0].grid).execute(KeyOp { key, action, expiry: None }).await.unwrap();
    };
    let (first, second) = (next_token().await, next_token().await);
    // As a restored snapshot, and then a lost partition, would leave it.
    set_counter(Some(first)).await;
    let third = next_token().await;
    set_counter(None).await;
    assert!([first, second, third, next_token().await].is_sorted_by(|a, b| a < b));
    set_counter(Some(2 * first)).await;
    assert_eq!([next_token().await, next_token().await], [2 * first + 1, 2 * first + 2]);
}

#[tokio::test]
async fn released_and_lapsed_locks_leave_only_their_partitions_counter() {
    let nodes = start(1).await;
    let grid = &nodes[0].grid;
    // They all have one hash code.
    for (name, lease) in [("AaAa", LONG), ("AaBB", MIN_LEASE), ("BBAa", MIN_LEASE)] {
        take(&Lock::new(grid, name).unwrap(), "a", lease, AT_ONCE).await;
    }
    Lock::new(grid, "AaAa").unwrap().release("a", None).await.unwrap();
    let stored = || grid.stats().caches.iter().map(|cache| cache.primary_entries).sum::<u64>();
    eventually("only the counter is stored", async || stored() == 1).await;
}

#[tokio::test]
async fn arguments_out_of_range_are_refused() {
    let nodes = start(1).await;
    assert!(matches!(Lock::new(&nodes[0].grid, ""), Err(Error::Invalid(_))));
    let lock = Lock::new(&nodes[0].grid, "l").unwrap();
    for (owner, lease, wait, text) in [
        ("", LONG, AT_ONCE, "owner is empty"),
        (&"o".repeat(1025), LONG, AT_ONCE, "the limit is 1024"),
        ("a", MIN_LEASE / 2, AT_ONCE, "from 100 to 86400000 ms"),
        ("a", MAX_LEASE * 2, AT_ONCE, "from 100 to 86400000 ms"),
        ("a", LONG, Duration::MAX, "600000 ms at most"),
    ] {
        let refusal = lock.acquire(owner, lease, wait).await.unwrap_err().to_string();
        assert!(refusal.contains(text), "{refusal}");
    }
}

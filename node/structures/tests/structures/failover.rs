use std::cell::{Cell, RefCell};
use std::time::Duration;

use firesteel_grid::Error as GridError;
use firesteel_structures::{Acquisition, AtomicLong, Error, Lock, MAX_WAIT, Placement};
use futures::future::{join_all, join3};
use tokio::time::sleep;

use crate::support::*;

#[tokio::test]
async fn a_crash_under_load_loses_and_repeats_nothing_that_has_a_backup_and_restarts_nothing_that_has_none() {
    let mut nodes = start(3).await;
    let victim = nodes.pop().unwrap();
    let grid = &nodes[0].grid;
    // Enough for every node to be the primary of some.
    let names: Vec<String> = (0..16).map(|n| format!("name-{n}")).collect();
    let fragile = Placement { group: Some("fragile".into()), ..Placement::with_backups(0) };
    let (spread, mut holds) = (set(grid, "spread", false).await, Vec::new());
    spread.add(&ints(0..100)).await.unwrap();
    for name in &names {
        AtomicLong::create(grid, name, &fragile, 7).await.unwrap();
        set(grid, name, true).await.add(&ints(0..3)).await.unwrap();
        holds.push(take(&Lock::new(grid, &format!("held-{name}")).unwrap(), "a", LONG, AT_ONCE).await);
    }

    let (done, steps) = (Cell::new(false), Cell::new(0));
    let count = async |name: &String| {
        let (counter, mut last) = (AtomicLong::new(grid, name, None).unwrap(), 0);
        while !done.get() {
            last += 1;
            assert_eq!(counter.add_or_create(0, 1).await.unwrap(), last);
            steps.set(steps.get() + 1);
            sleep(Duration::from_millis(1)).await;
        }
    };
    let tokens = RefCell::new(vec![0; names.len()]);
    let contend = async |n: usize| {
        let (lock, owner) = (Lock::new(&nodes[n % 2].grid, &names[n / 2]).unwrap(), n.to_string());
        while !done.get() {
            let token = take(&lock, &owner, LONG, MAX_WAIT).await.token;
            assert!(std::mem::replace(&mut tokens.borrow_mut()[n / 2], token) < token);
            assert_eq!(lock.release(&owner, Some(token)).await.unwrap(), 0);
        }
    };
    let crash = async {
        eventually("there is load", async || steps.get() > 100).await;
        drop(victim);
        eventually("it is missed", async || grid.metadata().summary().lost_partitions > 0).await;
        let before = steps.get();
        eventually("there is load again", async || steps.get() > before + 100).await;
        done.set(true);
    };
    join3(join_all(names.iter().map(count)), join_all((0..2 * names.len()).map(contend)), crash).await;

    assert_eq!(spread.size().await.unwrap(), 100);
    let mut lost = 0;
    for (name, hold) in names.iter().zip(holds) {
        assert_eq!(set(grid, name, true).await.size().await.unwrap(), 3);
        let attempt = Lock::new(grid, &format!("held-{name}")).unwrap().acquire("b", LONG, AT_ONCE).await;
        assert_eq!(attempt.unwrap(), Acquisition::Busy(hold));
        match AtomicLong::create(grid, name, &fragile, 0).await {
            Ok(counter) => assert_eq!(counter.get().await.unwrap(), 7),
            Err(Error::Grid(GridError::Lost { .. })) => lost += 1,
            Err(error) => panic!("{error}"),
        }
    }
    assert!(lost > 0);
}

use firesteel_binary::Value;
use firesteel_grid::{Error as GridError, ScanScope};
use firesteel_metadata::ClusterState;
use firesteel_structures::{AtomicLong, Element, Error, Lock, Set, fuzz};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::*;

#[tokio::test]
async fn a_read_only_cluster_only_reads_and_an_inactive_one_does_nothing() {
    let nodes = start(1).await;
    let grid = &nodes[0].grid;
    let create = async |name| AtomicLong::create(grid, name, &AtomicLong::DEFAULT_PLACEMENT, 1).await;
    let (counter, lock) = (create("a").await.unwrap(), Lock::new(grid, "l").unwrap());
    let hold = take(&lock, "a", LONG, AT_ONCE).await;
    let (spread, colocated) = (set(grid, "s", false).await, set(grid, "c", true).await);
    let writes = async || {
        [
            create("new").await.err(),
            counter.add(1).await.err(),
            counter.remove().await.err(),
            lock.acquire("b", LONG, AT_ONCE).await.err(),
            lock.release("a", None).await.err(),
            Set::find_or_create(grid, "new", &set_config(false)).await.err(),
            Set::find_or_create(grid, "new", &set_config(true)).await.err(),
            spread.add(&ints([1])).await.err(),
            colocated.add(&ints([1])).await.err(),
            spread.clone().close().await.err(),
            colocated.clone().close().await.err(),
        ]
    };
    let reads = async || {
        [
            create("a").await.err(),
            counter.get().await.err(),
            AtomicLong::new(grid, "a", Some("unused")).unwrap().exists().await.err(),
            lock.holder().await.err(),
            Set::find(grid, "none").await.err(),
            Set::find_or_create(grid, "s", &set_config(false)).await.err(),
            Set::find_or_create(grid, "c", &set_config(true)).await.err(),
            spread.size().await.err(),
            colocated.size().await.err(),
        ]
    };

    grid.set_state(ClusterState::ReadOnly).await.unwrap();
    for error in writes().await {
        assert!(matches!(error, Some(Error::Grid(GridError::ReadOnly))), "{error:?}");
    }
    assert!(reads().await.iter().all(Option::is_none));
    grid.set_state(ClusterState::Inactive).await.unwrap();
    for error in writes().await.into_iter().chain(reads().await) {
        assert!(matches!(error, Some(Error::Grid(GridError::Inactive))), "{error:?}");
    }
    grid.set_state(ClusterState::Active).await.unwrap();
    assert_eq!((counter.get().await.unwrap(), lock.holder().await.unwrap()), (1, Some(hold)));
}

#[tokio::test]
async fn no_damage_to_a_stored_entry_panics() {
    let nodes = start(1).await;
    let grid = &nodes[0].grid;
    take(&Lock::new(grid, "l").unwrap(), "a", LONG, AT_ONCE).await;
    let (set, list) = (set(grid, "c", true).await, Value::list(vec![Value::Int(1)]).encode(|_| None).unwrap().bytes);
    set.add(&[Element::new(list.into()).unwrap()]).await.unwrap();
    let mut random = StdRng::seed_from_u64(1);
    for cache in [locks_cache(grid), grid.cache(set.cache_id()).unwrap()] {
        let entries = cache.scan(ScanScope::All).unwrap().next_page(9).await.unwrap().entries;
        assert_eq!(entries.len(), 2);
        for part in entries.iter().flat_map(|entry| [entry.key(), entry.value()]) {
            for _ in 0..1000 {
                let mut damaged = part.to_vec();
                damaged[random.random_range(..part.len())] = random.random();
                fuzz::stored_entry(&damaged);
                fuzz::stored_entry(&damaged[..random.random_range(..part.len())]);
            }
        }
    }
}

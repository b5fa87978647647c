//! What queries and indexes get from the grid.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::*;

type Contents = BTreeMap<(PartitionId, Vec<u8>), Entry>;

#[derive(Default)]
struct Mirror(Mutex<Contents>);

impl Follower for Mirror {
    fn change(&self, partition: PartitionId, old: Option<&Entry>, new: Option<&Entry>) {
        let mut entries = self.0.lock();
        if let Some(old) = old {
            assert!(entries.remove(&(partition, old.key().into())).is_none_or(|known| known == *old));
        }
        entries.extend(new.map(|new| ((partition, new.key().into()), new.clone())));
    }

    fn forget(&self, partition: PartitionId) {
        self.0.lock().retain(|(of, _), _| *of != partition);
    }
}

fn held(cache: &Cache) -> Contents {
    let entries = |id| {
        let snapshot = cache.open.table.lock(id).replica.content().store().snapshot(cache.open.keyspace);
        snapshot.map(Result::unwrap).map(move |entry| ((id, entry.key().to_vec()), entry))
    };
    PartitionId::all().flat_map(entries).collect()
}

async fn read_all(cache: &Cache, wanted: &PartitionSet) -> Vec<Vec<u8>> {
    let (mut reading, mut keys) = (cache.read(wanted), Vec::new());
    while let Some(chunk) = reading.next().await.unwrap() {
        keys.extend(chunk.iter().map(|entry| entry.key().to_vec()));
    }
    keys.sort();
    keys
}

#[tokio::test]
async fn a_follower_mirrors_the_copies_through_its_build_writes_expiry_moves_and_a_clear() {
    let (mut grids, caches) = start(2, 1, GridConfig::default).await;
    fill(&caches[0], 3000).await;
    let mirror = Arc::new(Mirror::default());
    let following = caches[1].follow(mirror.clone());
    let brief = Some(ExpiryPolicy { update: Lifetime::Millis(1), ..ExpiryPolicy::default() });
    for (id, key) in PartitionId::all().zip(0..) {
        // Its snapshot is older than these writes, which are to its own partition.
        let build = following.build(id);
        let writes = vec![
            put(key, int(1)),
            write(key + 1024, Condition::Always, None, Want::Applied),
            KeyOp { expiry: brief, ..put(key + 2048, int(2)) },
        ];
        caches[0].execute_all(writes).await.unwrap();
        build.count();
    }
    join(&mut grids, GridConfig::default()).await;
    rebalanced(&grids[2]).await;
    eventually("a third of the copies is gone", || (700..1000).contains(&held(&caches[1]).len())).await;
    eventually("mirrored", || *mirror.0.lock() == held(&caches[1])).await;
    caches[0].clear().await.unwrap();
    eventually("emptied", || mirror.0.lock().is_empty()).await;
    drop(following);
    fill(&caches[0], 100).await;
    assert!(mirror.0.lock().is_empty());
}

#[tokio::test]
async fn a_backup_is_vouched_for_and_a_node_without_a_copy_is_not() {
    let (grids, caches) = start(3, 1, GridConfig::default).await;
    fill(&caches[0], 2048).await;
    rebalanced(&grids[0]).await;
    let copies: PartitionSet = held(&caches[1]).keys().map(|(id, _)| *id).collect();
    assert!(copies.len() > caches[1].led_here().len() && copies != PartitionSet::all());
    let mut vouched = PartitionSet::default();
    for _ in 0..1000 {
        // A lease may be lapsed at first.
        vouched = caches[1].vouch(&PartitionSet::all()).await.unwrap();
        if vouched == copies {
            break;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(vouched, copies);
}

#[tokio::test]
async fn a_reading_gives_each_entry_once_while_partitions_move() {
    let (mut grids, caches) = start(2, 0, GridConfig::default).await;
    fill(&caches[0], 5000).await;
    let wanted: PartitionSet = PartitionId::all().step_by(2).collect();
    let mut expected: Vec<Vec<u8>> = (0..5000).step_by(2).map(|key| int(key).into()).collect();
    expected.sort();
    let (mut paused, moved) = (caches[0].read(&PartitionSet::all()), AtomicBool::new(false));
    let mut count = paused.next().await.unwrap().unwrap().len();
    let moves = async {
        join(&mut grids, GridConfig::default()).await;
        rebalanced(&grids[2]).await;
        moved.store(true, Relaxed);
    };
    let reads = async {
        while !moved.load(Relaxed) {
            assert!(read_all(&caches[1], &wanted).await == expected);
        }
    };
    tokio::join!(moves, reads);
    while let Some(chunk) = paused.next().await.unwrap() {
        count += chunk.len();
    }
    assert_eq!(count, 5000);
}

#[tokio::test]
async fn a_service_answers_for_as_long_as_it_lives() {
    struct Reverse;
    impl Service for Reverse {
        fn answer(self: Arc<Self>, _: firesteel_metadata::NodeId, question: Bytes) -> BoxFuture<'static, Bytes> {
            async move { question.iter().copied().rev().collect() }.boxed()
        }
    }
    let (grids, _) = start(2, 0, GridConfig::default).await;
    let service: Arc<dyn Service> = Arc::new(Reverse);
    grids[1].offer(ServiceName::LookUps, Arc::downgrade(&service));
    let ask = |name| grids[0].ask(grids[1].node.id, name, Bytes::from_static(b"abc"));
    assert_eq!(ask(ServiceName::LookUps).await.as_deref(), Some(&b"cba"[..]));
    assert_eq!(ask(ServiceName::Fragments).await, None);
    drop(service);
    assert_eq!(ask(ServiceName::LookUps).await, None);
}

//! Continuous queries. Failover is tested in the simulation, and with real processes.

use super::*;
use crate::EventKind::*;

type Told = (EventKind, Option<Bytes>, Option<Bytes>);

async fn take(listener: &mut Listener, count: usize) -> Vec<Event> {
    let mut events = Vec::new();
    while events.len() < count {
        events.extend(listener.next(count - events.len(), usize::MAX).await.unwrap());
    }
    events
}

fn told(events: Vec<Event>) -> Vec<Told> {
    let value = |entry: Option<Entry>| entry.map(|entry| Bytes::copy_from_slice(entry.value()));
    events.into_iter().map(|event| (event.kind, value(event.old), value(event.new))).collect()
}

async fn is_clean(grids: &[Grid]) {
    eventually("no event is kept", || grids.iter().all(|grid| grid.stats().undelivered_event_bytes == 0)).await;
}

#[tokio::test]
async fn a_listener_is_told_of_each_change_since_it_came_and_of_nothing_else() {
    let (grids, caches) = start(3, 1, GridConfig::default).await;
    let (cache, mut early) = (&caches[0], caches[1].listen(false).await.unwrap());
    cache.execute(put(1, int(1))).await.unwrap();
    let mut late = caches[2].listen(true).await.unwrap();
    let with = |create, access| Some(ExpiryPolicy { create, access, ..ExpiryPolicy::default() });
    let remove = |want| write(1, Condition::Always, None, want);
    for op in [
        put(1, int(1)),
        write(1, Condition::Absent, Some(int(9)), Want::Applied),
        KeyOp { expiry: with(Lifetime::Unchanged, Lifetime::Millis(3_600_000)), ..get(1) },
        remove(Want::Quiet),
        remove(Want::Applied),
        put(1, int(2)),
        KeyOp { expiry: with(Lifetime::Unchanged, Lifetime::Millis(0)), ..get(1) },
        put(1, int(3)),
    ] {
        cache.execute(op).await.unwrap();
    }
    cache.remove_all().await.unwrap();
    cache.execute(put(1, int(4))).await.unwrap();
    cache.clear().await.unwrap();
    cache.execute(KeyOp { expiry: with(Lifetime::Millis(1), Lifetime::Unchanged), ..put(1, int(5)) }).await.unwrap();

    let (value, created) = (|n| Some(int(n)), |n| (Created, None, Some(int(n))));
    let mut expected = vec![(Updated, value(1), value(1)), created(2), (Expired, value(2), None), created(3)];
    expected.extend([(Removed, value(3), None), created(4), created(5), (Expired, value(5), None)]);
    assert_eq!(told(take(&mut late, 8).await), expected);
    expected.retain(|(kind, ..)| *kind != Expired);
    expected.insert(0, created(1));
    assert_eq!(told(take(&mut early, 7).await), expected);
    is_clean(&grids).await;

    drop(early);
    eventually("one listener is left", || grids[0].metadata().listeners.len() == 1).await;
    grids[0].destroy_cache(cache_id("c")).await.unwrap();
    assert!(matches!(late.next(1, 1).await, Err(Error::NoSuchCache(_))));
}

#[tokio::test]
async fn events_that_wait_move_with_their_partitions() {
    let (mut grids, caches) = start(2, 0, GridConfig::default).await;
    let mut listener = caches[0].listen(false).await.unwrap();
    for round in 0..3 {
        caches[1].execute_all((0..1000).map(|key| put(key, array(100 + round))).collect()).await.unwrap();
    }
    assert!(grids[1].stats().undelivered_event_bytes > 100_000);
    join(&mut grids, GridConfig::default()).await;
    grids[0].change_baseline(BaselineChange::Set, vec!["n2".into()]).await.unwrap();
    rebalanced(&grids[0]).await;
    is_clean(&grids[..2]).await;
    let mut lengths = std::collections::BTreeMap::<_, Vec<_>>::new();
    for event in take(&mut listener, 3000).await {
        lengths.entry(event.key().to_vec()).or_default().push(event.new.unwrap().value().len());
    }
    assert!(lengths.values().all(|lengths| lengths == &[105, 106, 107]));
    is_clean(&grids).await;
}

#[tokio::test]
async fn a_listener_that_takes_nothing_is_ended_and_another_misses_nothing() {
    let (grids, caches) = start(2, 1, || GridConfig { event_bytes: 2 << 20, ..GridConfig::default() }).await;
    let (stuck, mut keen) = (caches[0].listen(false).await.unwrap(), caches[1].listen(false).await.unwrap());
    let write = async {
        for key in 0..100 {
            caches[0].execute(put(key, array(50_000))).await.unwrap();
        }
    };
    let ((), events, ending) = tokio::join!(write, take(&mut keen, 100), stuck.ended());
    assert_eq!(events.iter().map(Event::key).collect::<BTreeSet<_>>().len(), 100);
    assert!(matches!(ending, Error::ListenerEnded(Deafness::TooSlow)));
    assert_eq!(grids[0].stats().dropped_listeners, 1);
    is_clean(&grids).await;
}

#[tokio::test]
async fn a_node_whose_inboxes_are_full_still_serves_the_listener_that_reads() {
    let (grids, caches) = start(2, 0, || GridConfig { event_bytes: 400_000, ..GridConfig::default() }).await;
    let idle = try_join_all((0..5).map(|_| caches[0].listen(false))).await.unwrap();
    let mut keen = caches[0].listen(false).await.unwrap();
    caches[0].execute_all((0..100).map(|key| put(key, array(1000))).collect()).await.unwrap();
    assert_eq!(take(&mut keen, 100).await.iter().map(Event::key).collect::<BTreeSet<_>>().len(), 100);
    for mut listener in idle {
        assert_eq!(take(&mut listener, 100).await.len(), 100);
    }
    is_clean(&grids).await;
}

//! Writers and readers on their own threads, against the disk's.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use firesteel_storage::{Disk, Durability, Pressure, Standing, Store};

use crate::support::*;

const KEYS: u32 = 300;
const VALUE_BYTES: usize = 2000;

fn wait_until(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(300);
    while !holds() {
        assert!(Instant::now() < deadline);
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Each batch moves the next ten keys on to their next version, so a mark says exactly what the store holds.
fn check(store: &dyn Store) -> u32 {
    let written = store.mark().map_or(0, |mark| mark.position.unwrap().1 as u32);
    let expected = (0..written.min(KEYS)).map(|key| entry(key, ((written - 1 - key) / KEYS) as u8, VALUE_BYTES));
    assert!(entries(store).into_iter().eq(expected));
    written
}

/// Returns how many puts were acknowledged.
fn write(disk: &Disk, store: &mut dyn Store) -> u32 {
    let (start, mut batches) = (check(store), Vec::new());
    for put in start..start + 2000 {
        store.put(KEYSPACE, entry(put % KEYS, (put / KEYS) as u8, VALUE_BYTES));
        if put % 10 == 9 {
            store.seal(mark(u64::from(put) + 1));
            batches.push((store.logged(), put + 1));
            wait_until(|| disk.pressure() == Pressure::None);
        }
        if put % 250 == 249 {
            check(store);
        }
    }
    wait_until(|| disk.durable() >= batches[batches.len() / 2].0);
    let durable = disk.durable();
    batches.iter().rfind(|(logged, _)| *logged <= durable).unwrap().1
}

#[test]
fn what_was_acknowledged_survives_amid_flushes_and_compactions() {
    for durability in [Durability::LogOnly, Durability::Fsync] {
        let (folder, mut acknowledged) = (scratch(), vec![0; 4]);
        for run in 1..=3 {
            let Node { disk, mut stores } = Node::open(&config(folder.path(), durability), 4);
            assert!(stores.iter().zip(&acknowledged).all(|(store, &least)| check(&**store) >= least));
            assert!((1..run).all(|earlier| disk.standing(earlier) == Some(Standing::Whole)));
            disk.begin_run(run).unwrap();
            disk.start().unwrap();
            std::thread::scope(|scope| {
                for (store, acknowledged) in stores.iter_mut().zip(&mut acknowledged) {
                    scope.spawn(|| *acknowledged = write(&disk, &mut **store));
                }
            });
            wait_until(|| disk.stats().compactions > 0);
            if durability == Durability::Fsync {
                disk.cut_power(0.5);
            }
        }
    }
}

#[test]
fn a_waker_is_called_once_a_write_is_durable() {
    let folder = scratch();
    let mut node = Node::open(&config(folder.path(), Durability::Fsync), 1);
    let (sender, woken) = mpsc::channel();
    node.disk.on_durable(Box::new(move || sender.send(()).unwrap()));
    node.put(1, 0, 10);
    node.disk.write_log();
    assert!(woken.try_recv().is_err() && node.disk.durable() < node.stores[0].logged());
    node.disk.start().unwrap();
    woken.recv_timeout(Duration::from_secs(300)).unwrap();
    assert_eq!((node.disk.durable(), node.disk.stats().log_syncs), (node.stores[0].logged(), 1));
}

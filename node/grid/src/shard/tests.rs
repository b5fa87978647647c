use firesteel_metadata::Metadata;
use firesteel_storage::{Backing, Disk, DiskConfig};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::checkpoints::{Digesting, Digests};

const CACHE: Keyspace = Keyspace(5);

fn put(key: u8, value: &[u8], deadline: Option<u64>) -> Change {
    Change::Put(CACHE, Entry::new(&[key], value, deadline.map(Timestamp)))
}

fn open(backing: Backing, partition: u16) -> Shard {
    let region = Region::new("test", 1 << 20, backing);
    Shard::open(&region, SlotName { table: 1, partition }, Arc::default(), Arc::new(Board::new(0)))
}

fn shard_with(changes: &[Change]) -> Shard {
    let mut shard = open(Backing::Refuse, 0);
    changes.iter().for_each(|change| shard.apply(change));
    shard
}

fn digests(shard: &mut Shard) -> Digests {
    shard.apply(&Change::Checkpoint(1));
    loop {
        match shard.checkpoints.step(1) {
            Digesting::Done(digests) => return digests.into_iter().filter(|(_, digest)| digest.entries > 0).collect(),
            step => assert_eq!(step, Digesting::AskAgain),
        }
    }
}

/// Returns how many pieces that took, and their bytes.
fn refill(from: &Shard, to: &mut Shard) -> (usize, usize) {
    let (mut source, mut receipt, mut cost) = (from.snapshot(), Receipt::default(), (0, 0));
    loop {
        let (piece, more) = Shard::cut(&mut source, receipt).unwrap();
        cost = (cost.0 + 1, cost.1 + piece.bytes());
        receipt = to.load(piece).unwrap();
        to.seal(from.mark().filter(|_| !more).unwrap_or_default());
        if !more {
            return cost;
        }
    }
}

#[test]
fn the_latest_entry_is_the_one_that_committing_would_leave() {
    let changes = [
        put(1, b"a", None),
        put(1, b"b", Some(50)),
        Change::Remove(Keyspace(6), vec![1]),
        Change::Expire(Timestamp(50)),
        put(1, b"c", None),
        Change::Remove(CACHE, vec![1]),
        put(1, b"d", None),
        Change::Evict(vec![(CACHE, vec![1].into())]),
        put(1, b"e", None),
        Change::Clear(CACHE),
    ];
    for end in 0..=changes.len() {
        let expected = shard_with(&changes[..end]).get(CACHE, &[1], Timestamp(10)).unwrap().map(Cow::into_owned);
        for committed in 0..=end {
            let uncommitted = changes[committed..end].iter().rev();
            let latest = shard_with(&changes[..committed]).get_latest(uncommitted, CACHE, &[1], Timestamp(10));
            assert_eq!(latest.unwrap(), expected);
        }
    }
}

#[test]
fn a_copy_loaded_in_pieces_has_the_same_digest_and_one_that_differs_has_not() {
    let mut original = shard_with(&(0..200).map(|key| put(key, &[key; 10_000], Some(77))).collect::<Vec<_>>());
    let mut copy = shard_with(&[put(255, b"left over", None)]);
    assert_eq!(refill(&original, &mut copy).0, 8);
    assert_eq!(digests(&mut copy), digests(&mut original));
    copy.apply(&put(3, &[3; 10_000], Some(78)));
    assert_ne!(digests(&mut copy), digests(&mut original));
}

#[test]
fn a_copy_on_disk_is_sent_only_what_it_lacks() {
    const VALUE_BYTES: usize = 4000;
    let folder = tempfile::tempdir().unwrap();
    let config = DiskConfig { folder: folder.path().into(), ballast: false, ..DiskConfig::default() };
    let disk = Disk::open(config).unwrap();
    let mut random = StdRng::seed_from_u64(1);
    let [mut primary, mut other] = [0, 1].map(|partition| open(Backing::Persistent(disk.clone()), partition));
    let mut seq = 0;
    // The other copy writes too, as a deposed primary may have.
    for (missed, own) in [(600, 0), (0, 0), (1, 0), (10, 10), (0, 300), (300, 3)] {
        for (shard, count) in [(&mut primary, missed), (&mut other, own)] {
            for _ in 0..count {
                let (keyspace, key) = (Keyspace(random.random_range(5..8)), [random.random::<u8>()]);
                shard.apply(&match random.random_range(0..4) {
                    0 => Change::Remove(keyspace, key.into()),
                    _ => Change::Put(keyspace, Entry::new(&key, &[random.random(); VALUE_BYTES], None)),
                });
                seq += 1;
                shard.seal(Mark { born: Epoch(1), position: Some(Position { term: Epoch(1), seq: Seq(seq) }) });
            }
        }
        let (pieces, bytes) = refill(&primary, &mut other);
        assert_eq!(digests(&mut other), digests(&mut primary));
        assert!(bytes <= (missed + own) * (VALUE_BYTES + 20), "{bytes} bytes for {missed} and {own} changes");
        assert!(missed + own > 0 || pieces == 2, "equal copies were compared entry by entry");
        disk.write_log();
        disk.maintain();
    }
}

#[test]
fn a_copy_keeps_its_mark_until_a_piece_changes_it_and_is_never_blank_after_a_discard() {
    let folder = tempfile::tempdir().unwrap();
    let disk =
        Disk::open(DiskConfig { folder: folder.path().into(), ballast: false, ..DiskConfig::default() }).unwrap();
    let mut shard = open(Backing::Persistent(disk), 0);
    let at = |seq| Mark { born: Epoch(1), position: Some(Position { term: Epoch(1), seq: Seq(seq) }) };
    let filling = Mark { born: Epoch(1), position: None };
    shard.apply(&put(1, b"a", None));
    shard.seal(at(1));
    for (piece, mark) in
        [(Piece::Compare(at(2)), at(1)), (Piece::Entries { entries: vec![], stale: Some(vec![0]) }, filling)]
    {
        shard.load(piece).unwrap();
        shard.seal(filling);
        assert_eq!(shard.mark(), Some(mark));
    }
    shard.seal(at(2));
    shard.discard(Epoch(1));
    assert_eq!((shard.mark(), shard.holds_anything()), (Some(filling), false));
}

#[test]
fn a_cache_that_came_and_went_unseen_leaves_nothing_behind() {
    let mut shard = shard_with(&[put(1, b"early", None)]);
    assert_eq!(shard.store().usage().entries, 1);
    assert!(shard.store.keyspaces.update(&Metadata { version: 6, ..Metadata::default() }));
    shard.drop_destroyed_caches();
    shard.apply(&put(2, b"late", None));
    assert_eq!(shard.store().usage().entries, 0);
}

//! Every backing against a plain map, through seeded writes, snapshots, checkpoints, kills and power cuts.

use std::collections::BTreeMap;
use std::sync::Arc;

use firesteel_storage::{
    Backing, Disk, DiskConfig, Durability, Entry, Keyspace, LogPosition, Mark, Region, Snapshot, Standing, Store,
    Timestamp, Usage, key_order,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::{config, mark, scratch, slot};

const SLOTS: u16 = 4;
const KEYSPACES: u64 = 3;
const KEYS: u16 = 120;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Refuse,
    Evict,
    Disk(Durability),
}

#[derive(Clone, Default, PartialEq)]
struct Content {
    keyspaces: BTreeMap<Keyspace, BTreeMap<Vec<u8>, Entry>>,
    mark: Option<Mark>,
}

impl Content {
    fn sorted(&self, keyspace: Keyspace, after: Option<&[u8]>) -> Vec<Entry> {
        let all = self.keyspaces.get(&keyspace).into_iter().flat_map(BTreeMap::values).cloned();
        let mut entries: Vec<_> =
            all.filter(|it| after.is_none_or(|after| key_order(it.key(), after).is_gt())).collect();
        entries.sort_by(|a, b| key_order(a.key(), b.key()));
        entries
    }

    fn deadlines(&self) -> impl Iterator<Item = Timestamp> {
        self.keyspaces.values().flat_map(BTreeMap::values).filter_map(Entry::deadline)
    }

    fn read(store: &dyn Store) -> Self {
        let keyed = |entry: Result<Entry, _>| entry.map(|entry| (entry.key().to_vec(), entry)).unwrap();
        let read = |(keyspace, _)| (keyspace, store.snapshot(keyspace).map(keyed).collect());
        Self { keyspaces: store.keyspaces().into_iter().map(read).collect(), mark: store.mark() }
    }
}

struct Copy {
    store: Box<dyn Store>,
    content: Content,
    /// What a crash may leave: the last state known to be safe, and each one sealed since.
    sealed: Vec<(LogPosition, Content)>,
}

struct World {
    kind: Kind,
    config: DiskConfig,
    random: StdRng,
    disk: Option<Arc<Disk>>,
    region: Arc<Region>,
    copies: Vec<Copy>,
    held: Vec<(Snapshot, Vec<Entry>)>,
    synced: LogPosition,
    run: u64,
    now: u64,
}

fn key(number: u16) -> Vec<u8> {
    let tail = number.to_be_bytes();
    match number % 20 {
        _ if number == 0 => Vec::new(),
        // Around the length at which keys are filed by their digest, and far past what a table takes.
        1 => [&[9; 510][..], &tail].concat(),
        2 | 3 => [&[9; 512][..], &tail].concat(),
        4 if number < 40 => [&[9; 70_000][..], &tail].concat(),
        _ => tail.to_vec(),
    }
}

impl World {
    fn open(&mut self) {
        self.disk = matches!(self.kind, Kind::Disk(_)).then(|| Disk::open(self.config.clone()).unwrap());
        let backing = match (self.kind, self.disk.clone()) {
            (Kind::Disk(Durability::Swap), Some(disk)) => Backing::Swap(disk),
            (_, Some(disk)) => Backing::Persistent(disk),
            (Kind::Evict, _) => Backing::Evict,
            _ => Backing::Refuse,
        };
        self.region = Region::new("test", 1 << 20, backing);
        let open = |partition| {
            let store = self.region.open(slot(partition));
            let content = Content::read(&*store);
            Copy { store, sealed: vec![(LogPosition(0), content.clone())], content }
        };
        self.copies = (0..SLOTS).map(open).collect();
        self.synced = LogPosition(0);
    }

    fn is_persistent(&self) -> bool {
        matches!(self.kind, Kind::Disk(Durability::LogOnly | Durability::Fsync))
    }

    fn write(&mut self) {
        let (is_persistent, random) = (self.is_persistent(), &mut self.random);
        let Copy { store, content, sealed } = &mut self.copies[random.random_range(0..SLOTS as usize)];
        let (keyspace, key) = (Keyspace(random.random_range(0..KEYSPACES)), key(random.random_range(0..KEYS)));
        if random.random_bool(0.5) {
            let expected = content.keyspaces.get(&keyspace).and_then(|entries| entries.get(&key));
            assert!(store.get(keyspace, &key).unwrap().as_deref() == expected);
        }
        let mut is_reset = false;
        match random.random_range(0..1000) {
            0 => {
                store.reset();
                (*content, is_reset) = (Content::default(), true);
            }
            1..3 => {
                store.clear(keyspace);
                content.keyspaces.remove(&keyspace);
            }
            3..20 => {
                store.expire(Timestamp(self.now));
                for entries in content.keyspaces.values_mut() {
                    entries.retain(|_, entry| !entry.is_expired(Timestamp(self.now)));
                }
            }
            20..200 => {
                store.remove(keyspace, &key);
                content.keyspaces.get_mut(&keyspace).map(|entries| entries.remove(&key));
            }
            _ => {
                let longest = if random.random_bool(0.3) { 60_000 } else { 40 };
                let value = vec![random.random(); random.random_range(0..longest)];
                let deadline = random.random_bool(0.3).then(|| Timestamp(self.now + random.random_range(0..1500) - 50));
                let entry = Entry::new(&key, &value, deadline);
                store.put(keyspace, entry.clone());
                content.keyspaces.entry(keyspace).or_default().insert(key, entry);
            }
        }
        let seals = !is_reset && random.random_bool(0.7);
        if seals {
            store.seal(mark(self.now));
            content.mark = is_persistent.then_some(mark(self.now));
        }
        if is_persistent && (seals || is_reset) {
            sealed.push((store.logged(), content.clone()));
        }
    }

    fn read(&mut self) {
        let (random, now) = (&mut self.random, Timestamp(self.now));
        let Copy { store, content, .. } = &self.copies[random.random_range(0..SLOTS as usize)];
        let keyspace = Keyspace(random.random_range(0..KEYSPACES));
        let alive = content.keyspaces.get(&keyspace).into_iter().flatten().filter(|(_, entry)| !entry.is_expired(now));
        assert_eq!(store.count(keyspace, now), Ok(alive.count() as u64));
        let mut due = store.due(keyspace, now).unwrap();
        due.sort_by(|a, b| a.key().cmp(b.key()));
        let all = content.keyspaces.get(&keyspace).into_iter().flatten().map(|(_, entry)| entry);
        let mut expected: Vec<_> = all.filter(|entry| entry.is_expired(now)).cloned().collect();
        expected.sort_by(|a, b| a.key().cmp(b.key()));
        assert_eq!(due, expected);
        match store.due_through(now) {
            Some(through) => assert!(through <= now && content.deadlines().any(|deadline| deadline <= through)),
            None => assert!(content.deadlines().all(|deadline| deadline > now)),
        }
        let keyspaces = store.keyspaces();
        let counts = keyspaces.iter().map(|(keyspace, usage)| (*keyspace, usage.entries));
        assert!(counts.eq(content.keyspaces.iter().map(|(keyspace, entries)| (*keyspace, entries.len() as u64))));
        let sum = |part: fn(&Usage) -> u64| keyspaces.iter().map(|(_, usage)| part(usage)).sum();
        assert_eq!(store.usage(), Usage { entries: sum(|usage| usage.entries), bytes: sum(|usage| usage.bytes) });
        assert!(keyspaces.iter().all(|(_, usage)| (usage.entries == 0) == (usage.bytes == 0)));
        assert_eq!(store.has_keyspace(keyspace), content.keyspaces.contains_key(&keyspace));
        assert_eq!((store.mark(), store.fault()), (content.mark, None));
        let sample = store.sample(random.random());
        assert_eq!(sample.is_some(), self.kind == Kind::Evict && store.usage().entries > 0);
        assert!(sample.is_none_or(|(_, keyspace, entry)| content.keyspaces[&keyspace][entry.key()] == entry));

        if random.random_bool(0.2) {
            let after = random.random_bool(0.5).then(|| key(random.random_range(0..KEYS)));
            self.held.push((store.sorted(keyspace, after.as_deref()), content.sorted(keyspace, after.as_deref())));
        }
        if self.held.len() > 20 {
            let (snapshot, expected) = self.held.swap_remove(random.random_range(0..self.held.len()));
            assert!(snapshot.map(Result::unwrap).eq(expected), "a snapshot has changed since it was taken");
        }
    }

    fn work(&mut self, disk: &Disk) {
        match self.random.random_range(0..10) {
            0 => {
                disk.write_log();
                disk.sync_log();
                self.synced = self.copies.iter().map(|copy| copy.store.logged()).max().unwrap();
            }
            1 | 2 => disk.write_log(),
            _ => disk.maintain(),
        }
        let synced = self.synced;
        for Copy { sealed, .. } in &mut self.copies {
            sealed.drain(..sealed.iter().rposition(|(logged, _)| *logged <= synced).unwrap());
        }
    }

    fn restart(&mut self, disk: Arc<Disk>) {
        let is_log_only = self.kind == Kind::Disk(Durability::LogOnly);
        let (safe, standing) = match self.random.random_range(0..3) {
            0 => (disk.durable(), Standing::Whole),
            1 => {
                disk.close();
                self.config.boot_id = Some(self.now.to_string());
                (LogPosition(u64::MAX), Standing::Whole)
            }
            _ => {
                let safe = if is_log_only { self.synced } else { disk.durable() };
                disk.cut_power(self.random.random());
                (safe, if is_log_only { Standing::MayLackTail } else { Standing::Whole })
            }
        };
        assert_eq!(disk.stats().damage_found + disk.stats().write_errors, 0);
        let histories: Vec<_> = self.copies.drain(..).map(|copy| copy.sealed).collect();
        (self.disk, self.region) = (None, Region::new("none", 0, Backing::Refuse));
        self.held.clear();
        drop(disk);

        self.open();
        for (copy, sealed) in self.copies.iter().zip(histories) {
            let oldest = sealed.iter().rposition(|(logged, _)| *logged <= safe).unwrap();
            assert!(
                sealed[oldest..].iter().any(|(_, content)| *content == copy.content),
                "not a state that was sealed"
            );
        }
        let disk = self.disk.as_ref().unwrap();
        assert_eq!(disk.standing(self.run), self.is_persistent().then_some(standing));
        self.run += 1;
        disk.begin_run(self.run).unwrap();
    }
}

fn behaves_like_a_map(kind: Kind) {
    let seeds = std::env::var("FIRESTEEL_STORAGE_SEEDS").map_or(2, |seeds| seeds.parse().unwrap());
    let mut compactions = 0;
    for seed in 0..seeds {
        println!("seed {seed}");
        let folder = scratch();
        let durability = if let Kind::Disk(durability) = kind { durability } else { Durability::Swap };
        let mut world = World {
            kind,
            config: config(folder.path(), durability),
            random: StdRng::seed_from_u64(seed),
            disk: None,
            region: Region::new("none", 0, Backing::Refuse),
            copies: Vec::new(),
            held: Vec::new(),
            synced: LogPosition(0),
            run: 0,
            now: 100,
        };
        world.open();
        world.disk.iter().for_each(|disk| disk.begin_run(0).unwrap());
        while world.now < 10_000 {
            world.now += 1;
            match (world.random.random_range(0..1000), world.disk.clone()) {
                (0..2, Some(disk)) if world.is_persistent() || world.now.is_multiple_of(4) => {
                    compactions += disk.stats().compactions;
                    world.restart(disk);
                }
                (2..200, Some(disk)) => world.work(&disk),
                (200..300, _) => world.read(),
                _ => world.write(),
            }
        }
        assert!(world.copies.iter().all(|copy| Content::read(&*copy.store) == copy.content));
        if world.is_persistent() {
            assert!(world.region.used() <= world.region.limit());
        } else {
            world.copies.clear();
            assert_eq!(world.region.used(), 0);
        }
    }
    assert!(compactions > 10 || !matches!(kind, Kind::Disk(_)), "only {compactions} compactions were tested");
}

#[test]
fn a_region_that_refuses_behaves_like_a_map() {
    behaves_like_a_map(Kind::Refuse);
}

#[test]
fn a_region_that_evicts_behaves_like_a_map() {
    behaves_like_a_map(Kind::Evict);
}

#[test]
fn a_region_that_swaps_behaves_like_a_map() {
    behaves_like_a_map(Kind::Disk(Durability::Swap));
}

#[test]
fn a_log_only_region_behaves_like_a_map() {
    behaves_like_a_map(Kind::Disk(Durability::LogOnly));
}

#[test]
fn a_syncing_region_behaves_like_a_map() {
    behaves_like_a_map(Kind::Disk(Durability::Fsync));
}

//! One node's part of a capture: what it took of its stores, cut into pages on demand.

use std::collections::BTreeSet;

use firesteel_storage::{Entry, Keyspace, Snapshot, Timestamp};

use super::{CapturePage, CaptureRefusal};

/// A page ends with the entry that takes it past this. Requests to that peer queue behind it.
const PAGE_BYTES: usize = 512 << 10;
/// About how many entries are looked at to estimate what a part pins. Each look is a cache miss.
const SAMPLES: usize = 8192;

/// One cache's entries in one partition.
pub(super) struct Piece {
    keyspace: Keyspace,
    /// Those that the store had in memory. They are kept apart so that they can be looked at before their turn.
    shared: Vec<Entry>,
    shared_bytes: u64,
    rest: Snapshot,
}

impl Piece {
    /// A piece that lies on disk until it is read.
    pub fn on_disk(keyspace: Keyspace, snapshot: Snapshot) -> Self {
        Self { keyspace, shared: Vec::new(), shared_bytes: 0, rest: snapshot }
    }

    /// A piece whose first entries are in memory: all of them, unless its region swaps. Not even one of the others is
    /// read yet, since with a thousand pieces that could be most of the data.
    pub fn in_memory(keyspace: Keyspace, mut snapshot: Snapshot) -> Self {
        let (in_memory, all) = snapshot.size_hint();
        let mut shared = Vec::with_capacity(in_memory);
        let rest: Snapshot = loop {
            match (shared.len() < in_memory).then(|| snapshot.next()).flatten() {
                Some(Ok(entry)) => shared.push(entry),
                Some(fault) => break Box::new(std::iter::once(fault)),
                None if all == Some(in_memory) => break Box::new(std::iter::empty()),
                None => break snapshot,
            }
        };
        let shared_bytes = shared.iter().map(|entry| entry.bytes() as u64).sum();
        Self { keyspace, shared, shared_bytes, rest }
    }

    /// The same piece, less the entries with these keys.
    pub fn without(mut self, keys: BTreeSet<Vec<u8>>) -> Self {
        if !keys.is_empty() {
            self.shared.retain(|entry| !keys.contains(entry.key()));
            self.shared_bytes = self.shared.iter().map(|entry| entry.bytes() as u64).sum();
            self.rest =
                Box::new(self.rest.filter(move |it| !it.as_ref().is_ok_and(|entry| keys.contains(entry.key()))));
        }
        self
    }

    fn next(&mut self) -> Result<Option<Entry>, CaptureRefusal> {
        match self.shared.pop() {
            Some(entry) => {
                self.shared_bytes -= entry.bytes() as u64;
                Ok(Some(entry))
            }
            None => self.rest.next().transpose().map_err(|fault| CaptureRefusal::Fault(fault.to_string())),
        }
    }

    /// The memory that dropping it would free, judged by one entry in every `stride`.
    fn pinned_bytes(&self, stride: usize, round: usize) -> u64 {
        let (mut seen, mut pinned) = (0, 0);
        let first = round % stride.min(self.shared.len()).max(1);
        for entry in self.shared.iter().skip(first).step_by(stride) {
            seen += entry.bytes() as u128;
            pinned += if entry.is_shared() { 0 } else { entry.bytes() as u128 };
        }
        let entries = (u128::from(self.shared_bytes) * pinned).checked_div(seen).unwrap_or(0) as u64;
        entries + (size_of::<Self>() + self.shared.capacity() * size_of::<Entry>()) as u64
    }
}

#[derive(Default)]
pub(super) struct Part {
    /// Once reading has begun, from the last to the first.
    pieces: Vec<Piece>,
    /// How many entries they shared when they were added.
    shared: usize,
    pages_cut: u64,
    /// For a reader whose answer was lost.
    last_page: Option<CapturePage>,
    /// Moves the sample along.
    rounds: usize,
}

impl Part {
    pub fn add(&mut self, piece: Piece) {
        self.shared += piece.shared.len();
        self.pieces.push(piece);
    }

    pub fn page(&mut self, number: u64, taken_at: Timestamp) -> Result<CapturePage, CaptureRefusal> {
        if number == self.pages_cut {
            self.last_page = Some(self.cut(taken_at)?);
            self.pages_cut += 1;
        }
        let page = self.last_page.clone().filter(|_| number == self.pages_cut - 1);
        page.ok_or(CaptureRefusal::OutOfOrder { asked: number, next: self.pages_cut })
    }

    fn cut(&mut self, taken_at: Timestamp) -> Result<CapturePage, CaptureRefusal> {
        if self.pages_cut == 0 {
            self.pieces.sort_by_key(|piece| std::cmp::Reverse(piece.keyspace));
        }
        let keyspace = self.pieces.last().map_or(Keyspace(0), |piece| piece.keyspace);
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while let Some(piece) = self.pieces.last_mut().filter(|piece| piece.keyspace == keyspace && bytes < PAGE_BYTES)
        {
            match piece.next()? {
                // An expired entry counts too, since the limit is also one on the time that a page takes.
                Some(entry) => {
                    bytes += entry.bytes();
                    entries.extend((!entry.is_expired(taken_at)).then_some(entry));
                }
                None => drop(self.pieces.pop()),
            }
        }
        Ok(CapturePage { cache: keyspace.0, entries, last: self.pieces.is_empty() })
    }

    /// An estimate of the memory that only this part keeps in use: its lists, and the entries that the stores have
    /// since replaced, removed or evicted.
    pub fn pinned_bytes(&mut self) -> u64 {
        // With thousands of caches there are too many pieces to look at each. Every `skip`th stands for its neighbours.
        let skip = self.pieces.len() / SAMPLES + 1;
        let stride = self.shared / skip / SAMPLES + 1;
        self.rounds += 1;
        let pieces = self.pieces.iter().skip(self.rounds % skip).step_by(skip);
        pieces.map(|piece| piece.pinned_bytes(stride, self.rounds)).sum::<u64>() * skip as u64
    }

    /// Frees it on a thread of its own, since it may be the last to hold millions of entries.
    pub fn discard(self) {
        if !self.pieces.is_empty() {
            // Without the thread it is freed in place.
            let _ = std::thread::Builder::new().name("free".into()).spawn(move || drop(self));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use firesteel_storage::{Backing, Disk, DiskConfig, Durability, Region, SlotName};

    use super::*;

    const NOW: Timestamp = Timestamp(100);

    fn entries(count: u32, value_bytes: usize) -> Vec<Entry> {
        (0..count).map(|key| Entry::new(&key.to_be_bytes(), &vec![0; value_bytes], None)).collect()
    }

    fn piece(keyspace: u64, store: &[Entry]) -> Piece {
        let snapshot: Vec<_> = store.iter().cloned().map(Ok).collect();
        Piece::in_memory(Keyspace(keyspace), Box::new(snapshot.into_iter()))
    }

    #[test]
    fn pages_hold_every_live_entry_once_cache_by_cache_however_often_each_is_asked_for() {
        let store = entries(300, 5000);
        let timed = [Entry::new(b"due", b"", Some(NOW)), Entry::new(b"not due", b"", Some(Timestamp(101)))];
        let swapped = store[..100].iter().cloned().chain(entries(300, 5000).split_off(100)).map(Ok);
        let mut part = Part::default();
        part.add(piece(7, &store[..200]));
        part.add(Piece::in_memory(Keyspace(8), Box::new(swapped.collect::<Vec<_>>().into_iter())));
        part.add(piece(5, &timed));
        part.add(piece(7, &store[200..]));
        let mut read = Vec::new();
        for number in 0.. {
            let page = part.page(number, NOW).unwrap();
            assert!(part.page(number, NOW).unwrap().entries == page.entries);
            assert!(page.entries.iter().map(Entry::bytes).sum::<usize>() < PAGE_BYTES + store[0].bytes());
            read.extend(page.entries.into_iter().map(|entry| (page.cache, entry)));
            if page.last {
                break;
            }
        }
        assert!(read.is_sorted_by_key(|(cache, _)| *cache));
        read.sort_by_key(|(cache, entry)| (*cache, entry.key().to_vec()));
        let of = |cache| store.iter().map(move |entry| (cache, entry.clone()));
        assert!(read.into_iter().eq([(5, timed[1].clone())].into_iter().chain(of(7)).chain(of(8))));
    }

    #[test]
    fn what_a_region_has_swapped_is_not_read_before_its_turn() {
        let folder = tempfile::tempdir().unwrap();
        let config = DiskConfig {
            folder: folder.path().into(),
            durability: Durability::Swap,
            ballast: false,
            ..DiskConfig::default()
        };
        let region = Region::new("test", 10_000, Backing::Swap(Disk::open(config).unwrap()));
        let mut store = region.open(SlotName { table: 1, partition: 0 });
        entries(20, 1000).into_iter().for_each(|entry| store.put(Keyspace(1), entry));
        let read = Arc::new(AtomicUsize::new(0));
        let counter = read.clone();
        let snapshot = store.snapshot(Keyspace(1)).inspect(move |_| _ = counter.fetch_add(1, Relaxed));
        let mut piece = Piece::in_memory(Keyspace(1), Box::new(snapshot));
        assert!(piece.shared.len() > 5 && piece.shared.iter().all(Entry::is_shared));
        assert_eq!(read.load(Relaxed), piece.shared.len());
        assert_eq!(std::iter::from_fn(|| piece.next().unwrap()).count(), 20);
    }

    #[test]
    fn a_page_out_of_turn_is_refused_and_skips_nothing() {
        let store = entries(3, PAGE_BYTES);
        let mut part = Part::default();
        part.add(piece(1, &store));
        assert_eq!(part.page(1, NOW).err(), Some(CaptureRefusal::OutOfOrder { asked: 1, next: 0 }));
        assert_eq!([0, 1].map(|number| part.page(number, NOW).unwrap().entries.len()), [1, 1]);
        for asked in [0, 3, u64::MAX] {
            assert_eq!(part.page(asked, NOW).err(), Some(CaptureRefusal::OutOfOrder { asked, next: 2 }));
        }
        assert_eq!(part.page(2, NOW).unwrap().entries.len(), 1);
    }

    #[test]
    fn a_part_pins_what_the_store_has_let_go_of() {
        for piece_entries in [500, 2] {
            let mut store = entries(50_000, 984);
            let mut part = Part::default();
            store.chunks(piece_entries).for_each(|partition| part.add(piece(1, partition)));
            let lists = part.pinned_bytes();
            assert_eq!(lists as usize, 50_000 * 8 + 50_000 / piece_entries * size_of::<Piece>());
            store.retain(|entry| entry.fingerprint() % 4 != 0);
            let pinned = part.pinned_bytes() - lists;
            assert!((11_500_000..13_500_000).contains(&pinned), "{pinned}");
        }
    }
}

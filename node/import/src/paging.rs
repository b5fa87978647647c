//! How many entries to ask for at once.
//!
//! The protocol counts a page in entries and fixes that count when a scan opens, and the source builds each page whole
//! in its heap. So a cache's first scans ask for few entries, and are begun again once the sizes seen allow far more.

use parking_lot::Mutex;

/// What a page should hold.
const PAGE_BYTES: u64 = 1 << 20;
/// A page may have this many times the entries seen, and a scan is begun again for this many times its page size. What
/// is read twice is therefore a small part of what follows.
pub(crate) const GROWTH: u32 = 8;

/// The entries of one cache that have been read.
#[derive(Default)]
pub(crate) struct Sample(Mutex<Seen>);

#[derive(Clone, Copy, Default)]
struct Seen {
    entries: u64,
    bytes: u64,
}

impl Sample {
    pub fn add(&self, entries: usize, bytes: usize) {
        let mut seen = self.0.lock();
        seen.entries += entries as u64;
        seen.bytes += bytes as u64;
    }

    pub fn page_size(&self, most: u32) -> u32 {
        let Seen { entries, bytes } = *self.0.lock();
        let fitting = PAGE_BYTES / (bytes / entries.max(1)).max(1);
        fitting.min(entries.saturating_mul(GROWTH.into())).min(most.into()).max(1) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_grow_with_what_was_seen_and_shrink_with_its_size() {
        let after = |entries, bytes_each: usize| {
            let sample = Sample::default();
            sample.add(entries, entries * bytes_each);
            sample.page_size(1024)
        };
        assert_eq!([after(0, 0), after(1, 100), after(9, 100), after(5000, 100)], [1, 8, 72, 1024]);
        assert_eq!([after(5000, 64 << 10), after(5000, 20 << 20)], [16, 1]);
    }
}

//! A key, its value and its deadline in one shared allocation.
//!
//! The handle is one pointer and the header 12 bytes, where an `Arc<[u8]>` would take 16 and 16 before any length of
//! ours. With 100-byte values that is a quarter of all memory. Because entries are shared, a snapshot, a record that
//! awaits its backups and a reply all cost a pointer rather than a copy.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::fmt;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering, fence};

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Timestamp;

/// The body follows: the key, the value, and then eight bytes of deadline if there is one.
#[repr(C)]
struct Header {
    references: AtomicU32,
    key_len: u32,
    /// The value's length shifted left by one, and in the lowest bit whether there is a deadline.
    value_len_and_flag: u32,
}

/// An immutable entry. Cloning it shares it.
pub struct Entry(NonNull<Header>);

// SAFETY: all but the atomic count is immutable, as in an `Arc<[u8]>`.
unsafe impl Send for Entry {}
// SAFETY: as for `Send`.
unsafe impl Sync for Entry {}

impl Entry {
    /// The most bytes in a key and a value together.
    pub const MAX_BYTES: usize = 1 << 30;

    /// # Panics
    /// If the key and the value have more than [`Self::MAX_BYTES`].
    pub fn new(key: &[u8], value: &[u8], deadline: Option<Timestamp>) -> Self {
        assert!(key.len() + value.len() <= Self::MAX_BYTES, "an entry past the size limit");
        let deadline = deadline.map(|deadline| deadline.0.to_le_bytes());
        let parts = [key, value, deadline.as_ref().map_or(&[][..], |bytes| bytes)];
        let layout = layout(parts.iter().map(|part| part.len()).sum());
        // SAFETY: the layout holds a header, so its size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout) }).unwrap_or_else(|| alloc::handle_alloc_error(layout));
        let header = Header {
            references: AtomicU32::new(1),
            key_len: key.len() as u32,
            value_len_and_flag: (value.len() as u32) << 1 | u32::from(deadline.is_some()),
        };
        // SAFETY: the allocation is new, aligned for a header, and as long as the header and the parts together.
        unsafe {
            start.cast::<Header>().write(header);
            let mut next = start.as_ptr().add(size_of::<Header>());
            for part in parts {
                next.copy_from_nonoverlapping(part.as_ptr(), part.len());
                next = next.add(part.len());
            }
        }
        Self(start.cast())
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the allocation lives as long as any handle to it.
        unsafe { self.0.as_ref() }
    }

    /// Where the key ends, where the value ends, and where the body ends.
    #[inline]
    fn bounds(&self) -> (usize, usize, usize) {
        let Header { key_len, value_len_and_flag, .. } = *self.header();
        let value_end = key_len as usize + (value_len_and_flag >> 1) as usize;
        (key_len as usize, value_end, value_end + (value_len_and_flag & 1) as usize * size_of::<u64>())
    }

    #[inline]
    fn body(&self) -> &[u8] {
        // SAFETY: `new` wrote that many bytes after the header, and nothing writes to them again.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().add(1).cast(), self.bounds().2) }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        &self.body()[..self.bounds().0]
    }

    #[inline]
    pub fn value(&self) -> &[u8] {
        let (key_end, value_end, _) = self.bounds();
        &self.body()[key_end..value_end]
    }

    /// When the entry expires.
    #[inline]
    pub fn deadline(&self) -> Option<Timestamp> {
        self.body()[self.bounds().1..].try_into().ok().map(|bytes| Timestamp(u64::from_le_bytes(bytes)))
    }

    #[inline]
    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= now)
    }

    /// The size of its allocation.
    #[inline]
    pub fn bytes(&self) -> usize {
        size_of::<Header>() + self.bounds().2
    }

    /// Whether there is another handle to it, so that dropping this one would free nothing.
    pub fn is_shared(&self) -> bool {
        self.header().references.load(Ordering::Relaxed) > 1
    }

    /// The same on every node and in every release for equal entries, so that copies can be compared.
    pub fn fingerprint(&self) -> u64 {
        let header = self.header();
        xxhash_rust::xxh3::xxh3_64_with_seed(
            self.body(),
            u64::from(header.key_len) << 32 | u64::from(header.value_len_and_flag),
        )
    }

    /// The same for all clones of this entry, and for no other that exists at the same time.
    pub(crate) fn address(&self) -> usize {
        self.0.addr().get()
    }
}

fn layout(body_len: usize) -> Layout {
    Layout::from_size_align(size_of::<Header>() + body_len, align_of::<Header>()).expect("entries have a size limit")
}

impl Clone for Entry {
    #[inline]
    fn clone(&self) -> Self {
        if self.header().references.fetch_add(1, Ordering::Relaxed) > u32::MAX / 2 {
            // A count that wrapped would free the entry while it is in use.
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        if self.header().references.fetch_sub(1, Ordering::Release) == 1 {
            fence(Ordering::Acquire);
            let layout = layout(self.bounds().2);
            // SAFETY: this was the last handle, and `new` allocated with the same layout.
            unsafe { alloc::dealloc(self.0.as_ptr().cast(), layout) };
        }
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.bounds() == other.bounds() && self.body() == other.body()
    }
}

impl Eq for Entry {}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Entry").field(&self.key()).field(&self.value()).field(&self.deadline()).finish()
    }
}

/// How an entry travels, which is independent of how it is laid out in memory.
#[derive(Serialize, Deserialize)]
struct Parts<'a> {
    #[serde(with = "serde_bytes")]
    key: &'a [u8],
    #[serde(with = "serde_bytes")]
    value: &'a [u8],
    deadline: Option<Timestamp>,
}

impl Serialize for Entry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Parts { key: self.key(), value: self.value(), deadline: self.deadline() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Parts { key, value, deadline } = Parts::deserialize(deserializer)?;
        if key.len() + value.len() > Self::MAX_BYTES {
            return Err(D::Error::custom("an entry past the size limit"));
        }
        Ok(Self::new(key, value, deadline))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_gives_back_its_parts_after_the_original_handle_is_gone() {
        for (key, value) in [(&b""[..], &b""[..]), (b"k", b""), (b"", b"eight by"), (b"key", &[7; 1000])] {
            for deadline in [None, Some(Timestamp(0)), Some(Timestamp(u64::MAX))] {
                let clone = Entry::new(key, value, deadline).clone();
                assert_eq!((clone.key(), clone.value(), clone.deadline()), (key, value, deadline));
            }
        }
    }

    #[test]
    fn the_same_bytes_split_differently_are_another_entry() {
        let entries = [
            Entry::new(b"ab", &[0; 8], None),
            Entry::new(b"a", b"b\0\0\0\0\0\0\0\0", None),
            Entry::new(b"ab", b"", Some(Timestamp(0))),
        ];
        for (index, entry) in entries.iter().enumerate() {
            for other in &entries[..index] {
                assert!(entry != other && entry.fingerprint() != other.fingerprint());
            }
        }
    }

    #[test]
    fn a_long_key_with_a_hundred_bytes_fits_a_128_byte_allocation() {
        assert_eq!(Entry::new(&[0; 9], &[0; 105], None).bytes(), 126);
        assert_eq!(size_of::<Option<Entry>>(), 8);
    }
}

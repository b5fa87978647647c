//! The keys of a sorted index: a class, the sort keys of the row's cells, and the key of its entry.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::ops::Bound::{self, Excluded, Included};
use std::ops::RangeBounds;
use std::sync::Arc;

use firesteel_sql_rows::Datum;
use serde::{Deserialize, Serialize};

use crate::filter::value_of;

/// A row with a cell that cannot be read. It has no sort key, and every read gives it, so that the query reports it.
pub(crate) const UNREADABLE: u8 = 0;
/// A row whose sort key was cut at [`MAX_SORT_BYTES`]. These are in order only as far as that goes.
pub(crate) const CUT: u8 = 1;
pub(crate) const WHOLE: u8 = 2;

/// With the class.
const MAX_SORT_BYTES: usize = 257;
/// Holds a number with a numeric key.
const INLINE_BYTES: usize = 22;

pub(crate) fn push_cell(cell: &Datum, descending: bool, key: &mut Vec<u8>) {
    let start = key.len();
    cell.write_sort_key(key);
    if descending {
        key[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}

/// As much of a cell's sort key as can matter.
pub(crate) fn encoded(cell: &Datum, descending: bool) -> Vec<u8> {
    let mut key = Vec::with_capacity(INLINE_BYTES);
    push_cell(cell, descending, &mut key);
    key.truncate(MAX_SORT_BYTES);
    key
}

/// One that is too long to be whole stays a byte too long, and so begins no whole key.
pub(crate) fn joined(prefix: &[u8], cell: &[u8]) -> Vec<u8> {
    [prefix, &cell[..cell.len().min((MAX_SORT_BYTES + 1).saturating_sub(prefix.len()))]].concat()
}

/// Makes a whole sort key short enough to keep.
pub(crate) fn cut(key: &mut Vec<u8>) {
    if key.len() > MAX_SORT_BYTES {
        key.truncate(MAX_SORT_BYTES);
        key[0] = CUT;
    }
}

/// The lowest key that follows all those which begin with `prefix`.
fn successor(mut prefix: Vec<u8>) -> Vec<u8> {
    while prefix.pop_if(|last| *last == u8::MAX).is_some() {}
    prefix.last_mut().into_iter().for_each(|last| *last += 1);
    prefix
}

/// The keys from one up to, and without, another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Span {
    #[serde(with = "serde_bytes")]
    pub from: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub until: Vec<u8>,
}

impl Span {
    pub fn beginning_with(prefix: Vec<u8>) -> Self {
        Self { until: successor(prefix.clone()), from: prefix }
    }

    /// The keys that begin with `prefix`, and go on with a cell between two that are [`encoded`].
    pub fn between(prefix: &[u8], first: Bound<&[u8]>, last: Bound<&[u8]>) -> Self {
        // A bound that is cut shuts nothing out: keys that begin as it does may lie on either side of it.
        let [(from, is_from_open), (until, is_until_open)] = [first, last].map(|bound| {
            let key = joined(prefix, value_of(bound).unwrap_or_default());
            let is_open = matches!(bound, Excluded(_)) && key.len() <= MAX_SORT_BYTES;
            (key, is_open)
        });
        Self {
            from: if is_from_open { successor(from) } else { from },
            until: if is_until_open { until } else { successor(until) },
        }
    }

    pub fn bounds(&self) -> Option<impl RangeBounds<[u8]>> {
        (self.from < self.until).then(|| (Included(&*self.from), Excluded(&*self.until)))
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.from <= *key && *key < *self.until
    }

    /// Where the rows of these spans lie whose sort keys were cut. Both lists are in order, and without overlaps.
    pub fn of_cut(spans: &[Self]) -> Vec<Self> {
        let shortened = |key: &[u8]| {
            let mut key = key[..key.len().min(MAX_SORT_BYTES)].to_vec();
            key.first_mut().into_iter().for_each(|class| *class = class.saturating_sub(WHOLE - CUT));
            key
        };
        let mut merged: Vec<Self> = Vec::new();
        for span in spans {
            let (from, until) = (shortened(&span.from), shortened(&span.until));
            let until = if span.until.len() > MAX_SORT_BYTES { successor(until) } else { until };
            match merged.last_mut() {
                Some(last) if from <= last.until => last.until = until.max(std::mem::take(&mut last.until)),
                _ => merged.push(Self { from, until }),
            }
        }
        merged
    }
}

/// Bytes that are cheap to clone, as a map does with the keys of any node that it shares with a snapshot.
#[derive(Clone)]
pub(crate) enum ItemKey {
    Inline(u8, [u8; INLINE_BYTES]),
    Shared(Arc<[u8]>),
}

impl ItemKey {
    pub fn new(bytes: &[u8]) -> Self {
        let mut inline = [0; INLINE_BYTES];
        let Some(start) = inline.get_mut(..bytes.len()) else { return Self::Shared(bytes.into()) };
        start.copy_from_slice(bytes);
        Self::Inline(bytes.len() as u8, inline)
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Self::Shared(bytes) => bytes,
        }
    }

    /// About what a key of that length allocates, with the counts of an `Arc` and the allocator's rounding.
    pub fn allocated(len: usize) -> usize {
        if len > INLINE_BYTES { len + len / 8 + 24 } else { 0 }
    }
}

impl Borrow<[u8]> for ItemKey {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self.bytes()
    }
}

impl Ord for ItemKey {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.bytes().cmp(other.bytes())
    }
}

impl PartialOrd for ItemKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for ItemKey {
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for ItemKey {}

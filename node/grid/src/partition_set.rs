//! Some of a cache's partitions.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use firesteel_metadata::{PARTITIONS, PartitionId};
use serde::{Deserialize, Serialize};

use crate::Error;

const WORDS: usize = PARTITIONS.div_ceil(64);

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PartitionSet([u64; WORDS]);

impl PartitionSet {
    pub fn all() -> Self {
        Self([u64::MAX >> (WORDS * 64 - PARTITIONS); WORDS])
    }

    /// From the numbers that a client gave.
    pub fn of_numbers(numbers: &[i32]) -> Result<Self, Error> {
        let id =
            |&number| usize::try_from(number).ok().and_then(PartitionId::new).ok_or(Error::NoSuchPartition(number));
        numbers.iter().map(id).collect()
    }

    pub fn insert(&mut self, id: PartitionId) {
        self.0[id.index() / 64] |= 1 << (id.index() % 64);
    }

    pub fn remove(&mut self, id: PartitionId) {
        self.0[id.index() / 64] &= !(1 << (id.index() % 64));
    }

    #[inline]
    pub fn contains(&self, id: PartitionId) -> bool {
        self.0[id.index() / 64] & 1 << (id.index() % 64) != 0
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// In rising order.
    pub fn iter(&self) -> impl Iterator<Item = PartitionId> + Send + use<> {
        let bits = |word: u64| {
            let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests.take_while(|rest| *rest != 0).map(|rest| rest.trailing_zeros() as usize)
        };
        let indexes =
            self.0.into_iter().enumerate().flat_map(move |(at, word)| bits(word).map(move |bit| at * 64 + bit));
        indexes.filter_map(PartitionId::new)
    }

    fn combine(self, other: Self, words: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|at| words(self.0[at], other.0[at])))
    }
}

impl FromIterator<PartitionId> for PartitionSet {
    fn from_iter<I: IntoIterator<Item = PartitionId>>(ids: I) -> Self {
        let mut set = Self::default();
        ids.into_iter().for_each(|id| set.insert(id));
        set
    }
}

impl BitAnd for PartitionSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.combine(other, |a, b| a & b)
    }
}

impl BitOr for PartitionSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.combine(other, |a, b| a | b)
    }
}

impl Sub for PartitionSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, |a, b| a & !b)
    }
}

impl fmt::Debug for PartitionSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(PartitionId::index)).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_holds_what_was_put_in_it() {
        let last = PARTITIONS as i32 - 1;
        let set = PartitionSet::of_numbers(&[last, 0, 5, 5]).unwrap();
        assert_eq!(set.iter().map(|id| id.index() as i32).collect::<Vec<_>>(), [0, 5, last]);
        assert_eq!(PartitionSet::all(), PartitionId::all().collect());
        assert_eq!((PartitionSet::all() - set).len(), PARTITIONS - 3);
        assert!(matches!(PartitionSet::of_numbers(&[last + 1]), Err(Error::NoSuchPartition(_))));
    }
}

//! Majorities of the voters.

use std::collections::BTreeSet;

use firesteel_metadata::FolderId;

use crate::raft::Membership;

/// The group's voters: one set, or while they change the old and the new, and then a majority of each is needed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Voters(pub Vec<BTreeSet<FolderId>>);

impl Voters {
    pub fn of(membership: &Membership) -> Self {
        Self(membership.get_joint_config().clone())
    }

    pub fn all(&self) -> BTreeSet<FolderId> {
        self.0.iter().flatten().copied().collect()
    }

    pub fn contains(&self, folder: FolderId) -> bool {
        self.0.iter().any(|set| set.contains(&folder))
    }

    /// The greatest value that a majority has reached; `T::default()` when there are no voters.
    pub fn agreed<T: Copy + Default + Ord>(&self, value: impl Fn(FolderId) -> T) -> T {
        let of_set = |set: &BTreeSet<FolderId>| {
            let mut values: Vec<T> = set.iter().copied().map(&value).collect();
            values.sort_unstable_by(|a, b| b.cmp(a));
            values.get(values.len() / 2).copied().unwrap_or_default()
        };
        self.0.iter().map(of_set).min().unwrap_or_default()
    }

    pub fn have_majority(&self, holds: impl Fn(FolderId) -> bool) -> bool {
        self.agreed(holds)
    }
}

#[cfg(test)]
impl Voters {
    pub fn from_ids(sets: &[&[u64]]) -> Self {
        Self(sets.iter().map(|set| set.iter().copied().map(FolderId).collect()).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_majority_is_more_than_half_of_every_set() {
        let majority = |sets: &[&[u64]], yes: &[u64]| Voters::from_ids(sets).have_majority(|id| yes.contains(&id.0));
        assert!(majority(&[&[1]], &[1]));
        assert!(!majority(&[&[1, 2]], &[1]));
        assert!(majority(&[&[1, 2, 3]], &[1, 3]));
        assert!(!majority(&[&[1, 2, 3], &[3, 4, 5]], &[1, 2, 3]));
        assert!(majority(&[&[1, 2, 3], &[3, 4, 5]], &[1, 3, 5]));
        assert!(!majority(&[], &[1]));
        assert_eq!(Voters::from_ids(&[&[1, 2, 3, 4, 5], &[4, 5, 6]]).agreed(|id| id.0), 3);
    }
}

//! Bringing a persistent partition back from disks, once none of its in-sync copies is on a live node.
//!
//! The assignment keeps the ids of the runs that held it. A node that is back says whether its disk is that of such a
//! run, so an empty volume, or a folder from weeks ago, cannot pass for a complete copy. One copy that has lost nothing
//! is enough. Copies that may have lost their last writes to a power cut wait for all the others, and the longest wins.

use std::collections::BTreeSet;
use std::sync::Arc;

use firesteel_replication::Nodes;
use serde::{Deserialize, Serialize};

use crate::{Assignment, Epoch, Member, Metadata, NodeId, PartitionAt, PartitionId, Position, Roster, Table};

/// What a live node has on disk of a partition that has no primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub node: NodeId,
    /// None if it has no copy, so that nobody need wait for it.
    pub copy: Option<(Trust, Position)>,
}

/// How far a copy can be relied on, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Trust {
    /// It was being filled, so it has some entries of one time and some of another. Only a reset takes it.
    Partial,
    /// Writes may have been acknowledged without it. Only a reset takes it.
    Stale,
    /// It had every acknowledged write, but its machine went down before the last were synced.
    MayLackTail,
    Complete,
}

impl Metadata {
    /// Records offers that are still of use. Returns whether there were any.
    pub(crate) fn take_offers(&mut self, offers: &[(PartitionAt, Offer)]) -> bool {
        let (roster, mut any) = (self.roster(), false);
        for (at, offer) in offers.iter().filter(|(_, offer)| roster.status(offer.node).is_live()) {
            let Some(table) = self.tables.get_mut(&at.table).filter(|table| table.shape.persistent) else { continue };
            let now = table.assignment(at.partition);
            if now.epoch == at.epoch && now.primary.is_none() && !table.has_offer(at.partition, offer.node) {
                Arc::make_mut(table).offers.entry(at.partition).or_default().push(*offer);
                any = true;
            }
        }
        any
    }

    /// The consistent ids of the absent members whose disks may bring a partition back.
    pub fn awaited_nodes(&self) -> BTreeSet<&str> {
        let tables = self.tables.values().filter(|table| table.shape.persistent);
        let unserved = tables.flat_map(|table| &table.partitions).filter(|now| now.primary.is_none());
        self.absent_among(&unserved.flat_map(Assignment::holders).collect())
    }

    /// As [`Self::awaited_nodes`], for one partition.
    pub fn awaited_for(&self, assignment: &Assignment) -> BTreeSet<&str> {
        self.absent_among(&assignment.holders().collect())
    }

    /// Whether some holder of a persistent partition has yet to say what it has.
    pub fn expects_offer(&self, table: &Table, partition: PartitionId) -> bool {
        let offers = table.offers.get(&partition).map_or(&[][..], Vec::as_slice);
        table.shape.persistent && silent(&self.roster(), table.assignment(partition), offers).next().is_some()
    }

    fn absent_among(&self, runs: &BTreeSet<NodeId>) -> BTreeSet<&str> {
        let is_awaited = |member: &Member| !member.is_live() && member.runs().any(|run| runs.contains(&run));
        self.members.iter().filter(|(_, member)| is_awaited(member)).map(|(id, _)| id.as_str()).collect()
    }

    /// The member's runs that some persistent partition still names.
    pub(crate) fn runs_on_record(&self, member: &Member) -> Vec<NodeId> {
        let tables = self.tables.values().filter(|table| table.shape.persistent);
        let named: BTreeSet<_> = tables.flat_map(|table| &table.partitions).flat_map(Assignment::holders).collect();
        member.runs().filter(|run| named.contains(run)).collect()
    }
}

/// The latest incarnations of the partition's holders, as far as they have made no offer.
fn silent<'a>(roster: &'a Roster, unserved: &'a Assignment, offers: &'a [Offer]) -> impl Iterator<Item = NodeId> + 'a {
    let successors = unserved.holders().filter_map(|run| roster.successor(run));
    successors.filter(|&node| offers.iter().all(|offer| offer.node != node))
}

/// Whether a holder is back, and has yet to say what it has. That is moments away, so even a reset waits for it.
pub(crate) fn awaits_offer(roster: &Roster, unserved: &Assignment, offers: &[Offer]) -> bool {
    silent(roster, unserved, offers).any(|node| roster.status(node).is_live())
}

/// Whether the offers so far hold every acknowledged write, or as many as will ever be found.
pub(crate) fn are_conclusive(roster: &Roster, unserved: &Assignment, offers: &[Offer]) -> bool {
    match offers.iter().filter_map(|offer| offer.copy).max() {
        Some((Trust::Complete, _)) => true,
        Some((Trust::MayLackTail, _)) => silent(roster, unserved, offers).next().is_none(),
        Some((Trust::Partial | Trust::Stale, _)) | None => false,
    }
}

/// The partition on the best of the offered copies, and on all that equal it.
pub(crate) fn recovered(
    roster: &Roster,
    partition: PartitionId,
    unserved: &Assignment,
    offers: &[Offer],
    epoch: Epoch,
) -> Option<Assignment> {
    let ((_, best), winner) = offers.iter().filter_map(|offer| Some((offer.copy?, offer.node))).max()?;
    let is_equal = |(trust, position)| trust != Trust::Partial && position == best;
    let equals = offers.iter().filter(|offer| offer.node == winner || offer.copy.is_some_and(is_equal));
    let mut in_sync: Nodes = equals.map(|offer| offer.node).collect();
    roster.sort_by_fitness(partition, &mut in_sync);
    let (primary, born) = (Some(in_sync[0]), unserved.born);
    Some(Assignment { epoch, term: epoch, born, recovered: epoch, primary, in_sync, ..Assignment::default() })
}

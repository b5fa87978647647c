//! How partition tables change: when nodes come and go, and when a primary finishes a move.

use std::sync::Arc;

use firesteel_replication::Nodes;
use firesteel_replication::planted::Bug;

use crate::recovery::{are_conclusive, awaits_offer, recovered};
use crate::{
    Assignment, Epoch, Goal, MemberStatus, Metadata, NodeId, PARTITIONS, PartitionAt, PartitionId, Position,
    Reassignment, Roster, Table, TableShape,
};

/// Which lost partitions begin again without their data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Restart {
    ByPolicy,
    All,
}

/// A table for a new cache, with every partition on its owners that are online.
pub(crate) fn new_table(roster: &Roster, shape: TableShape, region: &str, epoch: Epoch) -> Table {
    let partitions: Vec<_> = PartitionId::all().map(|partition| born(roster.hosts(shape, partition), epoch)).collect();
    let lost = partitions.iter().filter(|assignment| assignment.primary.is_none()).count();
    assert_eq!(partitions.len(), PARTITIONS);
    Table { shape, region: region.into(), partitions, lost, restarted: Epoch::default(), offers: Default::default() }
}

fn born(in_sync: Nodes, epoch: Epoch) -> Assignment {
    Assignment { epoch, term: epoch, born: epoch, primary: in_sync.first().copied(), in_sync, ..Assignment::default() }
}

fn changed(old: &Assignment, primary: Option<NodeId>, in_sync: Nodes, epoch: Epoch) -> Assignment {
    Assignment { epoch, term: if primary == old.primary { old.term } else { epoch }, primary, in_sync, ..old.clone() }
}

/// What failing over did to a partition.
enum Fate {
    Kept(Assignment),
    /// It goes on without some acknowledged writes, or all of them.
    Restarted(Assignment),
}

impl Metadata {
    /// Brings every table in line with who is live, and with what they have offered.
    pub(crate) fn fail_over(&mut self, epoch: Epoch, restart: Restart) {
        let (roster, mut any_recovered) = (self.roster(), false);
        for table in self.tables.values_mut() {
            if !table.offers.is_empty() {
                let offers = Arc::make_mut(table).offers.values_mut();
                offers.for_each(|offers| offers.retain(|offer| roster.status(offer.node).is_live()));
            }
            let mut lost = 0;
            for partition in PartitionId::all() {
                if let Some(fate) = failed_over(&roster, table, partition, restart, epoch) {
                    let table = Arc::make_mut(table);
                    if matches!(fate, Fate::Restarted(_)) {
                        table.restarted = epoch;
                        self.restarted_partitions += 1;
                    }
                    let (Fate::Kept(new) | Fate::Restarted(new)) = fate;
                    any_recovered |= new.recovered == epoch;
                    table.partitions[partition.index()] = new;
                    table.offers.remove(&partition);
                }
                lost += usize::from(roster.is_lost(table.assignment(partition)));
            }
            if table.lost != lost {
                Arc::make_mut(table).lost = lost;
            }
        }
        if any_recovered {
            self.topology.raise_minor();
        }
    }

    /// Puts a stand-in for the node's damaged copies, which the next failover drops. Returns whether there were any.
    pub(crate) fn forfeit(&mut self, node: NodeId, copies: &[(PartitionAt, Option<Position>)]) -> bool {
        let mut any = false;
        for (at, position) in copies {
            let Some(table) = self.tables.get_mut(&at.table) else { continue };
            let now = table.assignment(at.partition);
            if now.epoch == at.epoch && now.primary.is_some() && now.in_sync.contains(&node) {
                let now = &mut Arc::make_mut(table).partitions[at.partition.index()];
                now.in_sync.iter_mut().filter(|copy| **copy == node).for_each(|copy| *copy = NodeId::NOBODY);
                now.reached = position.filter(|_| now.in_sync.len() == 1);
                any = true;
            }
        }
        any
    }

    /// Returns whether any partition changed.
    pub(crate) fn reassign(&mut self, proposer: NodeId, changes: &[Reassignment], epoch: Epoch) -> bool {
        let roster = self.roster();
        let (mut any, mut new_primary) = (false, false);
        for change in changes {
            let Some(table) = self.tables.get_mut(&change.table) else { continue };
            let old = table.assignment(change.partition);
            if (old.epoch != change.epoch || old.primary != Some(proposer)) && !Bug::IgnoreEpoch.is_planted() {
                continue;
            }
            let mut new = if is_possible(&roster, old, &change.goal) {
                changed(old, Some(change.goal.primary), change.goal.in_sync.clone(), epoch)
            } else {
                Assignment { epoch, ..old.clone() }
            };
            // The primary has seen this epoch, so it is alive and goes on without the copies that were dropped.
            new.eligible.clear();
            new_primary |= new.primary != old.primary;
            any = true;
            Arc::make_mut(table).partitions[change.partition.index()] = new;
        }
        if new_primary {
            self.topology.raise_minor();
        }
        any
    }
}

fn failed_over(roster: &Roster, table: &Table, partition: PartitionId, restart: Restart, epoch: Epoch) -> Option<Fate> {
    let (shape, old) = (table.shape, table.assignment(partition));
    let (mut live, down): (Nodes, Nodes) = old.in_sync.iter().copied().partition(|&node| roster.status(node).is_live());
    if old.primary.is_some() && down.is_empty() {
        return None;
    }
    roster.sort_by_fitness(partition, &mut live);
    if let Some(&fittest) = live.first() {
        let primary = old.primary.filter(|primary| live.contains(primary)).unwrap_or(fittest);
        let mut new = changed(old, Some(primary), live, epoch);
        // Those that seem live may be dead too, as after a full stop, and never return.
        new.eligible.extend(down.into_iter().filter(|&node| shape.persistent && node != NodeId::NOBODY));
        return Some(Fate::Kept(new));
    }
    // The last copies stay on record: they are the only ones that can bring the partition back.
    let unserved = changed(old, None, old.in_sync.clone(), epoch);
    let offers = table.offers.get(&partition).map_or(&[][..], Vec::as_slice);
    if shape.persistent && awaits_offer(roster, &unserved, offers) {
        return old.primary.map(|_| Fate::Kept(unserved));
    }
    if are_conclusive(roster, &unserved, offers) {
        return recovered(roster, partition, &unserved, offers, epoch).map(Fate::Kept);
    }
    let never_held = old.in_sync.is_empty();
    if (shape.restarts_empty || restart == Restart::All || never_held) && roster.is_lost(&unserved) {
        let hosts = Some(roster.hosts(shape, partition)).filter(|hosts| !hosts.is_empty());
        let new = recovered(roster, partition, &unserved, offers, epoch).or_else(|| Some(born(hosts?, epoch)));
        if let Some(new) = new {
            return Some(if never_held { Fate::Kept(new) } else { Fate::Restarted(new) });
        }
    }
    old.primary.map(|_| Fate::Kept(unserved))
}

/// A goal may have been overtaken while it was proposed: a node that is down or stopping takes on nothing.
fn is_possible(roster: &Roster, old: &Assignment, goal: &Goal) -> bool {
    let online = |node| roster.status(node) == MemberStatus::Online;
    goal.in_sync.contains(&goal.primary)
        && goal.in_sync.iter().all(|&node| old.in_sync.contains(&node) || online(node))
        && (old.primary == Some(goal.primary) || online(goal.primary))
}

//! How partition tables change: when nodes come and go, and when a primary finishes a move.

use std::sync::Arc;

use firesteel_replication::Nodes;

use crate::{
    Assignment, Epoch, Goal, MemberStatus, Metadata, NodeId, PARTITIONS, PartitionId, Reassignment, Roster, Table,
    TableShape,
};

/// Which lost partitions begin again, empty.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Restart {
    ByPolicy,
    All,
}

/// A table for a new cache, with every partition on its owners that are online.
pub(crate) fn new_table(roster: &Roster, shape: TableShape, epoch: Epoch) -> Table {
    let partitions: Vec<_> = PartitionId::all().map(|partition| born(roster.wanted(shape, partition), epoch)).collect();
    let lost = partitions.iter().filter(|assignment| assignment.primary.is_none()).count();
    assert_eq!(partitions.len(), PARTITIONS);
    Table { shape, partitions, lost, restarted: Epoch::default() }
}

fn born(in_sync: Nodes, epoch: Epoch) -> Assignment {
    Assignment { epoch, term: epoch, born: epoch, primary: in_sync.first().copied(), in_sync }
}

fn changed(old: &Assignment, primary: Option<NodeId>, in_sync: Nodes, epoch: Epoch) -> Assignment {
    Assignment { epoch, term: if primary == old.primary { old.term } else { epoch }, born: old.born, primary, in_sync }
}

impl Metadata {
    /// Brings every table in line with who is live.
    pub(crate) fn fail_over(&mut self, epoch: Epoch, restart: Restart) {
        let roster = self.roster();
        for table in self.tables.values_mut() {
            let (shape, mut lost) = (table.shape, 0);
            for partition in PartitionId::all() {
                let old = table.assignment(partition);
                let restarts = shape.restarts_empty || restart == Restart::All || old.in_sync.is_empty();
                if let Some(new) = failed_over(&roster, shape, partition, old, restarts, epoch) {
                    let lost_data = new.born != old.born && !old.in_sync.is_empty();
                    let table = Arc::make_mut(table);
                    table.partitions[partition.index()] = new;
                    if lost_data {
                        table.restarted = epoch;
                        self.restarted_partitions += 1;
                    }
                }
                lost += usize::from(roster.is_lost(table.assignment(partition)));
            }
            if table.lost != lost {
                Arc::make_mut(table).lost = lost;
            }
        }
    }

    /// Returns whether any partition changed.
    pub(crate) fn reassign(&mut self, proposer: NodeId, changes: &[Reassignment], epoch: Epoch) -> bool {
        let roster = self.roster();
        let (mut any, mut new_primary) = (false, false);
        for change in changes {
            let Some(table) = self.tables.get_mut(&change.table) else { continue };
            let old = table.assignment(change.partition);
            if old.epoch != change.epoch || old.primary != Some(proposer) {
                continue;
            }
            let new = if is_possible(&roster, old, &change.goal) {
                changed(old, Some(change.goal.primary), change.goal.in_sync.clone(), epoch)
            } else {
                Assignment { epoch, ..old.clone() }
            };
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

fn failed_over(
    roster: &Roster,
    shape: TableShape,
    partition: PartitionId,
    old: &Assignment,
    restarts: bool,
    epoch: Epoch,
) -> Option<Assignment> {
    let mut live: Nodes = old.in_sync.iter().copied().filter(|&node| roster.status(node).is_live()).collect();
    if old.primary.is_some() && live.len() == old.in_sync.len() {
        return None;
    }
    roster.sort_by_fitness(partition, &mut live);
    if let Some(&fittest) = live.first() {
        let primary = old.primary.filter(|primary| live.contains(primary)).unwrap_or(fittest);
        return Some(changed(old, Some(primary), live, epoch));
    }
    // The last copies stay on record: they are the only ones that can bring the partition back.
    let unserved = changed(old, None, old.in_sync.clone(), epoch);
    let wanted = roster.wanted(shape, partition);
    if restarts && roster.is_lost(&unserved) && !wanted.is_empty() {
        return Some(born(wanted, epoch));
    }
    old.primary.map(|_| unserved)
}

/// A goal may have been overtaken while it was proposed: a node that is down or stopping takes on nothing.
fn is_possible(roster: &Roster, old: &Assignment, goal: &Goal) -> bool {
    let online = |node| roster.status(node) == MemberStatus::Online;
    goal.in_sync.contains(&goal.primary)
        && goal.in_sync.iter().all(|&node| old.in_sync.contains(&node) || online(node))
        && (old.primary == Some(goal.primary) || online(goal.primary))
}

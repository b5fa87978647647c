//! The baseline, and each partition's order of preference among its seats.
//!
//! The order starts from Ignite's rendezvous hashing, so a change of baseline moves little more than it must, and a
//! small cluster places partitions just as Ignite does. Two corrections follow: a partition's first copies go to
//! different zones, and no seat takes more than a tenth above the mean, which plain rendezvous hashing misses by far
//! in a large cluster.
//!
//! Nodes of different releases compute this side by side, so its results may never change.

use serde::{Deserialize, Serialize};

use crate::{MAX_MEMBERS, PARTITIONS, PartitionId};

/// Zones and load decide this many places of each order. Later places, which only caches with many backups use, go by
/// the hash alone.
const BALANCED_PLACES: usize = 5;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    pub consistent_id: String,
    /// The node's zone when it took the seat.
    pub zone: Option<String>,
}

/// The nodes that own data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Baseline {
    /// Sorted by consistent id.
    seats: Vec<Seat>,
    /// For each partition in turn, the index of every seat, the most preferred first.
    orders: Vec<u8>,
}

impl Baseline {
    pub(crate) fn new(mut seats: Vec<Seat>) -> Self {
        assert!(seats.len() <= MAX_MEMBERS, "more seats than members");
        seats.sort_by(|a, b| a.consistent_id.cmp(&b.consistent_id));
        let orders = place(&seats).concat();
        Self { seats, orders }
    }

    pub fn seats(&self) -> &[Seat] {
        &self.seats
    }

    pub fn contains(&self, consistent_id: &str) -> bool {
        self.seats.binary_search_by(|seat| seat.consistent_id.as_str().cmp(consistent_id)).is_ok()
    }

    /// Indexes into [`Self::seats`], the most preferred first.
    pub fn order(&self, partition: PartitionId) -> impl Iterator<Item = usize> + Clone {
        self.orders[partition.index() * self.seats.len()..][..self.seats.len()].iter().map(|&seat| usize::from(seat))
    }
}

/// A seat's claim on a partition. The lowest is the strongest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    score: i64,
    partition: u16,
    seat: u8,
}

fn place(seats: &[Seat]) -> Vec<Vec<u8>> {
    let mut claims = Vec::with_capacity(PARTITIONS * seats.len());
    for (index, seat) in seats.iter().enumerate() {
        let hash = firesteel_binary::string_hash(&seat.consistent_id);
        claims.extend((0..PARTITIONS as u16).map(|partition| Claim {
            score: rendezvous(hash, partition),
            partition,
            seat: index as u8,
        }));
    }
    claims.sort_unstable();

    // A seat without a zone is a zone of its own.
    let zones: Vec<usize> = (0..seats.len())
        .map(|index| {
            (0..index)
                .find(|&other| seats[index].zone.is_some() && seats[other].zone == seats[index].zone)
                .unwrap_or(index)
        })
        .collect();
    let mut orders = vec![Vec::new(); PARTITIONS];
    let mut loads = vec![0; seats.len()];
    let balanced = seats.len().min(BALANCED_PLACES);
    for place in 0..balanced {
        fill_place(place, &claims, &zones, &mut orders, &mut loads);
    }
    for claim in &claims {
        let order = &mut orders[usize::from(claim.partition)];
        if !order[..balanced].contains(&claim.seat) {
            order.push(claim.seat);
        }
    }
    orders
}

/// Gives every partition its seat for one place of the order. The strongest claims are met first, so a seat that is
/// full gives up the partitions on which it had the weakest.
fn fill_place(place: usize, claims: &[Claim], zones: &[usize], orders: &mut [Vec<u8>], loads: &mut [usize]) {
    let crowding = |order: &[u8], seat: u8| {
        let same_zone = order.iter().filter(|&&taken| zones[usize::from(taken)] == zones[usize::from(seat)]).count();
        if order.contains(&seat) { usize::MAX } else { same_zone }
    };
    let every_seat = (0..zones.len()).map(|seat| seat as u8);
    let least: Vec<usize> =
        orders.iter().map(|order| every_seat.clone().map(|seat| crowding(order, seat)).min().unwrap_or(0)).collect();
    let copies = PARTITIONS * (place + 1);
    let cap = (copies * 11 / (10 * zones.len())).max(copies.div_ceil(zones.len()));

    // Where zones differ in size, keeping copies apart comes before the cap.
    for cap in [cap, usize::MAX] {
        for claim in claims {
            let (partition, seat) = (usize::from(claim.partition), usize::from(claim.seat));
            let order = &mut orders[partition];
            if order.len() == place && loads[seat] < cap && crowding(order, claim.seat) == least[partition] {
                order.push(claim.seat);
                loads[seat] += 1;
            }
        }
    }
}

/// Thomas Wang's 64-bit mix of the two numbers, as Ignite's `RendezvousAffinityFunction` ranks nodes by.
fn rendezvous(node_hash: i32, partition: u16) -> i64 {
    let mut mixed = u64::from(node_hash as u32) | u64::from(partition) << 32;
    mixed = (!mixed).wrapping_add(mixed << 21);
    for (shift, factor) in [(24, 265), (14, 21), (28, (1 << 31) + 1)] {
        mixed = (mixed ^ mixed >> shift).wrapping_mul(factor);
    }
    mixed as i64
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn baseline(prefix: &str, count: usize, zones: usize) -> Baseline {
        let seat =
            |n| Seat { consistent_id: format!("{prefix}{n}"), zone: (zones > 0).then(|| format!("z{}", n % zones)) };
        Baseline::new((0..count).map(seat).collect())
    }

    fn copies(baseline: &Baseline, count: usize) -> BTreeSet<(PartitionId, &str)> {
        let owners =
            |p| baseline.order(p).take(count).map(move |seat| (p, baseline.seats[seat].consistent_id.as_str()));
        PartitionId::all().flat_map(owners).collect()
    }

    #[test]
    fn every_order_names_every_seat_once() {
        for count in [1, 2, 3, 7, MAX_MEMBERS] {
            let baseline = baseline("demo-", count, 3);
            for partition in PartitionId::all() {
                assert_eq!(baseline.order(partition).collect::<BTreeSet<_>>(), (0..count).collect());
            }
        }
    }

    /// Nodes of different releases must agree on it. pyignite's routing tests check the rendezvous hash against Ignite.
    #[test]
    fn the_placement_never_changes() {
        let checksum = |baseline: Baseline| {
            baseline.orders.iter().fold(0u32, |sum, &seat| sum.wrapping_mul(31).wrapping_add(seat.into()))
        };
        let found = [(3, 0), (7, 3), (32, 0)].map(|(count, zones)| checksum(baseline("demo-", count, zones)));
        assert_eq!(found, [3_035_454_416, 3_901_749_580, 338_912_954]);
    }

    #[test]
    fn no_seat_holds_more_than_a_tenth_above_the_mean() {
        for count in [3, 4, 5, 8, 32, 100] {
            let baseline = baseline("demo-", count, 0);
            for per_partition in 1..=3 {
                let held = copies(&baseline, per_partition);
                let fullest = baseline
                    .seats
                    .iter()
                    .map(|seat| held.iter().filter(|(_, id)| *id == seat.consistent_id).count())
                    .max();
                let mean = (PARTITIONS * per_partition) as f64 / count as f64;
                assert!(fullest.unwrap() as f64 <= mean * 1.1, "{count} seats, {per_partition} copies: {fullest:?}");
            }
        }
    }

    #[test]
    fn copies_are_in_different_zones_even_where_zones_differ_in_size() {
        for count in [3, 4, 7, 12] {
            let baseline = baseline("demo-", count, 3);
            for partition in PartitionId::all() {
                let zones: BTreeSet<_> =
                    baseline.order(partition).take(3).map(|seat| &baseline.seats[seat].zone).collect();
                assert_eq!(zones.len(), 3);
            }
        }
    }

    #[test]
    fn a_fourth_seat_moves_at_most_a_fifth_more_than_its_share_whatever_the_names() {
        for name in 0..100 {
            let prefix = format!("grid{name}-");
            let (three, four) = (baseline(&prefix, 3, 0), baseline(&prefix, 4, 0));
            for per_partition in 1..=3 {
                let moved = copies(&four, per_partition).difference(&copies(&three, per_partition)).count();
                assert!(moved * 10 <= PARTITIONS * per_partition / 4 * 12, "{prefix}: {moved} of {per_partition}");
            }
        }
    }
}

//! Dividing a node's memory budget among everything that holds memory.
//!
//! After a fixed reserve for the process, most of the budget is for entries: the regions, and the disk engines behind
//! those that are persistent or swap. Clients' buffers, undelivered events and the queues to peers get shares of their
//! own, and so does SQL, which borrows beyond that from what the regions have free. What remains is promised to nobody,
//! and covers tables that are being resized and the allocator's gaps.

use std::collections::BTreeSet;

use bytesize::ByteSize;

use super::regions::MIN_REGION_BYTES;
use super::value::show_size;
use super::{Config, Error};

/// The code, the threads and the metadata of a node that holds nothing.
const RESERVED_BYTES: u64 = 16 << 20;
/// Of the budget after the reserve: the regions and the disk engines together.
const ENTRIES_PERCENT: u64 = 70;
/// Of the same: the requests and replies of all connections together.
const CLIENTS_PERCENT: u64 = 10;
/// Of the same: the requests, replies and cursors of REST.
const REST_PERCENT: u64 = 5;
/// Of the same: the events of continuous queries that no listener has taken yet.
const EVENTS_PERCENT: u64 = 5;
/// Of the same: what queries have however full the regions are.
const SQL_PERCENT: u64 = 4;
/// Of the same: the queue to each peer. Peers come and go, so the share cannot follow their number.
const QUEUE_PERCENT: u64 = 1;
/// A shorter queue would hold writes back within one round trip, and a longer one only adds delay.
const MIN_QUEUE_BYTES: u64 = 256 << 10;
const MAX_QUEUE_BYTES: u64 = 16 << 20;
/// The least that an engine works with.
const MIN_DISK_BYTES: u64 = 8 << 20;
/// Larger write buffers make the log longer, and so a restart slower, for little gain.
const MAX_DISK_BYTES: u64 = 1 << 30;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Budget {
    pub total_bytes: u64,
    /// In the order of [`Config::regions`].
    pub region_bytes: Vec<u64>,
    /// For each disk engine: the one of all persistent regions, and one for each swap folder.
    pub disk_bytes: u64,
    pub client_bytes: usize,
    pub rest_bytes: usize,
    pub event_bytes: usize,
    /// For each peer.
    pub queue_bytes: usize,
    /// What queries need not borrow. It is part of `sql_bytes`.
    pub sql_guaranteed_bytes: usize,
    pub sql_bytes: usize,
    pub sql_query_bytes: usize,
}

impl Budget {
    /// Regions with a size get it. The engines take a third of what those leave, and the other regions share the rest.
    pub fn divide(total_bytes: u64, config: &Config) -> Result<Self, Error> {
        let percent = |share: u64| total_bytes.saturating_sub(RESERVED_BYTES) / 100 * share;
        let swap_dirs: BTreeSet<_> = config.regions().filter_map(|region| region.swap_dir.as_ref()).collect();
        let disks = swap_dirs.len() as u64 + u64::from(config.is_persistent());
        let sized = config.regions().filter_map(|region| region.size_bytes).fold(0, u64::saturating_add);
        let sharers = config.regions().filter(|region| region.size_bytes.is_none()).count() as u64;

        let needed = sized.saturating_add(sharers * MIN_REGION_BYTES + disks * MIN_DISK_BYTES);
        let Some(spare) = percent(ENTRIES_PERCENT).checked_sub(needed) else {
            return Err(too_small(total_bytes, percent(ENTRIES_PERCENT), needed));
        };
        let left = percent(ENTRIES_PERCENT) - sized;
        let disk_bytes = match (disks, sharers) {
            (0, _) => 0,
            (_, 0) => (left / disks).min(MAX_DISK_BYTES),
            _ => (left / 3 / disks).clamp(MIN_DISK_BYTES, MAX_DISK_BYTES).min(MIN_DISK_BYTES + spare / disks),
        };
        let share = (left - disks * disk_bytes).checked_div(sharers).unwrap_or(0);
        // A persistent region only caches, and so does the kernel, with whatever memory the process leaves it.
        let unasked = |persistent| if persistent { (share / 2).max(MIN_REGION_BYTES) } else { share };
        let in_memory = |bytes: u64| usize::try_from(bytes).unwrap_or(usize::MAX);
        let (sql_bytes, sql_query_bytes) = sql_quotas(total_bytes, config)?;
        Ok(Self {
            total_bytes,
            region_bytes: config.regions().map(|r| r.size_bytes.unwrap_or_else(|| unasked(r.persistence))).collect(),
            disk_bytes,
            client_bytes: in_memory(percent(CLIENTS_PERCENT)),
            rest_bytes: in_memory(percent(REST_PERCENT)),
            event_bytes: in_memory(percent(EVENTS_PERCENT)),
            queue_bytes: in_memory(percent(QUEUE_PERCENT).clamp(MIN_QUEUE_BYTES, MAX_QUEUE_BYTES)),
            sql_guaranteed_bytes: in_memory(percent(SQL_PERCENT).min(sql_bytes)),
            sql_bytes: in_memory(sql_bytes),
            sql_query_bytes: in_memory(sql_query_bytes),
        })
    }
}

/// The most for all queries, and for one. A larger quota for one query raises the default for all.
fn sql_quotas(total_bytes: u64, config: &Config) -> Result<(u64, u64), Error> {
    let node = config.sql_memory_bytes.unwrap_or((total_bytes / 4).max(config.sql_query_memory_bytes.unwrap_or(0)));
    let query = config.sql_query_memory_bytes.unwrap_or(node / 4 * 3);
    let exceeds = |flag, bytes, what, limit| {
        Err(Error::Unusable(format!("{flag} is {}, which is more than {what} of {}", ByteSize(bytes), ByteSize(limit))))
    };
    match config.sql_memory_bytes {
        Some(_) if query > node => exceeds("--sql-query-memory", query, "the --sql-memory", node),
        Some(_) if node > total_bytes => exceeds("--sql-memory", node, "the memory budget", total_bytes),
        None if query > total_bytes => exceeds("--sql-query-memory", query, "the memory budget", total_bytes),
        _ => Ok((node, query)),
    }
}

/// The least budget, in whole mebibytes, that has this much for entries.
pub(super) fn enough_for(entry_bytes: u64) -> u64 {
    let enough = entry_bytes.div_ceil(ENTRIES_PERCENT).saturating_mul(100).saturating_add(RESERVED_BYTES);
    enough.checked_next_multiple_of(1 << 20).unwrap_or(enough)
}

fn too_small(total_bytes: u64, room: u64, needed: u64) -> Error {
    Error::Unusable(format!(
        "the data regions need {}, with {} for each disk and {} for each region without a size, and a memory budget \
         of {} has {} for them; make them smaller, or give the node at least {}",
        ByteSize(needed),
        show_size(MIN_DISK_BYTES),
        show_size(MIN_REGION_BYTES),
        ByteSize(total_bytes),
        ByteSize(room),
        show_size(enough_for(needed)),
    ))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::{MIN_MEMORY_BYTES, RegionConfig, value};

    const MANUAL: &str = include_str!("../../../docs/memory.md");

    #[test]
    fn the_manuals_table_is_what_a_node_gets() {
        let rows = MANUAL.lines().map(|row| row.split('|').map(|cell| cell.trim().trim_matches('`')).collect());
        let rows: Vec<Vec<_>> = rows.filter(|cells: &Vec<_>| cells.len() == 8 && cells[1].ends_with('i')).collect();
        assert!(!rows.is_empty());
        for cells in rows {
            let total = value::size(cells[1], 0).unwrap();
            let mut config = Config::default();
            let plain = Budget::divide(total, &config).unwrap();
            config.default_region.persistence = true;
            let Budget { region_bytes, disk_bytes, client_bytes, queue_bytes, .. } =
                Budget::divide(total, &config).unwrap();
            let shares = [plain.region_bytes[0], region_bytes[0], disk_bytes, client_bytes as u64, queue_bytes as u64];
            assert_eq!(shares.map(|bytes| ByteSize(bytes).to_string()), cells[2..7]);
        }
    }

    #[test]
    fn the_quotas_of_sql_follow_the_budget_and_each_other() {
        let quotas = |node: Option<u64>, query: Option<u64>| {
            let [sql_memory_bytes, sql_query_memory_bytes] = [node, query].map(|size| size.map(|size| size << 20));
            let budget =
                Budget::divide(1 << 30, &Config { sql_memory_bytes, sql_query_memory_bytes, ..Config::default() });
            budget.map(|it| [it.sql_guaranteed_bytes, it.sql_bytes, it.sql_query_bytes].map(|bytes| bytes >> 20))
        };
        assert_eq!(quotas(None, None).unwrap(), [40, 256, 192]);
        assert_eq!(quotas(Some(8), None).unwrap(), [8, 8, 6]);
        assert_eq!(quotas(None, Some(512)).unwrap(), [40, 512, 512]);
        let refusals =
            [(Some(8), Some(9), "the --sql-memory"), (Some(2000), None, "budget"), (None, Some(2000), "budget")];
        for (node, query, cause) in refusals {
            assert!(quotas(node, query).unwrap_err().to_string().contains(cause));
        }
    }

    fn region() -> impl Strategy<Value = RegionConfig> {
        let size = prop::option::of(prop_oneof![MIN_REGION_BYTES..8 << 20, MIN_REGION_BYTES..4 << 30]);
        (size, 0..5u8).prop_map(|(size_bytes, kind): (_, u8)| RegionConfig {
            size_bytes,
            persistence: kind == 0,
            swap_dir: (kind > 2).then(|| kind.to_string().into()),
            ..RegionConfig::named("any")
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_shares_fit_the_budget_and_a_refusal_names_a_budget_that_is_enough(
            total in prop_oneof![MIN_MEMORY_BYTES..128 << 20, MIN_MEMORY_BYTES..64 << 30],
            default_region in region(),
            other_regions in prop::collection::vec(region(), 0..8),
        ) {
            let config = Config { default_region, other_regions, ..Config::default() };
            let budget = Budget::divide(total, &config).unwrap_or_else(|refusal| {
                let enough = value::size(refusal.to_string().rsplit(' ').next().unwrap(), 0).unwrap();
                assert!(Budget::divide(enough - (1 << 20), &config).is_err());
                Budget::divide(enough, &config).unwrap()
            });
            let disks: BTreeSet<_> = (config.regions())
                .filter(|region| region.persistence || region.swap_dir.is_some())
                .map(|region| &region.swap_dir)
                .collect();
            let entries = budget.region_bytes.iter().sum::<u64>() + disks.len() as u64 * budget.disk_bytes;
            prop_assert!(entries * 100 <= (budget.total_bytes - RESERVED_BYTES) * ENTRIES_PERCENT);
            prop_assert!(disks.is_empty() || budget.disk_bytes >= MIN_DISK_BYTES);
            for (region, bytes) in config.regions().zip(budget.region_bytes) {
                prop_assert!(bytes >= MIN_REGION_BYTES && region.size_bytes.is_none_or(|size| size == bytes));
            }
        }
    }
}

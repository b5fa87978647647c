//! The admin API's answers, for people to read.

use bytesize::ByteSize;
use firesteel_admin::{NodeStatus, Status, Storage, Verification};

use crate::output::{count, printable, table};

pub const NO_QUORUM: &str = "no quorum: this is the node's last view of the cluster, and may be out of date";

const NO_QUORUM_ADVICE: &str =
    "\n\nBring the missing voters back or, if they are gone for good, run `firesteel reform`.";

/// One bad node disagrees on a thousand partitions of every cache, and the first few tell as much as all.
const MAX_MISMATCHES_SHOWN: usize = 20;

pub fn status(status: &Status) -> String {
    let online = status.nodes.iter().filter(|node| node.online).count();
    let leader = if status.quorum { status.leader.as_deref().unwrap_or("being elected") } else { NO_QUORUM };
    let facts = [
        ("Cluster", format!("{} (generation {})", status.cluster_id, status.generation)),
        ("State", status.state.to_string()),
        ("Nodes", format!("{online} of {} online", status.nodes.len())),
        ("Leader", leader.into()),
        ("Caches", status.caches.to_string()),
        ("Data", if status.persistent { "persistent" } else { "in memory only" }.into()),
        ("Partitions", health(status)),
    ];
    let advice = if status.quorum { loss_advice(status) } else { NO_QUORUM_ADVICE.into() };
    let facts: String = facts.iter().map(|(name, fact)| format!("{name:<12}{fact}\n")).collect();
    let rows = status.nodes.iter().map(|node| {
        [
            node.consistent_id.clone(),
            presence(node),
            yes_or_no(node.in_baseline),
            yes_or_no(node.voter),
            node.zone.clone().unwrap_or_else(|| "-".into()),
            node.primary_partitions.to_string(),
            node.copies.to_string(),
            node.client_address.clone().unwrap_or_else(|| "-".into()),
        ]
    });
    let headings = ["NODE", "STATUS", "BASELINE", "VOTER", "ZONE", "PRIMARIES", "COPIES", "CLIENT ADDRESS"];
    format!("{facts}\n{}{}{advice}", table(headings, rows), storage(&status.answered_by, &status.storage))
}

fn loss_advice(status: &Status) -> String {
    match (status.lost_partitions, &status.awaited_nodes[..]) {
        (0, _) => String::new(),
        (_, []) => {
            "\n\nNo absent node is known to hold the lost partitions. To give up on them, run `firesteel reset-lost`."
                .into()
        }
        (_, awaited) => format!(
            "\n\nLost partitions are waiting for {}. To give up on them instead, run `firesteel reset-lost`.",
            printable(&awaited.join(", "))
        ),
    }
}

/// One node's regions and disks, each table after an empty line.
fn storage(node: &str, storage: &Storage) -> String {
    let size = |bytes| ByteSize(bytes).to_string();
    let mut parts = Vec::new();
    if !storage.regions.is_empty() {
        let rows = storage.regions.iter().map(|region| {
            let state = if region.full { "full" } else { "ok" };
            [
                region.name.clone(),
                region.kind.to_string(),
                state.into(),
                size(region.used_bytes),
                size(region.limit_bytes),
            ]
        });
        parts.push(format!("On {}:\n{}", printable(node), table(["REGION", "KIND", "STATE", "USED", "SIZE"], rows)));
    }
    if !storage.disks.is_empty() {
        let rows = storage.disks.iter().map(|disk| {
            let [data, log, free] = [disk.data_bytes, disk.log_bytes, disk.free_bytes].map(size);
            [disk.name.clone(), disk.state.to_string(), data, log, free, disk.folder.clone()]
        });
        parts.push(table(["DISK", "STATE", "DATA", "LOG", "FREE", "FOLDER"], rows));
    }
    if storage.damaged_partitions > 0 {
        let damaged = count(storage.damaged_partitions, "partition");
        parts.push(format!("Since it started, this node has found damage in {damaged}; its log names the files."));
    }
    parts.iter().map(|part| format!("\n\n{part}")).collect()
}

pub fn baseline(status: &Status) -> String {
    let rows = status.nodes.iter().map(|node| {
        let copies = node.copies.to_string();
        [
            node.consistent_id.clone(),
            presence(node),
            yes_or_no(node.in_baseline),
            copies,
            yes_or_no(node.safe_to_remove),
        ]
    });
    format!(
        "{}\n\nThe baseline {}. Partitions: {}.",
        table(["NODE", "STATUS", "BASELINE", "COPIES", "SAFE TO REMOVE"], rows),
        if status.baseline_auto_adjust { "adjusts itself" } else { "changes only by command" },
        health(status),
    )
}

pub fn verification(found: &Verification) -> String {
    let mut lines = vec![format!(
        "Compared the copies of {}, with {} {}.",
        count(found.partitions_checked, "partition"),
        found.entries,
        if found.entries == 1 { "entry" } else { "entries" },
    )];
    if found.passed() {
        lines.push("All copies agree.".into());
    }
    if found.unavailable > 0 {
        lines.push(format!("Could not compare the copies of {}.", count(found.unavailable, "partition")));
    }
    if !found.mismatches.is_empty() {
        let shown = &found.mismatches[..found.mismatches.len().min(MAX_MISMATCHES_SHOWN)];
        let rest =
            if shown.len() < found.mismatches.len() { format!("; the first {}", shown.len()) } else { "".into() };
        lines.push(format!("The copies of {} differ{rest}:\n", count(found.mismatches.len() as u64, "partition")));
        let rows = shown.iter().flat_map(|mismatch| {
            mismatch.copies.iter().map(|copy| {
                let (partition, entries) = (mismatch.partition.to_string(), copy.entries.to_string());
                [mismatch.cache.clone(), partition, copy.consistent_id.clone(), entries, copy.hash.clone()]
            })
        });
        lines.push(table(["CACHE", "PARTITION", "NODE", "ENTRIES", "HASH"], rows));
    }
    lines.join("\n")
}

fn health(status: &Status) -> String {
    let figures = [
        (status.lost_partitions, "lost"),
        (status.under_replicated_partitions, "under-replicated"),
        (status.partitions_to_move, "to move"),
    ];
    let troubles: Vec<_> = figures.iter().filter(|(n, _)| *n > 0).map(|(n, what)| format!("{n} {what}")).collect();
    let untroubled = if status.quorum { "healthy" } else { "unavailable" };
    let now = if troubles.is_empty() { untroubled.into() } else { troubles.join(", ") };
    match status.restarted_partitions {
        0 => now,
        restarted if status.persistent => format!("{now} ({restarted} restarted stale or empty so far)"),
        restarted => format!("{now} ({restarted} restarted empty so far)"),
    }
}

fn presence(node: &NodeStatus) -> String {
    match (node.online, node.stopping) {
        (false, _) => "offline",
        (true, true) => "stopping",
        (true, false) => "online",
    }
    .into()
}

fn yes_or_no(answer: bool) -> String {
    if answer { "yes" } else { "no" }.into()
}

#[cfg(test)]
mod tests {
    use firesteel_admin::{CopyDigest, DiskState, DiskStatus, Mismatch, RegionKind, RegionStatus};

    use super::*;

    #[test]
    fn a_status_shows_every_trouble() {
        let up = NodeStatus {
            consistent_id: "a".into(),
            online: true,
            voter: true,
            in_baseline: true,
            primary_partitions: 1000,
            copies: 1010,
            client_address: Some("127.0.0.1:10800".into()),
            ..NodeStatus::default()
        };
        let down = NodeStatus { consistent_id: "b".into(), zone: Some("west".into()), ..NodeStatus::default() };
        let troubled = Status {
            cluster_id: "c".into(),
            generation: 2,
            nodes: vec![up, down],
            lost_partitions: 24,
            under_replicated_partitions: 500,
            restarted_partitions: 3,
            ..Status::default()
        };
        let expected = "\
Cluster     c (generation 2)
State       active
Nodes       1 of 2 online
Leader      no quorum: this is the node's last view of the cluster, and may be out of date
Caches      0
Data        in memory only
Partitions  24 lost, 500 under-replicated (3 restarted empty so far)

NODE  STATUS   BASELINE  VOTER  ZONE  PRIMARIES  COPIES  CLIENT ADDRESS
a     online   yes       yes    -     1000       1010    127.0.0.1:10800
b     offline  no        no     west  0          0       -

Bring the missing voters back or, if they are gone for good, run `firesteel reform`.";
        assert_eq!(status(&troubled), expected);
    }

    #[test]
    fn a_status_shows_the_nodes_storage_and_who_is_awaited() {
        let region = |name: &str, kind, full| RegionStatus {
            name: name.into(),
            kind,
            used_bytes: 1 << 20,
            limit_bytes: 3 << 19,
            full,
        };
        let disk = DiskStatus {
            name: "data".into(),
            folder: "/var/lib/firesteel/data".into(),
            state: DiskState::Full,
            data_bytes: 5 << 30,
            log_bytes: 2 << 20,
            free_bytes: 0,
        };
        let regions = vec![region("default", RegionKind::Persistent, false), region("hot", RegionKind::Memory, true)];
        let waiting = Status {
            quorum: true,
            persistent: true,
            lost_partitions: 7,
            awaited_nodes: vec!["b".into(), "c".into()],
            answered_by: "a".into(),
            storage: Storage { regions, disks: vec![disk], damaged_partitions: 2 },
            ..Status::default()
        };
        let expected = "
On a:
REGION   KIND        STATE  USED     SIZE
default  persistent  ok     1.0 MiB  1.5 MiB
hot      memory      full   1.0 MiB  1.5 MiB

DISK  STATE  DATA     LOG      FREE  FOLDER
data  full   5.0 GiB  2.0 MiB  0 B   /var/lib/firesteel/data

Since it started, this node has found damage in 2 partitions; its log names the files.

Lost partitions are waiting for b, c. To give up on them instead, run `firesteel reset-lost`.";
        let shown = status(&waiting);
        assert!(shown.contains("\nData        persistent\n") && shown.ends_with(expected), "{shown}");
    }

    #[test]
    fn a_verification_says_that_copies_agree_only_if_all_were_compared() {
        let whole = Verification { partitions_checked: 1024, entries: 1, ..Verification::default() };
        assert_eq!(verification(&whole), "Compared the copies of 1024 partitions, with 1 entry.\nAll copies agree.");
        let partial = verification(&Verification { unavailable: 2, ..whole.clone() });
        assert!(partial.ends_with("entry.\nCould not compare the copies of 2 partitions."), "{partial}");

        let copies = vec![CopyDigest { consistent_id: "a".into(), entries: 7, hash: "ff".into() }];
        let mismatches = (0..50).map(|partition| Mismatch { cache: "c".into(), partition, copies: copies.clone() });
        let differing = verification(&Verification { mismatches: mismatches.collect(), ..whole });
        assert!(differing.contains("50 partitions differ; the first 20:"), "{differing}");
        assert!(differing.ends_with("c      19         a     7        ff"), "{differing}");
    }
}

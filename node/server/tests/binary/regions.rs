//! Each kind of data region, as the file sets it up. How they behave in a cluster is tested in `e2e/harness`.

use std::fs;

use anyhow::{Result, ensure};
use firesteel_admin::RegionKind;
use firesteel_e2e::metrics::Metrics;
use firesteel_e2e::wait;

use crate::support::{ANY_PORTS, MANUAL, Node, check_filled, fill, run, run_at, save};

const VALUE_BYTES: usize = 10_000;
/// Three times what a region of 1 MiB holds.
const KEYS: i64 = 300;

#[tokio::test]
async fn a_full_region_refuses_evicts_swaps_or_persists_as_its_file_says() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (data, swap) = (folder.path().join("data"), folder.path().join("swap"));
    let file = format!(
        "dataDir: {}
dataRegions:
  - {{name: default, size: 1Mi}}
  - {{name: hot, size: 1Mi, eviction: RANDOM_2_LRU}}
  - {{name: spill, size: 1Mi, swapDir: {}}}
  - {{name: ledger, size: 1Mi, persistence: true}}
caches: [{{name: plain}}, {{name: hot, dataRegion: hot}}, {{name: spill, dataRegion: spill}}, {{name: ledger, dataRegion: ledger}}]",
        data.display(),
        swap.display()
    );
    let flags = ["--config", &save(folder.path(), &file)?];
    let node = Node::ready(&flags).await?;
    let refusal = format!("{:#}", fill(&node.cache("plain").await?, 0..KEYS, VALUE_BYTES).await.unwrap_err());
    assert!(refusal.contains("default"), "{refusal}");
    for name in ["hot", "spill", "ledger"] {
        fill(&node.cache(name).await?, 0..KEYS, VALUE_BYTES).await?;
    }
    for name in ["spill", "ledger"] {
        check_filled(&node.cache(name).await?, 0..KEYS, VALUE_BYTES).await?;
    }
    wait::until("the metrics show it", async || {
        let metrics = Metrics::new(node.api().metrics().await?);
        let full = |region| metrics.sum("firesteel_region_full", &[("region", region)]);
        ensure!([full("default")?, full("spill")?, full("ledger")?] == [1, 0, 0]);
        ensure!(metrics.sum("firesteel_evicted_entries_total", &[])? > 0);
        ensure!(metrics.sum("firesteel_region_limit_bytes", &[])? == 4 << 20);
        ensure!(metrics.sum("firesteel_disk_log_syncs_total", &[("disk", "data")])? > 0);
        ensure!(metrics.sum("firesteel_disk_free_bytes", &[("disk", "swap:spill")])? > 0);
        Ok(())
    })
    .await?;

    let storage = node.api().status().await?.storage;
    let kinds: Vec<_> = storage.regions.iter().map(|region| region.kind).collect();
    assert_eq!(kinds, [RegionKind::Memory, RegionKind::Evicting, RegionKind::Swapping, RegionKind::Persistent]);
    let json = serde_json::to_value(&storage)?;
    for field in [&json, &json["regions"][0], &json["disks"][0]].iter().flat_map(|it| it.as_object().unwrap().keys()) {
        assert!(MANUAL.contains(&format!("`{field}`")), "{field} is not in the manual");
    }
    let table = run_at(node.admin.address(), &["status"]).await?.success();
    assert!(table.contains("\ndefault  memory      full ") && table.contains("\nswap:spill "), "{table}");

    node.stop().await?;
    let node = Node::ready(&flags).await?;
    check_filled(&node.cache("ledger").await?, 0..KEYS, VALUE_BYTES).await?;
    for name in ["plain", "hot", "spill"] {
        assert_eq!(node.cache(name).await?.scan(1).next_page().await?.unwrap_or_default(), [], "{name}");
    }
    Ok(())
}

#[tokio::test]
async fn two_nodes_share_a_swap_folder_with_other_files_and_clear_only_their_own() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let yaml = format!(
        "swapDir: {}\ndataRegions: [{{name: default, size: 1Mi}}]\ncaches: [{{name: c}}]",
        folder.path().display()
    );
    let file = save(folder.path(), &yaml)?;
    let first = Node::ready(&["--config", &file]).await?;
    fill(&first.cache("c").await?, 0..KEYS, VALUE_BYTES).await?;
    let second = Node::ready(&["--config", &file]).await?;
    fill(&second.cache("c").await?, 0..KEYS, VALUE_BYTES / 2).await?;
    let swapped = second.api().node().await?.storage.disks.remove(0).folder;
    assert!(fs::exists(&swapped)?);
    second.stop().await?;

    assert!(!fs::exists(&swapped)?);
    assert_eq!(fs::read_to_string(&file)?, yaml);
    check_filled(&first.cache("c").await?, 0..KEYS, VALUE_BYTES).await
}

#[tokio::test]
async fn regions_that_the_machine_has_no_memory_for_stop_the_start() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = save(folder.path(), "dataRegions: [{name: a, size: 4096Ti}]")?;
    run(&[&ANY_PORTS[..], &["--config", &file]].concat())
        .await?
        .assert_failure(2, "make them smaller, or give the node");
    Ok(())
}

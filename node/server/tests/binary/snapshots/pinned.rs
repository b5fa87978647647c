//! `format-1` was written by release 0.1.0, and must never be changed or made again: every later release has to
//! restore it.
//!
//! pyignite filled the cluster. The cache `orders` has a setting in every part of its configuration, and keys that are
//! placed by a field that it names; in `lines` the key's type names the field. `sessions` has an entry that never
//! expires, one that will in 300 years, and one that had 20 s left. There is an enum, and a class name.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use firesteel_admin::snapshot::PrepareRequest;
use firesteel_e2e::files;
use serde_json::Value;

use super::{Backups, cluster, node};

const NAME: &str = "format-1";
const CONTAINS_KEY: i16 = 1011;

fn pinned() -> Result<Backups> {
    let backups = Backups::new()?;
    files::copy(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/binary/snapshots").join(NAME),
        &backups.location.join(NAME),
    )?;
    Ok(backups)
}

/// A later release may add fields.
fn holds_all_of(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(_), Value::Object(old)) => old.iter().all(|(field, old)| holds_all_of(&new[field], old)),
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| holds_all_of(new, old))
        }
        _ => new == old,
    }
}

#[tokio::test]
async fn the_first_format_is_restored_with_its_configurations_types_and_deadlines() -> Result<()> {
    let (backups, cluster) = (pinned()?, cluster(2, 2, "{}").await?);
    let started = Instant::now();
    backups.restore(NAME, cluster.admin(0), &[]).await?.success();
    let took = started.elapsed().as_millis() as u64;

    backups.create("again", cluster.admin(1)).await?.success();
    let (old, new) = (backups.json(NAME, "catalog.json")?, backups.json("again", "catalog.json")?);
    assert!(holds_all_of(&new, &old), "{new:#}");
    let (connection, mut again) = (cluster[1].connect().await?, backups.read("again")?);
    let taken_at = backups.json("again", "manifest.json")?["snapshot"]["takenAt"].as_u64();
    let original = backups.read(NAME)?;
    assert_eq!(original.values().map(Vec::len).sum::<usize>(), 43);
    for (name, mut entries) in original {
        entries.retain(|&(.., deadline)| deadline == 0 || Some(deadline) > taken_at);
        let again = again.remove(&name).unwrap_or_default();
        assert_eq!(again.len(), entries.len());
        for ((key, value, deadline), new) in entries.into_iter().zip(again) {
            assert_eq!((&key, &value), (&new.0, &new.1));
            let latest = if deadline == 0 { 0 } else { deadline + took };
            assert!((deadline..=latest).contains(&new.2), "{deadline} became {}", new.2);
            // An entry in the wrong partition would be in the snapshot, and out of a client's reach.
            let found = connection.cache(&name).send(CONTAINS_KEY, |writer| writer.raw(&key));
            assert!(found.reply(|reader| reader.bool()).await?, "{name} lacks {key:?}");
        }
    }
    cluster.finish()
}

#[tokio::test]
async fn a_type_that_conflicts_with_the_clusters_refuses_the_whole_restore() -> Result<()> {
    let (backups, (node, connection)) = (pinned()?, node().await?);
    let mut catalog = backups.json(NAME, "catalog.json")?;
    catalog["caches"] = Value::Array(Vec::new());
    catalog["types"][0]["affinity_field"] = "another".into();
    let catalog = serde_json::from_str(&catalog.to_string())?;
    node.api().prepare_restore(&PrepareRequest { catalog, ..PrepareRequest::default() }).await?;
    backups.restore(NAME, &node.api(), &[]).await?.assert_failure(1, "types conflict with the cluster's");
    assert_eq!(connection.cache_names().await?, [""; 0]);
    Ok(())
}

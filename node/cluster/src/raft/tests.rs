use std::sync::Arc;
use std::time::Duration;

use firesteel_metadata::{FolderId, NodeId};
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use super::folder::{self, kept_consistent_id};
use super::log::{Log, MembershipObserver};
use super::machine::Machine;
use super::store::{Enrolment, Store};
use super::{Types, Vote};
use crate::error::Error;
use crate::messages::GroupId;

struct Unobserved;

impl MembershipObserver for Unobserved {
    fn logged(&self, _: u64) {}
    fn truncated(&self, _: u64) {}
}

enum Backend {
    Disk,
    Memory,
}

impl StoreBuilder<Types, Log, Machine, TempDir> for Backend {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let store = match self {
            Self::Disk => open(&dir, "a").unwrap(),
            Self::Memory => Store::in_memory().unwrap(),
        };
        let log = Log { store, observer: Arc::new(Unobserved) };
        Ok((dir, log.clone(), Machine::open(log).unwrap()))
    }
}

fn open(dir: &TempDir, consistent_id: &str) -> Result<Store, Error> {
    folder::open(dir.path(), consistent_id, Duration::ZERO)
}

#[tokio::test]
async fn the_disk_store_passes_openrafts_suite() {
    Suite::test_all(Backend::Disk).await.unwrap();
}

#[tokio::test]
async fn the_memory_store_passes_openrafts_suite() {
    Suite::test_all(Backend::Memory).await.unwrap();
}

#[tokio::test]
async fn a_folder_keeps_its_ids_and_its_vote() {
    let dir = TempDir::new().unwrap();
    assert_eq!(kept_consistent_id(dir.path()), Ok(None));
    let group = GroupId { cluster_id: uuid::Uuid::nil(), generation: 1, origin: NodeId(1), base: Default::default() };
    let (enrolment, vote) = (Enrolment { folder_id: FolderId(7), group }, Vote::new(3, FolderId(7)));
    let store = open(&dir, "a").unwrap();
    store.enrol(enrolment, None).await.unwrap();
    store.save_vote(vote).await.unwrap();

    assert_eq!(kept_consistent_id(dir.path()), Ok(Some("a".into())));
    assert_eq!(open(&dir, "a").err(), Some(Error::FolderLocked(dir.path().into())));
    drop(store);
    assert!(matches!(open(&dir, "b"), Err(Error::FolderOfAnotherNode { .. })));
    let store = open(&dir, "a").unwrap();
    assert_eq!((store.enrolment().unwrap(), store.vote().unwrap()), (Some(enrolment), Some(vote)));

    store.take_over().enrol(enrolment, None).await.unwrap();
    assert!(store.save_vote(vote).await.is_err());
    assert_eq!(store.vote().unwrap(), None);
}

#[tokio::test]
async fn damage_to_the_store_is_harmless_or_found() {
    let original = TempDir::new().unwrap();
    let group = GroupId { cluster_id: uuid::Uuid::nil(), generation: 1, origin: NodeId(1), base: Default::default() };
    let (enrolment, vote) = (Enrolment { folder_id: FolderId(7), group }, |term| Vote::new(term, FolderId(7)));
    let store = open(&original, "a").unwrap();
    store.enrol(enrolment, None).await.unwrap();
    for term in 1..=3 {
        store.save_vote(vote(term)).await.unwrap();
    }
    // As a kill leaves it, and as a stop does.
    let killed = std::fs::read(original.path().join("group.redb")).unwrap();
    drop(store);
    let stopped = std::fs::read(original.path().join("group.redb")).unwrap();

    let (mut rng, mut found) = (StdRng::seed_from_u64(1), 0);
    let (file, aside) = (original.path().join("group.redb"), original.path().join("group.redb.damaged"));
    for round in 0..60 {
        let mut bytes = [&killed, &stopped][round % 2].clone();
        let in_use: Vec<usize> = (0..bytes.len()).filter(|at| bytes[*at] != 0).collect();
        let at = *in_use.choose(&mut rng).unwrap();
        match round % 10 {
            0 | 1 => bytes.truncate(at + 1),
            _ => bytes[at] ^= 1 << rng.random_range(0..8),
        }
        std::fs::write(&file, bytes).unwrap();
        let store = open(&original, "a").unwrap();
        let is_found = std::fs::remove_file(&aside).is_ok();
        let expected = if is_found { (None, None) } else { (Some(enrolment), Some(vote(3))) };
        assert_eq!((store.enrolment().unwrap(), store.vote().unwrap()), expected, "round {round}, byte {at}");
        found += usize::from(is_found);
    }
    assert!(found > 12, "only {found} were found, so hardly a flipped bit");
}

#[test]
fn a_folder_that_cannot_be_read_is_refused() {
    let dir = TempDir::new().unwrap();
    std::fs::create_dir(dir.path().join("group.redb")).unwrap();
    assert!(matches!(open(&dir, "a"), Err(Error::Folder { cause, .. }) if cause.contains("group.redb")));
    std::fs::write(dir.path().join("node.json"), "{").unwrap();
    assert!(matches!(open(&dir, "a"), Err(Error::Folder { cause, .. }) if cause.contains("node.json")));
    std::fs::write(dir.path().join("node.json"), r#"{"format": 2}"#).unwrap();
    assert!(matches!(open(&dir, "a"), Err(Error::FolderFormat { found: 2, .. })));
}

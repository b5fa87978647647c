//! The format and the repository, with no cluster. Tests with nodes are those of the `firesteel` binary.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use bytes::Bytes;
use firesteel_admin::snapshot::Record;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;

use crate::format::{CATALOG, MANIFEST, MAX_FILE_BYTES};
use crate::*;

const CATALOG_JSON: &[u8] = br#"{"caches":[{"name":"c","persistent":false,"config":{}}],"types":[],"classNames":[]}"#;

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn records(values: impl IntoIterator<Item = Vec<u8>>) -> Bytes {
    let mut out = Vec::new();
    values.into_iter().for_each(|value| Record { key: b"key", value: &value, deadline: None }.encode(&mut out));
    out.into()
}

struct Rig {
    folder: TempDir,
    repository: Repository,
}

impl Rig {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let repository = Repository::open(Location::Folder(folder.path().into()), &S3Access::default()).unwrap();
        Self { folder, repository }
    }

    fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    /// A snapshot of two data files.
    async fn save(&self, name: &Name, taken_at: u64) -> Manifest {
        self.repository.claim(name, 1).await.unwrap();
        let mut files = Vec::new();
        for number in 0..2 {
            let (data, content) = DataFile::pack(number, &[records([vec![number as u8; 50], vec![9]])], 2);
            self.repository.put(name, &data.file.path, content).await.unwrap();
            files.push(data);
        }
        let manifest = Manifest {
            taken_at,
            cluster_id: "id".into(),
            cluster_name: "name".into(),
            release: "0".into(),
            catalog: File::describe(CATALOG.into(), CATALOG_JSON),
            caches: vec![CacheFiles { name: "c".into(), files }],
        };
        self.repository.put(name, CATALOG, CATALOG_JSON.into()).await.unwrap();
        self.repository.put(name, MANIFEST, manifest.encode().unwrap()).await.unwrap();
        manifest
    }

    async fn damaged_files(&self, name: &Name) -> Vec<String> {
        match verify(&self.repository, name, &|_| {}).await {
            Ok(_) => Vec::new(),
            Err(Error::Damaged { files, .. }) => files.into_iter().map(|damage| damage.path).collect(),
            Err(Error::LaterFormat { .. }) => vec![MANIFEST.into()],
            Err(error) => panic!("{error}"),
        }
    }
}

#[tokio::test]
async fn a_change_to_any_byte_and_a_cut_at_any_length_name_their_file() {
    let (rig, s) = (Rig::new(), name("s"));
    rig.save(&s, 1).await;
    for file in [MANIFEST, CATALOG, "data/000001.lz4"] {
        let path = rig.path(&format!("s/{file}"));
        let sound = fs::read(&path).unwrap();
        for offset in 0..sound.len() {
            let mut flipped = sound.clone();
            flipped[offset] ^= 1 << (offset % 8);
            for content in [&flipped, &sound[..offset]] {
                fs::write(&path, content).unwrap();
                assert_eq!(rig.damaged_files(&s).await, [file], "at {offset}");
            }
        }
        fs::write(&path, sound).unwrap();
        assert_eq!(rig.damaged_files(&s).await, [""; 0]);
    }
}

#[tokio::test]
async fn every_missing_or_swapped_file_is_named_at_once() {
    let (rig, s) = (Rig::new(), name("s"));
    rig.save(&s, 1).await;
    fs::rename(rig.path("s/data/000000.lz4"), rig.path("s/data/000001.lz4")).unwrap();
    fs::remove_file(rig.path("s/catalog.json")).unwrap();
    assert_eq!(rig.damaged_files(&s).await, [CATALOG, "data/000000.lz4", "data/000001.lz4"]);
}

#[tokio::test]
async fn a_manifest_cannot_lead_out_of_its_snapshot() {
    let (rig, s) = (Rig::new(), name("s"));
    let mut manifest = rig.save(&s, 1).await;
    for path in ["../t/data/000000.lz4", "/data/000000.lz4", "data/../../0.lz4", "data/.lz4", "data/+1.lz4"] {
        manifest.caches[0].files[0].file.path = path.into();
        fs::write(rig.path("s/manifest.json"), manifest.encode().unwrap()).unwrap();
        assert_eq!(rig.damaged_files(&s).await, [MANIFEST], "{path}");
    }
}

#[test]
fn a_file_with_a_good_checksum_is_still_held_to_the_format() {
    let problem = |pages: &[Bytes], entries| {
        let (data, content) = DataFile::pack(0, pages, entries);
        data.unpack(&content).unwrap_err()
    };
    let one = records([vec![1]]);
    assert_eq!(problem(&[one.slice(..one.len() - 1)], 1), "it ends in the middle of an entry");
    assert_eq!(problem(&[one], 2), "it has 1 entries, and should have 2");
    let data = DataFile { file: File::describe(String::new(), b"not a frame"), entries: 0 };
    assert!(data.unpack(b"not a frame").unwrap_err().contains("cannot be unpacked"));
}

#[tokio::test]
async fn a_file_over_the_limit_is_not_read() {
    let (rig, s) = (Rig::new(), name("s"));
    rig.save(&s, 1).await;
    fs::File::create(rig.path("s/catalog.json")).unwrap().set_len(MAX_FILE_BYTES as u64 + 1).unwrap();
    assert!(verify(&rig.repository, &s, &|_| {}).await.unwrap_err().to_string().contains("the limit is"));
}

#[tokio::test]
async fn a_listing_tells_complete_snapshots_from_all_else() {
    let rig = Rig::new();
    for (text, taken_at) in [("a-new", 20), ("b-old", 10), ("later", 1)] {
        rig.save(&name(text), taken_at).await;
    }
    fs::write(rig.path("later/manifest.json"), r#"{"format":2}"#).unwrap();
    rig.repository.claim(&name("begun"), 1).await.unwrap();
    fs::create_dir(rig.path("photos")).unwrap();
    fs::write(rig.path("photos/cat"), "").unwrap();
    let listed = rig.repository.list().await.unwrap();
    assert!(listed.iter().map(|it| it.name.as_str()).eq(["b-old", "a-new", "begun", "later"]));
    assert!(matches!(listed[0].standing, Standing::Complete(ref manifest) if manifest.entries() == 4));
    assert!(matches!(listed[2].standing, Standing::Unfinished));
    assert!(matches!(listed[3].standing, Standing::Unreadable(Error::LaterFormat { format: 2, .. })));
}

#[tokio::test]
async fn of_many_writers_one_gets_the_name() {
    let (rig, s) = (Rig::new(), name("s"));
    let claims = futures::future::join_all((0..16).map(|id| rig.repository.claim(&s, id))).await;
    assert_eq!(claims.iter().filter(|claim| matches!(claim, Err(Error::Exists { .. }))).count(), 15, "{claims:?}");
    assert!(claims.iter().any(Result::is_ok));
}

#[tokio::test]
async fn deleting_takes_a_snapshot_and_nothing_else() {
    let rig = Rig::new();
    for text in ["s", "s2", "shared"] {
        rig.save(&name(text), 1).await;
    }
    fs::create_dir(rig.path("app")).unwrap();
    let others = ["shared/notes", "shared/data/notes", "app/manifest.json"];
    for file in others.iter().chain(&["s/data/000002.lz4#1"]) {
        fs::write(rig.path(file), "{}").unwrap();
    }
    assert!(matches!(rig.repository.claim(&name("app"), 1).await, Err(Error::Exists { .. })));
    assert!(matches!(rig.repository.delete(&name("app")).await, Err(Error::NotFound { .. })));
    rig.repository.delete(&name("s")).await.unwrap();
    rig.repository.delete(&name("shared")).await.unwrap();
    assert!(!rig.path("s").exists() && !rig.path("shared/data/000000.lz4").exists());
    assert!(others.iter().all(|file| rig.path(file).exists()));
    assert_eq!(rig.damaged_files(&name("s2")).await, [""; 0]);
}

#[tokio::test]
async fn a_writer_whose_snapshot_was_deleted_leaves_the_next_of_that_name_alone() {
    let (rig, s, late) = (Rig::new(), name("s"), 99);
    rig.repository.claim(&s, late).await.unwrap();
    assert_eq!(fs::metadata(rig.path("s")).unwrap().permissions().mode() & 0o077, 0);
    rig.repository.delete(&s).await.unwrap();
    rig.save(&s, 1).await;
    assert!(matches!(rig.repository.finish(&s, late, "{}".into()).await, Err(Error::Deleted(_))));
    rig.repository.abandon(&s, late).await.unwrap();
    assert_eq!(rig.damaged_files(&s).await, [""; 0]);
}

/// The operator runs these on a runtime of many threads.
#[test]
fn the_operations_can_move_between_threads() {
    fn is_send(_: impl Future + Send) {}
    let (rig, s, client) = (Rig::new(), name("s"), firesteel_admin::Client::new("never dialled"));
    is_send(create(&client, &rig.repository, &s, &|_| {}, std::future::pending()));
    is_send(restore(&client, &rig.repository, &s, &RestoreOptions::default(), &|_| {}, |_| {}));
    is_send(verify(&rig.repository, &s, &|_| {}));
    is_send(rig.repository.list());
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 16, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn batches_are_whole_records_that_add_up_to_the_file(
        runs in prop::collection::vec(prop_oneof![(0..40usize, 1..3000usize), (100_000..700_000usize, 1..3usize)], 1..4),
    ) {
        let values: Vec<_> = runs.iter().flat_map(|&(bytes, count)| (0..count).map(move |n| vec![n as u8; bytes])).collect();
        let (entries, original) = (values.len() as u64, records(values));
        let (data, content) = DataFile::pack(0, std::slice::from_ref(&original), entries);
        let (mut rest, mut sent) = (data.unpack(&content).unwrap(), Vec::new());
        while !rest.is_empty() {
            let batch = crate::restore::next_batch(&mut rest);
            let count = Record::decode_all(&batch).collect::<Result<Vec<_>, _>>().unwrap().len();
            prop_assert!(count == 1 || (2..=2048).contains(&count) && batch.len() <= 512 << 10);
            sent.extend_from_slice(&batch);
        }
        prop_assert!(sent == original);
    }
}

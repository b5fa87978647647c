//! Every later version has to open the data folders in `tests/folders`, and find all that is in them.
//!
//! Each was left by a `kill -9` of the version that introduced its format, so it has table files and a log to replay.
//! Never change or remove one, nor what [`check`] requires of it. To add that of a new format:
//!
//! ```sh
//! FIRESTEEL_E2E_NEW_FOLDER=format-2 cargo test --test processes formats::a_folder_made_now
//! ```

use std::{
    env,
    fs::{self, File},
    io::Write,
    ops::Range,
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, ensure};
use firesteel_e2e::{
    Bulk, Cluster, files,
    thin::{
        Cache, CacheSpec, Connection, Copies, Expiry,
        wire::{Writer, cache_id, op},
    },
};
use flate2::{Compression, GzBuilder, read::GzDecoder};

use crate::{alone, firesteel};

const FOLDERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/folders");
const CONFIG: &str = "{memory: 64Mi, persistence: true, dataRegions: [{name: named, size: 1Mi, persistence: true}]}";

const PLAIN: CacheSpec = CacheSpec::partitioned("plain", 1);
const EXPIRING: CacheSpec = CacheSpec::replicated("expiring").in_region("named");
const ODD_KEYS: CacheSpec = CacheSpec::partitioned("odd-keys", 0);
const DESTROYED: CacheSpec = CacheSpec::partitioned("destroyed", 1);
/// Empty, for the opening version to write to.
const SPARE: CacheSpec = CacheSpec::partitioned("spare", 1);

const DATA: Bulk = Bulk::new(200, 32);
/// These are written first and reach table files. The rest of the keys are only in the log, as are the changes below.
const EARLY: Range<i64> = 0..100;
const LATE: Range<i64> = 100..200;
const OVERWRITTEN: Range<i64> = 0..20;
const REMOVED: Range<i64> = 20..40;

const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// Usually outlasts the making of the folder, so that it ends while no node runs.
const MOMENT: Duration = Duration::from_secs(4);

#[test]
fn the_folder_of_every_format_opens() -> Result<()> {
    let archives = files::list(Path::new(FOLDERS))?;
    assert!(!archives.is_empty());
    archives.iter().try_for_each(|path| alone(open(&fs::read(path)?)).with_context(|| path.display().to_string()))
}

#[test]
fn a_folder_made_now_opens() -> Result<()> {
    alone(async {
        let archive = make().await?;
        tokio::time::sleep(MOMENT + Duration::from_secs(1)).await;
        open(&archive).await?;
        if let Ok(name) = env::var("FIRESTEEL_E2E_NEW_FOLDER") {
            File::create_new(format!("{FOLDERS}/{name}.tar.gz"))?.write_all(&archive)?;
        }
        Ok(())
    })
}

async fn make() -> Result<Vec<u8>> {
    let mut cluster = Cluster::with_config(firesteel(), 1, &[], CONFIG)?;
    cluster.start([0]).await?;
    let connection = cluster[0].connect().await?;
    for spec in [PLAIN, EXPIRING, ODD_KEYS, DESTROYED, SPARE] {
        connection.create_cache(spec).await?;
    }
    let registration = connection.send(op::PUT_BINARY_TYPE, order_key::describe);
    registration.reply(|_| Ok(())).await?;
    DATA.version(9).load(&connection.cache(DESTROYED.name)).await?;
    write(&connection, EARLY).await?;

    let folder = cluster[0].folder().join(Cluster::DATA_DIR);
    let is_in = |place: &str, key: i64| anyhow::Ok(!files::find(&folder.join(place), &DATA.value(key))?.is_empty());
    cluster.terminate(&[0]).await?;
    ensure!(is_in("data", EARLY.start)? && !is_in("wal", EARLY.start)?, "the first entries are not in a table file");

    cluster.start([0]).await?;
    let connection = cluster[0].connect().await?;
    write(&connection, LATE).await?;
    let plain = connection.cache(PLAIN.name);
    DATA.version(1).write(&plain, OVERWRITTEN).await?;
    for key in REMOVED {
        plain.remove(key).await?;
    }
    connection.cache(DESTROYED.name).destroy().await?;
    cluster.kill_all()?;
    ensure!(is_in("wal", LATE.end - 1)?, "the last entries are not in the log");

    let gzip = GzBuilder::new().mtime(UNIX_EPOCH.elapsed()?.as_secs().try_into()?);
    let mut archive = tar::Builder::new(gzip.write(Vec::new(), Compression::best()));
    archive.mode(tar::HeaderMode::Deterministic);
    // These two only set space aside, and a node makes them anew.
    let is_filler = |file: &Path| file.ends_with("ballast") || file.ends_with("group.reserve");
    for file in files::list(&folder)?.into_iter().filter(|file| !is_filler(file)) {
        archive.append_path_with_name(&file, file.strip_prefix(cluster[0].folder())?)?;
    }
    let archive = archive.into_inner()?.finish()?;
    cluster.finish()?;
    Ok(archive)
}

async fn write(connection: &Connection, keys: Range<i64>) -> Result<()> {
    for (life, rest) in [(CENTURY, 0), (MOMENT, 1)] {
        let cache = connection.cache(EXPIRING.name).with_expiry(Expiry { create: Some(life), ..Expiry::default() });
        DATA.version(2).write(&cache, keys.clone().filter(|key| key % 2 == rest)).await?;
    }
    let cache = connection.cache(ODD_KEYS.name);
    for key in odd_keys(keys.start) {
        cache.send(op::PUT, |writer| writer.raw(&key).long(keys.start)).reply(|_| Ok(())).await?;
    }
    DATA.write(&connection.cache(PLAIN.name), keys).await
}

/// An object with an affinity field, and a string that is too long for a key of the disk's engine.
fn odd_keys(number: i64) -> [Vec<u8>; 2] {
    let long = format!("{}{number}", "k".repeat(100_000));
    [order_key::object(number, 7), bytes(|writer| _ = writer.string(&long))]
}

async fn open(archive: &[u8]) -> Result<()> {
    let mut cluster = Cluster::with_config(firesteel(), 1, &[], CONFIG)?;
    let gzip = GzDecoder::new(archive);
    let made = UNIX_EPOCH + Duration::from_secs(u64::from(gzip.header().context("this is not gzip")?.mtime()) + 1);
    tar::Archive::new(gzip).unpack(cluster[0].folder())?;
    // The second start reads whatever the first has made of the folder.
    for spare in [Bulk { keys: 0, ..DATA }, DATA] {
        let status = cluster.start([0]).await?;
        assert_eq!((status.generation, status.lost_partitions, status.restarted_partitions), (1, 0, 0), "{status:#?}");
        let connection = cluster[0].connect().await?;
        if SystemTime::now() < made + MOMENT {
            // This machine's clock is behind that of the one which made the folder, so here nothing has expired.
            for key in (1..DATA.keys).step_by(2) {
                connection.cache(EXPIRING.name).remove(key).await?;
            }
        }
        check(&connection).await?;
        spare.check(&connection.cache(SPARE.name)).await?;
        DATA.load(&connection.cache(SPARE.name)).await?;
        cluster.terminate(&[0]).await?;
    }
    cluster.finish()
}

async fn check(connection: &Connection) -> Result<()> {
    let mut names = connection.cache_names().await?;
    names.sort();
    assert_eq!(names, [EXPIRING.name, ODD_KEYS.name, PLAIN.name, SPARE.name]);

    let plain = |key| (!REMOVED.contains(&key)).then(|| DATA.version(OVERWRITTEN.contains(&key).into()).value(key));
    holds(&connection.cache(PLAIN.name), plain).await.context(PLAIN.name)?;
    let expiring = |key| (key % 2 == 0).then(|| DATA.version(2).value(key));
    holds(&connection.cache(EXPIRING.name), expiring).await.context(EXPIRING.name)?;

    let description = bytes(order_key::describe);
    let request = connection.send(op::GET_BINARY_TYPE, |writer| _ = writer.i32(order_key::id()));
    let same = request.reply(|reader| Ok(reader.bool()? && reader.raw(description.len())? == description)).await?;
    ensure!(same, "the binary type is missing or changed");
    let cache = connection.cache(ODD_KEYS.name);
    for number in [EARLY.start, LATE.start] {
        for key in odd_keys(number) {
            assert_eq!(cache.send(op::GET, |writer| writer.raw(&key)).reply(|reader| reader.long()).await?, number);
        }
    }
    assert_eq!(cache.size(Copies::Primary).await?, 4);

    let reborn = connection.create_cache(DESTROYED).await?;
    holds(&reborn, |_| None).await.context(DESTROYED.name)?;
    Ok(reborn.destroy().await?)
}

/// By gets, a scan and the size.
async fn holds(cache: &Cache, value: impl Fn(i64) -> Option<Vec<u8>>) -> Result<()> {
    for key in 0..DATA.keys {
        ensure!(cache.get(key).await? == value(key), "key {key} is wrong");
    }
    let expected: Vec<_> = (0..DATA.keys).filter_map(|key| Some((key, value(key)?))).collect();
    let (mut cursor, mut scanned) = (cache.scan(64), Vec::new());
    while let Some(page) = cursor.next_page().await? {
        scanned.extend(page);
    }
    scanned.sort();
    ensure!(
        scanned == expected,
        "a scan gave {} entries, which are not the {} expected",
        scanned.len(),
        expected.len()
    );
    ensure!(cache.size(Copies::Primary).await? == expected.len() as i64, "the size is wrong");
    Ok(())
}

fn bytes(write: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut frame = Vec::new();
    write(&mut Writer::frame(&mut frame));
    frame.split_off(size_of::<u32>())
}

/// The binary type `orderkey { long customer; long order }`, whose objects are placed by their customer.
mod order_key {
    use super::{Writer, bytes, cache_id};

    const NAME: &str = "orderkey";
    const FIELDS: [&str; 2] = ["customer", "order"];
    const LONG: i32 = 4;

    /// Like the id of a cache or a field, Java's hash of the name.
    pub fn id() -> i32 {
        cache_id(NAME)
    }

    /// FNV-1a of the fields' ids.
    fn schema_id() -> i32 {
        let bytes = FIELDS.iter().flat_map(|field| cache_id(field).to_le_bytes());
        bytes.fold(0x811C_9DC5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)) as i32
    }

    pub fn describe(writer: &mut Writer) {
        writer.i32(id()).string(NAME).string(FIELDS[0]).count(FIELDS.len());
        for field in FIELDS {
            writer.string(field).i32(LONG).i32(cache_id(field));
        }
        let (is_enum, schemas) = (0, 1);
        writer.u8(is_enum).count(schemas).i32(schema_id()).count(FIELDS.len());
        for field in FIELDS {
            writer.i32(cache_id(field));
        }
    }

    /// With a compact footer, which means nothing without the type's schema.
    pub fn object(order: i64, customer: i64) -> Vec<u8> {
        const OBJECT: u8 = 103;
        const VERSION: u8 = 1;
        /// A user's type, with a schema, one-byte offsets and a compact footer.
        const FLAGS: i16 = 0x01 | 0x02 | 0x08 | 0x20;
        const HEADER_BYTES: usize = 24;
        let fields = bytes(|writer| _ = writer.long(customer).long(order));
        let hash = fields.iter().fold(1_i32, |hash, &byte| hash.wrapping_mul(31).wrapping_add((byte as i8).into()));
        let (footer, offsets) = (HEADER_BYTES + fields.len(), [HEADER_BYTES, HEADER_BYTES + fields.len() / 2]);
        bytes(|writer| {
            writer.u8(OBJECT).u8(VERSION).i16(FLAGS).i32(id()).i32(hash).count(footer + offsets.len());
            writer.i32(schema_id()).count(footer).raw(&fields).raw(&offsets.map(|offset| offset as u8));
        })
    }
}

mod convert;
mod xml;

use std::ffi::OsString;
use std::io::Write;

use clap::Parser;
use firesteel_metadata::{
    Atomicity, CacheMode, ExpiryPolicy, IndexKind, KeyConfig, Lifetime, LossPolicy, QueryEntity, QueryField,
    QueryIndex, RebalanceMode, ReportedSettings, WriteSync,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tracing::Level;

use super::file::MAX_FILE_BYTES;
use super::*;

const MANUAL: &str = include_str!("../../../../docs/configuration.md");

const SAMPLE: &str = "\
# Every kind of value.
consistentId: 007
zone: no
clusterName: café
memory: 1.5Gi
peerPort: 47500..47509
seeds:
  - a.example:47500
  - '[::1]:47500..47502'
startInactive: yes
baselineTimeout: 1m 30s
dataDir: data
walMode: FSYNC
dataRegions:
  - {name: default, size: 100M, swapDir: /var/tmp}
  - {name: small, size: 64Mi, eviction: RANDOM_2_LRU}
  - name: ledger
    persistence: true
caches:
  - name: plain
  - name: sessions
    mode: REPLICATED
    backups: 2
    atomicity: Transactional
    writeSynchronizationMode: FULL_SYNC
    partitionLossPolicy: readWriteSafe
    expiry: {create: 30m, access: eternal}
    dataRegion: small
    affinityKeys: [{type: OrderKey, field: customer}]
    keyType: OrderKey
    valueType: java.lang.String
    queryEntities:
      - valueType: Order
        fields: [{name: total, type: java.math.BigDecimal, notNull: yes, default: 0.5, scale: 2}]
        indexes: [{fields: [total, '007'], descending: [total]}]
    reported: {groupName: shop, rebalanceMode: sync}
";

#[derive(Parser)]
struct CommandLine {
    #[command(flatten)]
    flags: Flags,
}

fn flags(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Flags {
    CommandLine::parse_from(["firesteel".into()].into_iter().chain(arguments.into_iter().map(Into::into))).flags
}

/// The error's text has `FILE` for the file's path.
fn load(file: impl AsRef<[u8]>, variables: &[(&str, &str)], arguments: &[&str]) -> Result<Config, String> {
    let mut saved = tempfile::NamedTempFile::new().unwrap();
    saved.write_all(file.as_ref()).unwrap();
    let path = saved.path().to_str().unwrap();
    let flags = flags(["--config", path].iter().chain(arguments));
    Config::load(&flags, &variables.iter().copied().collect()).map_err(|error| error.to_string().replace(path, "FILE"))
}

fn from_file(file: impl AsRef<[u8]>) -> Result<Config, String> {
    load(file, &[], &[])
}

#[track_caller]
fn assert_refused(file: impl AsRef<[u8]>, beginning: &str) {
    let error = from_file(file).unwrap_err();
    assert!(error.starts_with(beginning), "{error:?} does not begin with {beginning:?}");
}

/// A value of the setting that is not its default.
fn example(key: &str) -> &'static str {
    match key {
        "persistence" | "founder" | "startInactive" | "s3InstanceCredentials" => "true",
        "rest" => "false",
        "memory" | "rebalanceRate" | "sqlMemory" | "sqlQueryMemory" | "sqlSpillLimit" => "100Mi",
        "clientPort" | "httpPort" | "peerPort" | "adminPort" => "1234",
        "seeds" => "a:1,b:2..3",
        "baseline" => "manual",
        "multicast" => "228.1.2.4:47400",
        "s3Discovery" => "s3://bucket/prefix",
        "advertiseClient" => "example:1234",
        "baselineTimeout" | "shutdownTimeout" | "idleTimeout" | "sqlTimeout" => "7s",
        "walMode" => "fsync",
        "eviction" => "random-2-lru",
        "logFormat" => "json",
        "logLevel" => "warn,firesteel_grid=debug",
        _ => "example",
    }
}

#[test]
fn every_setting_is_the_same_as_a_key_a_variable_and_a_flag() {
    // What some of them need, or they would contradict the rest.
    let base = |key| match key {
        "persistence" => "dataDir: data\n",
        "multicast" | "s3Discovery" => "foundingNode: a\n",
        "foundingNode" => "s3Discovery: s3://a\n",
        "walMode" | "walDir" => "dataDir: data\npersistence: true\n",
        _ => "",
    };
    for setting in SETTINGS {
        let (base, value) = (base(setting.key), example(setting.key));
        let as_key = from_file(format!("{base}{}: {value}", setting.key));
        assert_eq!(as_key, load(base, &[(&setting.variable(), value)], &[]));
        assert_eq!(as_key, load(base, &[], &[&format!("--{}={value}", setting.flag())]));
        assert_eq!((setting.get)(&as_key.unwrap()).as_deref(), Some(value), "{}", setting.key);
        assert_ne!((setting.get)(&Config::default()).as_deref(), Some(value), "{}", setting.key);
    }
}

#[test]
fn flags_win_over_variables_and_variables_over_the_file() {
    let file = "zone: file\nclusterName: file\nconsistentId: file\nfounder: true";
    let variables = [("FIRESTEEL_ZONE", "variable"), ("FIRESTEEL_CLUSTER_NAME", "variable")];
    let config = load(file, &variables, &["--zone", "flag", "--founder=false"]).unwrap();
    assert_eq!(config.zone.as_deref(), Some("flag"));
    assert_eq!(config.cluster_name, "variable");
    assert_eq!(config.consistent_id.as_deref(), Some("file"));
    assert!(!config.founder);
}

#[test]
fn a_repeated_flag_overrides_but_seeds_add_up() {
    let config = load("", &[], &["--zone", "a", "--zone", "b", "--seeds", "a:1", "--seeds", "b:2, c:3"]).unwrap();
    assert_eq!((config.zone.as_deref(), config.seeds.as_deref()), (Some("b"), Some("a:1,b:2,c:3")));
}

#[test]
fn flags_can_be_passed_on_to_another_process() {
    let given = flags(["--config", "my file", "--zone=-a b", "--founder"]);
    let passed = flags(given.to_arguments());
    assert_eq!(passed.file, Some("my file".into()));
    assert_eq!(passed.to_arguments(), ["--config=my file", "--zone=-a b", "--founder=true"]);
}

#[test]
fn the_variables_that_kubernetes_sets_for_services_are_passed_over() {
    let variables = [
        ("FIRESTEEL_PORT", "tcp://10.96.0.7:10800"),
        ("FIRESTEEL_SERVICE_HOST", "10.96.0.7"),
        ("FIRESTEEL_ADMIN_PORT", "tcp://10.96.0.8:9400"),
        ("FIRESTEEL_ZONE", ""),
    ];
    let mut config = load("", &variables, &[]).unwrap();
    let [warning] = &std::mem::take(&mut config.warnings)[..] else { panic!("one warning was expected") };
    assert!(warning.contains("FIRESTEEL_ADMIN_PORT"), "{warning}");
    assert_eq!(config, Config::default());
}

#[test]
fn an_error_names_the_source_of_the_value() {
    let problem = r#""80x" is not a port from 0 to 65535, nor a range such as 47500..47509"#;
    assert_eq!(from_file("\n\nclientPort: 80x"), Err(format!("FILE, line 3: clientPort: {problem}")));
    assert_eq!(load("", &[("FIRESTEEL_CLIENT_PORT", "80x")], &[]), Err(format!("FIRESTEEL_CLIENT_PORT: {problem}")));
    assert_eq!(load("", &[], &["--client-port", "80x"]), Err(format!("--client-port: {problem}")));
}

#[test]
fn the_sample_reads_as_written() {
    let sessions = CacheConfig {
        mode: CacheMode::Replicated,
        backups: 2,
        atomicity: Atomicity::Transactional,
        write_sync: WriteSync::FullSync,
        loss_policy: LossPolicy::ReadWriteSafe,
        expiry: Some(ExpiryPolicy {
            create: Lifetime::Millis(1_800_000),
            update: Lifetime::Unchanged,
            access: Lifetime::Eternal,
        }),
        data_region: Some("small".into()),
        key_configs: vec![KeyConfig { type_name: "OrderKey".into(), affinity_field: "customer".into() }],
        key_type: Some("OrderKey".into()),
        value_type: Some("java.lang.String".into()),
        query_entities: vec![QueryEntity {
            value_type: Some("Order".into()),
            fields: vec![QueryField {
                name: "total".into(),
                java_type: "java.math.BigDecimal".into(),
                key: false,
                not_null: true,
                default: Some(b"\x09\x03\0\0\x000.5".into()),
                precision: -1,
                scale: 2,
            }],
            indexes: vec![QueryIndex {
                name: None,
                kind: IndexKind::Sorted,
                inline_size: -1,
                fields: vec![("total".into(), true), ("007".into(), false)],
            }],
            ..QueryEntity::default()
        }],
        reported: ReportedSettings {
            group: Some("shop".into()),
            rebalance_mode: RebalanceMode::Sync,
            ..ReportedSettings::default()
        },
        ..CacheConfig::named("sessions")
    };
    let expected = Config {
        consistent_id: Some("007".into()),
        zone: Some("no".into()),
        cluster_name: "café".into(),
        memory_bytes: Some(1536 << 20),
        peer_ports: "47500..47509".parse().unwrap(),
        seeds: Some("a.example:47500,[::1]:47500..47502".into()),
        start_inactive: true,
        baseline_timeout: Duration::from_secs(90),
        data_dir: Some("data".into()),
        wal_mode: WalMode::Fsync,
        default_region: RegionConfig {
            size_bytes: Some(100_000_000),
            swap_dir: Some("/var/tmp".into()),
            ..RegionConfig::named("default")
        },
        other_regions: vec![
            RegionConfig { size_bytes: Some(64 << 20), eviction: Eviction::Random2Lru, ..RegionConfig::named("small") },
            RegionConfig { persistence: true, ..RegionConfig::named("ledger") },
        ],
        caches: vec![CacheConfig::named("plain"), sessions],
        ..Config::default()
    };
    assert_eq!(from_file(SAMPLE), Ok(expected));
    let ignites = "keyConfiguration: [{typeName: OrderKey, affinityKeyFieldName: customer}]";
    assert_eq!(
        from_file(SAMPLE.replace("affinityKeys: [{type: OrderKey, field: customer}]", ignites)),
        from_file(SAMPLE)
    );
}

#[test]
fn what_is_printed_loads_to_the_same_configuration() {
    for config in [Config::default(), from_file(SAMPLE).unwrap()] {
        assert_eq!(from_file(config.to_yaml().unwrap()), Ok(config));
    }
}

#[test]
fn the_way_that_an_editor_saved_the_file_makes_no_difference() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{SAMPLE}");
    let forms = [
        marked.clone().into_bytes(),
        SAMPLE.replace('\n', "\r\n").into_bytes(),
        format!("---\n{SAMPLE}...\n").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(SAMPLE, u16::to_le_bytes),
        utf16(SAMPLE, u16::to_be_bytes),
    ];
    for form in forms {
        assert_eq!(from_file(form), from_file(SAMPLE));
    }
}

#[test]
fn a_file_with_nothing_to_say_gives_the_defaults() {
    for file in [
        "",
        "\n",
        "# zone: a\n",
        "---\n",
        "{}",
        "zone:\ncaches:\nseeds:\n",
        "caches: []",
        "dataRegions:",
        "dataRegions: [{name: default}]",
    ] {
        assert_eq!(from_file(file), Ok(Config::default()), "{file:?}");
    }
}

#[test]
fn an_unknown_key_gets_its_line_and_the_nearest_right_name() {
    let cases = [
        ("zone: a\nclientProt: 1", r#"line 2: unknown key "clientProt"; did you mean "clientPort"?"#),
        ("\ndata-dir: x", r#"line 2: unknown key "data-dir"; did you mean "dataDir"?"#),
        ("MEMORY: 1Gi", r#"line 1: unknown key "MEMORY"; did you mean "memory"?"#),
        ("dataRegions:\n- {name: a, maxSize: 1Gi}", r#"line 2: unknown key "maxSize"; did you mean "size"?"#),
        ("caches:\n- name: a\n  backup: 1", r#"line 3: unknown key "backup"; did you mean "backups"?"#),
        ("caches:\n- name: a\n  cacheMode: x", r#"line 3: unknown key "cacheMode"; did you mean "mode"?"#),
        (
            "caches:\n- name: a\n  expiry:\n    ttl: 1s",
            r#"line 4: unknown key "ttl"; the keys here are: create, update"#,
        ),
    ];
    for (file, message) in cases {
        assert_refused(file, &format!("FILE, {message}"));
    }
}

#[test]
fn a_misspelling_of_any_key_at_any_level_finds_that_key() {
    let files = [from_file(SAMPLE).unwrap(), xml::sample()].map(|config| config.to_yaml().unwrap());
    let mut keys = std::collections::BTreeSet::new();
    for file in &files {
        for (line, number) in file.lines().zip(1..) {
            let Some((key, _)) = line.trim_start_matches([' ', '-']).split_once(':') else { continue };
            let wrong = format!("{key}{}", &key[key.len() - 1..]);
            let mut lines: Vec<_> = file.lines().map(String::from).collect();
            lines[number - 1] = line.replacen(key, &wrong, 1);
            assert_refused(
                lines.join("\n"),
                &format!("FILE, line {number}: unknown key {wrong:?}; did you mean {key:?}?"),
            );
            keys.insert(key);
        }
    }
    let levels = ["zone", "size", "backups", "access", "field", "table", "notNull", "alias", "descending", "groupName"];
    assert!(levels.iter().all(|key| keys.contains(key)), "{keys:?}");
}

#[test]
fn a_value_that_would_be_misread_is_refused() {
    let cases = [
        ("memory: 512", r#"line 1: memory: "512" is 512 bytes, and the least allowed is 32Mi"#),
        ("memory: 1,5Gi", r#"line 1: memory: "1,5Gi" is not a size"#),
        ("memory: 99999999999999999999Gi", r#"line 1: memory: "99999999999999999999Gi" is not a size"#),
        ("shutdownTimeout: 30", r#"line 1: shutdownTimeout: "30" is not a duration with a unit"#),
        ("shutdownTimeout: 5M", r#"line 1: shutdownTimeout: "5M" is not a duration with a unit"#),
        ("shutdownTimeout: 900y", r#"line 1: shutdownTimeout: "900y" is longer than the limit"#),
        ("peerPort: 9..1", r#"line 1: peerPort: "9..1" is not a port"#),
        ("host: 127.0.0.1:10800", r#"line 1: host: "127.0.0.1:10800" is not an IP address or a host name"#),
        ("logLevel: verbose", r#"line 1: logLevel: "verbose" is not one of: off, error, warn, info, debug, trace"#),
        ("multicast: 10.0.0.1:47400", r#"line 1: multicast: "10.0.0.1:47400" is not an IPv4 multicast group"#),
        ("s3Discovery: bucket", r#"line 1: s3Discovery: "bucket" is not a folder such as s3://"#),
        ("advertiseClient: 0.0.0.0:1", r#"line 1: advertiseClient: "0.0.0.0:1" is not a HOST or HOST:PORT"#),
        ("seeds: [a]", r#"line 1: seeds: seed "a" has no port"#),
        ("zone: \"a\\nb\"", r#"line 1: zone: "a\nb" has a control character"#),
        ("zone: a\nzone: b", "line 2: duplicate"),
        ("zone: ${ZONE}", "line 1: zone: variables are not expanded here; set FIRESTEEL_ZONE"),
        ("caches:\n- name: a\n  backups: -1", r#"line 3: backups: "-1" is not a whole number from 0 to 255"#),
        ("caches:\n- name: a\n  mode: LOCAL", r#"line 3: mode: "LOCAL" is not one of: partitioned, replicated"#),
        ("caches:\n- name: a\n- name: a", r#"line 3: the cache "a" has the same name as that on line 2"#),
        ("caches:\n- name: Aa\n- name: BB", r#"line 3: the cache "BB" has the same hash code"#),
        ("caches:\n- name: a\n  store: {postgres: {}}", "line 3: store: external stores are not available yet"),
    ];
    for (file, message) in cases {
        assert_refused(file, &format!("FILE, {message}"));
    }
    assert_refused("kubernetesService: peers\nseeds: a:1", "--kubernetes-service finds the peers");
    assert_refused("multicast: 228.1.2.4:47400", "with multicast or S3 discovery one named node founds");
    assert_refused("foundingNode: a", "--founding-node is for --multicast");
}

#[test]
fn the_default_region_is_set_like_any_other_and_flags_still_win() {
    let file = "dataDir: d\ndataRegions: [{name: default, persistence: true}]";
    assert_eq!(from_file(file), load("", &[], &["--data-dir=d", "--persistence"]));
    assert!(!load(file, &[], &["--persistence=false"]).unwrap().is_persistent());
    assert_eq!(from_file(format!("{file}\npersistence: yes")), from_file(file));
    // The settings are the default region's alone.
    let others = load("dataRegions: [{name: a}]", &[], &["--eviction=random-lru"]).unwrap().other_regions;
    assert_eq!(others, [RegionConfig::named("a")]);
}

#[test]
fn regions_that_contradict_themselves_or_the_other_settings_are_refused() {
    let regions = [
        ("{name: a}, {name: a}", r#"the region "a" has the same name as that on line 1"#),
        ("{name: Default}", r#""Default" would be a second region"#),
        ("{name: a, size: 64}", r#"size: "64" is 64 bytes, and the least allowed is 1Mi"#),
        ("{name: a, eviction: lru}", r#"eviction: "lru" is not one of: disabled, random-lru, random-2-lru"#),
        ("{name: a, swapDir: '${TMP}'}", "swapDir: variables are not expanded"),
        ("{name: a, persistence: on, eviction: random-lru}", r#"the region "a" cannot have both persistence and evi"#),
        ("{name: a, persistence: on, swapDir: s}", r#"the region "a" cannot have both persistence and a swap"#),
        ("{name: default, eviction: random-lru, swapDir: s}", r#"the region "default" cannot have both eviction and"#),
    ];
    for (regions, message) in regions {
        assert_refused(format!("dataRegions: [{regions}]"), &format!("FILE, line 1: {message}"));
    }
    let many = |count| (0..count).fold("dataRegions:".to_owned(), |file, n| format!("{file}\n- name: r{n}"));
    assert!(from_file(many(regions::MAX_REGIONS - 1)).is_ok());
    assert_refused(many(regions::MAX_REGIONS), "FILE, line 17: a node has at most 16 regions");

    let files = [
        ("persistence: true", r#"the region "default" is persistent, so it needs a data folder"#),
        ("dataRegions: [{name: a, persistence: true}]", r#"the region "a" is persistent, so it needs a data folder"#),
        ("{dataDir: d, persistence: on, swapDir: s}", r#"the region "default" cannot have both persistence and"#),
        ("walMode: fsync", "--wal-mode fsync is for persistent regions, and there is none"),
        ("walDir: w", "--wal-dir is for persistent regions"),
        ("{dataDir: d, persistence: on, walDir: ./d/}", "--wal-dir needs a folder of its own"),
        ("{dataDir: d, persistence: on, walDir: d/data/w}", "--wal-dir needs a folder of its own"),
        ("{dataDir: d, swapDir: d/wal, dataRegions: [{name: a, persistence: on}]}", "the swap folder "),
        ("memory: 128Mi\ndataRegions: [{name: a, size: 100Mi}]", "the data regions need 101.0 MiB"),
        (
            "persistence: false\ndataRegions: [{name: default, persistence: true}]",
            "FILE, line 2: the default region's persistence contradicts the setting on line 1",
        ),
        (
            "dataRegions: [{name: hot}]\ncaches: [{name: c, dataRegion: Hot}]",
            r#"FILE, line 2: dataRegion: there is no data region "Hot"; the regions are: default, hot"#,
        ),
    ];
    for (file, message) in files {
        assert_refused(file, message);
    }
    let huge = "memory: 1Gi\ndataRegions: [{name: a, size: 18000000000G}, {name: b, size: 18000000000G}]";
    assert_refused(huge, "the data regions need 16.0 EiB");
}

#[test]
fn a_file_that_cannot_be_read_as_yaml_says_why() {
    assert_refused(b"zone: a\nclusterName: caf\xe9\n", "FILE, line 2: the text is not valid UTF-8");
    assert_refused(b"\xff\xfe\0\0z\0\0\0", "FILE: the file is UTF-32");
    assert_refused("zone=a", "FILE, line 1: expected `key: value`");
    assert_refused("caches:\n  name: a", "FILE, line 2: expected a list");
    assert_refused("zone: [a]", "FILE, line 1: expected a single value");
    assert!(from_file("zone:\u{a0}a").unwrap_err().contains("no-break space"));
    assert_refused(vec![b'#'; MAX_FILE_BYTES + 1], "FILE: the file is larger than the limit of 1 MiB");
    assert!(from_file(vec![b'#'; MAX_FILE_BYTES]).is_ok());
    let missing = Config::load(&Flags::default(), &[("FIRESTEEL_CONFIG", "/no/such/file")].into_iter().collect());
    assert!(missing.unwrap_err().to_string().starts_with("/no/such/file: No such file"));
}

#[test]
fn openraft_logs_only_when_named() {
    let logs = |filter: &str, target| filter.parse::<LogFilter>().unwrap().targets().would_enable(target, &Level::INFO);
    assert!(logs("debug", "firesteel::node") && !logs("debug", "openraft::core"));
    assert!(logs("openraft=info", "firesteel::node") && logs("openraft=info", "openraft::core"));
    assert!(!logs("WARN", "firesteel::node"));
}

#[test]
fn the_manual_lists_every_setting_with_its_names_and_default() {
    let documented: Vec<_> = MANUAL.lines().filter(|line| line.starts_with("| `--")).collect();
    let mut rows = documented.iter().filter(|row| !row.starts_with("| `--config") && !row.starts_with("| `--nodes"));
    for setting in SETTINGS {
        let row = rows.next().unwrap_or_else(|| panic!("{} is not in the manual", setting.key));
        let cells: Vec<_> = row.split('|').map(|cell| cell.trim().trim_matches('`')).collect();
        assert_eq!(cells[1].split(' ').next(), Some(&*format!("--{}", setting.flag())));
        assert_eq!(cells[2], setting.key);
        if let Some(default) = (setting.get)(&Config::default()) {
            assert_eq!(cells[3], default, "the default of {}", setting.key);
        }
    }
    assert_eq!(rows.next(), None, "the manual has a setting that the code has not");
}

#[test]
fn the_manuals_examples_load_and_its_table_has_every_field_of_a_cache() {
    for example in MANUAL.split("```yaml\n").skip(1) {
        assert!(!from_file(example.split("```").next().unwrap()).unwrap().caches.is_empty());
    }

    let error = from_file("caches:\n- xyz: 1").unwrap_err();
    for field in error.split_once("the keys here are: ").unwrap().1.split(", ") {
        assert!(MANUAL.contains(&format!("\n| `{field}` |")), "the cache field {field} is not in the manual");
    }
}

#[test]
fn the_examples_of_persistence_and_memory_load_and_every_field_of_a_region_is_described() {
    let [persistence, memory] =
        [include_str!("../../../../docs/persistence.md"), include_str!("../../../../docs/memory.md")];
    for page in [persistence, memory] {
        let example = page.split("```yaml\n").nth(1).unwrap().split("```").next().unwrap();
        assert!(!from_file(example).unwrap().other_regions.is_empty());
    }
    let error = from_file("dataRegions:\n- xyz: 1").unwrap_err();
    for field in error.split_once("the keys here are: ").unwrap().1.split(", ") {
        assert!(memory.contains(&format!("\n| `{field}` |")), "the region field {field} is not in the manual");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_gives_an_error_that_names_it_or_a_configuration_that_can_be_printed(
        edits in prop::collection::vec((0..SAMPLE.len(), prop::sample::select(&b" \n\t:-#&*!|>[]{}'\"%09M\0\xff"[..])), 1..4)
    ) {
        let mut file = SAMPLE.as_bytes().to_vec();
        edits.into_iter().for_each(|(place, byte)| file[place] = byte);
        fuzz::file(&file);
        match from_file(file) {
            Ok(config) => prop_assert_eq!(from_file(config.to_yaml().unwrap()), Ok(config)),
            Err(error) => prop_assert!(error.starts_with("FILE") || error.contains("region"), "{}", error),
        }
    }
}

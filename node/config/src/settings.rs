//! The one list of settings, from which the flags, the variables, the file's keys and the help are all made.

use super::value::{self, Choice};
use super::{Config, VARIABLE_PREFIX};

/// Below this a node has no room for data beside its own code and buffers.
pub const MIN_MEMORY_BYTES: u64 = 32 << 20;
/// Anything slower is a number that lost its unit, and would leave a rebalance unfinished for weeks.
const MIN_REBALANCE_BYTES_PER_SECOND: u64 = 1 << 10;
/// With less, a query could not hold the rows that it works on at a time.
const MIN_SQL_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub struct Setting {
    /// Its name in the file, in camelCase.
    pub key: &'static str,
    pub form: Form,
    pub help: &'static str,
    /// Parses the text into the configuration, or says what is wrong with it.
    pub set: fn(&mut Config, &str) -> Result<(), String>,
    /// The text that would set the value that the configuration has.
    pub get: fn(&Config) -> Option<String>,
}

/// How a setting is written. A value carries its placeholder for the help.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// True or false; as a flag it needs no value.
    Switch,
    Value(&'static str),
    /// Comma-separated; the flag may also be repeated, and the file may have a YAML list.
    List(&'static str),
}

impl Setting {
    /// Without the leading dashes.
    pub fn flag(&self) -> String {
        self.words('-').to_ascii_lowercase()
    }

    pub fn variable(&self) -> String {
        format!("{VARIABLE_PREFIX}{}", self.words('_').to_ascii_uppercase())
    }

    /// Taken as written, `consistentId: ${HOSTNAME}` would give every node the same id.
    pub fn set_from_file(&self, config: &mut Config, text: &str) -> Result<(), String> {
        if text.contains("${") {
            return Err(format!("variables are not expanded here; set {}", self.variable()));
        }
        (self.set)(config, text)
    }

    fn words(&self, separator: char) -> String {
        let letters = self.key.chars().flat_map(|letter| [letter.is_uppercase().then_some(separator), Some(letter)]);
        letters.flatten().collect()
    }
}

pub static SETTINGS: &[Setting] = &[
    Setting {
        key: "consistentId",
        form: Form::Value("ID"),
        help: "Names the node's seat in the baseline [default: the one kept in the data folder, else HOST:PEER_PORT]",
        set: |config, text| value::name(text).map(|id| config.consistent_id = Some(id)),
        get: |config| config.consistent_id.clone(),
    },
    Setting {
        key: "clusterName",
        form: Form::Value("NAME"),
        help: "The node joins only a cluster of this name",
        set: |config, text| value::name(text).map(|name| config.cluster_name = name),
        get: |config| Some(config.cluster_name.clone()),
    },
    Setting {
        key: "zone",
        form: Form::Value("NAME"),
        help: "The node's failure zone; the copies of a partition go to different zones",
        set: |config, text| value::name(text).map(|zone| config.zone = Some(zone)),
        get: |config| config.zone.clone(),
    },
    Setting {
        key: "dataDir",
        form: Form::Value("DIR"),
        help: "Keeps the node's identity, the cluster's metadata and persistent entries [default: none]",
        set: |config, text| value::path(text).map(|path| config.data_dir = Some(path)),
        get: |config| config.data_dir.as_ref().map(|path| path.display().to_string()),
    },
    Setting {
        key: "persistence",
        form: Form::Switch,
        help: "Keep the default region's entries in the data folder, so that they outlive the cluster",
        set: |config, text| bool::choose(text).map(|on| config.default_region.persistence = on),
        get: |config| Some(config.default_region.persistence.to_string()),
    },
    Setting {
        key: "walMode",
        form: Form::Value("log-only|fsync"),
        help: "Whether an acknowledged persistent write survives a killed process, or also a power cut",
        set: |config, text| Choice::choose(text).map(|mode| config.wal_mode = mode),
        get: |config| Some(config.wal_mode.name().into()),
    },
    Setting {
        key: "walDir",
        form: Form::Value("DIR"),
        help: "Keeps the log of persistent writes [default: wal in the data folder]",
        set: |config, text| value::path(text).map(|path| config.wal_dir = Some(path)),
        get: |config| config.wal_dir.as_ref().map(|path| path.display().to_string()),
    },
    Setting {
        key: "memory",
        form: Form::Value("SIZE"),
        help: "The memory budget of a node, such as 512Mi [default: the cgroup's limit, else physical memory]",
        set: |config, text| value::size(text, MIN_MEMORY_BYTES).map(|bytes| config.memory_bytes = Some(bytes)),
        get: |config| config.memory_bytes.map(value::show_size),
    },
    Setting {
        key: "eviction",
        form: Form::Value("disabled|random-lru|random-2-lru"),
        help: "When the default region is full, drop entries that have not been used lately",
        set: |config, text| Choice::choose(text).map(|mode| config.default_region.eviction = mode),
        get: |config| Some(config.default_region.eviction.name().into()),
    },
    Setting {
        key: "swapDir",
        form: Form::Value("DIR"),
        help: "When the default region is full, spill entries to this folder; they still end with the process",
        set: |config, text| value::path(text).map(|path| config.default_region.swap_dir = Some(path)),
        get: |config| config.default_region.swap_dir.as_ref().map(|path| path.display().to_string()),
    },
    Setting {
        key: "sqlMemory",
        form: Form::Value("SIZE"),
        help: "The most that all SQL queries on the node hold in memory [default: a quarter of the memory budget]",
        set: |config, text| value::size(text, MIN_SQL_BYTES).map(|bytes| config.sql_memory_bytes = Some(bytes)),
        get: |config| config.sql_memory_bytes.map(value::show_size),
    },
    Setting {
        key: "sqlQueryMemory",
        form: Form::Value("SIZE"),
        help: "The same for one query, which spills or fails past it [default: three quarters of --sql-memory]",
        set: |config, text| value::size(text, MIN_SQL_BYTES).map(|bytes| config.sql_query_memory_bytes = Some(bytes)),
        get: |config| config.sql_query_memory_bytes.map(value::show_size),
    },
    Setting {
        key: "sqlSpillDir",
        form: Form::Value("DIR"),
        help: "Where queries spill [default: sql-spill in the data folder, else the system's temporary folder]",
        set: |config, text| value::path(text).map(|path| config.sql_spill_dir = Some(path)),
        get: |config| config.sql_spill_dir.as_ref().map(|path| path.display().to_string()),
    },
    Setting {
        key: "sqlSpillLimit",
        form: Form::Value("SIZE"),
        help: "The most that all queries on the node spill; with 0 a query fails where it would spill",
        set: |config, text| value::size(text, 0).map(|bytes| config.sql_spill_bytes = bytes),
        get: |config| Some(value::show_size(config.sql_spill_bytes)),
    },
    Setting {
        key: "sqlTimeout",
        form: Form::Value("DURATION"),
        help: "Cancel a statement after this long, unless its client sets a timeout; 0 is never [default: never]",
        set: |config, text| value::duration(text).map(|limit| config.sql_timeout = (!limit.is_zero()).then_some(limit)),
        get: |config| config.sql_timeout.map(value::show_duration),
    },
    Setting {
        key: "host",
        form: Form::Value("ADDR"),
        help: "The address that every port binds to",
        set: |config, text| value::host(text).map(|host| config.host = host),
        get: |config| Some(config.host.clone()),
    },
    Setting {
        key: "advertiseHost",
        form: Form::Value("ADDR"),
        help: "Where peers and clients reach the node [default: --host, or for 0.0.0.0 the machine's only address]",
        set: |config, text| value::host(text).map(|host| config.advertise_host = Some(host)),
        get: |config| config.advertise_host.clone(),
    },
    Setting {
        key: "advertiseClient",
        form: Form::Value("HOST[:PORT]"),
        help: "Where thin clients are told to reach the node [default: the advertised host and the client port]",
        set: |config, text| text.parse().map(|endpoint| config.advertise_client = Some(endpoint)),
        get: |config| config.advertise_client.as_ref().map(ToString::to_string),
    },
    Setting {
        key: "clientPort",
        form: Form::Value("PORT"),
        help: "For thin clients and JDBC. Like every port: a number, FIRST..LAST for the first free one, or 0 for any",
        set: |config, text| text.parse().map(|ports| config.client_ports = ports),
        get: |config| Some(config.client_ports.to_string()),
    },
    Setting {
        key: "rest",
        form: Form::Switch,
        help: "Serve REST; with --rest=false the node opens no HTTP port [default: true]",
        set: |config, text| bool::choose(text).map(|on| config.rest = on),
        get: |config| Some(config.rest.to_string()),
    },
    Setting {
        key: "httpPort",
        form: Form::Value("PORT"),
        help: "For REST",
        set: |config, text| text.parse().map(|ports| config.http_ports = ports),
        get: |config| Some(config.http_ports.to_string()),
    },
    Setting {
        key: "peerPort",
        form: Form::Value("PORT"),
        help: "For the other nodes",
        set: |config, text| text.parse().map(|ports| config.peer_ports = ports),
        get: |config| Some(config.peer_ports.to_string()),
    },
    Setting {
        key: "adminPort",
        form: Form::Value("PORT"),
        help: "For probes, metrics and the admin API",
        set: |config, text| text.parse().map(|ports| config.admin_ports = ports),
        get: |config| Some(config.admin_ports.to_string()),
    },
    Setting {
        key: "idleTimeout",
        form: Form::Value("DURATION"),
        help: "Close a thin client's connection that has been silent for this long; 0 is never [default: never]",
        set: |config, text| value::duration(text).map(|idle| config.idle_timeout = (!idle.is_zero()).then_some(idle)),
        get: |config| config.idle_timeout.map(value::show_duration),
    },
    Setting {
        key: "seeds",
        form: Form::List("HOST:PORT,..."),
        help: "Peer addresses, the same on every node; the first founds the cluster [default: HOST:47500..47509, or \
               the node alone if --peer-port is set]",
        set: |config, text| value::seeds(text).map(|seeds| config.seeds = Some(seeds)),
        get: |config| config.seeds.clone(),
    },
    Setting {
        key: "multicast",
        form: Form::Value("GROUP:PORT"),
        help: "Find the peers by asking this multicast group, such as 228.1.2.4:47400",
        set: |config, text| value::multicast(text).map(|group| config.multicast = Some(group)),
        get: |config| config.multicast.map(|group| group.to_string()),
    },
    Setting {
        key: "s3Discovery",
        form: Form::Value("s3://BUCKET/PREFIX"),
        help: "Find the peers in this S3 folder, where each node leaves its address",
        set: |config, text| value::s3_folder(text).map(|folder| config.s3_discovery = Some(folder)),
        get: |config| config.s3_discovery.clone(),
    },
    Setting {
        key: "s3InstanceCredentials",
        form: Form::Switch,
        help: "For --s3-discovery: without keys in AWS_* variables, ask the machine's metadata service for them",
        set: |config, text| bool::choose(text).map(|on| config.s3_instance_credentials = on),
        get: |config| Some(config.s3_instance_credentials.to_string()),
    },
    Setting {
        key: "founder",
        form: Form::Switch,
        help: "Found a cluster if none answers, even if this is not the first seed or a seed is silent",
        set: |config, text| bool::choose(text).map(|on| config.founder = on),
        get: |config| Some(config.founder.to_string()),
    },
    Setting {
        key: "foundingNode",
        form: Form::Value("ID"),
        help: "With --multicast or --s3-discovery: the only node that may found the cluster, the same on every node",
        set: |config, text| value::name(text).map(|id| config.founding_node = Some(id)),
        get: |config| config.founding_node.clone(),
    },
    Setting {
        key: "kubernetesService",
        form: Form::Value("NAME"),
        help: "Find the peers behind this headless Service, in the pod's namespace",
        set: |config, text| value::name(text).map(|name| config.kubernetes_service = Some(name)),
        get: |config| config.kubernetes_service.clone(),
    },
    Setting {
        key: "baseline",
        form: Form::Value("auto|manual"),
        help: "Whether the baseline of a new cluster follows its nodes, or only commands",
        set: |config, text| Choice::choose(text).map(|mode| config.baseline = mode),
        get: |config| Some(config.baseline.name().into()),
    },
    Setting {
        key: "baselineTimeout",
        form: Form::Value("DURATION"),
        help: "How long an absent node keeps its seat in an automatic baseline",
        set: |config, text| value::duration(text).map(|timeout| config.baseline_timeout = timeout),
        get: |config| Some(value::show_duration(config.baseline_timeout)),
    },
    Setting {
        key: "startInactive",
        form: Form::Switch,
        help: "A new cluster refuses cache operations until `firesteel state active`",
        set: |config, text| bool::choose(text).map(|on| config.start_inactive = on),
        get: |config| Some(config.start_inactive.to_string()),
    },
    Setting {
        key: "rebalanceRate",
        form: Form::Value("SIZE"),
        help: "The most bytes a second that the node sends to move partitions",
        set: |config, text| {
            value::size(text, MIN_REBALANCE_BYTES_PER_SECOND).map(|rate| config.rebalance_bytes_per_second = rate)
        },
        get: |config| Some(value::show_size(config.rebalance_bytes_per_second)),
    },
    Setting {
        key: "shutdownTimeout",
        form: Form::Value("DURATION"),
        help: "How long a stopping node may spend handing over its partitions",
        set: |config, text| value::duration(text).map(|timeout| config.shutdown_timeout = timeout),
        get: |config| Some(value::show_duration(config.shutdown_timeout)),
    },
    Setting {
        key: "logFormat",
        form: Form::Value("text|json"),
        help: "The format of the log, which goes to standard error",
        set: |config, text| Choice::choose(text).map(|format| config.log_format = format),
        get: |config| Some(config.log_format.name().into()),
    },
    Setting {
        key: "logLevel",
        form: Form::Value("FILTER"),
        help: "A level, and levels by module, as in warn,firesteel_cluster=debug [default: info]",
        set: |config, text| text.parse().map(|filter| config.log_filter = Some(filter)),
        get: |config| config.log_filter.as_ref().map(ToString::to_string),
    },
];

//! A node's configuration: flags over `FIRESTEEL_*` variables over the file over the defaults.
//!
//! Each setting is defined once, in `SETTINGS`, with a function that parses its text into [`Config`]. The
//! three sources only differ in where they find that text, so they accept the same values and give the same errors.
//! They are applied from the weakest to the strongest, and a bad value is an error even where a stronger source
//! would have hidden it. Caches and data regions have more structure than a flag can hold, and come from the file
//! alone. [`Budget`] divides the memory among what the settings ask for.
//!
//! The file is YAML, or Ignite's Spring XML, which [`firesteel_spring`] translates into the same settings.

mod budget;
mod caches;
mod entities;
mod environment;
mod file;
mod flags;
#[doc(hidden)]
pub mod fuzz;
mod manifest;
mod regions;
mod reported;
mod settings;
mod shown;
#[cfg(test)]
mod tests;
mod text;
mod value;
mod xml;

use std::net::SocketAddr;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use firesteel_metadata::{BaselinePolicy, CacheConfig, ClusterState, DEFAULT_REGION, Settings};
use firesteel_spring::Surroundings;

pub use self::budget::Budget;
pub use self::environment::Environment;
pub use self::flags::Flags;
pub use self::manifest::Manifest;
pub use self::regions::RegionConfig;
pub use self::settings::MIN_MEMORY_BYTES;
use self::settings::SETTINGS;
pub use self::value::{BaselineMode, Endpoint, Eviction, LogFilter, LogFormat, Ports, WalMode};

pub const DEFAULT_CLIENT_PORTS: Ports = Ports::starting_at(10800);
pub const DEFAULT_HTTP_PORTS: Ports = Ports::starting_at(8080);
pub const DEFAULT_PEER_PORTS: Ports = Ports::starting_at(47500);
pub const DEFAULT_ADMIN_PORTS: Ports = Ports::starting_at(firesteel_admin::DEFAULT_PORT);

/// In the data folder: the entries of the persistent regions.
pub const ENTRIES_FOLDER: &str = "data";
/// In the data folder: their log, unless it has a folder of its own.
pub const WAL_FOLDER: &str = "wal";
/// In the data folder: what queries spill, unless that has a folder of its own.
const SPILL_FOLDER: &str = "sql-spill";

const VARIABLE_PREFIX: &str = "FIRESTEEL_";
const FILE_VARIABLE: &str = "FIRESTEEL_CONFIG";

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub consistent_id: Option<String>,
    pub cluster_name: String,
    pub zone: Option<String>,
    pub data_dir: Option<PathBuf>,
    pub wal_mode: WalMode,
    pub wal_dir: Option<PathBuf>,
    pub memory_bytes: Option<u64>,
    pub sql_memory_bytes: Option<u64>,
    pub sql_query_memory_bytes: Option<u64>,
    pub sql_spill_dir: Option<PathBuf>,
    pub sql_spill_bytes: u64,
    /// Never zero.
    pub sql_timeout: Option<Duration>,
    pub default_region: RegionConfig,
    pub other_regions: Vec<RegionConfig>,
    pub host: String,
    pub advertise_host: Option<String>,
    /// What thin clients are told in place of the advertised host and the client port.
    pub advertise_client: Option<Endpoint>,
    pub client_ports: Ports,
    /// Whether the node listens on an HTTP port at all.
    pub rest: bool,
    pub http_ports: Ports,
    pub peer_ports: Ports,
    pub admin_ports: Ports,
    /// Never zero.
    pub idle_timeout: Option<Duration>,
    /// As written, and known to parse as [`firesteel_cluster::Seeds`].
    pub seeds: Option<String>,
    pub multicast: Option<SocketAddr>,
    /// `s3://BUCKET` or `s3://BUCKET/PREFIX`.
    pub s3_discovery: Option<String>,
    pub s3_instance_credentials: bool,
    pub founder: bool,
    /// The consistent id of the node that founds the cluster.
    pub founding_node: Option<String>,
    pub kubernetes_service: Option<String>,
    pub baseline: BaselineMode,
    pub baseline_timeout: Duration,
    pub start_inactive: bool,
    pub rebalance_bytes_per_second: u64,
    pub shutdown_timeout: Duration,
    pub log_format: LogFormat,
    pub log_filter: Option<LogFilter>,
    pub caches: Vec<CacheConfig>,
    /// What was passed over while loading. Logging is itself configured here, so the caller reports these.
    pub warnings: Vec<String>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            consistent_id: None,
            cluster_name: "firesteel".into(),
            zone: None,
            data_dir: None,
            wal_mode: WalMode::LogOnly,
            wal_dir: None,
            memory_bytes: None,
            sql_memory_bytes: None,
            sql_query_memory_bytes: None,
            sql_spill_dir: None,
            sql_spill_bytes: 64 << 30,
            sql_timeout: None,
            default_region: RegionConfig::named(DEFAULT_REGION),
            other_regions: Vec::new(),
            host: "127.0.0.1".into(),
            advertise_host: None,
            advertise_client: None,
            client_ports: DEFAULT_CLIENT_PORTS,
            rest: true,
            http_ports: DEFAULT_HTTP_PORTS,
            peer_ports: DEFAULT_PEER_PORTS,
            admin_ports: DEFAULT_ADMIN_PORTS,
            idle_timeout: None,
            seeds: None,
            multicast: None,
            s3_discovery: None,
            s3_instance_credentials: false,
            founder: false,
            founding_node: None,
            kubernetes_service: None,
            baseline: BaselineMode::Auto,
            baseline_timeout: Duration::from_secs(60),
            start_inactive: false,
            rebalance_bytes_per_second: 256 << 20,
            // Leaves time to close connections and leave the group within Kubernetes' default grace period of 30 s.
            shutdown_timeout: Duration::from_secs(25),
            log_format: LogFormat::Text,
            log_filter: None,
            caches: Vec::new(),
            warnings: Vec::new(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// `source_name` is the flag, the variable, or the file and line.
    #[error("{source_name}: {problem}")]
    Invalid { source_name: String, problem: String },
    #[error("{0}")]
    Unusable(String),
}

impl Config {
    pub fn load(flags: &Flags, environment: &Environment) -> Result<Self, Error> {
        let config = Self::gather(flags, environment)?;
        config.check()?;
        Ok(config)
    }

    /// The settings, each of them valid, but not yet [checked](Self::check) against each other.
    pub fn gather(flags: &Flags, environment: &Environment) -> Result<Self, Error> {
        let overrides = |config: &mut Self| {
            config.apply_environment(environment)?;
            flags.given.iter().try_for_each(|(setting, text)| {
                let invalid = |problem| Error::Invalid { source_name: format!("--{}", setting.flag()), problem };
                (setting.set)(config, text).map_err(invalid)
            })
        };
        let path = flags.file.clone().or_else(|| environment.setting(FILE_VARIABLE).map(PathBuf::from));
        let text = path.as_ref().map(|path| text::read(path).map_err(|problem| problem.in_file(path))).transpose()?;
        Self::of_text(&path.unwrap_or_default(), &text.unwrap_or_default(), environment, overrides)
    }

    /// What the file says by itself, not yet [checked](Self::check). Variables only fill its placeholders.
    pub fn of_file(path: &Path, environment: &Environment) -> Result<Self, Error> {
        Self::of_text(path, &text::read(path).map_err(|problem| problem.in_file(path))?, environment, |_| Ok(()))
    }

    fn of_text(
        path: &Path,
        text: &str,
        surroundings: &dyn Surroundings,
        overrides: impl FnOnce(&mut Self) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let mut config = Self::default();
        if text::is_xml(path, text) {
            xml::apply(path, text, surroundings, &mut config, overrides)?;
        } else {
            file::apply(text, &mut config).map_err(|problem| problem.in_file(path))?;
            overrides(&mut config)?;
        }
        Ok(config)
    }

    /// Variables of other names are passed over in silence: Kubernetes sets several for every Service whose name
    /// begins with `firesteel`.
    fn apply_environment(&mut self, environment: &Environment) -> Result<(), Error> {
        for setting in SETTINGS {
            let name = setting.variable();
            let Some(value) = environment.setting(&name) else { continue };
            let invalid = |problem| Error::Invalid { source_name: name.clone(), problem };
            let text = value.to_str().ok_or_else(|| invalid("the value is not UTF-8".into()))?;
            // A Service named `firesteel-admin` gives every pod beside it FIRESTEEL_ADMIN_PORT=tcp://10.96.0.7:9400.
            if name.ends_with("_PORT") && ["tcp://", "udp://", "sctp://"].iter().any(|scheme| text.starts_with(scheme))
            {
                self.warnings.push(format!("ignoring {name}={text}, which Kubernetes sets for a Service"));
            } else {
                (setting.set)(self, text).map_err(invalid)?;
            }
        }
        Ok(())
    }

    pub fn check(&self) -> Result<(), Error> {
        self.check_discovery().map_err(|problem| Error::Unusable(problem.into()))?;
        self.default_region.check().and_then(|()| self.check_folders()).map_err(Error::Unusable)?;
        self.memory_bytes.map_or(Ok(()), |bytes| Budget::divide(bytes, self).map(drop))
    }

    /// Whether any setting but the Kubernetes Service says how the cluster comes together.
    pub fn names_peers_or_founder(&self) -> bool {
        let finds_peers = self.seeds.is_some() || self.multicast.is_some() || self.s3_discovery.is_some();
        finds_peers || self.founder || self.founding_node.is_some()
    }

    fn check_discovery(&self) -> Result<(), &'static str> {
        let is_unordered = self.multicast.is_some() || self.s3_discovery.is_some();
        if self.kubernetes_service.is_some() && self.names_peers_or_founder() {
            Err("--kubernetes-service finds the peers and picks the founder, so it excludes --seeds, --multicast, \
                 --s3-discovery, --founder and --founding-node")
        } else if self.multicast.is_some() && self.s3_discovery.is_some() {
            Err("--multicast and --s3-discovery exclude each other")
        } else if is_unordered && self.founding_node.is_none() && !self.founder {
            Err("with multicast or S3 discovery one named node founds the cluster; give every node --founding-node \
                 (or FIRESTEEL_FOUNDING_NODE) with that node's consistent id")
        } else if !is_unordered && self.founding_node.is_some() {
            Err("--founding-node is for --multicast and --s3-discovery; among seeds the first founds the cluster")
        } else {
            Ok(())
        }
    }

    fn check_folders(&self) -> Result<(), String> {
        let Some(persistent) = self.regions().find(|region| region.persistence) else {
            // Whoever asks for either believes that the entries are safe on disk.
            let asked = [(self.wal_mode == WalMode::Fsync, "--wal-mode fsync"), (self.wal_dir.is_some(), "--wal-dir")];
            return asked.into_iter().find(|(given, _)| *given).map_or(Ok(()), |(_, flag)| {
                Err(format!("{flag} is for persistent regions, and there is none; add --persistence, or leave it out"))
            });
        };
        let Some(data_dir) = &self.data_dir else {
            let name = &persistent.name;
            return Err(format!("the region {name:?} is persistent, so it needs a data folder; set --data-dir"));
        };
        let whole = |path: &PathBuf| path::absolute(path).unwrap_or_else(|_| path.clone());
        let (data_dir, wal_dir) = (whole(data_dir), self.wal_dir.as_ref().map(whole));
        let entries = data_dir.join(ENTRIES_FOLDER);
        if wal_dir.as_ref().is_some_and(|wal_dir| data_dir.starts_with(wal_dir) || wal_dir.starts_with(&entries)) {
            return Err(format!(
                "--wal-dir needs a folder of its own: not the data folder, one above it, or {}",
                entries.display()
            ));
        }
        let wal_dir = wal_dir.unwrap_or_else(|| data_dir.join(WAL_FOLDER));
        let swap_dirs = self.regions().filter_map(|region| Some(("swap", whole(region.swap_dir.as_ref()?))));
        let mut others = swap_dirs.chain(self.sql_spill_dir.iter().map(|spill| ("spill", whole(spill))));
        others.find(|(_, path)| path.starts_with(&entries) || path.starts_with(&wal_dir)).map_or(
            Ok(()),
            |(kind, path)| {
                Err(format!("the {kind} folder {} lies among the persistent entries or their log", path.display()))
            },
        )
    }

    /// The default region comes first.
    pub fn regions(&self) -> impl Iterator<Item = &RegionConfig> {
        std::iter::once(&self.default_region).chain(&self.other_regions)
    }

    /// `None` stands for the system's temporary folder.
    pub fn spill_dir(&self) -> Option<PathBuf> {
        self.sql_spill_dir.clone().or_else(|| Some(self.data_dir.as_ref()?.join(SPILL_FOLDER)))
    }

    pub fn is_persistent(&self) -> bool {
        self.regions().any(|region| region.persistence)
    }

    /// What this node would found a cluster with.
    pub fn founding(&self) -> Settings {
        Settings {
            baseline: match self.baseline {
                BaselineMode::Auto => BaselinePolicy::Auto { timeout: self.baseline_timeout },
                BaselineMode::Manual => BaselinePolicy::Manual,
            },
            state: if self.start_inactive { ClusterState::Inactive } else { ClusterState::Active },
        }
    }
}

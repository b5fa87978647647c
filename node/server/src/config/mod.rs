//! A node's configuration: flags over `FIRESTEEL_*` variables over the YAML file over the defaults.
//!
//! Each setting is defined once, in [`settings::SETTINGS`], with a function that parses its text into [`Config`]. The
//! three sources only differ in where they find that text, so they accept the same values and give the same errors.
//! They are applied from the weakest to the strongest, and a bad value is an error even where a stronger source
//! would have hidden it. Caches have more structure than a flag can hold, and come from the file alone.

mod caches;
mod file;
mod flags;
mod settings;
#[cfg(test)]
mod tests;
mod value;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use firesteel_metadata::{BaselinePolicy, CacheConfig, ClusterState, Settings};
use serde::ser::{Serialize, SerializeMap, Serializer};

pub use self::flags::Flags;
pub use self::settings::MIN_MEMORY_BYTES;
use self::settings::SETTINGS;
pub use self::value::{BaselineMode, LogFilter, LogFormat, Ports};

pub const DEFAULT_CLIENT_PORTS: Ports = Ports::starting_at(10800);
pub const DEFAULT_HTTP_PORTS: Ports = Ports::starting_at(8080);
pub const DEFAULT_PEER_PORTS: Ports = Ports::starting_at(47500);
pub const DEFAULT_ADMIN_PORTS: Ports = Ports::starting_at(firesteel_admin::DEFAULT_PORT);

const VARIABLE_PREFIX: &str = "FIRESTEEL_";
const FILE_VARIABLE: &str = "FIRESTEEL_CONFIG";

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub consistent_id: Option<String>,
    pub cluster_name: String,
    pub zone: Option<String>,
    pub data_dir: Option<PathBuf>,
    pub persistence: bool,
    pub memory_bytes: Option<u64>,
    pub host: String,
    pub advertise_host: Option<String>,
    pub client_ports: Ports,
    pub http_ports: Ports,
    pub peer_ports: Ports,
    pub admin_ports: Ports,
    /// As written, and known to parse as [`firesteel_cluster::Seeds`].
    pub seeds: Option<String>,
    pub founder: bool,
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
            persistence: false,
            memory_bytes: None,
            host: "127.0.0.1".into(),
            advertise_host: None,
            client_ports: DEFAULT_CLIENT_PORTS,
            http_ports: DEFAULT_HTTP_PORTS,
            peer_ports: DEFAULT_PEER_PORTS,
            admin_ports: DEFAULT_ADMIN_PORTS,
            seeds: None,
            founder: false,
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
    Unusable(&'static str),
}

/// The `FIRESTEEL_*` variables that have a value.
#[derive(Debug, Default)]
pub struct Environment(BTreeMap<String, OsString>);

impl Environment {
    pub fn of_process() -> Self {
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value))).collect()
    }
}

impl<N: Into<String>, V: Into<OsString>> FromIterator<(N, V)> for Environment {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(variables: I) -> Self {
        let variables = variables.into_iter().map(|(name, value)| (name.into(), value.into()));
        Self(variables.filter(|(name, value)| name.starts_with(VARIABLE_PREFIX) && !value.is_empty()).collect())
    }
}

impl Config {
    pub fn load(flags: &Flags, environment: &Environment) -> Result<Self, Error> {
        let mut config = Self::default();
        if let Some(path) = flags.file.clone().or_else(|| environment.0.get(FILE_VARIABLE).map(PathBuf::from)) {
            file::apply(&path, &mut config)?;
        }
        config.apply_environment(environment)?;
        for (setting, text) in &flags.given {
            let invalid = |problem| Error::Invalid { source_name: format!("--{}", setting.flag()), problem };
            (setting.set)(&mut config, text).map_err(invalid)?;
        }
        config.check()?;
        Ok(config)
    }

    /// Variables of other names are passed over in silence: Kubernetes sets several for every Service whose name
    /// begins with `firesteel`.
    fn apply_environment(&mut self, environment: &Environment) -> Result<(), Error> {
        for setting in SETTINGS {
            let name = setting.variable();
            let Some(value) = environment.0.get(&name) else { continue };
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

    fn check(&self) -> Result<(), Error> {
        if self.persistence {
            return Err(Error::Unusable(
                "persistence is not available yet: this release keeps data in memory only, so leave the setting out",
            ));
        }
        if self.kubernetes_service.is_some() && (self.seeds.is_some() || self.founder) {
            return Err(Error::Unusable(
                "--kubernetes-service finds the peers and picks the founder, so it excludes --seeds and --founder",
            ));
        }
        Ok(())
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

    /// The settings as a file that loads to the same configuration. Those without a value are left out.
    pub fn to_yaml(&self) -> Result<String, serde_saphyr::SerializeError> {
        serde_saphyr::to_string(&AsFile(self))
    }
}

struct AsFile<'a>(&'a Config);

impl Serialize for AsFile<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        for setting in SETTINGS {
            if let Some(text) = (setting.get)(self.0) {
                map.serialize_entry(setting.key, &value::Scalar(text))?;
            }
        }
        if !self.0.caches.is_empty() {
            map.serialize_entry(file::CACHES_KEY, &self.0.caches.iter().map(caches::Shown::from).collect::<Vec<_>>())?;
        }
        map.end()
    }
}

//! The kinds of value that settings have, and their text. A parser's error says what is wrong and what would be right.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use firesteel_cluster::Seeds;
use firesteel_metadata::MAX_NAME_BYTES;
use firesteel_spring::fold;
use serde::{Serialize, Serializer};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;

/// A century: past any use, and still safe to add to a clock.
const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// How many ports a node tries from a default one, as Ignite does.
const DEFAULT_PORT_COUNT: u16 = 100;

/// A value that is one of a few words.
pub trait Choice: Copy + PartialEq + 'static {
    /// A value's first word is its name.
    const WORDS: &'static [(&'static str, Self)];

    /// Letter case, `-` and `_` make no difference, so Ignite's `FULL_SYNC` is our `full-sync`.
    fn choose(text: &str) -> Result<Self, String> {
        let found = Self::WORDS.iter().find(|(word, _)| fold(word) == fold(text));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let names = Self::WORDS.iter().filter(|(word, value)| value.name() == *word).map(|(word, _)| *word);
            format!("{text:?} is not one of: {}", names.collect::<Vec<_>>().join(", "))
        })
    }

    fn name(self) -> &'static str {
        Self::WORDS.iter().find(|(_, value)| *value == self).expect("every value has a word").0
    }
}

impl Choice for bool {
    const WORDS: &'static [(&'static str, Self)] = &[
        ("true", true),
        ("false", false),
        ("yes", true),
        ("no", false),
        ("on", true),
        ("off", false),
        ("1", true),
        ("0", false),
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BaselineMode {
    Auto,
    Manual,
}

impl Choice for BaselineMode {
    const WORDS: &'static [(&'static str, Self)] = &[("auto", Self::Auto), ("manual", Self::Manual)];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WalMode {
    LogOnly,
    Fsync,
}

impl Choice for WalMode {
    const WORDS: &'static [(&'static str, Self)] = &[("log-only", Self::LogOnly), ("fsync", Self::Fsync)];
}

/// Ignite's two ways to evict are kept apart only to be printed as they were written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Eviction {
    #[default]
    Disabled,
    RandomLru,
    Random2Lru,
}

impl Choice for Eviction {
    const WORDS: &'static [(&'static str, Self)] =
        &[("disabled", Self::Disabled), ("random-lru", Self::RandomLru), ("random-2-lru", Self::Random2Lru)];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

impl Choice for LogFormat {
    const WORDS: &'static [(&'static str, Self)] = &[("text", Self::Text), ("json", Self::Json)];
}

impl Choice for LevelFilter {
    const WORDS: &'static [(&'static str, Self)] = &[
        ("off", Self::OFF),
        ("error", Self::ERROR),
        ("warn", Self::WARN),
        ("warning", Self::WARN),
        ("info", Self::INFO),
        ("debug", Self::DEBUG),
        ("trace", Self::TRACE),
    ];
}

/// A level for everything, and others for the modules named.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogFilter {
    level: LevelFilter,
    modules: Vec<(String, LevelFilter)>,
}

impl Default for LogFilter {
    fn default() -> Self {
        Self { level: LevelFilter::INFO, modules: Vec::new() }
    }
}

impl LogFilter {
    /// openraft reports every missed heartbeat as an error, while the node logs what a user needs to know of the
    /// group. So it is silent unless named.
    pub fn targets(&self) -> Targets {
        let quiet = Targets::new().with_default(self.level).with_target("openraft", LevelFilter::OFF);
        quiet.with_targets(self.modules.clone())
    }
}

/// Not `tracing`'s own parser, which takes a misspelt level for a module's name and then logs nothing.
impl FromStr for LogFilter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut filter = Self::default();
        for directive in text.split(',') {
            match directive.split_once('=') {
                Some((module, level)) => filter.modules.push((module.trim().into(), Choice::choose(level)?)),
                None => filter.level = Choice::choose(directive)?,
            }
        }
        Ok(filter)
    }
}

impl fmt::Display for LogFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.level.name())?;
        self.modules.iter().try_for_each(|(module, level)| write!(f, ",{module}={}", level.name()))
    }
}

/// The ports that a listener may take, in the order to try them. Port 0 lets the system pick.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    first: u16,
    last: u16,
}

impl Ports {
    pub(super) const fn starting_at(first: u16) -> Self {
        Self { first, last: first + (DEFAULT_PORT_COUNT - 1) }
    }

    pub const fn exactly(port: u16) -> Self {
        Self { first: port, last: port }
    }

    pub fn first(self) -> u16 {
        self.first
    }

    pub fn all(self) -> RangeInclusive<u16> {
        self.first..=self.last
    }
}

impl FromStr for Ports {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once("..").unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first == last || (0 < first && first < last) => Ok(Self { first, last }),
            _ => Err(format!("{text:?} is not a port from 0 to 65535, nor a range such as 47500..47509")),
        }
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { first, last } = self;
        if first == last { write!(f, "{first}") } else { write!(f, "{first}..{last}") }
    }
}

/// A host's name or address, and perhaps a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// An IPv6 address has no brackets here.
    pub host: String,
    pub port: Option<u16>,
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let with_port = || {
            let (name, port) = text.trim().rsplit_once(':')?;
            Some(Self { host: host(name).ok()?, port: Some(port.parse().ok().filter(|port| *port > 0)?) })
        };
        let endpoint = host(text).ok().map(|host| Self { host, port: None }).or_else(with_port);
        let reachable = |endpoint: &Self| !endpoint.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
        endpoint.filter(reachable).ok_or_else(|| format!("{text:?} is not a HOST or HOST:PORT that one can connect to"))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.host, self.port) {
            (host, None) => f.write_str(host),
            (host, Some(port)) if host.contains(':') => write!(f, "[{host}]:{port}"),
            (host, Some(port)) => write!(f, "{host}:{port}"),
        }
    }
}

/// Names travel in HTTP headers, which drop outer spaces and cannot hold control characters.
pub fn name(text: &str) -> Result<String, String> {
    if text.is_empty() || text.len() > MAX_NAME_BYTES {
        return Err(format!("a name needs 1 to {MAX_NAME_BYTES} bytes, and this one has {}", text.len()));
    }
    if text.contains(char::is_control) || text.trim() != text {
        return Err(format!("{text:?} has a control character, or a space at its start or end"));
    }
    Ok(text.into())
}

pub fn path(text: &str) -> Result<PathBuf, String> {
    if text.is_empty() { Err("the path is empty".into()) } else { Ok(text.into()) }
}

pub fn host(text: &str) -> Result<String, String> {
    let host = text.trim();
    let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    let is_name = host.contains(|c: char| c.is_ascii_alphabetic())
        && host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if is_name || host.parse::<IpAddr>().is_ok() {
        Ok(host.into())
    } else {
        Err(format!("{text:?} is not an IP address or a host name (ports have settings of their own)"))
    }
}

pub fn seeds(text: &str) -> Result<String, String> {
    text.parse::<Seeds>().map_err(|error| error.to_string())?;
    Ok(text.split(',').map(str::trim).filter(|seed| !seed.is_empty()).collect::<Vec<_>>().join(","))
}

pub fn multicast(text: &str) -> Result<SocketAddr, String> {
    let group = text
        .trim()
        .parse()
        .ok()
        .filter(|group: &SocketAddr| group.is_ipv4() && group.ip().is_multicast() && group.port() > 0);
    group.ok_or_else(|| format!("{text:?} is not an IPv4 multicast group and its port, such as 228.1.2.4:47400"))
}

pub fn s3_folder(text: &str) -> Result<String, String> {
    let bucket = text.trim().strip_prefix("s3://").and_then(|path| path.split('/').next()).unwrap_or_default();
    if bucket.is_empty() || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) {
        return Err(format!("{text:?} is not a folder such as s3://my-bucket/my-cluster"));
    }
    name(text.trim())
}

pub fn size(text: &str, min_bytes: u64) -> Result<u64, String> {
    match text.trim().parse::<bytesize::ByteSize>().map(|size| size.as_u64()) {
        // The parser saturates.
        Err(_) | Ok(u64::MAX) => Err(format!("{text:?} is not a size such as 512Mi, 1.5Gi or 500M")),
        Ok(bytes) if bytes < min_bytes => {
            Err(format!("{text:?} is {bytes} bytes, and the least allowed is {}", show_size(min_bytes)))
        }
        Ok(bytes) => Ok(bytes),
    }
}

/// In the largest unit that loses nothing.
pub fn show_size(bytes: u64) -> String {
    let units = [("Ti", 1 << 40), ("Gi", 1 << 30), ("Mi", 1 << 20), ("Ki", 1 << 10)];
    let exact = units.into_iter().find(|(_, size)| bytes > 0 && bytes.is_multiple_of(*size));
    exact.map_or_else(|| bytes.to_string(), |(unit, size)| format!("{}{unit}", bytes / size))
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let malformed = || format!("{text:?} is not a duration with a unit, such as 500ms, 30s, 5m, 12h or 7d");
    // To the parser `5M` is five months, which whoever wrote it for minutes would find out too late.
    if text.contains(char::is_uppercase) {
        return Err(format!("{}; units are in lower case", malformed()));
    }
    match humantime::parse_duration(text.trim()) {
        Ok(duration) if duration <= MAX_DURATION => Ok(duration),
        Ok(_) => Err(format!("{text:?} is longer than the limit of 100 years")),
        Err(_) => Err(malformed()),
    }
}

pub fn show_duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

/// Text that is written to YAML without quotes where it is a boolean or a number.
pub struct Scalar(pub String);

impl Serialize for Scalar {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (self.0.parse::<bool>(), self.0.parse::<u64>()) {
            (Ok(switch), _) => serializer.serialize_bool(switch),
            (_, Ok(number)) if number.to_string() == self.0 => serializer.serialize_u64(number),
            _ => serializer.serialize_str(&self.0),
        }
    }
}

//! Discovery from a fixed list of hosts and ports.
//!
//! Only the node at the first address may found, so nodes that share a list cannot found twice however their starts
//! interleave. It also needs an answer from every other address, or a restart of that node during a network fault
//! would start a second cluster beside the first.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};

use crate::discovery::{Answer, Candidate, Discovery, DiscoveryError, Founding, Survey};
use crate::transport::net;

/// Every address is dialled in each round of the search, so a mistyped range must not become a port scan.
const MAX_SEED_PORTS: usize = 256;

/// A list of `HOST:PORT` and `HOST:PORT..PORT` entries. Names are resolved anew in each round of the search.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seeds {
    seeds: Vec<Seed>,
    founder: Founder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Founder {
    FirstSeed,
    ThisNode,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Seed {
    host: String,
    ports: RangeInclusive<u16>,
}

/// A seed list that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SeedsError {
    #[error("the seed list is empty")]
    Empty,
    #[error("seed {seed:?} {problem}; write HOST:PORT, HOST:PORT..PORT or [IPV6]:PORT")]
    Malformed { seed: String, problem: &'static str },
    #[error("the seed list names {0} addresses, and at most {MAX_SEED_PORTS} are allowed")]
    TooMany(usize),
}

impl Seeds {
    /// Parses entries, each of which may itself be a comma-separated list.
    pub fn parse<S: AsRef<str>>(entries: impl IntoIterator<Item = S>) -> Result<Self, SeedsError> {
        let mut seeds = Vec::new();
        for entry in entries {
            for text in entry.as_ref().split(',').map(str::trim).filter(|text| !text.is_empty()) {
                seeds.push(Seed::parse(text).map_err(|problem| SeedsError::Malformed { seed: text.into(), problem })?);
            }
        }
        match seeds.iter().map(|seed| seed.ports.len()).sum() {
            0 => Err(SeedsError::Empty),
            ports if ports > MAX_SEED_PORTS => Err(SeedsError::TooMany(ports)),
            _ => Ok(Self { seeds, founder: Founder::FirstSeed }),
        }
    }

    /// The `--founder` override: this node founds whenever it finds no running member, wherever it stands in the
    /// list and whoever stays silent.
    #[must_use]
    pub fn founder(self) -> Self {
        Self { founder: Founder::ThisNode, ..self }
    }

    /// Every address in order, or which name does not resolve and so may hide a cluster.
    pub async fn resolve_all(&self) -> Result<Vec<SocketAddr>, String> {
        Ok(self.resolve().await.into_iter().collect::<Result<Vec<_>, _>>()?.concat())
    }

    async fn resolve(&self) -> Vec<Result<Vec<SocketAddr>, String>> {
        join_all(self.seeds.iter().map(Seed::resolve)).await
    }
}

impl FromStr for Seeds {
    type Err = SeedsError;

    fn from_str(list: &str) -> Result<Self, SeedsError> {
        Self::parse([list])
    }
}

impl Seed {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let (host, ports) = text.rsplit_once(':').ok_or("has no port")?;
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(bracketed) => bracketed,
            None if host.contains([':', '[', ']']) => return Err("is not a host and a port"),
            None => host,
        };
        if host.is_empty() || host.contains(char::is_whitespace) {
            return Err("has no valid host");
        }
        let port = |text: &str| text.parse().ok().filter(|port| *port != 0).ok_or("has no port from 1 to 65535");
        let (first, last) = ports.split_once("..").unwrap_or((ports, ports));
        let ports = port(first)?..=port(last)?;
        if ports.is_empty() {
            return Err("has a port range that ends before it starts");
        }
        Ok(Self { host: host.into(), ports })
    }

    async fn resolve(&self) -> Result<Vec<SocketAddr>, String> {
        let mut ips =
            net::resolve(&self.host).await.map_err(|error| format!("seed {} does not resolve ({error})", self.host))?;
        // Resolvers shuffle their answers, and all nodes must agree on which address is first.
        ips.sort_unstable();
        ips.dedup();
        Ok(ips.iter().flat_map(|ip| self.ports.clone().map(|port| SocketAddr::new(*ip, port))).collect())
    }
}

impl Discovery for Seeds {
    fn addresses(&self) -> BoxFuture<'_, Result<Vec<SocketAddr>, DiscoveryError>> {
        // A name that does not resolve blocks a founding, but must not keep us from joining through the others.
        self.resolve().map(|seeds| Ok(seeds.into_iter().flatten().flatten().collect())).boxed()
    }

    fn may_found<'a>(
        &'a self,
        _: &'a Candidate,
        survey: &'a Survey,
    ) -> BoxFuture<'a, Result<Founding, DiscoveryError>> {
        async move {
            if self.founder == Founder::ThisNode {
                return Ok(Founding::Found);
            }
            Ok(match self.resolve_all().await.and_then(|addresses| check_founding(&addresses, survey)) {
                Ok(()) => Founding::Found,
                Err(reason) => Founding::Wait(format!("{reason}; if no cluster exists, start one node with --founder")),
            })
        }
        .boxed()
    }

    fn lists_every_node(&self) -> bool {
        false
    }
}

fn check_founding(addresses: &[SocketAddr], survey: &Survey) -> Result<(), String> {
    let answer = |address: &SocketAddr| survey.answers.iter().find(|(at, _)| at == address).map(|(_, answer)| answer);
    if let Some(first) = addresses.first().filter(|first| answer(first) != Some(&Answer::Myself)) {
        return Err(format!("only the node at the first seed, {first}, founds a cluster"));
    }
    let mut all = addresses.iter().chain(survey.answers.iter().map(|(address, _)| address));
    match all.find(|address| matches!(answer(address), Some(Answer::Silent) | None)) {
        Some(address) => Err(format!("{address} is silent and may hold a cluster")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use firesteel_metadata::NodeId;

    use super::*;

    async fn verdict(seeds: Seeds, answers: [Answer; 3]) -> Founding {
        let candidate = Candidate { node_id: NodeId(1), consistent_id: "a".into(), cluster_id: uuid::Uuid::nil() };
        let survey = Survey { answers: seeds.addresses().await.unwrap().into_iter().zip(answers).collect() };
        seeds.may_found(&candidate, &survey).await.unwrap()
    }

    #[tokio::test]
    async fn ranges_expand_in_order() {
        let seeds = Seeds::parse(["127.0.0.2:7..8, [::1]:9", "127.0.0.1:5"]).unwrap();
        let addresses: Vec<_> = seeds.addresses().await.unwrap().iter().map(ToString::to_string).collect();
        assert_eq!(addresses, ["127.0.0.2:7", "127.0.0.2:8", "[::1]:9", "127.0.0.1:5"]);
    }

    #[test]
    fn bad_lists_are_refused() {
        for list in ["host", ":1", "a:0", "a:65536", "a:2..1", "a:1..", "::1:5", "a b:1", "a:1...2"] {
            assert!(matches!(list.parse::<Seeds>(), Err(SeedsError::Malformed { .. })), "{list}");
        }
        assert_eq!(" , ".parse::<Seeds>(), Err(SeedsError::Empty));
        assert_eq!("a:1..65535".parse::<Seeds>(), Err(SeedsError::TooMany(65535)));
    }

    #[tokio::test]
    async fn only_the_first_seed_founds_and_only_when_all_answer() {
        use Answer::{Myself, Refused, Silent};
        let seeds: Seeds = "127.0.0.1:1..3".parse().unwrap();
        let starting = Answer::NoCluster { node_id: NodeId(2), consistent_id: "b".into() };

        assert_eq!(verdict(seeds.clone(), [Myself, Refused, starting]).await, Founding::Found);
        for (answers, blamed) in
            [([Refused, Myself, Refused], "127.0.0.1:1"), ([Myself, Refused, Silent], "127.0.0.1:3")]
        {
            let Founding::Wait(reason) = verdict(seeds.clone(), answers).await else { panic!("founded") };
            assert!(reason.contains(blamed) && reason.contains("--founder"), "{reason}");
        }
        assert_eq!(verdict(seeds.founder(), [Silent, Myself, Silent]).await, Founding::Found);
    }
}

//! The id, the ports and the command line of each node of a local cluster.

use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr};

use anyhow::Context;
use clap::Arg;
use firesteel_metadata::Addresses;
use tokio::net::TcpSocket;

use super::folders;
use crate::config::{self, Budget, Config, Flags, MIN_MEMORY_BYTES, Ports};
use crate::node::{listen, memory};

pub struct NodePlan {
    pub consistent_id: String,
    pub addresses: Addresses,
    /// Unless REST is off.
    pub http: Option<SocketAddr>,
    /// What follows `firesteel node`.
    pub arguments: Vec<OsString>,
    _reservations: Vec<TcpSocket>,
}

/// `up` takes the flags of `node`. Some mean something else for a group of nodes, and some nothing.
pub fn describe_flag(flag: Arg) -> Arg {
    match flag.get_id().as_str() {
        "consistentId"
        | "seeds"
        | "multicast"
        | "s3Discovery"
        | "s3InstanceCredentials"
        | "founder"
        | "foundingNode"
        | "kubernetesService" => flag.hide(true),
        "advertiseClient" => flag.help("The host that thin clients are told, with each node's own client port"),
        "dataDir" => {
            flag.help("Holds a data folder for each node [default: none, or with persistence ./firesteel-data]")
        }
        "walDir" => flag.help("Holds a folder for each node's log [default: the log is in the data folder]"),
        "memory" => flag.help("The memory budget of each node [default: an equal share of what is available]"),
        "clientPort" => flag.help("The first node's client port; the others follow it. 0 takes any [default: 10800]"),
        "httpPort" => {
            flag.help("The first node's REST port; in a range, each takes the next free one [default: 8080..]")
        }
        "peerPort" => flag.help("The first node's peer port [default: 47500]"),
        "adminPort" => flag.help("The first node's admin port [default: 9400]"),
        "logLevel" => flag.help("What the nodes log, as for `firesteel node` [default: warn]"),
        _ => flag,
    }
}

pub fn nodes(config: &Config, flags: &Flags, count: u16) -> anyhow::Result<Vec<NodePlan>> {
    if config.consistent_id.is_some() || config.names_peers_or_founder() || config.kubernetes_service.is_some() {
        let reason = "`up` names its nodes and introduces them to each other, so it takes no consistent id, \
                      discovery or founder; use `firesteel node` for those";
        return Err(config::Error::Unusable(reason.into()).into());
    }
    if count > 1 && config.advertise_client.as_ref().is_some_and(|endpoint| endpoint.port.is_some()) {
        let reason = "several nodes cannot be at one port; give --advertise-client only a host";
        return Err(config::Error::Unusable(reason.into()).into());
    }
    let host = listen::resolve(&config.host)?;
    let addresses = free_addresses(config, host, count)?;
    // The first seed founds a cluster if it has no data and the others are not up yet, so one with data goes first.
    let mut seeds: Vec<_> = addresses.iter().zip(1..).collect();
    seeds.sort_by_cached_key(|(_, number)| !folders::holds_data(config, *number));
    let seeds: Vec<_> = seeds.iter().map(|((addresses, _), _)| addresses.peer.to_string()).collect();

    // Of two flags of one name the later counts, so ours override the user's.
    let mut shared = flags.to_arguments();
    shared.push(format!("--seeds={}", seeds.join(",")).into());
    if let (None, Some(available)) = (config.memory_bytes, memory::available()) {
        let budget = Budget::divide((available / u64::from(count)).max(MIN_MEMORY_BYTES), config)?;
        shared.push(format!("--memory={}", budget.total_bytes).into());
    }
    if config.log_filter.is_none() {
        shared.push("--log-level=warn".into());
    }
    let plans = addresses.into_iter().zip(1..).map(|((addresses, http), number)| {
        let consistent_id = folders::node_name(number);
        let own = [
            format!("--consistent-id={consistent_id}"),
            format!("--client-port={}", addresses.client.port()),
            format!("--peer-port={}", addresses.peer.port()),
            format!("--admin-port={}", addresses.admin.port()),
        ];
        let own = own.into_iter().chain(http.map(|http| format!("--http-port={}", http.port())));
        let folders = [("--data-dir", &config.data_dir), ("--wal-dir", &config.wal_dir)].into_iter();
        let folders = folders
            .filter_map(|(flag, root)| Some(format!("{flag}={}", root.as_ref()?.join(&consistent_id).display())));
        let arguments = shared.iter().cloned().chain(own.chain(folders).map(OsString::from)).collect();
        let _reservations = reserve(host, [addresses.client, addresses.admin, addresses.peer].into_iter().chain(http));
        NodePlan { consistent_id, addresses, http, arguments, _reservations }
    });
    Ok(plans.collect())
}

/// Binds every port once, so that one that is taken stops the start with a single error and no node running.
fn free_addresses(config: &Config, host: IpAddr, count: u16) -> anyhow::Result<Vec<(Addresses, Option<SocketAddr>)>> {
    let advertised = listen::advertised_host(config)?;
    // All are held to the end, which also catches runs of ports that overlap.
    let mut held = Vec::new();
    let mut claim = |base: Ports, offset: u16, role: &str| {
        let ports = match base.first() {
            0 => base,
            // Many programs like 8080, and no thin client should go without its cluster for that.
            _ if role == "http" && base.all().len() > 1 => base,
            first => Ports::exactly(
                first.checked_add(offset).with_context(|| format!("{count} {role} ports do not fit from {first}"))?,
            ),
        };
        let listener = listen::bind(host, ports, role)?;
        let address = SocketAddr::new(advertised, listener.local_addr()?.port());
        held.push(listener);
        anyhow::Ok(address)
    };
    let addresses = (0..count).map(|offset| {
        let addresses = Addresses {
            client: claim(config.client_ports, offset, "client")?,
            admin: claim(config.admin_ports, offset, "admin")?,
            peer: claim(config.peer_ports, offset, "peer")?,
            advertised_client: None,
        };
        Ok((addresses, config.rest.then(|| claim(config.http_ports, offset, "http")).transpose()?))
    });
    addresses.collect()
}

/// Keeps the ports from going to whoever next asks for a free one, such as a node that dials its peers: the default
/// peer ports are in the range for that. On Linux a socket that is bound but does not listen does so, and still lets
/// the node listen. Elsewhere it would keep the node out too.
fn reserve(host: IpAddr, addresses: impl Iterator<Item = SocketAddr>) -> Vec<TcpSocket> {
    let ports = addresses.map(|address| SocketAddr::new(host, address.port()));
    ports.filter(|_| cfg!(target_os = "linux")).filter_map(|port| listen::bound_socket(port).ok()).collect()
}

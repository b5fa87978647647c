//! The peer port, and the IP finders.

use std::net::{IpAddr, Ipv6Addr};

use super::network::{PORT_RANGE, is_loopback, ports};
use super::rules;
use crate::Translation;
use crate::bean::Bean;
use crate::note::Result;
use crate::value::Value;

const PEER_PORT: u16 = 47500;
const MULTICAST_GROUP: &str = "228.1.2.4";
const MULTICAST_PORT: u16 = 47400;
const KUBERNETES_SERVICE: &str = "ignite";
const FINDERS: &str = "org.apache.ignite.spi.discovery.tcp.ipfinder.";

/// Where the finder looks for peers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    ThisMachine,
    /// Wherever the node listens.
    Either,
    OtherMachines,
}

pub fn read<'a>(spi: &Value<'a>, hosts: &mut Vec<Value<'a>>, out: &mut Translation) -> Result<Reach> {
    let mut bean = spi.any_bean()?;
    if !bean.is("spi.discovery.tcp.TcpDiscoverySpi") {
        spi.refuse(&unknown(&bean));
        return Ok(Reach::Either);
    }
    hosts.extend(bean.take("localAddress"));
    let (port, range) = (bean.read("localPort", Value::number)?, bean.read("localPortRange", Value::number)?);
    let first_port = port.unwrap_or(PEER_PORT);
    if port.is_some() || range.is_some() {
        // Unlike that of the client port, this range counts the first port.
        out.set(bean.place, "peerPort", ports(first_port, range.unwrap_or(PORT_RANGE).saturating_sub(1)));
    }
    let reach = bean.read("ipFinder", |value| finder(value, first_port, out))?;
    bean.finish(rules::DISCOVERY).map(|()| reach.unwrap_or(Reach::ThisMachine))
}

fn unknown(bean: &Bean) -> String {
    format!(
        "without {} each node would found a cluster of its own; use TcpDiscoverySpi with the static, multicast, \
         Kubernetes or S3 finder",
        bean.short_class()
    )
}

fn finder(value: &Value, port: u16, out: &mut Translation) -> Result<Reach> {
    let mut bean = value.any_bean()?;
    let (reach, rules) = match bean.class.strip_prefix(FINDERS) {
        Some("vm.TcpDiscoveryVmIpFinder") => {
            bean.arguments(&["shared"])?.iter().for_each(|shared| shared.ignore(rules::NOT_SHARED));
            (seeds(&mut bean, port, out)?.unwrap_or(Reach::ThisMachine), rules::STATIC_FINDER)
        }
        Some("multicast.TcpDiscoveryMulticastIpFinder") => {
            let group = bean.read("multicastGroup", Value::name)?.unwrap_or_else(|| MULTICAST_GROUP.into());
            let group_port = bean.read("multicastPort", Value::number)?.unwrap_or(MULTICAST_PORT);
            out.set(bean.place, "multicast", format!("{group}:{group_port}"));
            (seeds(&mut bean, port, out)?.unwrap_or(Reach::Either), rules::MULTICAST_FINDER)
        }
        Some("kubernetes.TcpDiscoveryKubernetesIpFinder") => {
            let mut service = None;
            for argument in bean.arguments(&["cfg"])? {
                let mut inner = argument.bean("kubernetes.configuration.KubernetesConnectionConfiguration")?;
                service = inner.read("serviceName", Value::name)?;
                inner.finish(rules::KUBERNETES_FINDER)?;
            }
            let service = bean.read("serviceName", Value::name)?.or(service);
            out.set(bean.place, "kubernetesService", service.as_deref().unwrap_or(KUBERNETES_SERVICE));
            (Reach::OtherMachines, rules::KUBERNETES_FINDER)
        }
        Some("s3.TcpDiscoveryS3IpFinder") => {
            s3(&mut bean, out)?;
            (Reach::Either, rules::S3_FINDER)
        }
        _ => {
            value.refuse(&unknown(&bean));
            return Ok(Reach::Either);
        }
    };
    bean.finish(rules).map(|()| reach)
}

fn seeds(finder: &mut Bean, port: u16, out: &mut Translation) -> Result<Option<Reach>> {
    let (place, lists) = match finder.take("addresses").filter(|value| !value.is_nothing()) {
        Some(value) => (value.place, value.names()?),
        None => (finder.place, Vec::from_iter(finder.context.variable("IGNITE_TCP_DISCOVERY_ADDRESSES"))),
    };
    let addresses = lists.iter().flat_map(|list| list.split(',')).map(str::trim).filter(|address| !address.is_empty());
    let mut seeds: Vec<_> = addresses.map(|address| seed(address, port)).collect();
    // The first seed founds the cluster. To Ignite the order means nothing, so each machine's file may have its own
    // address first; and every machine would find itself at a loopback address.
    seeds.sort_by_cached_key(|(is_local, seed)| {
        let ip = seed.rsplit_once(':').and_then(|(host, _)| host.trim_matches(['[', ']']).parse::<IpAddr>().ok());
        (*is_local, ip, seed.to_ascii_lowercase())
    });
    let Some((all_are_local, _)) = seeds.first() else { return Ok(None) };
    let reach = if *all_are_local { Reach::ThisMachine } else { Reach::OtherMachines };
    out.set(place, "seeds", seeds.into_iter().map(|(_, seed)| seed).collect::<Vec<_>>().join(","));
    Ok(Some(reach))
}

/// Whether it is on loopback, and the address with the node's own port if it has none.
fn seed(address: &str, port: u16) -> (bool, String) {
    let bare = address.trim_matches(['[', ']']);
    match address.rsplit_once(':') {
        _ if bare.parse::<Ipv6Addr>().is_ok() => (is_loopback(bare), format!("[{bare}]:{port}")),
        Some((host, "")) => (is_loopback(host), format!("{host}:{port}")),
        Some((host, _)) => (is_loopback(host.trim_matches(['[', ']'])), address.into()),
        None => (is_loopback(address), format!("{address}:{port}")),
    }
}

fn s3(finder: &mut Bean, out: &mut Translation) -> Result<()> {
    let bucket = finder.read("bucketName", Value::name)?;
    let bucket = bucket.ok_or_else(|| finder.place.note("the S3 finder needs a bucketName"))?;
    let prefix = finder.read("keyPrefix", Value::text)?.unwrap_or_default();
    out.set(finder.place, "s3Discovery", format!("s3://{bucket}/{}", prefix.trim_matches('/')).trim_end_matches('/'));
    if let Some(endpoint) = finder.take("bucketEndpoint") {
        match endpoint.context.variable("AWS_ENDPOINT_URL").filter(|url| !url.is_empty()) {
            Some(_) => endpoint.ignore("the endpoint is that of AWS_ENDPOINT_URL"),
            None => endpoint.refuse("the nodes' addresses would go to another server; set AWS_ENDPOINT_URL"),
        }
    }
    if let Some(provider) = finder.take("awsCredentialsProvider") {
        match provider.as_bean()?.map(|bean| bean.short_class()) {
            Some("InstanceProfileCredentialsProvider") => out.set(provider.place, "s3InstanceCredentials", true),
            _ => provider.ignore(rules::KEYS_FROM_VARIABLES),
        }
    }
    Ok(())
}

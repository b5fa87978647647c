//! The address and the ports.
//!
//! Ignite binds each port to an address of its own, by default to all. A node here has one address for all its ports,
//! and it is never wider than any that the file gives.

use std::net::IpAddr;

use super::discovery::{self, Reach};
use super::rules;
use crate::Translation;
use crate::bean::Bean;
use crate::context::Context;
use crate::note::{Placed, Result};
use crate::value::Value;

const CLIENT_PORT: u16 = 10800;
pub const PORT_RANGE: u32 = 100;

pub fn read(context: &Context, node: &mut Bean, out: &mut Translation) -> Result<()> {
    let mut hosts = Vec::from_iter(node.take("localHost"));
    let mut reach = Reach::ThisMachine;
    if let Some(spi) = node.take("discoverySpi") {
        reach = discovery::read(&spi, &mut hosts, out)?;
    }
    match node.take_any("clientConnectorConfiguration") {
        Some(connector) if connector.is_null() => connector.refuse(rules::CLIENTS_SHUT_OUT),
        Some(connector) => clients(&connector, &mut hosts, out)?,
        None => {}
    }
    match node.take_any("connectorConfiguration") {
        Some(connector) if connector.is_null() => out.set(connector.place, "rest", false),
        Some(connector) => {
            let mut bean = connector.bean("configuration.ConnectorConfiguration")?;
            hosts.extend(bean.take("host"));
            bean.finish(rules::CONNECTOR)?;
        }
        None => {}
    }
    if let Some(spi) = node.take("communicationSpi") {
        let mut bean = spi.bean("spi.communication.tcp.TcpCommunicationSpi")?;
        hosts.extend(bean.take("localAddress"));
        bean.finish(rules::COMMUNICATION)?;
    }
    let otherwise = context.variable("IGNITE_LOCAL_HOST").filter(|host| !host.is_empty());
    match (one_host(&hosts, reach)?, otherwise) {
        (Some(host), _) => out.set(&host.place, "host", host.value),
        (None, Some(host)) => out.set(node.place, "host", host),
        (None, None) if reach != Reach::ThisMachine => out.set(node.place, "host", "0.0.0.0"),
        (None, None) => {}
    }
    Ok(())
}

fn one_host(hosts: &[Value], reach: Reach) -> Result<Option<Placed<String>>> {
    let mut narrowest: Option<(&Value, String)> = None;
    let mut wildcards = Vec::new();
    for value in hosts {
        let host = value.name()?;
        match &narrowest {
            _ if host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified()) => wildcards.push((value, host)),
            None => narrowest = Some((value, host)),
            Some((_, first)) if first.eq_ignore_ascii_case(&host) || is_loopback(first) && is_loopback(&host) => {}
            Some((first, other)) => value.refuse(&format!(
                "all ports of a node have one address, and {} is {other}; either would open a port where the file has \
                 it closed",
                first.name
            )),
        }
    }
    if let Some((first, host)) = &narrowest {
        wildcards
            .iter()
            .for_each(|(all, _)| all.ignore(&format!("all ports have one address, that of {}", first.name)));
        if reach == Reach::OtherMachines && is_loopback(host) {
            first.refuse("all ports of a node have one address, and on this one its peers could not reach it");
        }
    }
    Ok(narrowest.or(wildcards.into_iter().next()).map(|(value, host)| value.placed(host)))
}

pub fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// `first`, and `more` ports after it.
pub fn ports(first: u16, more: u32) -> String {
    let last = if first == 0 { 0 } else { u32::from(first).saturating_add(more).min(u16::MAX.into()) };
    format!("{first}..{last}")
}

fn clients<'a>(connector: &Value<'a>, hosts: &mut Vec<Value<'a>>, out: &mut Translation) -> Result<()> {
    let mut bean = connector.bean("configuration.ClientConnectorConfiguration")?;
    hosts.extend(bean.take("host"));
    let (port, range) = (bean.read("port", Value::number)?, bean.read("portRange", Value::number)?);
    if port.is_some() || range.is_some() {
        out.set(bean.place, "clientPort", ports(port.unwrap_or(CLIENT_PORT), range.unwrap_or(PORT_RANGE)));
    }
    if let Some(timeout) = bean.take("idleTimeout") {
        out.set(
            timeout.place,
            "idleTimeout",
            format!("{}ms", timeout.number::<i64>()?.clamp(0, super::expiry::CENTURY)),
        );
    }
    bean.read("thinClientConfiguration", super::judge("configuration.ThinClientConfiguration", rules::THIN_CLIENT))?;
    bean.finish(rules::CLIENT_CONNECTOR)
}

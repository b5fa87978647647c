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
use crate::note::{Place, Result};
use crate::value::Value;

const CLIENT_PORT: u16 = 10800;
pub const PORT_RANGE: u32 = 100;
/// It stands in for `localHost`.
const HOST_VARIABLE: &str = "IGNITE_LOCAL_HOST";

/// The address of some port, and the property or variable that gives it.
struct Host<'a> {
    name: &'a str,
    place: &'a Place,
    address: String,
}

pub fn read(context: &Context, node: &mut Bean, out: &mut Translation) -> Result<()> {
    let mut hosts = Vec::from_iter(node.take("localHost"));
    let variable = context.variable(HOST_VARIABLE).filter(|address| hosts.is_empty() && !address.is_empty());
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
    let variable = variable.map(|address| Ok(Host { name: HOST_VARIABLE, place: node.place, address }));
    let hosts = hosts.iter().map(|value| Ok(Host { name: value.name, place: value.place, address: value.name()? }));
    match one_host(context, variable.into_iter().chain(hosts).collect::<Result<_>>()?, reach) {
        Some(host) => out.set(host.place, "host", host.address),
        None if reach != Reach::ThisMachine => out.set(node.place, "host", "0.0.0.0"),
        None => {}
    }
    Ok(())
}

fn one_host<'a>(context: &Context, hosts: Vec<Host<'a>>, reach: Reach) -> Option<Host<'a>> {
    let is_wildcard = |host: &Host| host.address.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
    let (wildcards, particular): (Vec<_>, Vec<_>) = hosts.into_iter().partition(is_wildcard);
    let mut particular = particular.into_iter();
    let Some(first) = particular.next() else { return wildcards.into_iter().next() };
    let refuse = |Host { name, place, .. }: &Host, reason: &str| {
        context.refuse(place, format!("{name} is refused: all ports of a node have one address, and {reason}"));
    };
    let Host { name, address, .. } = &first;
    let is_same = |other: &str| address.eq_ignore_ascii_case(other) || is_loopback(address) && is_loopback(other);
    for other in particular.filter(|other| !is_same(&other.address)) {
        refuse(&other, &format!("{name} is {address}; either would open a port where the file has it closed"));
    }
    for all in wildcards {
        context.warn(all.place, format!("{} has no effect: all ports have one address, that of {name}", all.name));
    }
    if reach == Reach::OtherMachines && is_loopback(address) {
        refuse(&first, "on this one its peers could not reach it");
    }
    Some(first)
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

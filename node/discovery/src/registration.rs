//! The object that a node keeps in S3. Its name says all, as in `v1_10.0.0.11_47500`, so one listing finds every node
//! and a restart at the same address leaves nothing behind.
//!
//! Later versions may only append parts, for the same reason as in a [`packet`](crate::packet).

use std::net::{IpAddr, SocketAddr};

const VERSION: u32 = 1;

pub(crate) fn name(address: SocketAddr) -> String {
    // Many tools that browse a bucket trip over colons.
    format!("v{VERSION}_{}_{}", address.ip().to_string().replace(':', "-"), address.port())
}

/// None for any other object, and for an address at which no node can be.
pub(crate) fn address(name: &str) -> Option<SocketAddr> {
    let mut parts = name.strip_prefix('v')?.split('_');
    let version: u32 = parts.next()?.parse().ok()?;
    let ip: IpAddr = parts.next()?.replace('-', ":").parse().ok()?;
    let port: u16 = parts.next()?.parse().ok()?;
    (version >= VERSION && port != 0 && !ip.is_unspecified() && !ip.is_multicast()).then_some((ip, port).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_never_change_and_later_versions_are_understood() {
        for (text, peer) in [("v1_10.0.0.11_47500", "10.0.0.11:47500"), ("v1_fd00--3_1", "[fd00::3]:1")] {
            assert_eq!((name(peer.parse().unwrap()), address(text)), (text.into(), peer.parse().ok()));
        }
        assert_eq!(address("v2_10.0.0.1_5_more"), "10.0.0.1:5".parse().ok());
    }

    #[test]
    fn other_objects_are_passed_over() {
        for name in ["", "README", "10.0.0.1#47500", "v0_10.0.0.1_1", "v1_0.0.0.0_1", "v1_10.0.0.1_0", "v1_host_1"] {
            assert_eq!(address(name), None, "{name}");
        }
    }
}

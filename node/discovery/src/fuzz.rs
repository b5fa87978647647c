//! The decoders of what others send or store, for fuzzing. Each says whether it took the input, and panics only on a
//! bug.

use crate::packet::Packet;

/// A datagram from the multicast group.
pub fn packet(bytes: &[u8]) -> bool {
    let Some(packet) = Packet::decode(bytes) else { return false };
    assert_eq!(Packet::decode(&packet.encode().expect("a decoded name fits")), Some(packet));
    true
}

/// The name of an object in the bucket.
pub fn registration(bytes: &[u8]) -> bool {
    let Some(address) = crate::registration::address(&String::from_utf8_lossy(bytes)) else { return false };
    assert_eq!(crate::registration::address(&crate::registration::name(address)), Some(address));
    true
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_packets_and_registrations_are_read_or_refused() {
    mutations::check("discovery", "packet", packet);
    mutations::check("discovery", "registration", registration);
}

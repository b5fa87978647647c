//! What a node multicasts: `FSTL`, a version byte, its peer port and the length of its cluster's name in two
//! little-endian bytes each, and that name.
//!
//! Later versions may only append, so that nodes of different releases still find each other, and the peer handshake
//! can say whether they get along. The host is the packet's source, so a stray packet points at nobody but its sender.

const MAGIC: &[u8] = b"FSTL";
const VERSION: u8 = 1;

/// With the header, it fits an Ethernet frame.
pub(crate) const MAX_NAME_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Packet<'a> {
    pub port: u16,
    pub cluster_name: &'a str,
}

impl<'a> Packet<'a> {
    /// None if the name is too long.
    pub fn encode(self) -> Option<Vec<u8>> {
        let name = Some(self.cluster_name.as_bytes()).filter(|name| name.len() <= MAX_NAME_BYTES)?;
        Some([MAGIC, &[VERSION], &self.port.to_le_bytes(), &(name.len() as u16).to_le_bytes(), name].concat())
    }

    /// None for whatever else is sent to the group, such as Ignite's own packets.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (&[version, p0, p1, n0, n1], rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (port, length) = (u16::from_le_bytes([p0, p1]), usize::from(u16::from_le_bytes([n0, n1])));
        if version < VERSION || port == 0 || length > MAX_NAME_BYTES {
            return None;
        }
        Some(Self { port, cluster_name: str::from_utf8(rest.get(..length)?).ok()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACKET: Packet = Packet { port: 47500, cluster_name: "é" };

    #[test]
    fn the_layout_never_changes_and_later_versions_are_understood() {
        assert_eq!(PACKET.encode().unwrap(), b"FSTL\x01\x8c\xb9\x02\0\xc3\xa9");
        assert_eq!(Packet::decode(b"FSTL\x07\x8c\xb9\x02\0\xc3\xa9 and more"), Some(PACKET));
    }

    #[test]
    fn what_is_cut_short_or_foreign_is_no_packet() {
        let whole = PACKET.encode().unwrap();
        let foreign: [&[u8]; 4] =
            [b"\0\0\x47\x47", b"FSTL\0\x01\0\x01\0a", b"FSTL\x01\0\0\x01\0a", b"FSTL\x01\x01\0\x01\0\xff"];
        for bytes in (0..whole.len()).map(|length| &whole[..length]).chain(foreign) {
            assert_eq!(Packet::decode(bytes), None, "{bytes:?}");
        }
    }
}

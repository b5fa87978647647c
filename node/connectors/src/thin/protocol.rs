//! What a client and the server agreed on in the handshake.

use std::fmt;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Protocol {
    pub version: Version,
    pub features: Features,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub i16, pub i16, pub i16);

impl Version {
    pub const OLDEST: Self = Self(1, 0, 0);
    /// Query fields have a precision and a scale.
    pub const PRECISION: Self = Self(1, 2, 0);
    /// Replies have flags in place of a status, and the handshake names the node.
    pub const PARTITION_AWARENESS: Self = Self(1, 4, 0);
    pub const EXPIRY: Self = Self(1, 6, 0);
    /// From here on the protocol grows by feature bits.
    pub const FEATURES: Self = Self(1, 7, 0);
    pub const NEWEST: Self = Self::FEATURES;

    pub fn is_spoken(self) -> bool {
        (Self::OLDEST..=Self::NEWEST).contains(&self) && self.2 == 0
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.0, self.1, self.2)
    }
}

/// The optional parts of the protocol that are built, by bit number. Most others change the layout of some message.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Feature {
    ClusterStates = 2,
    /// Only [some connections](super::node_endpoints) get it.
    Endpoints = 3,
    ClusterGroups = 4,
    DefaultQueryTimeout = 6,
    QueryPartitions = 7,
    BinaryConfiguration = 8,
    Heartbeat = 11,
    IndexQuery = 14,
    IndexQueryLimit = 15,
    ForceDeactivationFlag = 19,
    DataCentres = 22,
    QueryInitiator = 23,
    ServiceDescriptors = 9,
    // These are agreed only so that the node can say why it refuses them. The Java client would name no reason.
    ComputeTasks = 1,
    Services = 5,
    ServiceContexts = 10,
    EntryProcessors = 17,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Features(u32);

impl Features {
    const BUILT: [Feature; 17] = [
        Feature::DefaultQueryTimeout,
        Feature::QueryPartitions,
        Feature::IndexQuery,
        Feature::IndexQueryLimit,
        Feature::QueryInitiator,
        Feature::Endpoints,
        Feature::ClusterGroups,
        Feature::DataCentres,
        Feature::ClusterStates,
        Feature::BinaryConfiguration,
        Feature::Heartbeat,
        Feature::ForceDeactivationFlag,
        Feature::ServiceDescriptors,
        Feature::ComputeTasks,
        Feature::Services,
        Feature::ServiceContexts,
        Feature::EntryProcessors,
    ];

    /// Those of the offered bits that are built. Clients take our answer as it stands, so it must hold no others.
    pub fn agree(offered: &[u8]) -> Self {
        let offered = Self(offered.iter().take(4).rev().fold(0, |bits, &byte| bits << 8 | u32::from(byte)));
        Self(Self::BUILT.into_iter().filter(|&feature| offered.has(feature)).map(|feature| 1 << feature as u32).sum())
    }

    pub fn without(self, feature: Feature) -> Self {
        Self(self.0 & !(1 << feature as u32))
    }

    pub fn has(self, feature: Feature) -> bool {
        self.0 & 1 << feature as u32 != 0
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let used = (u32::BITS - self.0.leading_zeros()).div_ceil(8);
        self.0.to_le_bytes()[..used as usize].to_vec()
    }
}

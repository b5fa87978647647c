//! What a driver and the server agree on in the handshake.

use firesteel_binary::{Error, Reader};
use uuid::Uuid;

use crate::encode::Encode;
use crate::thin::Version;
use crate::thin::nodes::{STAGE, VERSION};

const OLDEST: Version = Version(2, 1, 0);
const LAZY: Version = Version(2, 1, 5);
/// Several statements in a request, and whether a column is nullable.
pub(super) const SCRIPTS: Version = Version(2, 3, 0);
/// A batch may end a stream, and columns have defaults.
pub(super) const STREAMING: Version = Version(2, 4, 0);
const ORDERED_BATCHES: Version = Version(2, 5, 0);
/// Also the precision and the scale of columns.
pub(super) const AUTO_COMMIT: Version = Version(2, 7, 0);
/// Also cancellation, views, and the topology's version in replies.
pub(super) const REQUEST_IDS: Version = Version(2, 8, 0);
const FEATURES: Version = Version(2, 9, 0);

/// The last two only add settings to the handshake: the choice of an engine, and those of transactions.
const SPOKEN: [Version; 10] = [
    OLDEST,
    LAZY,
    SCRIPTS,
    STREAMING,
    ORDERED_BATCHES,
    AUTO_COMMIT,
    REQUEST_IDS,
    FEATURES,
    Version(2, 13, 0),
    Version(2, 17, 0),
];

pub(crate) fn is_spoken(version: Version) -> bool {
    SPOKEN.contains(&version)
}

/// What a driver that offered this version should try instead.
pub(crate) fn fallback_for(version: Version) -> Option<Version> {
    SPOKEN.into_iter().rfind(|&spoken| spoken < version)
}

/// The optional parts of the protocol that are built, by bit number.
#[derive(Clone, Copy)]
pub(super) enum Feature {
    CustomObjects = 2,
    /// A request says whether the driver times it.
    QueryTimeout = 3,
    /// The driver offers it only if it wants every query kept to this node's partitions.
    LocalQueries = 6,
}

const BUILT: u8 =
    1 << Feature::CustomObjects as u8 | 1 << Feature::QueryTimeout as u8 | 1 << Feature::LocalQueries as u8;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Protocol {
    pub version: Version,
    features: u8,
    /// Whether a cursor is freed with its last page.
    pub closes_cursors: bool,
}

impl Protocol {
    /// Reads an offer from after the kind of client. What follows the features is not used, credentials included.
    pub fn read(version: Version, offer: &mut Reader) -> Result<Self, Error> {
        // Hints for Ignite's planner: distributed joins, join order, colocation and replicated tables.
        offer.take(4)?;
        let mut protocol = Self { version, features: 0, closes_cursors: offer.bool()? };
        if version >= FEATURES {
            // Laziness, where updates run, nested transactions, the manner of scans, and the size of update batches.
            offer.take(2)?;
            offer.optional_string()?;
            offer.u8()?;
            if offer.bool()? {
                offer.i32()?;
            }
            let _user_attributes = offer.value()?;
            protocol.features = offer.optional_bytes()?.and_then(<[u8]>::first).map_or(0, |offered| offered & BUILT);
        }
        Ok(protocol)
    }

    pub fn write_acceptance(self, out: &mut Vec<u8>, node: Uuid) {
        out.bool(true);
        out.extend_from_slice(&VERSION);
        out.string(STAGE);
        // The time and the hash of a revision of Ignite.
        out.i64(0);
        out.byte_array(&[0; 20]);
        if self.version >= REQUEST_IDS {
            out.uuid(node);
        }
        if self.version >= FEATURES {
            out.byte_array(&[self.features]);
        }
    }

    pub(super) fn has(self, feature: Feature) -> bool {
        self.features & 1 << feature as u8 != 0
    }
}

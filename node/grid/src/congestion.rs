//! Keeping large values from overrunning a peer link.
//!
//! A link that is given more than it may queue is reset, and everything on it is sent again, which would overrun it
//! again. So while a link is backed up, whatever can be asked for again is held back instead.

use firesteel_metadata::NodeId;

use crate::node::Node;

/// Past the configured queue, no new write and no large request or reply is put on the link. Past this many times as
/// much, records and chunks are left out too, and the replica sends them again.
const JAM_FACTOR: usize = 6;
/// With the largest frame on top, this is still within what a link may queue.
const MAX_JAMMED_BYTES: usize = 96 << 20;
/// Anything smaller always goes, since holding it back would take a frame of its own.
const SMALL_BYTES: usize = 4 << 10;

impl Node {
    pub(crate) fn is_busy(&self, peer: NodeId) -> bool {
        self.cluster.queued_bytes(peer) > self.config.queue_bytes
    }

    /// Whether a request or a reply of this size may be sent now.
    pub(crate) fn has_room_for(&self, peer: NodeId, bytes: usize) -> bool {
        bytes < SMALL_BYTES || !self.is_busy(peer)
    }

    pub(crate) fn is_jammed(&self, peer: NodeId) -> bool {
        self.cluster.queued_bytes(peer) > self.config.queue_bytes.saturating_mul(JAM_FACTOR).min(MAX_JAMMED_BYTES)
    }
}

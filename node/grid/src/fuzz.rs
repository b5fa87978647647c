//! The decoder of peers' frames, for a fuzzer and for a property test.

use std::sync::Arc;

use firesteel_replication::{Content, Message};
use firesteel_storage::{Backing, Region, SlotName};

use crate::feed::Board;
use crate::shard::Shard;
use crate::wire::{Frame, Request};

/// Whether the bytes are a frame. One that is must be written and read again as it was, and a copy must be able to take
/// in what it brings, transactions' notes included.
pub fn frame(bytes: &[u8]) -> bool {
    let Ok(frame) = postcard::from_bytes::<Frame<Request>>(bytes) else { return false };
    let written = postcard::to_stdvec(&frame).unwrap();
    assert_eq!(postcard::to_stdvec(&postcard::from_bytes::<Frame<Request>>(&written).unwrap()).unwrap(), written);
    if let Frame::Replicate { envelope, .. } = frame {
        let (region, slot) = (Region::new("fuzz", u64::MAX, Backing::Refuse), SlotName { table: 1, partition: 0 });
        let mut shard = Shard::open(&region, slot, Arc::default(), Arc::new(Board::new(0)));
        match envelope.message {
            Message::Append { record, .. } | Message::Recover(record) => shard.apply(&record.change),
            Message::Chunk(chunk) => drop(shard.load(chunk.piece)),
            _ => {}
        }
        crate::tx::inherit(&mut shard);
    }
    true
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_frames_are_read_or_refused() {
    mutations::check("grid", "frame", frame);
}

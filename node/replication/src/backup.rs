//! The role that follows a primary.

use crate::log::Log;
use crate::{Content, Message};

/// Handles a primary's message on a copy that has the whole partition, passing the replies to `reply`.
pub(crate) fn follow<C: Content>(log: &mut Log<C>, message: Message<C>, mut reply: impl FnMut(Message<C>)) {
    match message {
        Message::Append { record, stable } => {
            log.extend(record);
            log.trim(stable);
            reply(Message::Ack(log.last()));
        }
        Message::Stable(stable) => log.trim(stable),
        Message::Probe { last, round } => {
            log.after(last).for_each(|record| reply(Message::Recover(record.clone())));
            reply(Message::Position { last: log.last(), asked: last, round });
        }
        // The answer to the last chunk was lost.
        Message::Chunk(chunk) => {
            reply(Message::ChunkLoaded { epoch: chunk.epoch, index: chunk.index, receipt: Default::default() });
        }
        Message::Ack(_) | Message::Recover(_) | Message::Position { .. } | Message::ChunkLoaded { .. } => {}
    }
}

//! The roles that follow a primary: an in-sync backup, and a copy that is being filled.

use crate::log::Log;
use crate::{Chunk, Content, Message, Seq};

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
        Message::Chunk(chunk) => reply(Message::ChunkLoaded { epoch: chunk.epoch, index: chunk.index }),
        Message::Ack(_) | Message::Recover(_) | Message::Position { .. } | Message::ChunkLoaded { .. } => {}
    }
}

/// Loads the next chunk of a transfer. Returns whether the copy is now whole.
pub(crate) fn load<C: Content>(log: &mut Log<C>, chunk: Chunk<C>) -> bool {
    log.content.load(chunk.piece);
    for (request, answer) in chunk.answers {
        log.answers.insert(request, Seq(0), answer);
    }
    chunk.through.inspect(|&through| log.skip_to(through)).is_some()
}

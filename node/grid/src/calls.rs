//! The requests that this node is making on behalf of its clients.
//!
//! A request keeps one number through all its attempts. No request has a timer of its own: the housekeeping tick and
//! news of a peer wake those that have waited in vain.

use std::collections::HashMap;

use firesteel_metadata::NodeId;
use foldhash::fast::FixedState;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::finished::Finished;
use crate::wire::Reply;

/// The table keeps room for this many calls while it is idle.
const IDLE_CAPACITY: usize = 1024;

#[derive(Default)]
pub(crate) struct Calls(Mutex<State>);

#[derive(Default)]
struct State {
    /// Its order is the order in which waiting requests wake, which a simulation must be able to repeat.
    open: HashMap<u64, Option<Attempt>, FixedState>,
    next: u64,
    next_at_last_tick: u64,
}

struct Attempt {
    to: NodeId,
    ticks_left: u32,
    reply: oneshot::Sender<Reply>,
}

/// An open request. Dropping it declares that there will be no further attempt.
pub(crate) struct Call<'a> {
    calls: &'a Calls,
    pub number: u64,
}

impl Calls {
    pub fn open(&self) -> Call<'_> {
        Call { calls: self, number: self.begin() }
    }

    /// A number that peers take to be in use until it is [ended](Self::end).
    pub fn begin(&self) -> u64 {
        let mut state = self.0.lock();
        let number = state.next;
        state.next += 1;
        state.open.insert(number, None);
        number
    }

    pub fn end(&self, number: u64) {
        self.0.lock().open.remove(&number);
    }

    /// A late reply to an earlier attempt is as good as any: an answer stays true, and a refusal costs one more try.
    pub fn complete(&self, number: u64, reply: Reply) {
        let attempt = self.0.lock().open.get_mut(&number).and_then(Option::take);
        if let Some(attempt) = attempt {
            let _ = attempt.reply.send(reply);
        }
    }

    /// Ends the attempts that wait for such a node.
    pub fn interrupt(&self, is_lost: impl Fn(NodeId) -> bool) {
        for slot in self.0.lock().open.values_mut() {
            slot.take_if(|attempt| is_lost(attempt.to));
        }
    }

    /// Ends the attempts that have run out of patience, and tells which requests are over.
    pub fn tick(&self) -> Finished {
        let state = &mut *self.0.lock();
        // Requests of the last tick's time are left out, so that the exceptions are few: only those that are stuck.
        let before = std::mem::replace(&mut state.next_at_last_tick, state.next);
        let mut except = Vec::new();
        for (&number, slot) in &mut state.open {
            slot.take_if(|attempt| {
                attempt.ticks_left = attempt.ticks_left.saturating_sub(1);
                attempt.ticks_left == 0
            });
            except.extend((number < before).then_some(number));
        }
        if before == state.next {
            state.open.shrink_to(IDLE_CAPACITY);
        }
        Finished::new(before, except)
    }
}

impl Call<'_> {
    /// Begins an attempt. The receiver fails if no reply comes within that many ticks, or `to` is lost.
    pub fn attempt(&self, to: NodeId, ticks_left: u32) -> oneshot::Receiver<Reply> {
        let (reply, receiver) = oneshot::channel();
        self.calls.0.lock().open.insert(self.number, Some(Attempt { to, ticks_left, reply }));
        receiver
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.calls.end(self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_request_does_not_keep_later_ones_from_being_finished() {
        let calls = Calls::default();
        let stuck = calls.open();
        let done = calls.open().number;
        assert!(!calls.tick().covers(done));
        let finished = calls.tick();
        assert!(finished.covers(done) && !finished.covers(stuck.number) && !finished.covers(calls.open().number));
    }

    #[test]
    fn an_attempt_ends_when_its_patience_runs_out_or_its_node_is_lost() {
        use oneshot::error::TryRecvError::{Closed, Empty};
        let calls = Calls::default();
        let (first, second) = (calls.open(), calls.open());
        let (mut patient, mut lost) = (first.attempt(NodeId(1), 2), second.attempt(NodeId(2), 100));
        calls.tick();
        calls.interrupt(|node| node == NodeId(2));
        assert_eq!((patient.try_recv().err(), lost.try_recv().err()), (Some(Empty), Some(Closed)));
        calls.tick();
        assert_eq!(patient.try_recv().err(), Some(Closed));
    }
}

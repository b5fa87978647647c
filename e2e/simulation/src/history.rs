//! The record of every request and its answer.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::linearizability;

/// How many operations a violation shows on each side of the one that cannot be explained.
const CONTEXT: usize = 8;

pub type Key = i32;
/// No two requests write the same value. A write that is applied twice then shows, and the check stays cheap.
pub type Value = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Condition {
    Always,
    Absent,
    Equals(Value),
}

/// Every request answers with the value that it found, which tells the most about the order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Request {
    Get,
    /// If the condition holds, stores the value, or removes the entry if there is none.
    Write(Condition, Option<Value>),
}

impl Request {
    /// What the key holds afterwards.
    pub fn apply(self, found: Option<Value>) -> Option<Value> {
        let Self::Write(condition, value) = self else { return found };
        let holds = match condition {
            Condition::Always => true,
            Condition::Absent => found.is_none(),
            Condition::Equals(expected) => found == Some(expected),
        };
        if holds { value } else { found }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    Answered {
        found: Option<Value>,
        at: Duration,
    },
    /// It may take effect at any time after its call, or never.
    InDoubt,
    /// The node said that it had no effect.
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Operation {
    /// The node that was asked.
    pub node: usize,
    pub request: Request,
    pub called: Duration,
    pub outcome: Outcome,
}

/// Names an operation that is under way.
#[derive(Clone, Copy)]
pub struct Ticket(Key, usize);

#[derive(Default)]
pub struct History {
    /// Each key's operations, in the order of their calls. Every key starts absent.
    keys: BTreeMap<Key, Vec<Operation>>,
    repeats: BTreeMap<Key, Vec<Operation>>,
    latest: Duration,
    forgiven: Vec<RangeInclusive<Duration>>,
    closed: Option<Duration>,
}

impl History {
    /// Records a request, which is in doubt until more is known.
    pub fn call(&mut self, now: Duration, node: usize, key: Key, request: Request) -> Ticket {
        let called = self.stamp(now);
        let operations = self.keys.entry(key).or_default();
        operations.push(Operation { node, request, called, outcome: Outcome::InDoubt });
        Ticket(key, operations.len() - 1)
    }

    pub fn answer(&mut self, now: Duration, ticket: Ticket, found: Option<Value>) {
        let at = self.stamp(now);
        self.conclude(ticket, Outcome::Answered { found, at });
    }

    pub fn refuse(&mut self, ticket: Ticket) {
        self.conclude(ticket, Outcome::Refused);
    }

    /// The key's partition restarts empty, as its loss policy allows. Clients may see that at any time from now on.
    pub fn wipe(&mut self, now: Duration, node: usize, key: Key) {
        self.call(now, node, key, Request::Write(Condition::Always, None));
    }

    /// The request was under way across a [wipe](Self::wipe), so it may have taken effect on both sides of it.
    pub fn repeat(&mut self, Ticket(key, index): Ticket) {
        let operation = Operation { outcome: Outcome::InDoubt, ..self.keys[&key][index] };
        self.repeats.entry(key).or_default().push(operation);
    }

    /// From now on, the operations that were under way at any time `since` then are in doubt: their writes may be lost.
    /// Up to now they are checked in full.
    pub fn forgive(&mut self, since: Duration, now: Duration) {
        let now = self.stamp(now);
        self.forgiven.push(since..=now);
    }

    /// Nothing that happens from now on is checked.
    pub fn close(&mut self, now: Duration) {
        let now = self.stamp(now);
        self.closed.get_or_insert(now);
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_some()
    }

    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.keys.values().flatten()
    }

    /// Whether every key is linearizable.
    pub fn check(&self) -> Result<(), Violation> {
        let ends = self.forgiven.iter().map(|window| *window.end()).chain([Duration::MAX]);
        for (count, end) in ends.enumerate() {
            let end = end.min(self.closed.unwrap_or(Duration::MAX));
            for (&key, operations) in &self.keys {
                let mut operations = as_of(operations, end, &self.forgiven[..count]);
                operations.extend(self.repeats.get(&key).into_iter().flatten());
                operations.sort_by_key(|operation| operation.called);
                linearizability::check(&operations).map_err(|culprit| Violation { key, operations, culprit })?;
            }
        }
        Ok(())
    }

    fn conclude(&mut self, Ticket(key, index): Ticket, outcome: Outcome) {
        self.keys.get_mut(&key).expect("a ticket names a key that was called")[index].outcome = outcome;
    }

    /// Simulated time stands still while a node runs, yet events must keep their order.
    fn stamp(&mut self, now: Duration) -> Duration {
        self.latest = now.max(self.latest + Duration::from_nanos(1));
        self.latest
    }
}

fn as_of(operations: &[Operation], end: Duration, forgiven: &[RangeInclusive<Duration>]) -> Vec<Operation> {
    let known = |operation: &Operation| {
        let overlaps = |at| forgiven.iter().any(|window| operation.called <= *window.end() && at >= *window.start());
        match operation.outcome {
            Outcome::Answered { at, .. } if at > end || overlaps(at) => {
                Operation { outcome: Outcome::InDoubt, ..*operation }
            }
            _ => *operation,
        }
    };
    operations.iter().take_while(|operation| operation.called <= end).map(known).collect()
}

/// A key whose operations fit no order.
#[derive(Debug)]
pub struct Violation {
    pub key: Key,
    operations: Vec<Operation>,
    culprit: usize,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "key {} is not linearizable: no order gets past the marked operation", self.key)?;
        let found = match self.operations[self.culprit].outcome {
            Outcome::Answered { found, .. } => found,
            Outcome::InDoubt | Outcome::Refused => None,
        };
        for (index, operation) in self.operations.iter().enumerate() {
            let is_source = found.is_some() && matches!(operation.request, Request::Write(_, value) if value == found);
            if is_source || index.abs_diff(self.culprit) <= CONTEXT {
                write!(f, "\n  {} {operation}", if index == self.culprit { '>' } else { ' ' })?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:10.6} n{} ", self.called.as_secs_f64(), self.node)?;
        match self.request {
            Request::Get => write!(f, "get")?,
            Request::Write(condition, Some(value)) => write!(f, "put {value} ({condition:?})")?,
            Request::Write(condition, None) => write!(f, "remove ({condition:?})")?,
        }
        match self.outcome {
            Outcome::Answered { found: Some(value), at } => write!(f, ": found {value} at {:.6}", at.as_secs_f64()),
            Outcome::Answered { found: None, at } => write!(f, ": found nothing at {:.6}", at.as_secs_f64()),
            Outcome::InDoubt => write!(f, ": in doubt"),
            Outcome::Refused => write!(f, ": refused"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(history: &mut History, second: u64, request: Request, found: Option<Value>) {
        let ticket = history.call(Duration::from_secs(second), 0, 7, request);
        history.answer(Duration::from_secs(second), ticket, found);
    }

    fn put(value: Value) -> Request {
        Request::Write(Condition::Always, Some(value))
    }

    #[test]
    fn events_of_one_instant_keep_their_order() {
        let mut history = History::default();
        run(&mut history, 1, put(1), None);
        run(&mut history, 1, Request::Get, None);
        assert_eq!(history.check().unwrap_err().key, 7);
    }

    #[test]
    fn only_writes_in_a_forgiven_window_may_be_lost() {
        for (found, allowed) in [(Some(2), true), (Some(1), true), (None, false)] {
            let mut history = History::default();
            run(&mut history, 1, put(1), None);
            run(&mut history, 3, put(2), Some(1));
            history.forgive(Duration::from_secs(2), Duration::from_secs(4));
            run(&mut history, 5, Request::Get, found);
            assert_eq!(history.check().is_ok(), allowed, "{found:?}");
        }
    }

    #[test]
    fn a_stale_read_inside_a_forgiven_window_is_not_forgiven() {
        let mut history = History::default();
        run(&mut history, 2, put(1), None);
        run(&mut history, 3, Request::Get, None);
        history.forgive(Duration::from_secs(1), Duration::from_secs(4));
        assert!(history.check().is_err());
    }

    #[test]
    fn a_wiped_value_stays_away_unless_its_write_is_repeated() {
        for repeated in [false, true] {
            let mut history = History::default();
            let write = history.call(Duration::from_secs(1), 0, 7, put(1));
            run(&mut history, 2, Request::Get, Some(1));
            history.wipe(Duration::from_secs(3), 0, 7);
            run(&mut history, 4, Request::Get, None);
            assert!(history.check().is_ok());
            run(&mut history, 5, Request::Get, Some(1));
            if repeated {
                history.repeat(write);
            }
            assert_eq!(history.check().is_ok(), repeated);
        }
    }

    #[test]
    fn closing_excuses_what_follows_and_nothing_before() {
        for (stale_read_at, allowed) in [(2, false), (4, true)] {
            let mut history = History::default();
            run(&mut history, 1, put(1), None);
            for second in 2..=4 {
                run(&mut history, second, Request::Get, Some(1).filter(|_| second != stale_read_at));
                if second == 3 {
                    history.close(Duration::from_secs(3));
                }
            }
            assert_eq!(history.check().is_ok(), allowed);
        }
    }
}

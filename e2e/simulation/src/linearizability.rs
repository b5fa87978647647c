//! The search for an order of one key's operations that respects real time and explains every answer.
//!
//! It is a depth-first search that remembers where it has been. General checkers do the same, and take time exponential
//! in the number of writes in doubt, of which a long partition leaves dozens. Here values are unique and every answer
//! names the value that it found, which leaves almost nothing to choose:
//!
//! - An operation that changes nothing is placed as soon as it fits.
//! - A value that only one operation writes never comes back, so it is not replaced while an operation that found it is unplaced.
//! - A put in doubt whose value nobody found or expected explains nothing, and is left out.
//! - Of equal requests in doubt, the earliest is tried first and stands for the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::{Condition, Operation, Outcome, Request, Value};

/// Fails with the index of the operation at which the longest order ends. `operations` are in the order of their calls.
pub(crate) fn check(operations: &[Operation]) -> Result<(), usize> {
    let mut search = Search::new(operations);
    let placed = vec![false; search.answered.len() + search.in_doubt.len()];
    if search.extend(placed, None) { Ok(()) } else { Err(search.furthest.1) }
}

struct Answered {
    index: usize,
    called: Duration,
    returned: Duration,
    before: Option<Value>,
    after: Option<Value>,
}

struct Search {
    answered: Vec<Answered>,
    in_doubt: Vec<Operation>,
    /// For each value that cannot come back, the places in `answered` of those that found it.
    finders: BTreeMap<Value, Vec<usize>>,
    visited: BTreeSet<(Vec<bool>, Option<Value>)>,
    /// The latest answer that any order has come up against, and the index of its operation.
    furthest: (Duration, usize),
}

impl Search {
    fn new(operations: &[Operation]) -> Self {
        let (mut answered, mut in_doubt, mut finders) = (Vec::new(), Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (index, operation) in operations.iter().enumerate() {
            match operation.outcome {
                Outcome::Answered { found, at } => {
                    found.into_iter().for_each(|value| finders.entry(value).or_default().push(answered.len()));
                    let after = operation.request.apply(found);
                    answered.push(Answered { index, called: operation.called, returned: at, before: found, after });
                }
                Outcome::InDoubt if operation.request != Request::Get => in_doubt.push(*operation),
                Outcome::InDoubt | Outcome::Refused => {}
            }
        }
        loop {
            let expected = |operation: &Operation| match operation.request {
                Request::Write(Condition::Equals(value), _) => Some(value),
                _ => None,
            };
            let expected: BTreeSet<Value> = in_doubt.iter().filter_map(expected).collect();
            let count = in_doubt.len();
            in_doubt.retain(|operation| match operation.request {
                Request::Write(_, Some(value)) => finders.contains_key(&value) || expected.contains(&value),
                _ => true,
            });
            if in_doubt.len() == count {
                break;
            }
        }
        let mut written = BTreeSet::new();
        for operation in operations {
            if let Request::Write(_, Some(value)) = operation.request
                && !written.insert(value)
            {
                finders.remove(&value);
            }
        }
        Self { answered, in_doubt, finders, visited: BTreeSet::new(), furthest: (Duration::ZERO, 0) }
    }

    /// Whether the order can be completed. `placed` has a flag for each answered operation, then each one in doubt.
    fn extend(&mut self, mut placed: Vec<bool>, held: Option<Value>) -> bool {
        let (deadline, ready) = loop {
            let Some((deadline, ready)) = self.ready(&placed) else { return true };
            let changes_nothing = |&&at: &&usize| (self.answered[at].before, self.answered[at].after) == (held, held);
            if ready.iter().filter(changes_nothing).map(|&at| placed[at] = true).count() == 0 {
                break (deadline, ready);
            }
        };
        if !self.visited.insert((placed.clone(), held)) {
            return false;
        }
        let mut moves: Vec<(usize, Option<Value>)> = (ready.into_iter())
            .filter(|&at| self.answered[at].before == held)
            .map(|at| (at, self.answered[at].after))
            .collect();
        let mut tried = Vec::new();
        for (operation, at) in self.in_doubt.iter().zip(self.answered.len()..) {
            let after = operation.request.apply(held);
            if !placed[at] && operation.called < deadline && after != held && !tried.contains(&operation.request) {
                tried.push(operation.request);
                moves.push((at, after));
            }
        }
        let finders = held.and_then(|value| self.finders.get(&value)).map_or(&[][..], Vec::as_slice);
        moves.retain(|(at, _)| finders.iter().all(|finder| placed[*finder] || finder == at));
        if let Some(late) = finders.iter().map(|&at| &self.answered[at]).find(|it| it.called > deadline) {
            // Either this one is stale, or an operation before it is wrong. It is the likelier culprit.
            self.furthest = self.furthest.max((late.returned, late.index));
        }
        moves.into_iter().any(|(at, after)| {
            let mut placed = placed.clone();
            placed[at] = true;
            self.extend(placed, after)
        })
    }

    /// The earliest answer that is not placed yet, and the unplaced operations that were called before it.
    fn ready(&mut self, placed: &[bool]) -> Option<(Duration, Vec<usize>)> {
        let (mut first, mut ready) = ((Duration::MAX, 0), Vec::new());
        for (at, operation) in self.answered.iter().enumerate().filter(|(at, _)| !placed[*at]) {
            if operation.called > first.0 {
                break;
            }
            first = first.min((operation.returned, operation.index));
            ready.push(at);
        }
        ready.first()?;
        self.furthest = self.furthest.max(first);
        Some((first.0, ready))
    }
}

#[cfg(test)]
mod tests;

//! The answers to recent writes, so that a retry is applied once.

use foldhash::HashMap;

use crate::{RequestId, Seq};

/// An answer whose request is never reported finished is kept this long: a minute, twice as long as any is retried.
const LIFE_TICKS: u32 = 600;

pub(crate) struct Answers<A> {
    by_request: HashMap<RequestId, Kept<A>>,
}

struct Kept<A> {
    seq: Seq,
    answer: A,
    ticks: u32,
}

impl<A: Clone> Answers<A> {
    pub fn new() -> Self {
        Self { by_request: HashMap::default() }
    }

    pub fn get(&self, request: RequestId) -> Option<(Seq, &A)> {
        self.by_request.get(&request).map(|kept| (kept.seq, &kept.answer))
    }

    pub fn insert(&mut self, request: RequestId, seq: Seq, answer: A) {
        self.by_request.insert(request, Kept { seq, answer, ticks: 0 });
    }

    pub fn through(&self, last: Seq) -> Vec<(RequestId, A)> {
        let early = self.by_request.iter().filter(|(_, kept)| kept.seq <= last);
        early.map(|(request, kept)| (*request, kept.answer.clone())).collect()
    }

    pub fn tick(&mut self, is_finished: impl Fn(RequestId) -> bool) {
        // Freed only when it was idle for a whole round, so a busy partition does not grow its table again and again.
        if self.by_request.is_empty() {
            return self.by_request.shrink_to_fit();
        }
        self.by_request.retain(|request, kept| {
            kept.ticks += 1;
            kept.ticks <= LIFE_TICKS && !is_finished(*request)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::NodeId;

    #[test]
    fn each_answer_to_a_silent_node_is_kept_for_its_own_minute() {
        let (mut answers, request) = (Answers::new(), |number| RequestId { origin: NodeId(1), number });
        answers.insert(request(1), Seq(1), ());
        (0..LIFE_TICKS).for_each(|_| answers.tick(|_| false));
        answers.insert(request(2), Seq(2), ());
        assert!(answers.get(request(1)).is_some());
        answers.tick(|_| false);
        assert!(answers.get(request(1)).is_none() && answers.get(request(2)).is_some());
    }
}

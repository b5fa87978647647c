//! The answers to recent writes, so that a retry is applied once.

use foldhash::HashMap;

use crate::{RequestId, Seq};

pub(crate) struct Answers<A> {
    by_request: HashMap<RequestId, (Seq, A)>,
}

impl<A: Clone> Answers<A> {
    pub fn new() -> Self {
        Self { by_request: HashMap::default() }
    }

    pub fn get(&self, request: RequestId) -> Option<&(Seq, A)> {
        self.by_request.get(&request)
    }

    pub fn insert(&mut self, request: RequestId, seq: Seq, answer: A) {
        self.by_request.insert(request, (seq, answer));
    }

    pub fn through(&self, last: Seq) -> Vec<(RequestId, A)> {
        let early = self.by_request.iter().filter(|(_, (seq, _))| *seq <= last);
        early.map(|(request, (_, answer))| (*request, answer.clone())).collect()
    }

    pub fn forget(&mut self, is_finished: impl Fn(RequestId) -> bool) {
        // Freed only when it was idle for a whole round, so a busy partition does not grow its table again and again.
        if self.by_request.is_empty() {
            self.by_request.shrink_to_fit();
        }
        self.by_request.retain(|request, _| !is_finished(*request));
    }
}

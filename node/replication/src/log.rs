//! A copy's content, with the end of its history.

use std::collections::VecDeque;

use crate::answers::Answers;
use crate::{Content, Record, Seq};

/// `content` holds the records through `applied`. `records` ends at `last`, and reaches back as far as another copy
/// may still need.
pub(crate) struct Log<C: Content> {
    pub content: C,
    pub answers: Answers<C::Answer>,
    records: VecDeque<Record<C>>,
    bytes: usize,
    applied: Seq,
    last: Seq,
}

impl<C: Content> Log<C> {
    pub fn new(content: C) -> Self {
        Self { content, answers: Answers::new(), records: VecDeque::new(), bytes: 0, applied: Seq(0), last: Seq(0) }
    }

    pub fn applied(&self) -> Seq {
        self.applied
    }

    pub fn last(&self) -> Seq {
        self.last
    }

    /// How many records are kept, and their size.
    pub fn kept(&self) -> (usize, usize) {
        (self.records.len(), self.bytes)
    }

    pub fn clear(&mut self) {
        self.content.clear();
        (self.answers, self.records, self.bytes) = (Answers::new(), VecDeque::new(), 0);
        (self.applied, self.last) = (Seq(0), Seq(0));
    }

    /// Notes that the content got to `seq` by other means than records.
    pub fn skip_to(&mut self, seq: Seq) {
        assert!(self.records.is_empty() && seq >= self.last, "skipping over kept records");
        (self.applied, self.last) = (seq, seq);
    }

    pub fn push(&mut self, record: Record<C>) {
        assert_eq!(record.seq, self.last.next(), "a gap in the history");
        if let Some(request) = record.request {
            self.answers.insert(request, record.seq, record.answer.clone());
        }
        self.last = record.seq;
        self.bytes += record.bytes();
        self.records.push_back(record);
    }

    /// Takes and applies a record from another copy if it is the next one. Links lose messages, so it may not be.
    pub fn extend(&mut self, record: Record<C>) {
        if record.seq == self.last.next() {
            self.push(record);
            self.apply_through(self.last, |_| {});
        }
    }

    pub fn apply_through(&mut self, through: Seq, mut each: impl FnMut(&Record<C>)) {
        assert!(through <= self.last, "committing a record that was never appended");
        let start = self.records.len() - (self.last.0 - self.applied.0) as usize;
        for record in self.records.range(start..).take_while(|record| record.seq <= through) {
            self.content.apply(&record.change);
            self.applied = record.seq;
            each(record);
        }
    }

    /// The records after `seq`; none if some of them are no longer kept.
    pub fn after(&self, seq: Seq) -> impl DoubleEndedIterator<Item = &Record<C>> {
        let wanted = self.last.0.saturating_sub(seq.0) as usize;
        self.records.range(self.records.len().checked_sub(wanted).unwrap_or(self.records.len())..)
    }

    /// Lets go of applied records through `seq`.
    pub fn trim(&mut self, seq: Seq) {
        let through = seq.min(self.applied);
        while let Some(record) = self.records.pop_front_if(|record| record.seq <= through) {
            self.bytes -= record.bytes();
        }
    }

    /// Gives back the room that a burst took.
    pub fn shrink(&mut self) {
        self.records.shrink_to(self.records.len().max(self.records.capacity() / 2));
    }
}

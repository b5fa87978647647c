//! A copy's content, with the end of its history.

use std::collections::VecDeque;

use crate::answers::Answers;
use crate::{Assignment, Chunk, Content, Epoch, Mark, Position, Record, Seq};

/// `content` holds the records through `applied`. `records` ends at `last`, and reaches back as far as another copy
/// may still need.
pub(crate) struct Log<C: Content> {
    pub content: C,
    pub answers: Answers<C::Answer>,
    records: VecDeque<Record<C>>,
    bytes: usize,
    /// The history that this is part of.
    born: Epoch,
    applied: Position,
    last: Seq,
}

impl<C: Content> Log<C> {
    pub fn new(content: C) -> Self {
        let (born, applied) = Default::default();
        Self { content, answers: Answers::new(), records: VecDeque::new(), bytes: 0, born, applied, last: Seq(0) }
    }

    pub fn applied(&self) -> Seq {
        self.applied.seq
    }

    pub fn position(&self) -> Position {
        self.applied
    }

    pub fn last(&self) -> Seq {
        self.last
    }

    /// How many records are kept, and their size.
    pub fn kept(&self) -> (usize, usize) {
        (self.records.len(), self.bytes)
    }

    /// Lets go of all but the content on disk.
    pub fn set_aside(&mut self, born: Epoch) {
        self.content.set_aside();
        (self.answers, self.records, self.bytes) = (Answers::new(), VecDeque::new(), 0);
        (self.born, self.applied, self.last) = (born, Position::default(), Seq(0));
    }

    /// Takes up a partition that was just born or recovered: from the content on disk, if that is of its history.
    pub fn take_up(&mut self, assignment: &Assignment) {
        self.set_aside(assignment.born);
        match self.content.mark() {
            // Damage that was found after this copy was offered must not pass for an empty partition.
            _ if assignment.recovered > assignment.born && self.content.is_damaged() => {}
            Some(Mark { born, position: Some(position) }) if born == self.born => self.skip_to(position),
            // A reset has settled for a copy that was half filled. No other ever had this content.
            Some(Mark { born, position: None }) if born == self.born && assignment.recovered > born => {
                self.skip_to(Position { term: assignment.recovered, seq: Seq(0) });
                self.content.seal(Mark { born, position: Some(self.applied) });
            }
            _ => self.content.clear(),
        }
    }

    /// Notes that the content got to `position` by other means than records.
    pub fn skip_to(&mut self, position: Position) {
        assert!(self.records.is_empty() && position.seq >= self.last, "skipping over kept records");
        (self.applied, self.last) = (position, position.seq);
    }

    /// Loads the next chunk of a transfer. None if the content cannot be read.
    pub fn load(&mut self, chunk: Chunk<C>) -> Option<C::Receipt> {
        let receipt = self.content.load(chunk.piece)?;
        self.content.seal(Mark { born: self.born, position: chunk.through });
        for (request, answer) in chunk.answers {
            self.answers.insert(request, Seq(0), answer);
        }
        chunk.through.into_iter().for_each(|through| self.skip_to(through));
        Some(receipt)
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
        let start = self.records.len() - (self.last.0 - self.applied.seq.0) as usize;
        for record in self.records.range(start..).take_while(|record| record.seq <= through) {
            self.content.apply(&record.change);
            self.applied = Position { term: record.term, seq: record.seq };
            self.content.seal(Mark { born: self.born, position: Some(self.applied) });
            each(record);
        }
    }

    /// The content, and the changes that it does not hold yet, the newest first.
    pub fn split(&mut self) -> (&mut C, impl Iterator<Item = &C::Change>) {
        let unapplied = (self.last.0 - self.applied.seq.0) as usize;
        (&mut self.content, self.records.iter().rev().take(unapplied).map(|record| &record.change))
    }

    /// The records after `seq`; none if some of them are no longer kept.
    pub fn after(&self, seq: Seq) -> impl DoubleEndedIterator<Item = &Record<C>> {
        let wanted = self.last.0.saturating_sub(seq.0) as usize;
        self.records.range(self.records.len().checked_sub(wanted).unwrap_or(self.records.len())..)
    }

    /// Lets go of applied records through `seq`.
    pub fn trim(&mut self, seq: Seq) {
        let through = seq.min(self.applied.seq);
        while let Some(record) = self.records.pop_front_if(|record| record.seq <= through) {
            self.bytes -= record.bytes();
        }
    }

    /// Gives back the room that a burst took.
    pub fn shrink(&mut self) {
        self.records.shrink_to(self.records.len().max(self.records.capacity() / 2));
    }
}

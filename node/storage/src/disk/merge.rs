//! Sorted records from several layers as one sequence, in which the newest record of each key stands.

use super::record::{self, Record};
use super::table::ReadError;

pub type Source<'a> = Box<dyn Iterator<Item = Result<Record, ReadError>> + Send + 'a>;

/// Reads nothing before it must, and ends after its first error.
pub struct Merge<'a> {
    /// Newest first, each with its next record if that has been read. There are too few for a heap to pay.
    layers: Vec<(Option<Record>, Source<'a>)>,
    /// The size of the records that newer ones have hidden so far.
    pub hidden_bytes: u64,
}

impl<'a> Merge<'a> {
    pub fn new(newest_first: impl IntoIterator<Item = Source<'a>>) -> Self {
        Self { layers: newest_first.into_iter().map(|source| (None, source)).collect(), hidden_bytes: 0 }
    }

    fn refill(&mut self) -> Result<(), ReadError> {
        let mut index = 0;
        while let Some((head, source)) = self.layers.get_mut(index) {
            if head.is_none() {
                *head = source.next().transpose()?;
            }
            if head.is_some() {
                index += 1;
            } else {
                drop(self.layers.remove(index));
            }
        }
        Ok(())
    }
}

impl Iterator for Merge<'_> {
    type Item = Result<Record, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Err(error) = self.refill() {
            self.layers.clear();
            return Some(Err(error));
        }
        // Of equal keys, `min_by_key` picks the first, which is the newest.
        let least = (0..self.layers.len()).min_by_key(|&index| self.layers[index].0.as_ref().map(|(key, _)| key))?;
        let record = self.layers[least].0.take()?;
        for (head, _) in &mut self.layers[least + 1..] {
            if let Some((key, value)) = head.take_if(|(key, _)| *key == record.0) {
                self.hidden_bytes += record::size(&key, value.as_deref());
            }
        }
        Some(Ok(record))
    }
}

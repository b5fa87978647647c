//! The segments of an index, and which of their rows are alive.

use std::hash::BuildHasher;
use std::sync::{Arc, LazyLock};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use tantivy::BitSet;

use crate::Error;
use crate::segment::{Segment, SegmentWriter};

/// So many segments of about one size are merged.
const MERGED_AT_ONCE: usize = 8;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// What a search gives back.
pub trait Row: Clone {
    /// No two live rows have the same.
    fn key(&self) -> &[u8];
    /// The memory that it holds beside its own size.
    fn bytes(&self) -> usize;
}

/// Rows on their way into an index, each with another key.
pub struct Batch<R> {
    fields: usize,
    writer: Option<SegmentWriter>,
    rows: Vec<R>,
}

impl<R> Batch<R> {
    /// With one text for each field. After an error the batch is of no use.
    pub fn push(&mut self, row: R, texts: &[Option<impl AsRef<str>>]) -> Result<(), Error> {
        let writer = match &mut self.writer {
            Some(writer) => writer,
            none => none.insert(SegmentWriter::new(self.fields)?),
        };
        self.rows.push(row);
        writer.add(texts)
    }
}

/// A segment, and the row of each of its documents.
pub(crate) struct Content<R> {
    pub segment: Segment,
    pub rows: Vec<R>,
    by_key: HashTable<u32>,
    bytes: usize,
}

#[derive(Clone)]
pub(crate) struct Part<R> {
    pub content: Arc<Content<R>>,
    pub alive: Arc<BitSet>,
}

impl<R: Row> Part<R> {
    fn new(segment: Segment, mut rows: Vec<R>) -> Self {
        rows.shrink_to_fit();
        let (mut by_key, count) = (HashTable::with_capacity(rows.len()), rows.len() as u32);
        let hash = |doc: &u32| HASHER.hash_one(rows[*doc as usize].key());
        for doc in 0..count {
            by_key.insert_unique(hash(&doc), doc, hash);
        }
        let beside = by_key.allocation_size() + size_of_val(&*rows) + rows.iter().map(R::bytes).sum::<usize>();
        let content = Content { bytes: segment.bytes + beside, segment, rows, by_key };
        Self { content: Arc::new(content), alive: Arc::new(BitSet::with_max_value_and_full(count)) }
    }

    pub fn live_docs(&self) -> impl Iterator<Item = u32> {
        (0..self.alive.max_value()).filter(|doc| self.alive.contains(*doc))
    }

    fn tier(&self) -> u32 {
        self.alive.len().max(1).ilog(MERGED_AT_ONCE)
    }
}

/// A clone is a snapshot, and costs next to nothing.
#[derive(Clone)]
pub struct TextIndex<R> {
    pub(crate) fields: usize,
    pub(crate) parts: Vec<Part<R>>,
}

impl<R: Row> TextIndex<R> {
    pub fn new(fields: usize) -> Self {
        Self { fields, parts: Vec::new() }
    }

    pub fn batch(&self) -> Batch<R> {
        Batch { fields: self.fields, writer: None, rows: Vec::new() }
    }

    /// Its rows take the place of any with the same keys.
    pub fn add(&mut self, batch: Batch<R>) -> Result<(), Error> {
        let Some(writer) = batch.writer else { return Ok(()) };
        let segment = writer.finish()?;
        batch.rows.iter().for_each(|row| self.remove(row.key()));
        self.parts.push(Part::new(segment, batch.rows));
        Ok(())
    }

    pub fn remove(&mut self, key: &[u8]) {
        let hash = HASHER.hash_one(key);
        for Part { content, alive } in &mut self.parts {
            let is_it = |doc: &u32| alive.contains(*doc) && content.rows[*doc as usize].key() == key;
            if let Some(doc) = content.by_key.find(hash, is_it) {
                return Arc::make_mut(alive).remove(*doc);
            }
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&R) -> bool) {
        for Part { content, alive } in &mut self.parts {
            for (doc, row) in (0..).zip(&content.rows) {
                if alive.contains(doc) && !keep(row) {
                    Arc::make_mut(alive).remove(doc);
                }
            }
        }
    }

    pub fn rows(&self) -> usize {
        self.parts.iter().map(|part| part.alive.len()).sum()
    }

    /// With that of removed rows, until a merge frees it.
    pub fn bytes(&self) -> usize {
        self.parts.iter().map(|part| part.content.bytes).sum()
    }

    /// The next merge that is worth doing. There may be one at a time.
    pub fn plan_merge(&self) -> Option<Merge<R>> {
        let parts_where = |test: &dyn Fn(&Part<R>) -> bool| self.parts.iter().filter(|it| test(it)).cloned().collect();
        let tiers = (0..=self.parts.iter().map(Part::tier).max()?).map(|tier| parts_where(&|it| it.tier() == tier));
        let crowded = tiers.into_iter().find(|parts: &Vec<_>| parts.len() >= MERGED_AT_ONCE);
        let sources = crowded.unwrap_or_else(|| parts_where(&|it| it.alive.len() * 3 <= it.content.rows.len() * 2));
        (!sources.is_empty()).then_some(Merge { sources })
    }

    /// What was removed since the merge was planned stays removed.
    pub fn install(&mut self, Merged { sources, mut part }: Merged<R>) {
        let mut merged_docs = 0..;
        for source in sources {
            let at = self.parts.iter().position(|part| Arc::ptr_eq(&part.content, &source.content));
            let now = at.map(|at| self.parts.remove(at).alive);
            for (doc, merged_doc) in source.live_docs().zip(&mut merged_docs) {
                if let Some(part) = part.as_mut().filter(|_| !now.as_ref().is_some_and(|now| now.contains(doc))) {
                    Arc::make_mut(&mut part.alive).remove(merged_doc);
                }
            }
        }
        self.parts.extend(part);
    }
}

/// Work that needs no access to its index, which may change meanwhile.
pub struct Merge<R> {
    sources: Vec<Part<R>>,
}

pub struct Merged<R> {
    sources: Vec<Part<R>>,
    part: Option<Part<R>>,
}

impl<R: Row> Merge<R> {
    pub fn run(self) -> Result<Merged<R>, Error> {
        let mut rows = Vec::new();
        for part in &self.sources {
            rows.extend(part.live_docs().map(|doc| part.content.rows[doc as usize].clone()));
        }
        let segments: Vec<_> = self.sources.iter().map(|part| (&part.content.segment, &*part.alive)).collect();
        let part = if rows.is_empty() { None } else { Some(Part::new(Segment::merge(&segments)?, rows)) };
        Ok(Merged { sources: self.sources, part })
    }
}

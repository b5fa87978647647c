//! One immutable tantivy segment in memory. Its documents are numbered in the order in which they were added.

use std::sync::Arc;

use tantivy::directory::{OwnedBytes, RamDirectory};
use tantivy::fastfield::{AliveBitSet, write_alive_bitset};
use tantivy::indexer::merge_filtered_segments;
use tantivy::postings::{Postings, SegmentPostings, TermInfo};
use tantivy::schema::{Field, IndexRecordOption, Schema, TextFieldIndexing, TextOptions};
use tantivy::{
    BitSet, DocSet, Index, IndexSettings, InvertedIndexReader, SegmentReader, SingleSegmentIndexWriter, TERMINATED,
    TantivyDocument,
};

use crate::Error;
use crate::query::Pattern;
use crate::words::{push_folded, words};

/// Only sets the first size of the writer's table of words.
const WRITER_BYTES: usize = 256 << 10;
/// What a segment takes beside its files.
const SEGMENT_BYTES: usize = 8 << 10;
/// What one occurrence of a word weighs. One that is an edit away weighs half, and two edits a third. Weights are whole
/// numbers, so that their sum does not depend on its order.
pub(crate) const OCCURRENCE: u32 = 6;

/// Documents in rising order, each with the weight of its occurrences.
pub(crate) type Occurrences = Vec<(u32, u32)>;

fn settings() -> IndexSettings {
    IndexSettings { docstore_compress_dedicated_thread: false, ..IndexSettings::default() }
}

pub(crate) struct SegmentWriter {
    writer: SingleSegmentIndexWriter,
    directory: RamDirectory,
    fields: usize,
    lengths: Vec<u32>,
}

impl SegmentWriter {
    pub fn new(fields: usize) -> Result<Self, Error> {
        let indexing = (TextFieldIndexing::default().set_tokenizer("whitespace").set_fieldnorms(false))
            .set_index_option(IndexRecordOption::WithFreqsAndPositions);
        let mut schema = Schema::builder();
        for field in 0..fields {
            schema.add_text_field(&format!("f{field}"), TextOptions::default().set_indexing_options(indexing.clone()));
        }
        let (directory, builder) =
            (RamDirectory::create(), Index::builder().schema(schema.build()).settings(settings()));
        let writer = builder.single_segment_index_writer(directory.clone(), WRITER_BYTES)?;
        Ok(Self { writer, directory, fields, lengths: Vec::new() })
    }

    pub fn add(&mut self, texts: &[Option<impl AsRef<str>>]) -> Result<(), Error> {
        let (mut document, mut spaced) = (TantivyDocument::new(), String::new());
        for field in 0..self.fields {
            let mut length = 0;
            spaced.clear();
            for word in texts.get(field).into_iter().flatten().flat_map(|text| words(text.as_ref())) {
                push_folded(word, &mut spaced);
                spaced.push(' ');
                length += 1;
            }
            document.add_text(Field::from_field_id(field as u32), &spaced);
            self.lengths.push(length);
        }
        Ok(self.writer.add_document(document)?)
    }

    pub fn finish(self) -> Result<Segment, Error> {
        Segment::open(&self.writer.finalize()?, &self.directory, self.fields, self.lengths)
    }
}

pub(crate) struct Segment {
    files: tantivy::Segment,
    fields: Vec<Arc<InvertedIndexReader>>,
    /// How many words each field has, document after document.
    lengths: Vec<u32>,
    pub bytes: usize,
}

impl Segment {
    fn open(index: &Index, directory: &RamDirectory, fields: usize, mut lengths: Vec<u32>) -> Result<Self, Error> {
        let files = index.searchable_segments()?.pop().ok_or_else(|| Error::Index("a segment is missing".into()))?;
        let reader = SegmentReader::open(&files)?;
        let fields = (0..fields).map(|field| reader.inverted_index(Field::from_field_id(field as u32)));
        lengths.shrink_to_fit();
        let bytes = SEGMENT_BYTES + directory.total_mem_usage() + size_of_val(&*lengths);
        Ok(Self { files, fields: fields.collect::<Result<_, _>>()?, lengths, bytes })
    }

    /// The documents that are alive, in the order of their segments. There has to be one.
    pub fn merge(sources: &[(&Self, &BitSet)]) -> Result<Self, Error> {
        let (mut files, mut filters, mut lengths) = (Vec::new(), Vec::new(), Vec::new());
        for (segment, alive) in sources.iter().filter(|(_, alive)| alive.len() > 0) {
            let mut written = Vec::new();
            write_alive_bitset(alive, &mut written)?;
            files.push(segment.files.clone());
            filters.push(Some(AliveBitSet::open(OwnedBytes::new(written))));
            lengths
                .extend((0..alive.max_value()).filter(|doc| alive.contains(*doc)).flat_map(|doc| segment.lengths(doc)));
        }
        let directory = RamDirectory::create();
        let index = merge_filtered_segments(&files, settings(), filters, directory.clone())?;
        Self::open(&index, &directory, sources[0].0.fields.len(), lengths)
    }

    #[inline]
    pub fn lengths(&self, doc: u32) -> &[u32] {
        &self.lengths[doc as usize * self.fields.len()..][..self.fields.len()]
    }

    /// Those that are no longer alive too.
    pub fn find(&self, field: usize, pattern: &Pattern) -> Result<Occurrences, Error> {
        let (field, mut found) = (&*self.fields[field], Vec::new());
        match pattern {
            Pattern::Words(words) => {
                let terms = words.iter().map(|word| field.terms().get(word)).collect::<Result<Option<Vec<_>>, _>>()?;
                match terms.as_deref() {
                    None => {}
                    Some([term]) => collect(field, term, OCCURRENCE, &mut found)?,
                    Some(terms) => found = phrase(field, terms)?,
                }
                return Ok(found);
            }
            Pattern::Fuzzy { word, automaton } => {
                let mut terms = field.terms().search(automaton).into_stream()?;
                while let Some((other, term)) = terms.next() {
                    let edits = strsim::osa_distance(word, &String::from_utf8_lossy(other)) as u32;
                    collect(field, term, OCCURRENCE / (1 + edits), &mut found)?;
                }
            }
            Pattern::Wildcard { prefix, whole } => {
                let mut terms = field.terms().range().ge(prefix).into_stream()?;
                while let Some((other, term)) = terms.next().filter(|(other, _)| other.starts_with(prefix.as_bytes())) {
                    if whole.is_match(other) {
                        collect(field, term, OCCURRENCE, &mut found)?;
                    }
                    // So that it holds each document a few times at most, however many words match.
                    if found.len() > 4 * self.lengths.len() {
                        sum_up(&mut found);
                    }
                }
            }
        }
        sum_up(&mut found);
        Ok(found)
    }
}

fn sum_up(found: &mut Occurrences) {
    found.sort_unstable();
    found.dedup_by(|next, kept| {
        let is_same = next.0 == kept.0;
        kept.1 = kept.1.saturating_add(if is_same { next.1 } else { 0 });
        is_same
    });
}

fn collect(field: &InvertedIndexReader, term: &TermInfo, weight: u32, found: &mut Occurrences) -> Result<(), Error> {
    let mut postings = field.read_postings_from_terminfo(term, IndexRecordOption::WithFreqs)?;
    while postings.doc() != TERMINATED {
        found.push((postings.doc(), postings.term_freq().saturating_mul(weight)));
        postings.advance();
    }
    Ok(())
}

fn phrase(field: &InvertedIndexReader, terms: &[TermInfo]) -> Result<Occurrences, Error> {
    let read = |term| field.read_postings_from_terminfo(term, IndexRecordOption::WithFreqsAndPositions);
    let mut words: Vec<SegmentPostings> = terms.iter().map(read).collect::<Result<_, _>>()?;
    let (mut found, mut starts, mut positions, mut doc) = (Vec::new(), Vec::new(), Vec::new(), 0);
    loop {
        let reached = words.iter_mut().map(|word| if word.doc() < doc { word.seek(doc) } else { word.doc() });
        match reached.max().unwrap_or(TERMINATED) {
            TERMINATED => return Ok(found),
            further if further > doc => doc = further,
            _ => {
                words[0].positions(&mut starts);
                for (offset, word) in (1..).zip(&mut words[1..]) {
                    if !starts.is_empty() {
                        word.positions(&mut positions);
                        starts.retain(|start| positions.binary_search(&(start + offset)).is_ok());
                    }
                }
                if !starts.is_empty() {
                    found.push((doc, (starts.len() as u32).saturating_mul(OCCURRENCE)));
                }
                doc += 1;
            }
        }
    }
}

//! Which table file holds what, as one immutable value that is replaced whole.
//!
//! The keys are divided into [`Shard`]s, each with a stack of [`Piece`]s of files. A flush writes one file and lays a
//! piece of it on every shard that it touches. A compaction merges the top of one shard's stack into a file of that
//! shard's own. So no compaction is larger than a shard, however much data there is.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::merge::{Merge, Source};
use super::record::{Bytes, SpaceId, Span};
use super::slot::Image;
use super::table::{self, ReadError, TableFile};
use crate::SlotName;

/// The records of one file within a span. The file's others may be out of date.
#[derive(Clone)]
pub struct Piece {
    pub file: Arc<TableFile>,
    pub span: Span,
    /// An estimate, once the piece has been cut.
    pub bytes: u64,
}

#[derive(Clone)]
pub struct Shard {
    pub span: Span,
    /// Oldest first.
    pub pieces: Vec<Piece>,
    /// About what merging all pieces would free. It errs upwards.
    pub garbage: u64,
}

impl Shard {
    pub fn bytes(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.bytes).sum()
    }
}

/// Merges what some pieces, oldest first, hold within a span.
pub fn merge(pieces: &[Piece], span: &Span) -> Merge<'static> {
    Merge::new(pieces.iter().rev().filter_map(|piece| Some(piece.file.scan(piece.span.overlap(span)?))))
}

/// The slots as they were at one place in the log. The table files hold their records as of then.
#[derive(Default)]
pub struct Checkpoint {
    pub position: u64,
    /// Without the blank ones.
    pub slots: BTreeMap<SlotName, Arc<Image>>,
    /// Sorted by id. Records of any other space are garbage.
    pub live: Vec<Live>,
}

#[derive(Clone, Copy)]
pub struct Live {
    pub id: SpaceId,
    pub slot: SlotName,
    pub bytes: u64,
}

impl Checkpoint {
    pub fn new(position: u64, slots: BTreeMap<SlotName, Arc<Image>>) -> Self {
        let mut live = Vec::new();
        for (&slot, image) in &slots {
            live.extend(image.spaces.iter().map(|(_, space)| Live { id: space.id, slot, bytes: space.bytes }));
        }
        live.sort_unstable_by_key(|space| space.id);
        Self { position, slots, live }
    }

    pub fn is_live(&self, id: SpaceId) -> bool {
        self.live.binary_search_by_key(&id, |space| space.id).is_ok()
    }

    /// The live spaces that reach into a span.
    pub fn live_in(&self, span: &Span) -> &[Live] {
        let start = self.live.partition_point(|space| space.id < SpaceId::of(&span.from));
        let end = self.live.partition_point(|space| space.id.0.to_be_bytes()[..] < *span.to);
        &self.live[start..end]
    }
}

#[derive(Clone)]
pub struct Layout {
    /// In order, and together they span every key.
    pub shards: Vec<Arc<Shard>>,
    pub checkpoint: Arc<Checkpoint>,
}

impl Default for Layout {
    fn default() -> Self {
        let shard = Shard { span: SpaceId::everything(), pieces: Vec::new(), garbage: 0 };
        Self { shards: vec![Arc::new(shard)], checkpoint: Arc::default() }
    }
}

impl Layout {
    fn index_of(&self, key: &Bytes) -> usize {
        self.shards.partition_point(|shard| shard.span.to <= *key)
    }

    pub fn shard_of(&self, key: &Bytes) -> &Shard {
        &self.shards[self.index_of(key)]
    }

    fn reaching_into(&self, span: &Span) -> std::ops::Range<usize> {
        self.index_of(&span.from)..self.shards.partition_point(|shard| shard.span.from < span.to)
    }

    pub fn get(&self, key: &Bytes) -> Result<Option<Bytes>, ReadError> {
        let hash = table::filter_hash(key);
        for piece in self.shard_of(key).pieces.iter().rev().filter(|piece| piece.span.contains(key)) {
            if let Some((_, value)) = piece.file.get(key, hash)? {
                return Ok(value);
            }
        }
        Ok(None)
    }

    /// Reads nothing yet, and keeps the files of a shard only until it is past that shard.
    pub fn scan(&self, span: Span) -> Source<'static> {
        let shards = self.shards[self.reaching_into(&span)].to_vec();
        Box::new(shards.into_iter().flat_map(move |shard| merge(&shard.pieces, &span)))
    }

    /// Lays a piece on top of the shards that it reaches into.
    pub fn lay(&mut self, piece: &Piece) {
        let range = self.reaching_into(&piece.span);
        let bytes = piece.bytes.div_ceil(range.len() as u64);
        for shard in &mut self.shards[range] {
            let span = piece.span.overlap(&shard.span).expect("the piece reaches into the shard");
            Arc::make_mut(shard).pieces.push(Piece { file: piece.file.clone(), span, bytes });
        }
    }

    /// Notes garbage somewhere in a span. Each shard there may be the one that holds it all.
    pub fn add_garbage(&mut self, span: &Span, bytes: u64) {
        let range = self.reaching_into(span);
        self.shards[range].iter_mut().for_each(|shard| Arc::make_mut(shard).garbage += bytes);
    }

    pub fn pieces(&self) -> impl Iterator<Item = &Piece> {
        self.shards.iter().flat_map(|shard| &shard.pieces)
    }

    pub fn files(&self) -> BTreeMap<u64, Arc<TableFile>> {
        self.pieces().map(|piece| (piece.file.label.number, piece.file.clone())).collect()
    }

    /// The height of the highest stack, counted from its last damaged piece, since what is below may have to stay.
    pub fn backlog(&self) -> usize {
        let sound = |shard: &Arc<Shard>| shard.pieces.iter().rev().take_while(|piece| !piece.file.is_suspect()).count();
        self.shards.iter().map(sound).max().unwrap_or(0)
    }
}

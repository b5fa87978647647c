//! Which compaction comes next. It follows from the layout alone.
//!
//! Stacks are merged by size tiers, which writes a record about once for every fourfold growth of the data. A whole
//! stack is merged when a third of it is garbage, which bounds disk use at one and a half times the live data.

use std::collections::BTreeMap;

use super::layout::{Layout, Piece, Shard};

/// Fewer pieces are not worth a file.
const LEAST_TIER: usize = 4;
/// A stack this deep has its upper half merged, whatever the sizes.
const DEEP: usize = 12;

pub struct Limits {
    pub shard_bytes: u64,
    /// What may be written before anything is deleted.
    pub room_bytes: u64,
    /// Space is short, so a little garbage is worth much writing.
    pub is_tight: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Merge a shard's pieces from this one to the top.
    Merge { shard: usize, from: usize },
    /// Make one shard of this one and the next.
    Join { shard: usize },
}

pub fn next(layout: &Layout, limits: &Limits) -> Option<Step> {
    let mut used = BTreeMap::<u64, u64>::new();
    layout.pieces().for_each(|piece| *used.entry(piece.file.label.number).or_default() += piece.bytes);
    // A flushed file stays for as long as any shard has a piece of it.
    let wastes_its_file = |piece: &Piece| used[&piece.file.label.number] * 2 < piece.file.label.bytes;

    let wish = |(index, shard): (usize, &std::sync::Arc<Shard>)| {
        let is_dead = layout.checkpoint.live_in(&shard.span).is_empty();
        let suspect = shard.pieces.iter().position(|piece| piece.file.is_suspect());
        let whole = (is_dead || needs_whole_merge(shard, limits)).then_some(0).filter(|_| !shard.pieces.is_empty());
        let fits = |from: &usize| is_dead || output_bytes(shard, *from) <= limits.room_bytes;
        let wasteful = shard.pieces.iter().position(wastes_its_file);
        let from = [whole, suspect, tier(&shard.pieces), wasteful].into_iter().flatten().filter(fits).min()?;
        Some(((is_dead, suspect.is_some(), shard.pieces.len()), Step::Merge { shard: index, from }))
    };
    let merge = layout.shards.iter().enumerate().filter_map(wish).max_by_key(|(urgency, _)| *urgency);
    merge.map(|(_, step)| step).or_else(|| {
        let is_small = |a: u64, b: u64| a.min(b) == 0 || a + b <= limits.shard_bytes / 2;
        let shard = layout.shards.windows(2).position(|pair| is_small(pair[0].bytes(), pair[1].bytes()))?;
        Some(Step::Join { shard })
    })
}

/// About what merging the pieces from this one up will write.
pub fn output_bytes(shard: &Shard, from: usize) -> u64 {
    let input: u64 = shard.pieces[from..].iter().map(|piece| piece.bytes).sum();
    if from == 0 { input.saturating_sub(shard.garbage) } else { input }
}

fn needs_whole_merge(shard: &Shard, limits: &Limits) -> bool {
    let bytes = shard.bytes();
    // A shard that is large because of one huge value cannot be cut, and must not be rewritten at every flush.
    let has_grown = shard.pieces.first().is_some_and(|oldest| oldest.bytes <= bytes / 4 * 3);
    (bytes > limits.shard_bytes * 2 && has_grown)
        || shard.garbage * if limits.is_tight { 16 } else { 3 } >= bytes.max(1)
}

/// The oldest piece that is small beside those above it.
fn tier(pieces: &[Piece]) -> Option<usize> {
    let (mut above, mut found) = (0, (pieces.len() >= DEEP).then_some(pieces.len() / 2));
    for (index, piece) in pieces.iter().enumerate().rev() {
        if pieces.len() - index >= LEAST_TIER && piece.bytes * 5 <= above * 2 {
            found = Some(found.map_or(index, |found: usize| found.min(index)));
        }
        above += piece.bytes;
    }
    found
}

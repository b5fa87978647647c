//! Which compaction comes next. It follows from the layout alone.
//!
//! Stacks are merged by size tiers, which writes a record about once for every fourfold growth of the data. A whole
//! stack is merged when a third of it is garbage, which bounds disk use at one and a half times the live data.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::layout::{Layout, Live, Piece, Shard};
use super::record::Span;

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

/// `is_blocked` tells the pieces that cannot be read for now. Only those above them can be merged.
pub fn next(layout: &Layout, limits: &Limits, is_blocked: impl Fn(&Piece) -> bool) -> Option<Step> {
    let mut used = BTreeMap::<u64, u64>::new();
    layout.pieces().for_each(|piece| *used.entry(piece.file.label.number).or_default() += piece.bytes);
    // A flushed file stays for as long as any shard has a piece of it.
    let wastes_its_file = |piece: &Piece| used[&piece.file.label.number] * 2 < piece.file.label.bytes;
    let floor = |shard: &Shard| shard.pieces.iter().rposition(&is_blocked).map_or(0, |index| index + 1);

    let wish = |(index, shard): (usize, &Arc<Shard>)| {
        let floor = floor(shard);
        let pieces = Some(&shard.pieces[floor..]).filter(|pieces| !pieces.is_empty())?;
        let is_dead = layout.checkpoint.live_in(&shard.span).is_empty();
        let whole = (floor == 0 && (is_dead || needs_whole_merge(shard, limits))).then_some(0);
        let suspect = pieces.iter().position(|piece| piece.file.is_suspect());
        let wanted = [whole, suspect, tier(pieces), pieces.iter().position(wastes_its_file)].into_iter().flatten();
        // A deep stack is lowered as far as there is room for.
        let mut tops = (1..pieces.len() - 1).filter(|_| pieces.len() >= DEEP);
        let fits = |from: &usize| is_dead || output_bytes(layout, shard, floor + from) <= limits.room_bytes;
        let from = floor + wanted.filter(fits).min().or_else(|| tops.find(fits))?;
        Some(((is_dead, suspect.is_some(), pieces.len()), Step::Merge { shard: index, from }))
    };
    let merge = layout.shards.iter().enumerate().filter_map(wish).max_by_key(|(urgency, _)| *urgency);
    merge.map(|(_, step)| step).or_else(|| {
        let is_small = |a: u64, b: u64| a.min(b) == 0 || a + b <= limits.shard_bytes / 2;
        let can_join = |a: &Shard, b: &Shard| is_small(a.bytes(), b.bytes()) && floor(a) + floor(b) == 0;
        Some(Step::Join { shard: layout.shards.windows(2).position(|pair| can_join(&pair[0], &pair[1]))? })
    })
}

/// About what merging the pieces from this one up will write.
pub fn output_bytes(layout: &Layout, shard: &Shard, from: usize) -> u64 {
    let input: u64 = shard.pieces[from..].iter().map(|piece| piece.bytes).sum();
    if from > 0 {
        return input;
    }
    // The garbage may be overrated, but the spaces that lie wholly in the shard are known exactly.
    let is_inside = |live: &&Live| {
        let Span { from, to } = live.id.records();
        shard.span.from <= from && to <= shard.span.to
    };
    let inside = layout.checkpoint.live_in(&shard.span).iter().filter(is_inside).map(|live| live.bytes).sum();
    input.saturating_sub(shard.garbage).max(inside)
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

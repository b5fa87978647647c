//! Going through ranges of a snapshot of a sorted index.

use std::collections::VecDeque;

use firesteel_grid::{Cache, Entry, PartitionSet};
use firesteel_sql_api::{Error, ErrorKind};

use crate::access::{Direction, Ranges};
use crate::item_key::{ItemKey, Span, UNREADABLE};
use crate::sorted::{Item, Map, Snapshot, SortedIndex};
use crate::{Chunk, now};

/// A step looks at so many items at most, those of other partitions included.
const STEP_ITEMS: usize = 4096;
/// A chunk ends with the entry that takes it past this. From a disk it has about as much.
const CHUNK_BYTES: usize = 512 << 10;
const FIRST_KEYS_FROM_DISK: usize = 16;

pub(crate) struct Walk {
    snapshot: Snapshot,
    /// The partitions that it gives the rows of.
    pub covered: PartitionSet,
    /// What is left, in the order of reading, and whether each is in the order that was asked for.
    ahead: VecDeque<(Span, bool)>,
    is_backward: bool,
    /// If the entries have to be fetched: how many make a chunk, going by the last.
    keys_at_once: Option<usize>,
    /// How many items it has looked at.
    pub visited: usize,
}

impl Walk {
    /// Covers those of the partitions that this node can vouch for. None if the index has been given up.
    pub async fn open(
        index: &SortedIndex,
        cache: &Cache,
        Ranges { spans, direction, .. }: &Ranges,
        wanted: &PartitionSet,
    ) -> Result<Option<Self>, Error> {
        let before = index.generations();
        let vouched = cache.vouch(wanted).await?;
        let ends = spans.first().zip(spans.last()).filter(|_| index.is_on_disk && direction.is_some());
        let watched = ends.map(|(first, last)| Span { from: first.from.clone(), until: last.until.clone() });
        let Some(snapshot) = index.snapshot(watched) else { return Ok(None) };
        cache.settle().await?;

        let (mut ahead, is_backward) = (VecDeque::new(), *direction == Some(Direction::Backward));
        ahead.extend(spans.iter().map(|span| (span.clone(), direction.is_some())));
        if is_backward {
            ahead.make_contiguous().reverse();
        }
        let cut = if snapshot.has_cut { Span::of_cut(spans) } else { Vec::new() };
        let unreadable = snapshot.has_unreadable.then(|| Span::beginning_with(vec![UNREADABLE]));
        cut.into_iter().chain(unreadable).for_each(|span| ahead.push_front((span, false)));
        let covered = snapshot.generations.unchanged_since(&before, vouched);
        let keys_at_once = index.is_on_disk.then_some(FIRST_KEYS_FROM_DISK);
        Ok(Some(Self { snapshot, covered, ahead, is_backward, keys_at_once, visited: 0 }))
    }

    /// Whether a scan would be quicker: it reads a disk in sequence, where this fetches key by key.
    pub fn is_slower_than_scan(&self) -> bool {
        let (map, most) = (&self.snapshot.map, STEP_ITEMS.max(self.snapshot.map.len() / 8));
        let mut items = self.ahead.iter().filter_map(|(span, _)| span.bounds()).flat_map(|it| map.range::<_, [u8]>(it));
        self.keys_at_once.is_some() && self.snapshot.superseded.is_none() && items.nth(most).is_some()
    }

    /// None at the end. The chunk may be empty.
    pub async fn step(&mut self, cache: &Cache, most: usize) -> Result<Option<Chunk>, Error> {
        let Some(&(_, in_order)) = self.ahead.front() else { return Ok(None) };
        let Self { snapshot, covered, ahead, is_backward, keys_at_once, visited } = self;
        let is_wanted = |item: &Item| {
            covered.contains(item.partition) && item.generation == snapshot.generations.of(item.partition)
        };
        let most = most.clamp(1, keys_at_once.unwrap_or(STEP_ITEMS));
        let (items, seen) = gather(&snapshot.map, ahead, *is_backward, most, is_wanted);
        *visited += seen;
        let mut entries = Vec::with_capacity(items.len());
        if let Some(keys_at_once) = keys_at_once {
            let keys: Vec<&[u8]> = items.iter().map(|(key, item)| &key.bytes()[item.key_start.into()..]).collect();
            entries = Box::pin(cache.read_keys(&keys)).await?;
            let bytes: usize = entries.iter().map(Entry::bytes).sum();
            *keys_at_once = (entries.len() * CHUNK_BYTES).checked_div(bytes).unwrap_or(most).clamp(1, 8 * most);
            if let Some((superseded, maker)) = snapshot.superseded.as_mut().filter(|_| in_order) {
                let mut fetched = entries.iter_mut().peekable();
                for ((place, _), key) in items.iter().zip(keys) {
                    let (place, old) = (place.bytes(), superseded.take(place.bytes()));
                    let Some(entry) = fetched.next_if(|entry| entry.key() == key) else { continue };
                    if maker.key_of(entry).is_none_or(|(now, _)| now != place) {
                        *entry = old.ok_or_else(|| ErrorKind::Other.says(OVERTAKEN))?;
                    }
                }
                items.last().inspect(|(last, _)| superseded.pass(last.bytes(), *is_backward));
            }
        } else {
            let now = now();
            entries.extend(items.iter().flat_map(|(_, item)| &item.entry).filter(|it| !it.is_expired(now)).cloned());
        }
        Ok(Some(Chunk { entries, in_order }))
    }
}

const OVERTAKEN: &str = "rows changed their place in an index while the query was reading it in order, either too many \
                         or while their partition moved; run it again";

/// Takes items from the first spans, as long as those are all in order or all not. Also says how many it looked at.
fn gather<'m>(
    map: &'m Map,
    ahead: &mut VecDeque<(Span, bool)>,
    is_backward: bool,
    most: usize,
    is_wanted: impl Fn(&Item) -> bool,
) -> (Vec<(&'m ItemKey, &'m Item)>, usize) {
    let (mut items, mut seen, mut bytes) = (Vec::with_capacity(most.min(128)), 0, 0);
    let kind = ahead.front().map(|(_, in_order)| *in_order);
    while let Some((span, _)) = ahead.front_mut().filter(|(_, in_order)| Some(*in_order) == kind) {
        let mut rest = span.bounds().map(|bounds| map.range::<_, [u8]>(bounds));
        while let Some((key, item)) = rest.as_mut().and_then(|it| if is_backward { it.next_back() } else { it.next() })
        {
            seen += 1;
            if is_wanted(item) {
                // These loads overlap, and bring each entry into the processor's cache before it is shared.
                bytes += item.entry.as_ref().map_or(0, Entry::bytes);
                items.push((key, item));
            }
            if items.len() == most || seen >= STEP_ITEMS || bytes >= CHUNK_BYTES {
                if is_backward {
                    span.until = key.bytes().to_vec();
                } else {
                    span.from = [key.bytes(), &[0]].concat();
                }
                return (items, seen);
            }
        }
        ahead.pop_front();
        seen += 1;
        if seen >= STEP_ITEMS {
            break;
        }
    }
    (items, seen)
}

//! The ways to the rows that meet some conditions.

use std::fmt;

use firesteel_grid::PartitionSet;
use firesteel_sql_rows::IndexColumn;
use serde::{Deserialize, Serialize};

use crate::OrderBy;
use crate::item_key::Span;

/// How the entries that may meet some conditions are found: none, by key, in ranges of an index, or by a scan. It means
/// the same on every node, and does not depend on whether an index is ready. `Display` is for `EXPLAIN`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Access {
    pub(crate) way: Way,
    pub(crate) partitions: Option<PartitionSet>,
}

/// It travels by position, so ways may be appended and nothing else.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Way {
    Nothing,
    /// Without repeats.
    Keys(Vec<Vec<u8>>),
    Index(Ranges),
    Scan,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ranges {
    pub name: String,
    pub columns: Vec<OrderBy>,
    /// Of whole sort keys. In order, and without overlaps.
    pub spans: Vec<Span>,
    pub is_selective: bool,
    /// The way through the index that gives the order which was asked for.
    pub direction: Option<Direction>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Direction {
    Forward,
    Backward,
}

impl From<IndexColumn> for OrderBy {
    fn from(IndexColumn { column, descending }: IndexColumn) -> Self {
        Self { column, descending }
    }
}

impl Access {
    /// Every entry, in no order.
    pub fn scan() -> Self {
        Self { way: Way::Scan, partitions: None }
    }

    /// The only partitions that can hold a match, if the key or the affinity column tells. Empty if nothing can match.
    pub fn partitions(&self) -> Option<PartitionSet> {
        self.partitions
    }

    /// Whether an index gives the order that was asked for. Even so, only [`Chunk::in_order`](crate::Chunk) is a promise.
    pub fn is_ordered(&self) -> bool {
        matches!(&self.way, Way::Index(ranges) if ranges.direction.is_some())
    }

    /// Whether conditions narrow what is read: it is neither a scan nor a whole index.
    pub fn is_selective(&self) -> bool {
        match &self.way {
            Way::Nothing | Way::Keys(_) => true,
            Way::Index(ranges) => ranges.is_selective,
            Way::Scan => false,
        }
    }

    /// The most rows that it can give, if it goes by keys.
    pub fn max_rows(&self) -> Option<usize> {
        match &self.way {
            Way::Nothing => Some(0),
            Way::Keys(keys) => Some(keys.len()),
            Way::Index(_) | Way::Scan => None,
        }
    }

    pub(crate) fn narrow(&self, partitions: &PartitionSet) -> PartitionSet {
        self.partitions.map_or(*partitions, |own| own & *partitions)
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counted = |count: usize, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        match &self.way {
            Way::Nothing => return f.write_str("nothing"),
            Way::Keys(keys) => return f.write_str(&counted(keys.len(), "key")),
            Way::Scan => f.write_str("scan")?,
            Way::Index(Ranges { name, spans, is_selective, direction, .. }) => {
                write!(
                    f,
                    "index {name}, {}",
                    if *is_selective { counted(spans.len(), "range") } else { "whole".into() }
                )?;
                match direction {
                    Some(Direction::Forward) => f.write_str(", in order")?,
                    Some(Direction::Backward) => f.write_str(", in reverse order")?,
                    None => {}
                }
            }
        }
        self.partitions.map_or(Ok(()), |partitions| write!(f, ", {}", counted(partitions.len(), "partition")))
    }
}

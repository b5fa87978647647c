//! A set's elements, page by page.

use std::collections::VecDeque;

use bytes::Bytes;
use firesteel_grid::{Scan, ScanScope};

use super::{Element, Member, SLICE, Set, colocated};
use crate::Error;

/// The size of a page that stays on this node.
pub(super) const BULK_BYTES: usize = 256 << 10;

pub struct Page {
    pub elements: Vec<Element>,
    /// Whether there is at least one more element.
    pub more: bool,
}

pub struct Elements {
    set: Set,
    /// `None` once it has given all.
    scan: Option<Scan>,
    /// A colocated set's scan also meets other sets, so only reading ahead tells whether there is more of this one.
    ahead: VecDeque<Element>,
    ahead_bytes: usize,
}

impl Elements {
    pub(super) fn new(set: Set) -> Result<Self, Error> {
        let scope = if set.is_colocated() { colocated::scope(&set.name) } else { ScanScope::All };
        let scan = set.cache.scan(scope).map_err(|error| set.explain(error))?;
        Ok(Self { set, scan: Some(scan), ahead: VecDeque::new(), ahead_bytes: 0 })
    }

    /// The memory that it holds between pages.
    pub fn held_bytes(&self) -> usize {
        self.ahead_bytes + self.scan.as_ref().map_or(0, Scan::held_bytes)
    }

    /// Ends with the element that takes it past `max_bytes`, and is empty only if the set is. After an error it may be
    /// asked again.
    pub async fn next_page(&mut self, max_elements: usize, max_bytes: usize) -> Result<Page, Error> {
        let (mut count, mut bytes) = (0, 0);
        loop {
            while count < self.ahead.len() && (count == 0 || count < max_elements && bytes < max_bytes) {
                bytes += cost(&self.ahead[count]);
                count += 1;
            }
            if count < self.ahead.len() || !self.fetch(max_bytes).await? {
                break;
            }
        }
        // Otherwise a set that is being closed would look like a smaller one.
        if !self.set.exists().await? {
            return Err(self.set.missing());
        }
        self.ahead_bytes -= bytes;
        let elements = self.ahead.drain(..count).collect();
        Ok(Page { elements, more: !self.ahead.is_empty() })
    }

    /// Returns false if the scan had ended.
    async fn fetch(&mut self, max_bytes: usize) -> Result<bool, Error> {
        let Some(scan) = &mut self.scan else { return Ok(false) };
        scan.limit_bytes(max_bytes.min(BULK_BYTES));
        let page = scan.next_page(SLICE).await.map_err(|error| self.set.explain(error))?;
        for entry in &page.entries {
            let element = match self.set.incarnation {
                None => Some(Element(Bytes::copy_from_slice(entry.key()))),
                Some(ours) => Member::decode(entry.key()).filter(|it| it.incarnation == ours).map(|it| it.element),
            };
            self.ahead_bytes += element.as_ref().map_or(0, cost);
            self.ahead.extend(element);
        }
        if !page.more {
            self.scan = None;
        }
        Ok(true)
    }
}

fn cost(element: &Element) -> usize {
    size_of::<Element>() + element.0.len()
}

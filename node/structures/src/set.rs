//! Sets.
//!
//! A set that is spread over the cluster has a cache of its own, whose keys are its elements. Closing it destroys the
//! cache. A [colocated] one lies in one partition of a cache that it shares. Either way an element is placed where the
//! Java client expects it, and [`directory`] finds the cache from the set's name.

mod colocated;
mod directory;
mod elements;

use std::borrow::Cow;
use std::collections::HashSet;

use bytes::Bytes;
use firesteel_binary::{canonical_key, code};
use firesteel_grid::{Action, Cache, Condition, Copies, Error as GridError, Grid, KeyOp, Outcome, Want};
use firesteel_metadata::{Atomicity, cache_id};

use self::colocated::Incarnation;
pub(crate) use self::colocated::Member;
pub use self::elements::{Elements, Page};
use crate::Error;
use crate::backing::Placement;

/// How many elements of a long list are under way at once.
const SLICE: usize = 1024;
/// The value beside every element.
const PRESENT: Bytes = Bytes::from_static(&[code::BOOL, 1]);

/// As in Ignite, sets of one name are different sets if their placement or atomicity differs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SetConfig {
    pub placement: Placement,
    /// Has no other effect: a set takes part in no transaction.
    pub atomicity: Atomicity,
    pub colocated: bool,
}

/// A binary value in the form that is the same whichever client wrote it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Element(Bytes);

impl Element {
    pub fn new(value: Bytes) -> Result<Self, Error> {
        match canonical_key(&value) {
            Ok(Cow::Borrowed(part)) => Ok(Self(value.slice_ref(part))),
            Ok(Cow::Owned(rewritten)) => Ok(Self(rewritten.into())),
            Err(error) => Err(Error::Invalid(format!("invalid element of a set: {error}"))),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// A set that existed when this handle was made. Each element changes atomically; a list of them does not.
#[derive(Clone)]
pub struct Set {
    grid: Grid,
    name: String,
    cache: Cache,
    /// Of a colocated set.
    incarnation: Option<Incarnation>,
}

impl Set {
    /// With its name, this is all that [`Self::open`] needs.
    pub fn cache_id(&self) -> i32 {
        cache_id(&self.cache.config().name)
    }

    pub fn is_colocated(&self) -> bool {
        self.incarnation.is_some()
    }

    /// Returns whether any was new.
    pub async fn add(&self, elements: &[Element]) -> Result<bool, Error> {
        let add = Action::Write { when: Condition::Absent, value: Some(PRESENT), want: Want::Applied };
        let added = self.count_applied(elements, &add).await;
        // The set was closed meanwhile, and its closer may have passed these by.
        if !self.exists().await? {
            if self.is_colocated() {
                self.count_applied(elements, &REMOVE).await?;
            }
            return Err(self.missing());
        }
        Ok(added? > 0)
    }

    /// Returns whether any was there.
    pub async fn remove(&self, elements: &[Element]) -> Result<bool, Error> {
        Ok(self.count_applied(elements, &REMOVE).await? > 0)
    }

    /// Whether all are there.
    pub async fn contains(&self, elements: &[Element]) -> Result<bool, Error> {
        Ok(self.count_applied(elements, &Action::Contains).await? == elements.len())
    }

    /// Removes all others, and returns whether there were any.
    pub async fn retain(&self, kept: &[Element]) -> Result<bool, Error> {
        let kept: HashSet<&Element> = kept.iter().collect();
        let (mut elements, mut changed) = (self.elements()?, false);
        loop {
            let mut page = elements.next_page(SLICE, elements::BULK_BYTES).await?;
            page.elements.retain(|element| !kept.contains(element));
            changed |= self.remove(&page.elements).await?;
            if !page.more {
                return Ok(changed);
            }
        }
    }

    pub async fn clear(&self) -> Result<(), Error> {
        match self.incarnation {
            Some(_) => self.retain(&[]).await.map(drop),
            None => self.cache.clear().await.map_err(|error| self.explain(error)),
        }
    }

    pub async fn size(&self) -> Result<u64, Error> {
        if !self.is_colocated() {
            return self.cache.size(Copies::Primary).await.map_err(|error| self.explain(error));
        }
        let (mut elements, mut size) = (self.elements()?, 0);
        loop {
            let page = elements.next_page(SLICE, elements::BULK_BYTES).await?;
            size += page.elements.len() as u64;
            if !page.more {
                return Ok(size);
            }
        }
    }

    /// Gives every element that is there throughout, once.
    pub fn elements(&self) -> Result<Elements, Error> {
        Elements::new(self.clone())
    }

    /// Removes the set with its elements. A new set of the same name is empty.
    pub async fn close(self) -> Result<(), Error> {
        match self.incarnation {
            Some(incarnation) => colocated::close(self.cache, &self.name, incarnation).await,
            None => match self.grid.destroy_cache(self.cache_id()).await {
                Err(GridError::NoSuchCache(_)) => Ok(()),
                destroyed => Ok(destroyed?),
            },
        }
    }

    /// A set with a cache of its own need not ask: the grid refuses whatever comes after the cache's end.
    async fn exists(&self) -> Result<bool, Error> {
        Ok(!self.is_colocated() || colocated::find(&self.cache, &self.name).await? == self.incarnation)
    }

    /// Runs the action on each element, and counts those for which it answers yes.
    async fn count_applied(&self, elements: &[Element], action: &Action<Bytes>) -> Result<usize, Error> {
        let op = |element: &Element| {
            let key = match self.incarnation {
                Some(incarnation) => Member::encode(&self.name, incarnation, element)?,
                None => element.0.clone(),
            };
            Ok::<_, Error>(KeyOp { key, action: action.clone(), expiry: None })
        };
        let mut count = 0;
        for slice in elements.chunks(SLICE) {
            let outcomes = self.cache.execute_each(slice.iter().map(op).collect::<Result<_, _>>()?).await;
            let outcomes = outcomes.map_err(|error| self.explain(error))?;
            count += outcomes.iter().filter(|outcome| **outcome == Outcome::Flag(true)).count();
        }
        Ok(count)
    }

    fn explain(&self, error: GridError) -> Error {
        if matches!(error, GridError::NoSuchCache(_)) { self.missing() } else { error.into() }
    }

    fn missing(&self) -> Error {
        Error::NoSuchSet(self.name.clone())
    }
}

const REMOVE: Action<Bytes> = Action::Write { when: Condition::Present, value: None, want: Want::Applied };

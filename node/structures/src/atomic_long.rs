//! Atomic longs. Those of a group share a cache, in which each is one entry under its name.
//!
//! The cache's name and the key's hash are the ones that the Java client computes, so it sends each request straight to
//! the primary.

use bytes::Bytes;
use firesteel_grid::{Action, Condition, Error as GridError, Grid};

use crate::backing::{self, Placement};
use crate::stored::{self, Cell, long, read_long};
use crate::{Error, MAX_NAME_BYTES};

/// Names an atomic long, which need not exist. Arithmetic wraps, as Java's does.
pub struct AtomicLong<'a> {
    grid: &'a Grid,
    name: &'a str,
    cache_name: String,
}

impl<'a> AtomicLong<'a> {
    /// Ignite's.
    pub const DEFAULT_PLACEMENT: Placement = Placement::with_backups(1);

    pub fn new(grid: &'a Grid, name: &'a str, group: Option<&str>) -> Result<Self, Error> {
        Error::check_length("the atomic long's name", name, MAX_NAME_BYTES)?;
        Ok(Self { grid, name, cache_name: format!("ignite-sys-atomic-cache@{}", backing::group_name(group)?) })
    }

    /// One that exists keeps its value. The first of a group decides the placement of them all.
    pub async fn create(grid: &'a Grid, name: &'a str, placement: &Placement, initial: i64) -> Result<Self, Error> {
        let this = Self::new(grid, name, placement.group.as_deref())?;
        match this.make_cell(placement).await?.write(Condition::Absent, Some(long(initial))).await {
            Err(Error::Grid(GridError::ReadOnly)) if this.exists().await? => Ok(this),
            written => written.map(|_| this),
        }
    }

    pub async fn exists(&self) -> Result<bool, Error> {
        match self.get().await {
            Err(Error::NoSuchAtomicLong(_)) => Ok(false),
            found => found.map(|_| true),
        }
    }

    /// Does nothing if there is none.
    pub async fn remove(&self) -> Result<(), Error> {
        match self.cell().await {
            Err(Error::NoSuchAtomicLong(_)) => Ok(()),
            cell => cell?.write(Condition::Present, None).await.map(drop),
        }
    }

    pub async fn get(&self) -> Result<i64, Error> {
        self.value_of(self.cell().await?.get().await?)
    }

    /// Returns the new value.
    pub async fn add(&self, delta: i64) -> Result<i64, Error> {
        Ok(self.value_of(self.cell().await?.run(Action::Add(delta), None).await?)?.wrapping_add(delta))
    }

    /// As [`Self::add`], to one that begins at `initial` if it is missing.
    pub async fn add_or_create(&self, initial: i64, delta: i64) -> Result<i64, Error> {
        let (cell, first) = (self.make_cell(&Self::DEFAULT_PLACEMENT).await?, initial.wrapping_add(delta));
        loop {
            if let Some(previous) = cell.run(Action::Add(delta), None).await? {
                return Ok(read_long(&previous)?.wrapping_add(delta));
            }
            if cell.write(Condition::Absent, Some(long(first))).await?.is_none() {
                return Ok(first);
            }
        }
    }

    /// Returns the old value.
    pub async fn swap(&self, value: i64) -> Result<i64, Error> {
        self.value_of(self.cell().await?.write(Condition::Present, Some(long(value))).await?)
    }

    /// Returns the value that it found. If that is `expected`, it has stored `value`.
    pub async fn compare_and_swap(&self, expected: i64, value: i64) -> Result<i64, Error> {
        self.value_of(self.cell().await?.write(Condition::Equals(long(expected)), Some(long(value))).await?)
    }

    async fn cell(&self) -> Result<Cell, Error> {
        let cache = backing::find(self.grid, &self.cache_name).await?.ok_or_else(|| self.missing())?;
        Ok(Cell { cache, key: stored::string(self.name) })
    }

    async fn make_cell(&self, placement: &Placement) -> Result<Cell, Error> {
        let cache = backing::find_or_create(self.grid, placement.cache_config(self.cache_name.clone())).await?;
        Ok(Cell { cache, key: stored::string(self.name) })
    }

    fn value_of(&self, found: Option<Bytes>) -> Result<i64, Error> {
        read_long(&found.ok_or_else(|| self.missing())?)
    }

    fn missing(&self) -> Error {
        Error::NoSuchAtomicLong(self.name.into())
    }
}

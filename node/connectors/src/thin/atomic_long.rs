//! The operations on atomic longs, and what they share with those on sets.

use firesteel_binary::Reader;
use firesteel_grid::Grid;
use firesteel_structures::{AtomicLong, Error, Placement};

use super::cache_config::MODES;
use super::failure::{Failure, Status};
use super::reply::Reply;
use super::session::Answer;
use crate::encode::Encode;

impl From<Error> for Failure {
    #[cold]
    fn from(error: Error) -> Self {
        let missing =
            |kind, name| Self::new(Status::NoSuchResource, format!("{kind} with name '{name}' does not exist."));
        match error {
            Error::Grid(error) => error.into(),
            Error::NoSuchAtomicLong(name) => missing("AtomicLong", name),
            Error::NoSuchSet(name) => missing("IgniteSet", name),
            Error::OtherColocation { name, colocated } => Self::invalid(format!(
                "Another collection with the same name but different configuration already created \
                 [name={name}, newCollocated={}, existingCollocated={colocated}]",
                !colocated
            )),
            other => Self::invalid(other.to_string()),
        }
    }
}

pub(super) fn read_placement(body: &mut Reader) -> Result<Placement, Failure> {
    let (mode, backups, group) = (MODES.value(body.u8()?.into())?, body.i32()?, body.optional_string()?);
    let negative = |_| Failure::invalid_cache(format_args!("backups cannot be negative, as {backups} is"));
    Ok(Placement { mode, backups: backups.try_into().map_err(negative)?, group: group.map(String::from) })
}

fn named_in<'a>(grid: &'a Grid, body: &mut Reader<'a>) -> Result<AtomicLong<'a>, Failure> {
    Ok(AtomicLong::new(grid, body.string()?, body.optional_string()?)?)
}

fn long(value: i64) -> Answer {
    Ok(Reply::encode(|out| out.i64(value)))
}

pub(super) async fn create(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let (name, initial) = (body.string()?, body.i64()?);
    let placement = if body.bool()? {
        // It is for sequences, which thin clients do not have.
        let _reserve_size = body.i32()?;
        read_placement(body)?
    } else {
        AtomicLong::DEFAULT_PLACEMENT
    };
    AtomicLong::create(grid, name, &placement, initial).await?;
    Ok(Reply::Nothing)
}

pub(super) async fn remove<'a>(grid: &'a Grid, body: &mut Reader<'a>) -> Answer {
    named_in(grid, body)?.remove().await?;
    Ok(Reply::Nothing)
}

pub(super) async fn exists<'a>(grid: &'a Grid, body: &mut Reader<'a>) -> Answer {
    Ok(Reply::Flag(named_in(grid, body)?.exists().await?))
}

pub(super) async fn get<'a>(grid: &'a Grid, body: &mut Reader<'a>) -> Answer {
    long(named_in(grid, body)?.get().await?)
}

pub(super) async fn add_and_get<'a>(grid: &'a Grid, body: &mut Reader<'a>) -> Answer {
    long(named_in(grid, body)?.add(body.i64()?).await?)
}

pub(super) async fn get_and_set<'a>(grid: &'a Grid, body: &mut Reader<'a>) -> Answer {
    long(named_in(grid, body)?.swap(body.i64()?).await?)
}

pub(super) async fn compare_and_set<'a>(grid: &'a Grid, body: &mut Reader<'a>) -> Answer {
    let (counter, expected) = (named_in(grid, body)?, body.i64()?);
    Ok(Reply::Flag(counter.compare_and_swap(expected, body.i64()?).await? == expected))
}

/// Despite its name, it answers with the value that it found.
pub(super) async fn compare_and_set_and_get<'a>(grid: &'a Grid, body: &mut Reader<'a>) -> Answer {
    long(named_in(grid, body)?.compare_and_swap(body.i64()?, body.i64()?).await?)
}

//! The operations on sets, but for their iterators.

use bytes::Bytes;
use firesteel_binary::{Reader, code};
use firesteel_grid::Grid;
use firesteel_metadata::CacheMode;
use firesteel_structures::{Element, Error, Set, SetConfig};
use tokio::task::coop::consume_budget;

use super::atomic_long::read_placement;
use super::cache_config::ATOMICITIES;
use super::failure::Failure;
use super::header::share;
use super::reply::Reply;
use super::scan::make_room;
use super::session::Answer;
use crate::budget::Room;
use crate::encode::Encode;

/// A list is held whole, so that a malformed request changes nothing.
const MAX_ELEMENTS: usize = 1 << 20;
/// Java writes an instance once however many elements of a list hold it, and here each gets its own copy.
const MAX_REPEATED_BYTES: usize = 64 << 20;
/// About what is held for each element of a list, beside its bytes.
const ELEMENT_BYTES: usize = 64;
/// The same for the operations that are under way, of which a list has at most this many.
const OP_BYTES: usize = 512;
const OPS_AT_ONCE: usize = 1024;

/// How a client names a set that it has opened.
pub(super) struct SetId<'a> {
    name: &'a str,
    cache_id: i32,
}

impl<'a> SetId<'a> {
    pub fn read(body: &mut Reader<'a>) -> Result<Self, Failure> {
        // The cache says whether the set is colocated.
        let (name, cache_id, _colocated) = (body.string()?, body.i32()?, body.bool()?);
        Ok(Self { name, cache_id })
    }

    async fn find(&self, grid: &Grid) -> Result<Option<Set>, Failure> {
        Ok(Set::open(grid, self.name, self.cache_id).await?)
    }

    pub async fn open(&self, grid: &Grid) -> Result<Set, Failure> {
        self.find(grid).await?.ok_or_else(|| Error::NoSuchSet(self.name.into()).into())
    }
}

pub(super) async fn get_or_create(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    let name = body.string()?;
    let set = if body.bool()? {
        let (atomicity, placement) = (ATOMICITIES.value(body.u8()?.into())?, read_placement(body)?);
        // As in Ignite, where a set that every node holds whole counts as colocated.
        let colocated = body.bool()? || placement.mode == CacheMode::Replicated;
        let config = SetConfig { atomicity, placement, colocated };
        Some(Set::find_or_create(grid, name, &config).await?)
    } else {
        Set::find(grid, name).await?
    };
    Ok(Reply::encode(|out| {
        out.bool(set.is_some());
        if let Some(set) = set {
            out.bool(set.is_colocated());
            out.i32(set.cache_id());
        }
    }))
}

pub(super) async fn exists(grid: &Grid, body: &mut Reader<'_>) -> Answer {
    Ok(Reply::Flag(SetId::read(body)?.find(grid).await?.is_some()))
}

pub(super) async fn close(grid: &Grid, room: &mut Room<'_>, body: &mut Reader<'_>) -> Answer {
    if let Some(set) = SetId::read(body)?.find(grid).await? {
        make_room_to_scan(&set, room).await?;
        set.close().await?;
    }
    Ok(Reply::Nothing)
}

pub(super) async fn size(grid: &Grid, room: &mut Room<'_>, body: &mut Reader<'_>) -> Answer {
    let set = SetId::read(body)?.open(grid).await?;
    make_room_to_scan(&set, room).await?;
    let size = set.size().await?;
    // As Java's collections do.
    Ok(Reply::encode(|out| out.i32(size.try_into().unwrap_or(i32::MAX))))
}

pub(super) async fn clear(grid: &Grid, room: &mut Room<'_>, body: &mut Reader<'_>) -> Answer {
    let set = SetId::read(body)?.open(grid).await?;
    make_room_to_scan(&set, room).await?;
    set.clear().await?;
    Ok(Reply::Nothing)
}

/// Whatever concerns a whole colocated set reads through its partition.
async fn make_room_to_scan(set: &Set, room: &mut Room<'_>) -> Result<(), Failure> {
    if set.is_colocated() { make_room(room).await.map(drop) } else { Ok(()) }
}

#[derive(Clone, Copy)]
pub(super) enum Verb {
    Add,
    Remove,
    Contains,
    Retain,
}

pub(super) async fn on_one(grid: &Grid, verb: Verb, request: &Bytes) -> Answer {
    let (id, mut body) = read_head(request)?;
    run(grid, id, verb, &[read_element(request, &mut body)?]).await
}

pub(super) async fn on_list(grid: &Grid, verb: Verb, request: &Bytes, room: &mut Room<'_>) -> Answer {
    let (id, mut body) = read_head(request)?;
    let count = body.count()?;
    if count > MAX_ELEMENTS {
        return Err(Failure::invalid(format!("One request may hold {MAX_ELEMENTS} elements of a set, not {count}")));
    }
    let ops = if matches!(verb, Verb::Retain) { OPS_AT_ONCE } else { count.min(OPS_AT_ONCE) };
    let least = count * ELEMENT_BYTES + (ops * OP_BYTES).min(room.largest() / 2);
    room.wait_for(least).await?;
    let (first, mut elements, mut copied) = (body.clone(), Vec::new(), 0);
    while elements.len() < count {
        let element = read_element(request, &mut body)?;
        let is_copy = !request.as_ptr_range().contains(&element.bytes().as_ptr());
        copied += if is_copy { element.bytes().len() } else { 0 };
        elements.push(element);
        if copied > request.len() + MAX_REPEATED_BYTES {
            let limit = MAX_REPEATED_BYTES;
            return Err(Failure::invalid(format!(
                "The elements of one request may repeat {limit} bytes of each other"
            )));
        }
        if is_copy && !room.fits(least + copied) {
            room.check(least + copied)?;
            // A room has to be empty while it waits. Doubling bounds the attempts.
            let wanted = (2 * (least + copied)).min(room.largest());
            (body, elements, copied) = (first.clone(), Vec::new(), 0);
            room.wait_for(wanted).await?;
        }
        consume_budget().await;
    }
    run(grid, id, verb, &elements).await
}

fn read_head(request: &[u8]) -> Result<(SetId<'_>, Reader<'_>), Failure> {
    let mut body = Reader::new(request);
    // Ignite deserializes elements unless they are kept binary, for the sake of its thick clients. We have none.
    let (id, _keep_binary) = (SetId::read(&mut body)?, body.bool()?);
    Ok((id, body))
}

fn read_element(request: &Bytes, body: &mut Reader) -> Result<Element, Failure> {
    match body.detached_value()? {
        value if *value == [code::NULL] => Err(Failure::invalid("An element of a set cannot be null")),
        value => Ok(Element::new(share(request, value))?),
    }
}

async fn run(grid: &Grid, id: SetId<'_>, verb: Verb, elements: &[Element]) -> Answer {
    let set = id.open(grid).await?;
    Ok(Reply::Flag(match verb {
        Verb::Add => set.add(elements).await?,
        Verb::Remove => set.remove(elements).await?,
        Verb::Contains => set.contains(elements).await?,
        Verb::Retain => set.retain(elements).await?,
    }))
}

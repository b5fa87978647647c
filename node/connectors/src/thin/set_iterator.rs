//! Iterators over sets. One is freed with its last page, and holds memory as a scan's cursor does.
//!
//! Java code leaves iterators unfinished without closing them, and Ignite sets no limit on those. So they never use up
//! a connection's resources: past half of its limit, a new one closes the one that has lain unused longest.

use std::collections::VecDeque;
use std::time::Duration;

use firesteel_binary::{Reader, write_wrapped};
use firesteel_structures::{Elements, Page};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::failure::Failure;
use super::reply::Reply;
use super::resources::Resource;
use super::scan::{cursor_grant, make_room, read_page_size};
use super::session::{Answer, Session};
use super::set::SetId;
use crate::budget::{Grant, Room};
use crate::encode::Encode;

/// The ids of a connection's iterators, in the order of their last use.
#[derive(Default)]
pub(super) struct Iterators(Mutex<VecDeque<i64>>);

/// Locked while a page is fetched, so that pages asked for together are taken one after the other.
struct SetIterator(tokio::sync::Mutex<Progress>);

struct Progress {
    elements: Elements,
    /// For what `elements` holds between pages.
    grant: Grant,
    used: Instant,
}

impl Resource for SetIterator {
    fn is_abandoned(&mut self, patience: Duration) -> bool {
        let idle = self.0.get_mut();
        idle.grant.is_awaited() && idle.used.elapsed() >= patience
    }
}

impl Progress {
    async fn next_page(&mut self, size: usize, room: &mut Room<'_>) -> Result<Page, Failure> {
        let page = self.elements.next_page(size, make_room(room).await?).await;
        self.used = Instant::now();
        self.grant.set(self.elements.held_bytes());
        Ok(page?)
    }
}

impl Iterators {
    fn add(&self, session: &Session, progress: Progress) -> Result<i64, Failure> {
        let (mut ids, resources) = (self.0.lock(), &session.resources);
        ids.retain(|&id| resources.get::<SetIterator>(id).is_ok());
        if ids.len() >= session.port.config.max_cursors / 2 {
            ids.pop_front().into_iter().for_each(|id| resources.remove(id));
        }
        resources.add(SetIterator(progress.into())).inspect(|&id| ids.push_back(id))
    }

    fn note_use(&self, id: i64) {
        let mut ids = self.0.lock();
        ids.retain(|&other| other != id);
        ids.push_back(id);
    }
}

pub(super) async fn start(session: &Session<'_>, room: &mut Room<'_>, body: &mut Reader<'_>) -> Answer {
    let (id, size) = (SetId::read(body)?, read_page_size(body)?);
    let set = id.open(session.grid()).await?;
    let grant = cursor_grant(session.port).await;
    let mut progress = Progress { grant, elements: set.elements()?, used: Instant::now() };
    let page = progress.next_page(size, room).await?;
    let id = page.more.then(|| session.set_iterators.add(session, progress)).transpose()?;
    Ok(Reply::encode(|out| {
        write_page(out, page);
        id.into_iter().for_each(|id| out.i64(id));
    }))
}

pub(super) async fn next_page(session: &Session<'_>, room: &mut Room<'_>, body: &mut Reader<'_>) -> Answer {
    let (id, size) = (body.i64()?, read_page_size(body)?);
    let iterator = session.resources.get::<SetIterator>(id)?;
    session.set_iterators.note_use(id);
    let page = iterator.0.lock().await.next_page(size, room).await?;
    if !page.more {
        session.resources.remove(id);
    }
    Ok(Reply::encode(|out| write_page(out, page)))
}

fn write_page(out: &mut Vec<u8>, page: Page) {
    out.list(page.elements, |out, element| write_wrapped(out, element.bytes()));
    out.bool(page.more);
}

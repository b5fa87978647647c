//! The listeners. They come and go on any node and cache, and some take their time.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use firesteel_grid::{Deafness, Error, Event, EventKind, Grid};
use firesteel_metadata::cache_id;
use firesteel_simulation::{Change, ListenerId};
use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::debug;

use crate::clock::{self, between, millis};
use crate::ledger::{Ledger, Tasks};
use crate::machine::Machine;
use crate::setup::{CACHE, Setup, pick};
use crate::teller::SHEET;
use crate::values::{FLEETING, key_of, value_of};

const MAX_LISTENERS: usize = 5;

pub struct Audience {
    ledger: Arc<Mutex<Ledger>>,
    rng: SmallRng,
    caches: Vec<&'static str>,
    longest_pause: Duration,
    listeners: Tasks,
    /// None once they have been sent home, or if the seed has none.
    stay: Option<watch::Sender<()>>,
}

impl Audience {
    pub fn new(ledger: Arc<Mutex<Ledger>>, rng: SmallRng, setup: &Setup) -> Self {
        let (caches, stay) = (setup.caches().into_iter().map(|it| it.0).collect(), watch::Sender::new(()));
        // A backlog moves with its partition, and must not make a handover outlast its time.
        let longest_pause = millis(if setup.rebalance_bytes_per_second < 1 << 20 { 10 } else { 150 });
        Self {
            ledger,
            rng,
            caches,
            longest_pause,
            listeners: Tasks::new(setup.nodes),
            stay: setup.listening.then_some(stay),
        }
    }

    /// Starts a listener, unless there are enough.
    pub fn admit(&mut self, machines: &mut [Machine]) {
        let Some(stay) = self.stay.as_ref().filter(|_| self.listeners.count() < MAX_LISTENERS) else { return };
        let (rng, ledger, mut stay) = (&mut self.rng, self.ledger.clone(), stay.subscribe());
        let node = rng.random_range(0..machines.len());
        let habits = Habits {
            cache: pick(rng, &self.caches),
            with_expired: rng.random_bool(0.7),
            page: pick(rng, &[1, 1, 4, 1000]),
            // Events that wait at a primary are the ones that a failover can lose.
            pause: if rng.random() {
                between(rng, self.longest_pause / 10, self.longest_pause)
            } else {
                Duration::ZERO
            },
        };
        let life = if rng.random_bool(0.3) { between(rng, millis(10), millis(10_000)) } else { Duration::MAX };
        self.listeners.spawn(&mut machines[node], MAX_LISTENERS, |grid| async move {
            let id = ledger.lock().feeds.ask(node, habits.cache, grid.metadata().version);
            let seat = Seat { ledger, node, id, habits };
            tokio::select! {
                biased;
                _ = timeout(life, stay.changed()) => {}
                Err(error) = seat.listen(grid) => seat.judge(&error),
            }
        });
    }

    pub fn dismiss(&mut self, machines: &mut [Machine]) {
        self.stay = None;
        // Only the simulator's own thread was told so far.
        machines.iter_mut().for_each(|machine| machine.spawn(async {}));
    }
}

#[derive(Clone, Copy, Debug)]
struct Habits {
    cache: &'static str,
    with_expired: bool,
    page: usize,
    pause: Duration,
}

/// One listener, which is owed nothing once this is dropped.
struct Seat {
    ledger: Arc<Mutex<Ledger>>,
    node: usize,
    id: ListenerId,
    habits: Habits,
}

impl Seat {
    async fn listen(&self, grid: Grid) -> Result<()> {
        let Habits { cache, with_expired, page, pause } = self.habits;
        let Some(cache) = grid.cache(cache_id(cache)) else { bail!("a node that serves lacks a cache") };
        let Ok(mut listener) = cache.listen(with_expired).await else {
            self.ledger.lock().count("listeners: refused");
            return Ok(());
        };
        debug!(id = ?self.id, habits = ?self.habits, "listens");
        self.ledger.lock().feeds.open(clock::now(), self.id);
        self.ledger.lock().count("listeners: opened");
        loop {
            let events = listener.next(page, 1 << 20).await?;
            ensure!((1..=page).contains(&events.len()), "{} events come for a page of {page}", events.len());
            events.iter().try_for_each(|event| self.hear(event))?;
            if !pause.is_zero() {
                sleep(pause).await;
            }
        }
    }

    fn hear(&self, Event { kind, old, new }: &Event) -> Result<()> {
        let key = match (kind, old, new) {
            (EventKind::Created, None, Some(entry)) | (EventKind::Updated, Some(_), Some(entry)) => key_of(entry)?,
            (EventKind::Removed, Some(entry), None) => key_of(entry)?,
            (EventKind::Expired, Some(entry), None) if self.habits.with_expired => key_of(entry)?,
            _ => bail!("an event is {kind:?}, from {old:?} to {new:?}"),
        };
        let [old, new] = [old, new].map(|entry| entry.as_ref().and_then(|entry| value_of(entry.value())));
        let (change, ledger) = (Change { place: (self.habits.cache, key), old, new }, &mut *self.ledger.lock());
        debug!(id = ?self.id, ?change, "told");
        ledger.count(format!("events: {kind:?}"));
        if self.habits.cache != CACHE && !SHEET.contains(&key) {
            new.into_iter().for_each(|version| ledger.books.witness(version));
        }
        if key < FLEETING || self.habits.with_expired {
            ledger.feeds.hear(self.id, change).map_err(anyhow::Error::msg)?;
        }
        Ok(())
    }

    fn judge(&self, error: &anyhow::Error) {
        debug!(id = ?self.id, %error, "has ended");
        let ledger = &mut *self.ledger.lock();
        match error.downcast_ref::<Error>() {
            Some(Error::ListenerEnded(why)) if !ledger.spared.contains(&self.node) => ledger.count(match why {
                Deafness::TooSlow => "listeners: ended as too slow",
                Deafness::CutOff => "listeners: ended as cut off",
                Deafness::Recovered(_) => "listeners: ended by a recovery from disk",
            }),
            Some(reason) => ledger.object(format!("a listener on n{} ends for no good reason: {reason}", self.node)),
            None => ledger.object(format!("{error:#}")),
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.ledger.lock().feeds.end(self.id);
    }
}

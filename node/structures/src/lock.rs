//! Reentrant locks with a lease and a fencing token.
//!
//! A held lock is one entry that expires with its lease, so a free lock costs nothing. It is taken in three steps:
//!
//! 1. A *claim* is stored if there is no entry. It keeps everybody else out, but grants nothing yet.
//! 2. A [token] is drawn.
//! 3. The claim is swapped for a record with that token. This is the moment at which the lock is granted.
//!
//! The swap succeeds only if the claim stood throughout. So the token was drawn after that of every earlier holder, and
//! is higher. Drawing it before the claim would let a slow node take the lock with an old token.

mod record;
mod token;

use std::time::Duration;

use firesteel_grid::{Error as GridError, Grid};
use firesteel_metadata::Lifetime;
use tokio::time::{Instant, sleep_until};

pub(crate) use self::record::Record;
use crate::backing::{self, Placement};
use crate::stored::{self, Cell};
use crate::{Error, MAX_NAME_BYTES};

pub const MIN_LEASE: Duration = Duration::from_millis(100);
pub const MAX_LEASE: Duration = Duration::from_secs(24 * 60 * 60);
pub const MAX_WAIT: Duration = Duration::from_secs(10 * 60);

const CACHE: &str = "firesteel-sys-locks";
/// Five voters go on without two of them, and so do the locks.
const PLACEMENT: Placement = Placement::with_backups(2);
/// Long enough to draw a token through a failover, however short the lease is.
const CLAIM_LIFE: Lifetime = Lifetime::Millis(5000);
/// A waiter looks again after a pause that doubles from the first to the last, less a random part.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LAST_PAUSE: Duration = Duration::from_millis(100);

/// One owner's time with a lock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hold {
    pub owner: String,
    /// The same through renewals and reentries.
    pub token: u64,
    /// How many releases will free the lock.
    pub holds: u32,
    /// As last granted, not what is left of it.
    pub lease: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Acquisition {
    Granted(Hold),
    /// Another owner had the lock when the wait ended.
    Busy(Hold),
}

/// Names a lock. Every name is one, and is free unless someone holds it.
pub struct Lock<'a> {
    grid: &'a Grid,
    name: &'a str,
}

impl<'a> Lock<'a> {
    pub fn new(grid: &'a Grid, name: &'a str) -> Result<Self, Error> {
        check_name("the lock's name", name).map(|()| Self { grid, name })
    }

    /// Takes the lock, or once more if `owner` has it, which renews the lease and never shortens it. Waiters are served
    /// in no particular order.
    pub async fn acquire(&self, owner: &str, lease: Duration, wait: Duration) -> Result<Acquisition, Error> {
        check_name("the lock's owner", owner)?;
        check_lease(lease)?;
        if wait > MAX_WAIT {
            return Err(Error::Invalid(format!("the wait for a lock may be {} ms at most", MAX_WAIT.as_millis())));
        }
        let (deadline, mut pause) = (Instant::now() + wait, FIRST_PAUSE);
        let cache = backing::find_or_create(self.grid, PLACEMENT.cache_config(CACHE.into())).await?;
        let entry = Entry(Cell { cache, key: stored::string(self.name) });
        let mut claim = Record::claim(owner, lease);
        let mut found = entry.claim(&claim).await?;
        loop {
            found = match found {
                None => {
                    // An earlier claim has lapsed, and a token may still be on its way to it.
                    claim = Record::claim(owner, lease);
                    entry.claim(&claim).await?
                }
                Some(other) if other.owner != owner && Instant::now() < deadline => {
                    sleep_until(deadline.min(Instant::now() + pause.mul_f64(rand::random_range(0.5..1.0)))).await;
                    pause = LAST_PAUSE.min(pause * 2);
                    entry.get().await?
                }
                Some(record) => match record.hold() {
                    // Another's claim is granted too before it is reported, since its node may have died.
                    None => entry.grant(self.name, record).await?,
                    Some(hold) if record.claim == claim.claim => return Ok(Acquisition::Granted(hold)),
                    Some(hold) if hold.owner != owner => return Ok(Acquisition::Busy(hold)),
                    Some(hold) => {
                        let too_often = || Error::Invalid(format!("a lock may be held {} times at once", u32::MAX));
                        let holds = hold.holds.checked_add(1).ok_or_else(too_often)?;
                        let hold = Hold { holds, lease: hold.lease.max(lease), ..hold };
                        match entry.replace(&record, Some(&record.with(&hold)), life(hold.lease)).await? {
                            Ok(()) => return Ok(Acquisition::Granted(hold)),
                            Err(found) => found,
                        }
                    }
                },
            }
        }
    }

    /// Makes the lease end `lease` from now. With a `token`, only if the lock has not been lost and taken again.
    pub async fn renew(&self, owner: &str, token: Option<u64>, lease: Duration) -> Result<Hold, Error> {
        check_lease(lease)?;
        self.change(owner, token, life(lease), |hold| Hold { lease, ..hold }).await
    }

    /// Gives up one hold, and returns how many are left. The lease runs on.
    pub async fn release(&self, owner: &str, token: Option<u64>) -> Result<u32, Error> {
        let release = |hold: Hold| Hold { holds: hold.holds.saturating_sub(1), ..hold };
        Ok(self.change(owner, token, Lifetime::Unchanged, release).await?.holds)
    }

    pub async fn holder(&self) -> Result<Option<Hold>, Error> {
        let Some(entry) = self.entry().await? else { return Ok(None) };
        let mut found = entry.get().await?;
        // An owner whose acquire got no answer must learn of its claim, or a second acquire would count as a reentry.
        while let Some(claim) = found.take_if(|record| record.token.is_none()) {
            found = match entry.grant(self.name, claim).await {
                Err(Error::Grid(GridError::ReadOnly)) => None,
                granted => granted?,
            };
        }
        Ok(found.and_then(|record| record.hold()))
    }

    async fn change(
        &self,
        owner: &str,
        token: Option<u64>,
        life: Lifetime,
        change: impl Fn(Hold) -> Hold,
    ) -> Result<Hold, Error> {
        check_name("the lock's owner", owner)?;
        let not_held = |reason| Error::NotHeld { name: self.name.into(), owner: owner.into(), reason };
        let free = || not_held("it is free, so any lease has lapsed".into());
        let entry = self.entry().await?.ok_or_else(free)?;
        let mut found = entry.get().await?;
        loop {
            let record = found.ok_or_else(free)?;
            let hold = record.hold().ok_or_else(free)?;
            if hold.owner != owner {
                return Err(not_held(format!("it is held by {:?}, with the token {}", hold.owner, hold.token)));
            }
            if let Some(token) = token.filter(|&token| token != hold.token) {
                return Err(not_held(format!("the token {token} is not that of its present hold, {}", hold.token)));
            }
            let hold = change(hold);
            let next = (hold.holds > 0).then(|| record.with(&hold));
            match entry.replace(&record, next.as_ref(), life).await? {
                Ok(()) => return Ok(hold),
                Err(other) => found = other,
            }
        }
    }

    async fn entry(&self) -> Result<Option<Entry>, Error> {
        let cache = backing::find(self.grid, CACHE).await?;
        Ok(cache.map(|cache| Entry(Cell { cache, key: stored::string(self.name) })))
    }
}

/// Where a lock's record is stored.
struct Entry(Cell);

impl Entry {
    async fn get(&self) -> Result<Option<Record>, Error> {
        self.0.get().await?.as_deref().map(Record::decode).transpose()
    }

    /// Returns what is there afterwards.
    async fn claim(&self, claim: &Record) -> Result<Option<Record>, Error> {
        let found = self.0.swap(None, Some(claim.encode()), CLAIM_LIFE).await?;
        found.map_or_else(|| Ok(claim.clone()), |found| Record::decode(&found)).map(Some)
    }

    /// Gives a claim its token, and starts its lease. Returns what is there afterwards.
    async fn grant(&self, name: &str, claim: Record) -> Result<Option<Record>, Error> {
        let granted = Record { token: Some(token::draw(&self.0.cache, name).await?), ..claim.clone() };
        let replaced = self.replace(&claim, Some(&granted), life(granted.lease)).await?;
        Ok(replaced.map_or_else(|found| found, |()| Some(granted)))
    }

    /// The inner error is what it found in place of `old`.
    async fn replace(
        &self,
        old: &Record,
        new: Option<&Record>,
        life: Lifetime,
    ) -> Result<Result<(), Option<Record>>, Error> {
        let found = self.0.swap(Some(&old.encode()), new.map(Record::encode), life).await?;
        let found = found.as_deref().map(Record::decode).transpose()?;
        Ok(if found.as_ref() == Some(old) { Ok(()) } else { Err(found) })
    }
}

fn life(lease: Duration) -> Lifetime {
    Lifetime::Millis(lease.as_millis() as u64)
}

fn check_name(what: &str, name: &str) -> Result<(), Error> {
    if name.is_empty() {
        return Err(Error::Invalid(format!("{what} is empty")));
    }
    Error::check_length(what, name, MAX_NAME_BYTES)
}

fn check_lease(lease: Duration) -> Result<(), Error> {
    if (MIN_LEASE..=MAX_LEASE).contains(&lease) {
        return Ok(());
    }
    let [min, max, lease] = [MIN_LEASE, MAX_LEASE, lease].map(|duration| duration.as_millis());
    Err(Error::Invalid(format!("a lock's lease must be from {min} to {max} ms, not {lease}")))
}

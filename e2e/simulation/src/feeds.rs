//! What listeners were told, and whether that is what happened.
//!
//! No value is written twice, so a change is known by its old and its new value. If each event of a key begins where the
//! one before it ended, none between them was lost, repeated or overtaken. The acknowledged writes show what is missing
//! at either end.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::{Key, Value};

/// A cache, and a key in it.
pub type Place = (&'static str, Key);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Change {
    pub place: Place,
    pub old: Option<Value>,
    pub new: Option<Value>,
}

#[derive(Clone, Copy, Debug)]
pub struct ListenerId(usize);

#[derive(Hash)]
struct Listener {
    node: usize,
    cache: &'static str,
    /// The version of the metadata on its node when it was asked for.
    known: u64,
    /// From when on it must miss no write. None before that, and once it has ended.
    since: Option<Duration>,
    heard: BTreeSet<Change>,
    /// Each key's newest value, and how often an event did not begin at that.
    keys: BTreeMap<Key, (Option<Value>, usize)>,
}

#[derive(Hash)]
struct Acknowledged {
    change: Change,
    called: Duration,
    answered: Duration,
    known: u64,
}

#[derive(Default, Hash)]
pub struct Feeds {
    listeners: Vec<Listener>,
    writes: Vec<Acknowledged>,
    /// The versions of the metadata in which a key's partition restarted empty.
    wipes: BTreeMap<Place, Vec<u64>>,
    closed: bool,
}

impl Feeds {
    /// `known` is the version of the metadata on that node.
    pub fn ask(&mut self, node: usize, cache: &'static str, known: u64) -> ListenerId {
        self.listeners.push(Listener {
            node,
            cache,
            known,
            since: None,
            heard: BTreeSet::new(),
            keys: BTreeMap::new(),
        });
        ListenerId(self.listeners.len() - 1)
    }

    pub fn open(&mut self, now: Duration, ListenerId(id): ListenerId) {
        self.listeners[id].since = Some(now);
    }

    pub fn end(&mut self, ListenerId(id): ListenerId) {
        self.listeners[id].since = None;
    }

    /// A client was told of this write. `known` is the version of the metadata on its node when it called.
    pub fn acknowledge(&mut self, change: Change, (called, known): (Duration, u64), answered: Duration) {
        self.writes.push(Acknowledged { change, called, answered, known });
    }

    /// The key's partition restarts empty in that version of the metadata, and its undelivered events go with it.
    pub fn wipe(&mut self, place: Place, version: u64) {
        self.wipes.entry(place).or_default().push(version);
    }

    /// Nothing that happens from now on is checked.
    pub fn close(&mut self) {
        self.closed = true;
    }

    pub fn hear(&mut self, ListenerId(id): ListenerId, change: Change) -> Result<(), String> {
        let wipes = self.wipes_after(change.place, self.listeners[id].known);
        let Listener { node, heard, keys, .. } = &mut self.listeners[id];
        let (newest, breaks) = keys.entry(change.place.1).or_insert((change.old, 0));
        let before = std::mem::replace(newest, change.new);
        *breaks += usize::from(before != change.old);
        // A write that is retried across a wipe takes effect on both sides of it.
        let is_repeat = !heard.insert(change) && wipes == 0;
        match self.closed {
            false if is_repeat => Err(format!("listener {id} on n{node} is told twice of {change:?}")),
            false if *breaks > wipes => {
                Err(format!("listener {id} on n{node} is told of {change:?}, and knew the key to hold {before:?}"))
            }
            _ => Ok(()),
        }
    }

    /// Whether every listener that still listens has heard of its writes that were answered by then. Returns their count.
    pub fn check_delivery(&self, by: Duration) -> Result<usize, String> {
        let mut count = 0;
        for (id, Listener { node, cache, since, heard, .. }) in self.listeners.iter().enumerate() {
            let Some(since) = since.filter(|_| !self.closed) else { continue };
            for Acknowledged { change, called, answered, known } in &self.writes {
                let is_owed = change.place.0 == *cache && *called > since && *answered <= by;
                if is_owed && heard.contains(change) {
                    count += 1;
                } else if is_owed && self.wipes_after(change.place, *known) == 0 {
                    return Err(format!(
                        "listener {id} on n{node} is not told of {change:?}, answered at {answered:?}"
                    ));
                }
            }
        }
        Ok(count)
    }

    fn wipes_after(&self, place: Place, known: u64) -> usize {
        self.wipes.get(&place).map_or(0, |versions| versions.iter().filter(|&&version| version > known).count())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLACE: Place = ("cache", 7);
    const KNOWN: u64 = 10;

    /// 0 stands for no value.
    fn change(old: Value, new: Value) -> Change {
        Change { place: PLACE, old: Some(old).filter(|&it| it != 0), new: Some(new).filter(|&it| it != 0) }
    }

    fn listening() -> (Feeds, ListenerId) {
        let mut feeds = Feeds::default();
        let listener = feeds.ask(0, PLACE.0, KNOWN);
        feeds.open(Duration::from_secs(2), listener);
        (feeds, listener)
    }

    fn passes(wipes: &[u64], events: &[(Value, Value)]) -> bool {
        let (mut feeds, listener) = listening();
        wipes.iter().for_each(|&version| feeds.wipe(PLACE, version));
        events.iter().all(|&(old, new)| feeds.hear(listener, change(old, new)).is_ok())
    }

    #[test]
    fn each_event_begins_where_the_last_one_ended() {
        assert!(passes(&[], &[(1, 2), (2, 0), (0, 3)]));
        assert!(!passes(&[], &[(1, 2), (3, 4)]));
        assert!(!passes(&[], &[(2, 3), (1, 2)]));
        assert!(!passes(&[], &[(0, 1), (1, 0), (0, 1)]));
    }

    #[test]
    fn a_wipe_excuses_one_break_unless_the_node_knew_of_it() {
        assert!(passes(&[KNOWN + 1], &[(1, 2), (0, 3)]));
        assert!(!passes(&[KNOWN + 1], &[(1, 2), (0, 3), (0, 4)]));
        assert!(!passes(&[KNOWN], &[(1, 2), (0, 3)]));
    }

    #[test]
    fn a_write_that_began_after_the_listener_is_owed_to_it() {
        let (mut feeds, listener) = listening();
        let at = Duration::from_secs;
        feeds.acknowledge(change(0, 1), (at(1), KNOWN), at(3));
        feeds.acknowledge(change(1, 2), (at(3), KNOWN), at(4));
        feeds.acknowledge(change(2, 3), (at(5), KNOWN), at(6));
        assert_eq!(feeds.check_delivery(at(3)), Ok(0));
        assert!(feeds.check_delivery(at(4)).is_err());
        feeds.hear(listener, change(1, 2)).unwrap();
        assert_eq!(feeds.check_delivery(at(4)), Ok(1));
        assert!(feeds.check_delivery(at(6)).is_err());
        feeds.wipe(PLACE, KNOWN + 1);
        assert_eq!(feeds.check_delivery(at(6)), Ok(1));
    }
}

//! Keeping listeners, their couriers and the metadata in step.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use firesteel_metadata::{Command, ListenerId, MemberStatus, Metadata, PartitionId};
use tokio::task::{AbortHandle, JoinHandle};
use tokio::time::{Instant, MissedTickBehavior, interval};
use tracing::warn;

use super::board::Line;
use super::listener::Inbox;
use super::{Deafness, courier};
use crate::Error;
use crate::housekeeping::{REPORT_EVERY_TICKS, TICK};
use crate::node::Node;
use crate::wire::Frame;

/// When a node has no room for more events, a listener that is this far behind is ended.
const MAX_LAG: Duration = Duration::from_secs(1);
/// A node that has been without a majority for this many ticks has been given up by it, or there is none.
const CUT_OFF_TICKS: u32 = 50;

pub(crate) async fn supervise(node: Arc<Node>) {
    let (mut versions, mut ticks) = (node.cluster.watch(), interval(TICK));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut supervisor = Supervisor {
        node: &node,
        couriers: BTreeMap::new(),
        striking: None,
        suspects: Vec::new(),
        ticks: 0,
        alone_ticks: 0,
    };
    loop {
        let is_idle = supervisor.couriers.is_empty() && node.inboxes.len() == 0;
        tokio::select! {
            biased;
            _ = ticks.tick(), if !is_idle => supervisor.tick().await,
            Ok(()) = versions.changed() => supervisor.follow(),
            () = node.inboxes.changed.notified() => supervisor.follow(),
        }
    }
}

struct Supervisor<'a> {
    node: &'a Arc<Node>,
    couriers: BTreeMap<ListenerId, AbortHandle>,
    striking: Option<JoinHandle<()>>,
    /// Those that lagged at the last look. One look is not enough, since it may have been this process that stood still.
    suspects: Vec<ListenerId>,
    ticks: u64,
    alone_ticks: u32,
}

impl Supervisor<'_> {
    fn follow(&mut self) {
        let (metadata, audience) = (self.node.view.load().metadata.clone(), self.node.board.audience());
        self.couriers.extract_if(.., |id, _| !audience.by_id.contains_key(id)).for_each(|(_, courier)| courier.abort());
        for (id, line) in &audience.by_id {
            let start = || tokio::spawn(courier::run(self.node.clone(), line.clone())).abort_handle();
            self.couriers.entry(*id).or_insert_with(start);
        }
        for inbox in self.node.inboxes.all() {
            let cache = inbox.subscription.cache;
            if cache.created <= metadata.version && !metadata.has_cache(cache) {
                inbox.end(Error::NoSuchCache(cache.id));
            } else if let Some(why) = deafness(&inbox, &metadata) {
                self.end(&inbox, why);
            }
        }
    }

    fn end(&self, inbox: &Inbox, why: Deafness) {
        if inbox.end(Error::ListenerEnded(why)) {
            self.node.counters.dropped_listeners.fetch_add(1, Relaxed);
        }
    }

    async fn tick(&mut self) {
        // A look for laggards may take longer than a tick, and must not keep this from being done.
        self.follow();
        let (node, inboxes) = (self.node, self.node.inboxes.all());
        self.ticks += 1;
        self.alone_ticks = if node.cluster.has_majority_lease(Instant::now()) { 0 } else { self.alone_ticks + 1 };
        if self.alone_ticks >= CUT_OFF_TICKS {
            inboxes.iter().for_each(|inbox| self.end(inbox, Deafness::CutOff));
        }
        // Each has its own turn to repeat itself, so that no frame has all the cursors of all.
        let is_due =
            |inbox: &Inbox| self.ticks.wrapping_add(inbox.subscription.token).is_multiple_of(REPORT_EVERY_TICKS);
        let progress: Vec<_> = inboxes.iter().filter_map(|inbox| inbox.progress(is_due(inbox))).collect();
        if !progress.is_empty() {
            node.board.hear(&progress);
            node.broadcast(&Frame::Heard(progress));
        }
        if self.striking.as_ref().is_none_or(JoinHandle::is_finished) {
            let lines: Vec<_> = node.board.audience().by_id.values().cloned().collect();
            let is_unwanted =
                |it: &&Arc<Line>| it.subscription.node == node.id && !node.inboxes.wants(it.subscription.token);
            let mut struck: Vec<_> = lines.iter().filter(is_unwanted).map(|line| line.id).collect();
            let suspects = if node.board.is_full() { laggards(node, &lines).await } else { Vec::new() };
            for line in lines
                .iter()
                .filter(|it| [&suspects, &self.suspects].iter().all(|ids| ids.binary_search(&it.id).is_ok()))
            {
                let metadata = &node.view.load().metadata;
                let cache = metadata.caches.get(&line.subscription.cache.id).map(|cache| &cache.config.name);
                warn!(
                    cache,
                    node = metadata.name_of(line.subscription.node),
                    "ending a continuous query that does not keep up"
                );
                struck.push(line.id);
            }
            self.suspects = suspects;
            // After a failure the next tick finds them again.
            let cluster = node.cluster.clone();
            let strike = |struck| tokio::spawn(async move { drop(cluster.propose(Command::Unlisten(struck)).await) });
            self.striking = Some(struck).filter(|struck| !struck.is_empty()).map(strike);
        }
    }
}

fn deafness(inbox: &Inbox, metadata: &Metadata) -> Option<Deafness> {
    let id = inbox.id().filter(|id| id.0 <= metadata.version)?;
    if metadata.listeners.contains_key(&id) {
        return inbox.recovered_partition(metadata).map(Deafness::Recovered);
    }
    Some(match metadata.member(inbox.subscription.node) {
        Some(member) if member.since < id.0 || member.status == MemberStatus::Stopping => Deafness::TooSlow,
        _ => Deafness::CutOff,
    })
}

/// The listeners that are far behind, and for which this node keeps at least half as much as for any.
async fn laggards(node: &Node, lines: &[Arc<Line>]) -> Vec<ListenerId> {
    let (view, mut backlogs) = (node.view.load_full(), Vec::new());
    for line in lines {
        let (mut bytes, mut lag, now) = (0, Duration::ZERO, Instant::now());
        for (table, id) in
            view.tables.get(&line.table).into_iter().flat_map(|it| PartitionId::all().map(move |id| (it, id)))
        {
            for recorded in table.lock(id).replica.content().feed.unheard(line, id) {
                lag = lag.max(now - recorded.since);
                bytes += recorded.bytes();
            }
        }
        backlogs.push((line, bytes, lag));
        tokio::task::yield_now().await;
    }
    let most = backlogs.iter().map(|(_, bytes, _)| *bytes).max().unwrap_or(0);
    let laggards = backlogs.into_iter().filter(|(_, bytes, lag)| *bytes >= most / 2 && *lag > MAX_LAG);
    laggards.map(|(line, ..)| line.id).collect()
}

//! TCP between the machines, as far as a node can tell.
//!
//! Each end of a connection sends its segments in order. One that meets a cut link is sent again at doubling intervals,
//! so bytes arrive late, in order, and possibly long after the link has healed or their sender has died. Nothing is
//! ever lost from the middle of a stream. The kernel of a paused process goes on accepting and buffering; that of a
//! machine without power is silent, and resets what reaches it after the next boot.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::task::{Poll, Waker};
use std::time::Duration;

use rand::Rng;
use rand::rngs::SmallRng;

use crate::clock::{self, between, millis};

/// Linux starts at the same. It goes on doubling for longer, which would only make seeds wait.
const FIRST_RETRANSMISSION: Duration = millis(200);
const SLOWEST_RETRANSMISSION: Duration = millis(3200);
/// The share of segments that take up to ten times as long as is usual.
const STRAGGLERS: f64 = 0.02;

thread_local! {
    static NETWORK: RefCell<Option<Network>> = const { RefCell::new(None) };
}

/// Sockets are `Send`, and reach the network through this.
pub fn with<T>(act: impl FnOnce(&mut Network) -> T) -> T {
    NETWORK.with_borrow_mut(|network| act(network.as_mut().expect("the network is laid before it is used")))
}

/// What happens to segments on their way from one machine to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Open,
    Slow(Duration),
    Dropping,
    /// A firewall answers with resets, which looks like a death.
    Rejecting,
    /// A firewall drops the connections that are dialled in this direction, and lets the others work.
    NoDialling,
}

/// One end of a connection. The dialling end is even, and the other follows it.
pub type EndId = usize;

enum Segment {
    Syn { port: u16 },
    SynAck,
    Data(Vec<u8>),
    Fin,
    Reset,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Connecting,
    Open,
    /// The other end has sent its last byte.
    Finished,
    Failed(ErrorKind),
    /// The process has let go of it. What it had written is still sent.
    Closed,
}

#[derive(Default)]
struct End {
    machine: usize,
    state: State,
    /// Each with the time at which it arrives, if those before it have.
    outgoing: VecDeque<(Duration, Segment)>,
    /// When the first of them is next tried.
    due: Option<Duration>,
    backoff: Duration,
    /// Written here, and not yet read at the other end.
    window_used: usize,
    unread: VecDeque<u8>,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

struct Listener {
    port: u16,
    backlog: VecDeque<EndId>,
    waker: Option<Waker>,
}

struct Interface {
    ip: IpAddr,
    powered: bool,
    listener: Option<Listener>,
    /// To each machine.
    links: Vec<Link>,
    /// Tasks with news, which are woken when the machine's process next runs.
    woken: Vec<Waker>,
}

pub struct Network {
    rng: SmallRng,
    latency: Duration,
    window_bytes: usize,
    interfaces: Vec<Interface>,
    ends: Vec<End>,
    /// An entry that differs from its end's `due` is out of date.
    timetable: BinaryHeap<Reverse<(Duration, EndId)>>,
    trace: DefaultHasher,
}

impl Network {
    /// Lays this thread's network, with one machine for each address.
    pub fn lay(rng: SmallRng, ips: Vec<IpAddr>, latency: Duration, window_bytes: usize) {
        let links = vec![Link::Open; ips.len()];
        let interface = |ip| Interface { ip, powered: true, listener: None, links: links.clone(), woken: Vec::new() };
        let interfaces = ips.into_iter().map(interface).collect();
        let (ends, timetable, trace) = Default::default();
        NETWORK.set(Some(Self { rng, latency, window_bytes, interfaces, ends, timetable, trace }));
    }

    /// A hash of the time, connection and size of everything that has arrived.
    pub fn trace(&self) -> u64 {
        self.trace.finish()
    }

    pub fn set_link(&mut self, from: usize, to: usize, link: Link) {
        self.interfaces[from].links[to] = link;
    }

    /// Whether no segment is waiting to be sent again.
    pub fn is_flowing(&self) -> bool {
        self.ends.iter().all(|end| end.outgoing.is_empty() || end.backoff.is_zero())
    }

    /// Breaks every connection between the two, and loses what was under way.
    pub fn reset_between(&mut self, one: usize, other: usize) {
        for id in 0..self.ends.len() {
            let machines = (self.ends[id].machine, self.ends[id ^ 1].machine);
            if (machines == (one, other) || machines == (other, one)) && self.ends[id].state != State::Connecting {
                self.fail(id, ErrorKind::ConnectionReset);
            }
        }
    }

    pub fn power_off(&mut self, machine: usize) {
        (self.interfaces[machine].powered, self.interfaces[machine].listener) = (false, None);
        for end in self.ends.iter_mut().filter(|end| end.machine == machine) {
            *end = End { machine, state: State::Closed, ..End::default() };
        }
    }

    pub fn power_on(&mut self, machine: usize) {
        self.interfaces[machine].powered = true;
    }

    pub fn has_news(&self, machine: usize) -> bool {
        !self.interfaces[machine].woken.is_empty()
    }

    pub fn take_news(&mut self, machine: usize) -> Vec<Waker> {
        std::mem::take(&mut self.interfaces[machine].woken)
    }

    pub fn next_arrival(&self) -> Option<Duration> {
        self.timetable.peek().map(|Reverse((due, _))| *due)
    }

    /// Carries the segment that is due first across its link, or fails to.
    pub fn carry(&mut self) {
        let Some(Reverse((due, id))) = self.timetable.pop() else { return };
        if self.ends[id].due.take_if(|current| *current == due).is_none() {
            return;
        }
        let (from, to) = (self.ends[id].machine, self.ends[id ^ 1].machine);
        let dialler = &self.interfaces[self.ends[id & !1].machine];
        let is_dropped = self.interfaces[from].links[to] == Link::Dropping
            || dialler.links[self.ends[id | 1].machine] == Link::NoDialling
            || !self.interfaces[to].powered;
        if self.interfaces[from].links[to] == Link::Rejecting {
            self.receive(id, Segment::Reset);
        } else if is_dropped {
            let end = &mut self.ends[id];
            end.backoff = (2 * end.backoff).clamp(FIRST_RETRANSMISSION, SLOWEST_RETRANSMISSION);
            let again = clock::now() + end.backoff;
            self.schedule(id, again);
        } else if let Some((_, segment)) = self.ends[id].outgoing.pop_front() {
            self.ends[id].backoff = Duration::ZERO;
            if let Some(&(next, _)) = self.ends[id].outgoing.front() {
                self.schedule(id, next);
            }
            self.receive(id ^ 1, segment);
        }
    }

    pub fn listen(&mut self, machine: usize, port: u16) {
        self.interfaces[machine].listener = Some(Listener { port, backlog: VecDeque::new(), waker: None });
    }

    pub fn stop_listening(&mut self, machine: usize) {
        let listener = self.interfaces[machine].listener.take();
        listener.into_iter().flat_map(|listener| listener.backlog).for_each(|id| self.close(id));
    }

    pub fn poll_accept(&mut self, machine: usize, waker: &Waker) -> Poll<(EndId, IpAddr)> {
        let listener = self.interfaces[machine].listener.as_mut().expect("only a listener accepts");
        let Some(id) = listener.backlog.pop_front() else {
            listener.waker = Some(waker.clone());
            return Poll::Pending;
        };
        Poll::Ready((id, self.interfaces[self.ends[id ^ 1].machine].ip))
    }

    pub fn dial(&mut self, from: usize, address: SocketAddr) -> EndId {
        let to = self.interfaces.iter().position(|interface| interface.ip == address.ip());
        let to = to.unwrap_or_else(|| panic!("a node dials {address}, which nobody has advertised"));
        let id = self.ends.len();
        self.ends.extend([from, to].map(|machine| End { machine, ..End::default() }));
        self.send(id, Segment::Syn { port: address.port() });
        id
    }

    pub fn poll_connected(&mut self, id: EndId, waker: &Waker) -> Poll<io::Result<()>> {
        let end = &mut self.ends[id];
        match end.state {
            State::Connecting => {
                end.reader = Some(waker.clone());
                Poll::Pending
            }
            State::Failed(kind) => Poll::Ready(Err(kind.into())),
            _ => Poll::Ready(Ok(())),
        }
    }

    /// Passes up to `room` bytes to `take`, or none at the end of the stream.
    pub fn poll_read(
        &mut self,
        id: EndId,
        waker: &Waker,
        room: usize,
        take: impl FnOnce(&[u8]),
    ) -> Poll<io::Result<()>> {
        let end = &mut self.ends[id];
        let count = end.unread.len().min(room);
        match end.state {
            _ if count > 0 => take(&end.unread.make_contiguous()[..count]),
            State::Failed(kind) => return Poll::Ready(Err(kind.into())),
            State::Finished | State::Closed => {}
            State::Connecting | State::Open => {
                end.reader = Some(waker.clone());
                return Poll::Pending;
            }
        }
        end.unread.drain(..count);
        let sender = &mut self.ends[id ^ 1];
        sender.window_used = sender.window_used.saturating_sub(count);
        self.interfaces[sender.machine].woken.extend(sender.writer.take());
        Poll::Ready(Ok(()))
    }

    pub fn poll_write(&mut self, id: EndId, waker: &Waker, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let end = &mut self.ends[id];
        if let State::Failed(kind) = end.state {
            return Poll::Ready(Err(kind.into()));
        }
        let count = bytes.len().min(self.window_bytes - end.window_used);
        if count == 0 {
            end.writer = Some(waker.clone());
            return Poll::Pending;
        }
        end.window_used += count;
        self.send(id, Segment::Data(bytes[..count].to_vec()));
        Poll::Ready(Ok(count))
    }

    pub fn close(&mut self, id: EndId) {
        let end = &mut self.ends[id];
        let has_unread = !std::mem::take(&mut end.unread).is_empty();
        (end.reader, end.writer) = (None, None);
        match std::mem::replace(&mut end.state, State::Closed) {
            State::Connecting => self.discard_outgoing(id),
            // As on Linux, this also loses what was still to be sent.
            State::Open | State::Finished if has_unread => self.send_reset(id),
            State::Open | State::Finished => self.send(id, Segment::Fin),
            State::Failed(_) | State::Closed => {}
        }
    }

    fn receive(&mut self, id: EndId, segment: Segment) {
        let size = if let Segment::Data(bytes) = &segment { bytes.len() } else { 0 };
        (clock::now(), id, size).hash(&mut self.trace);
        let end = &mut self.ends[id];
        let interface = &mut self.interfaces[end.machine];
        match (segment, end.state) {
            (Segment::Reset, State::Connecting) => return self.fail(id, ErrorKind::ConnectionRefused),
            (Segment::Reset, _) => return self.fail(id, ErrorKind::ConnectionReset),
            (Segment::Syn { port }, _) => {
                let Some(listener) = interface.listener.as_mut().filter(|listener| listener.port == port) else {
                    return self.send_reset(id);
                };
                end.state = State::Open;
                listener.backlog.push_back(id);
                interface.woken.extend(listener.waker.take());
                return self.send(id, Segment::SynAck);
            }
            (Segment::Fin, State::Closed) => {}
            (_, State::Closed | State::Failed(_)) => return self.send_reset(id),
            (Segment::SynAck, _) => end.state = State::Open,
            (Segment::Data(bytes), _) => end.unread.extend(bytes),
            (Segment::Fin, _) => end.state = State::Finished,
        }
        interface.woken.extend(end.reader.take());
    }

    fn fail(&mut self, id: EndId, kind: ErrorKind) {
        self.discard_outgoing(id);
        let end = &mut self.ends[id];
        if end.state != State::Closed {
            end.state = State::Failed(kind);
        }
        self.interfaces[end.machine].woken.extend(end.reader.take().into_iter().chain(end.writer.take()));
    }

    fn send_reset(&mut self, id: EndId) {
        self.discard_outgoing(id);
        self.send(id, Segment::Reset);
    }

    fn discard_outgoing(&mut self, id: EndId) {
        (self.ends[id].outgoing, self.ends[id].due) = (VecDeque::new(), None);
    }

    fn send(&mut self, id: EndId, segment: Segment) {
        let mut delay = self.latency.mul_f64(self.rng.random_range(0.5..1.5));
        if self.rng.random_bool(STRAGGLERS) {
            delay = between(&mut self.rng, delay, 10 * delay);
        }
        if let Link::Slow(extra) = self.interfaces[self.ends[id].machine].links[self.ends[id ^ 1].machine] {
            delay += extra;
        }
        let arrival = clock::now() + delay;
        self.ends[id].outgoing.push_back((arrival, segment));
        if self.ends[id].due.is_none() {
            self.schedule(id, arrival);
        }
    }

    fn schedule(&mut self, id: EndId, due: Duration) {
        let due = due.max(clock::now());
        self.ends[id].due = Some(due);
        self.timetable.push(Reverse((due, id)));
    }
}

//! What each command does.

mod append;
mod bulk;
mod caches;
mod convert;
mod cursors;
mod entries;
mod queries;
mod scan;
mod state;
mod structures;
mod topology;
mod usage;

use firesteel_metadata::{BaselineChange, ClusterState};
use tokio::runtime::{Handle, RuntimeFlavor};

pub(crate) use self::cursors::Cursors;
pub(crate) use self::usage::Usage;
use crate::Command;
use crate::failure::{Failure, Fallible};
use crate::params::Params;
use crate::reply::Reply;
use crate::server::Port;
use crate::values::End;

/// The release of Ignite whose API this is. Clients choose their features by it.
const IGNITE_VERSION: &str = "2.18.0";
/// Converting more than this takes long enough to delay the node's leases.
const SMALL_WORK_BYTES: usize = 64 << 10;
const SMALL_ANSWER_BYTES: usize = 4 * SMALL_WORK_BYTES;

/// A command that is being run.
pub(crate) struct Call<'a> {
    pub port: &'a Port,
    pub params: &'a Params,
    /// Left empty, it is null.
    pub reply: Reply,
}

pub(crate) async fn run(command: Command, call: &mut Call<'_>) -> Fallible {
    use Command::*;
    use entries::{Change, Tell, When};

    match command {
        Get => entries::get(call).await,
        ContainsKey => entries::contains(call).await,
        Put => entries::write(call, When::Always, Change::PutExpiring, Tell::Applied).await,
        Add | PutIfAbsent => entries::write(call, When::Absent, Change::PutExpiring, Tell::Applied).await,
        Replace => entries::write(call, When::Present, Change::PutExpiring, Tell::Applied).await,
        GetAndPut => entries::write(call, When::Always, Change::Put, Tell::Previous).await,
        GetAndPutIfAbsent => entries::write(call, When::Absent, Change::Put, Tell::Previous).await,
        GetAndReplace => entries::write(call, When::Present, Change::Put, Tell::Previous).await,
        Remove => entries::write(call, When::Present, Change::Remove, Tell::Applied).await,
        GetAndRemove => entries::write(call, When::Present, Change::Remove, Tell::Previous).await,
        RemoveValue => entries::swap(call, entries::new_value(call.params)?, None).await,
        ReplaceValue => {
            entries::swap(call, call.params.required("val2")?, Some(entries::new_value(call.params)?)).await
        }
        CompareAndSet => match (call.params.get("val2"), entries::new_value(call.params).ok()) {
            (Some(expected), new) => entries::swap(call, expected, new).await,
            (None, Some(_)) => entries::write(call, When::Absent, Change::Put, Tell::Applied).await,
            (None, None) => entries::write(call, When::Present, Change::Remove, Tell::Applied).await,
        },
        Append => append::add(call, End::Back).await,
        Prepend => append::add(call, End::Front).await,
        UpdateTtl => entries::update_ttl(call).await,

        GetAll => bulk::get(call).await,
        ContainsKeys => bulk::contains(call).await,
        PutAll => bulk::put(call).await,
        RemoveAll => bulk::remove(call).await,

        Clear => caches::clear(call).await,
        Size => caches::size(call).await,
        CacheMetrics => caches::metrics(call).await,
        CacheMetadata => caches::metadata(call).await,
        GetOrCreateCache => caches::create(call).await,
        DestroyCache => caches::destroy(call).await,

        SqlFields => queries::fields(call).await,
        Sql => queries::entries(call).await,
        TextSearch => queries::text(call).await,
        Scan => scan::open(call).await,
        Fetch => cursors::fetch(call).await,
        CloseQuery => cursors::close(call),

        Increment => structures::add(call, 1).await,
        Decrement => structures::add(call, -1).await,
        Lock => structures::lock(call).await,
        RenewLock => structures::renew(call).await,
        Unlock => structures::unlock(call).await,
        LockInfo => structures::holder(call).await,

        Version => call.reply.json(IGNITE_VERSION),
        Name => topology::name(call),
        ClusterName => call.reply.json(&call.port.config.cluster_name),
        Probe => call.reply.json("grid has started"),
        Noop => Ok(()),
        Topology => topology::all(call),
        Node => topology::one(call),
        DataRegion => topology::regions(call),
        DataStorage => topology::storage(call),

        State => state::get(call),
        SetState => state::set(call, state::requested(call.params)?, "setstate done").await,
        CurrentState => call.reply.json(&(call.port.grid.metadata().state != ClusterState::Inactive)),
        Activate | Active => state::set(call, ClusterState::Active, &format!("{} started", command.name())).await,
        Deactivate | Inactive => state::set(call, ClusterState::Inactive, &format!("{} started", command.name())).await,
        Baseline => state::baseline(call),
        SetBaseline => state::change_baseline(call, BaselineChange::Set).await,
        AddBaseline => state::change_baseline(call, BaselineChange::Add).await,
        RemoveBaseline => state::change_baseline(call, BaselineChange::Remove).await,

        Authenticate | AddUser | UpdateUser | RemoveUser => {
            Err(Failure::new("Firesteel has no authentication and no users; every command runs without them"))
        }
        Execute | TaskResult => Err(Failure::new("a task is a Java class, and Firesteel runs none")),
        Log => Err(Failure::new("a node logs to standard error, and serves no files")),
        Quit | StateBeforeStart | WarmUp => Err(Failure::new("this command is not served over HTTP, as in Ignite")),
    }
}

/// Does work on this many bytes, and lets the other tasks of the thread move on if those are many.
pub(crate) fn unhurried<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    if bytes > SMALL_WORK_BYTES && Handle::current().runtime_flavor() == RuntimeFlavor::MultiThread {
        tokio::task::block_in_place(work)
    } else {
        work()
    }
}

/// The same for turning this many bytes into JSON. Through shared references, a few can stand for a great deal.
fn write_unhurried<T>(reply: &mut Reply, bytes: usize, mut write: impl FnMut(&mut Reply) -> T) -> T {
    let short = if bytes <= SMALL_WORK_BYTES { reply.within(SMALL_ANSWER_BYTES, &mut write) } else { None };
    short.unwrap_or_else(|| unhurried(usize::MAX, || write(reply)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_long_answer_of_a_short_value_is_written_once_and_holds_up_no_other_task() {
        let answer = tokio::spawn(async {
            let (mut reply, text) = (Reply::new(crate::fuzz::hold()), "7".repeat(SMALL_ANSWER_BYTES));
            let written = write_unhurried(&mut reply, 1, |reply| {
                reply.raw("1").and_then(|()| reply.raw(&text))?;
                let (sender, receiver) = std::sync::mpsc::channel();
                tokio::spawn(async move { sender.send(()) });
                receiver.recv_timeout(std::time::Duration::from_secs(120)).map_err(Failure::new)
            });
            assert_eq!(written, Ok(()));
            assert!(reply.finish().ends_with(format!(":1{text}}}").as_bytes()));
        });
        answer.await.unwrap();
    }
}

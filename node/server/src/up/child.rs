//! The node processes of a local cluster.
//!
//! A child exits when its standard input ends, and we hold the other end of that pipe. So stopping the cluster is
//! closing the pipes, and the kernel does the same for us if we are killed. Each child has a process group of its
//! own: a Ctrl-C that reached them all would have each hand its data to the others, which are leaving too.

use std::fmt;
use std::io;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::plan::NodePlan;
use crate::config::LogFormat;
use crate::output::complain;

/// How long a child has to exit before it is killed. All that it has to do is sync its disk.
const EXIT_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Children {
    pids: Vec<u32>,
    exits: JoinSet<Exit>,
    /// These never send: each child stops when its own is dropped.
    running: Vec<oneshot::Sender<()>>,
}

/// How a child ended.
pub struct Exit {
    consistent_id: String,
    pid: u32,
    status: io::Result<ExitStatus>,
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (pid {}) ended with ", self.consistent_id, self.pid)?;
        match &self.status {
            Ok(status) => status.fmt(f),
            Err(error) => write!(f, "an unknown status ({error})"),
        }
    }
}

impl Children {
    pub fn spawn(plans: &[NodePlan], log_format: LogFormat) -> anyhow::Result<Self> {
        let binary = std::env::current_exe().context("cannot find this program's own file")?;
        let mut children = Self { pids: Vec::new(), exits: JoinSet::new(), running: Vec::new() };
        for NodePlan { consistent_id, arguments, .. } in plans {
            let mut command = Command::new(&binary);
            command.args(["node", "--supervised"]).args(arguments).process_group(0).kill_on_drop(true);
            command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
            let child = command.spawn().with_context(|| format!("cannot start {consistent_id}"))?;
            let pid = child.id().expect("the child has not been waited for");
            let (consistent_id, (keep_running, running)) = (consistent_id.clone(), oneshot::channel());
            children.running.push(keep_running);
            children.pids.push(pid);
            children.exits.spawn(async move {
                let status = attend(child, &consistent_id, log_format, running).await;
                Exit { consistent_id, pid, status }
            });
        }
        Ok(children)
    }

    /// In the order of the plans.
    pub fn pids(&self) -> &[u32] {
        &self.pids
    }

    /// Waits for a child to end, and for its last words to be printed. `None` once all have ended.
    pub async fn next_exit(&mut self) -> Option<Exit> {
        self.exits.join_next().await?.ok()
    }

    /// Stops the last child, and returns once some child has ended.
    pub async fn stop_last(&mut self) -> anyhow::Result<()> {
        self.running.pop();
        match (self.pids.pop(), self.next_exit().await) {
            (last, Some(exit)) if last != Some(exit.pid) => bail!("{exit}"),
            _ => Ok(()),
        }
    }

    /// Dropping this future kills those that have not ended yet.
    pub async fn stop(self) {
        drop(self.running);
        self.exits.join_all().await;
    }
}

/// Passes on the child's log until it ends or is to stop. What nodes say of each other's exit at a stop is left out.
async fn attend(
    mut child: Child,
    consistent_id: &str,
    log_format: LogFormat,
    running: oneshot::Receiver<()>,
) -> io::Result<ExitStatus> {
    let lifeline = child.stdin.take();
    let mut lines = BufReader::new(child.stderr.take().expect("standard error is a pipe")).split(b'\n');
    let relay = async {
        while let Ok(Some(line)) = lines.next_segment().await {
            complain(labelled(&String::from_utf8_lossy(&line), consistent_id, log_format));
        }
    };
    tokio::select! {
        biased;
        _ = running => {}
        () = relay => {}
    }
    drop((lifeline, lines));
    // One that was paused has a disk to close too.
    if let Some(pid) = child.id() {
        let _ = kill(Pid::from_raw(pid as i32), Signal::SIGCONT);
    }
    if timeout(EXIT_TIMEOUT, child.wait()).await.is_err() {
        child.kill().await?;
    }
    child.wait().await
}

/// A line of a node's log, with the node's name added in a way that keeps the format.
fn labelled(line: &str, consistent_id: &str, format: LogFormat) -> String {
    match (format, line.strip_prefix('{')) {
        (LogFormat::Json, Some(fields)) => format!(r#"{{"node":"{consistent_id}",{fields}"#),
        _ => format!("{consistent_id} | {line}"),
    }
}

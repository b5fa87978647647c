//! A child process that cannot outlive us, and what the kernel knows about it.

use std::{
    fs::{self, File},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};

use nix::{
    sys::{
        signal::{self, Signal},
        wait::{WaitPidFlag, WaitStatus, waitpid},
    },
    unistd::{Pid, SysconfVar, sysconf},
};

/// Killed when dropped.
pub struct Process {
    child: Child,
    /// A shell that kills the child once its input closes, which the kernel sees to even if we die by SIGKILL.
    watchdog: Child,
}

impl Process {
    /// Starts `command` with its output appended to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let log = File::options().create(true).append(true).open(log)?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let mut child = command.spawn().with_context(|| format!("cannot start {:?}", command.get_program()))?;
        let watchdog = Command::new("sh")
            .args(["-c", r#"read -r _; kill -9 "$0""#, &child.id().to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of reach of a Ctrl-C, which does not end a frozen child.
            .process_group(0)
            .spawn();
        match watchdog {
            Ok(watchdog) => Ok(Self { child, watchdog }),
            Err(cause) => {
                end(&mut child);
                Err(cause).context("cannot start sh")
            }
        }
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        if let Some(status) = self.exit_status()? {
            anyhow::bail!("cannot send {signal} to a process that has ended with {status}");
        }
        Ok(signal::kill(self.pid(), signal)?)
    }

    /// Sends SIGSTOP, and returns once no thread of the process runs.
    pub fn freeze(&mut self) -> Result<()> {
        self.signal(Signal::SIGSTOP)?;
        match waitpid(self.pid(), Some(WaitPidFlag::WUNTRACED))? {
            WaitStatus::Stopped(..) => Ok(()),
            other => anyhow::bail!("the process did not stop: {other:?}"),
        }
    }

    /// How the process ended, if it has.
    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.child.try_wait()?;
        if status.is_some() {
            // The child's id is free for reuse from now on.
            end(&mut self.watchdog);
        }
        Ok(status)
    }

    /// User and system time of all its threads so far. Linux only.
    pub fn cpu_time(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid()))?;
        // The name may hold spaces; utime and stime are the 12th and 13th fields after it.
        let (_, fields) = stat.rsplit_once(") ").context("a process's stat has no name")?;
        let ticks = fields.split(' ').skip(11).take(2).map(str::parse::<u64>).sum::<Result<u64, _>>()?;
        let ticks_per_second = sysconf(SysconfVar::CLK_TCK)?.context("the system has no clock tick")?;
        Ok(Duration::from_secs_f64(ticks as f64 / ticks_per_second as f64))
    }

    /// All its resident memory, mapped files included. Linux only.
    pub fn resident_bytes(&self) -> Result<u64> {
        memory(self.pid(), "VmRSS:")
    }

    /// Follows its anonymous memory, for which the kernel keeps no high-water mark. Linux only.
    pub fn watch_memory(&self) -> MemoryWatch {
        let (pid, (stop, stopped)) = (self.pid(), mpsc::channel());
        let sampler = thread::spawn(move || {
            let mut peak = memory(pid, "RssAnon:")?;
            while stopped.recv_timeout(MemoryWatch::INTERVAL) == Err(RecvTimeoutError::Timeout) {
                peak = peak.max(memory(pid, "RssAnon:")?);
            }
            Ok(peak)
        });
        MemoryWatch { stop, sampler }
    }

    /// What its open TCP connections have received so far, without headers. Needs `ss`, from iproute2.
    pub fn bytes_received(&self) -> Result<u64> {
        let mut ss = Command::new("ss");
        let output = ss.args(["--tcp", "--info", "--processes", "--oneline"]).output().context("cannot run ss")?;
        let (sockets, owner) = (String::from_utf8_lossy(&output.stdout), format!(",pid={},", self.pid()));
        let fields = sockets.lines().filter(|socket| socket.contains(&owner)).flat_map(str::split_whitespace);
        let counts = fields.filter_map(|field| field.strip_prefix("bytes_received:"));
        let total = counts.map(str::parse::<u64>).sum::<Result<u64, _>>()?;
        anyhow::ensure!(total > 0, "ss shows no connection of the process");
        Ok(total)
    }
}

fn memory(pid: Pid, field: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let size = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
    Ok(size.with_context(|| format!("a process's status has no {field}"))?.trim().parse::<u64>()? * 1024)
}

/// A thread that samples the anonymous memory of a process.
pub struct MemoryWatch {
    stop: mpsc::Sender<()>,
    sampler: thread::JoinHandle<Result<u64>>,
}

impl MemoryWatch {
    const INTERVAL: Duration = Duration::from_millis(5);

    /// The most that it saw, in bytes. The process has to be still running.
    pub fn peak(self) -> Result<u64> {
        drop(self.stop);
        self.sampler.join().expect("the sampler does not panic")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        end(&mut self.watchdog);
        let _ = self.child.wait();
    }
}

fn end(child: &mut Child) {
    let _ = child.kill();
    let _ = child.wait();
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    #[test]
    fn even_a_frozen_child_dies_when_our_end_of_the_pipe_closes() {
        let mut process = Process::spawn(Command::new("sleep").arg("60"), Path::new("/dev/null")).unwrap();
        process.freeze().unwrap();
        drop(process.watchdog.stdin.take());
        assert_eq!(process.child.wait().unwrap().signal(), Some(Signal::SIGKILL as i32));
    }
}

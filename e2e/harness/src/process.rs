//! A child process that cannot outlive us, and what the kernel knows about it.

use std::{
    fs::{self, File},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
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
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let field = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
        Ok(field.context("a process's status has no VmRSS")?.trim().parse::<u64>()? * 1024)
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

//! One server of any kind, which keeps its name, ports, folder and log across restarts.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Command, ExitStatus},
};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;

use crate::{Port, Process, thin::Connection, wait};

pub struct Node {
    name: String,
    command: Command,
    folder: PathBuf,
    log: PathBuf,
    /// Where in the log the latest run begins.
    run_offset: u64,
    state: State,
    client: Port,
    _other_ports: Vec<Port>,
}

enum State {
    Down,
    Running(Process),
    Frozen(Process),
}

impl Node {
    pub fn new(name: String, command: Command, folder: PathBuf, log: PathBuf, client: Port, others: Vec<Port>) -> Self {
        Self { name, command, folder, log, run_offset: 0, state: State::Down, client, _other_ports: others }
    }

    /// Holds every file that the node writes, but for its log.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn client_address(&self) -> SocketAddr {
        self.client.address()
    }

    pub async fn connect(&self) -> Result<Connection> {
        Connection::open(self.client_address()).await.with_context(|| format!("cannot connect to {}", self.name))
    }

    /// Whether it was started, and not killed, stopped or frozen since.
    pub fn is_running(&self) -> bool {
        matches!(self.state, State::Running(_))
    }

    pub fn process(&self) -> Result<&Process> {
        match &self.state {
            State::Running(process) | State::Frozen(process) => Ok(process),
            State::Down => bail!("{} is down", self.name),
        }
    }

    fn take_process(&mut self) -> Result<Process> {
        match std::mem::replace(&mut self.state, State::Down) {
            State::Running(process) | State::Frozen(process) => Ok(process),
            State::Down => bail!("{} is down", self.name),
        }
    }

    /// Returns as soon as the process exists.
    pub fn start(&mut self) -> Result<()> {
        ensure!(matches!(self.state, State::Down), "{} is up already", self.name);
        fs::create_dir_all(&self.folder)?;
        self.run_offset = fs::metadata(&self.log).map_or(0, |log| log.len());
        self.state = State::Running(Process::spawn(&mut self.command, &self.log)?);
        Ok(())
    }

    /// SIGKILL. Returns once the process is gone.
    pub fn kill(&mut self) -> Result<()> {
        self.take_process()?.signal(Signal::SIGKILL)
    }

    /// Sends SIGTERM at once. The future gives how the process ended.
    pub fn terminate(&mut self) -> Result<impl Future<Output = Result<ExitStatus>> + use<>> {
        let (mut process, what) = (self.take_process()?, format!("{} ends", self.name));
        process.signal(Signal::SIGTERM)?;
        Ok(async move { wait::until(&what, async || process.exit_status()?.context("it still runs")).await })
    }

    /// SIGSTOP. Returns once the process has stopped.
    pub fn freeze(&mut self) -> Result<()> {
        let mut process = self.take_process()?;
        process.freeze()?;
        self.state = State::Frozen(process);
        Ok(())
    }

    /// SIGCONT.
    pub fn thaw(&mut self) -> Result<()> {
        let mut process = self.take_process()?;
        process.signal(Signal::SIGCONT)?;
        self.state = State::Running(process);
        Ok(())
    }

    pub fn lose_folder(&mut self) -> Result<()> {
        ensure!(matches!(self.state, State::Down), "{} is still up", self.name);
        Ok(fs::remove_dir_all(&self.folder)?)
    }

    /// All that it has printed, over all its runs.
    pub fn log(&self) -> String {
        self.log_from(0)
    }

    pub fn log_of_this_run(&self) -> String {
        self.log_from(self.run_offset)
    }

    fn log_from(&self, offset: u64) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        String::from_utf8_lossy(log.get(offset as usize..).unwrap_or_default()).into_owned()
    }

    /// Fails if the process has ended by itself.
    pub fn check_alive(&mut self) -> Result<()> {
        if let State::Running(process) = &mut self.state
            && let Some(status) = process.exit_status()?
        {
            bail!("{} ended by itself, with {status}", self.name);
        }
        Ok(())
    }
}

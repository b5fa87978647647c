//! Running the binary, as a command that ends or as a process that stays.

use std::fs;
use std::iter::successors;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, ensure};
use firesteel_admin::Client;
use firesteel_e2e::thin::{Cache, Connection};
use firesteel_e2e::{Port, Process, wait};
use nix::sys::signal::Signal;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

pub const BINARY: &str = env!("CARGO_BIN_EXE_firesteel");
pub const MANUAL: &str = include_str!("../../../../docs/admin.md");
/// A node that nothing needs to reach.
pub const ANY_PORTS: [&str; 5] = ["node", "--client-port=0", "--http-port=0", "--peer-port=0", "--admin-port=0"];

/// The binary with these arguments, and none of the caller's own settings.
pub fn firesteel(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments);
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("FIRESTEEL_")) {
        command.env_remove(name);
    }
    command
}

#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Its standard output, given that it succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub fn assert_failure(&self, code: i32, message: &str) {
        assert!(self.code == Some(code) && self.stderr.contains(message), "not {code} with {message:?}: {self:#?}");
    }
}

pub async fn finish(command: Command) -> Result<Outcome> {
    let output = timeout(wait::DEADLINE, tokio::process::Command::from(command).kill_on_drop(true).output()).await??;
    Ok(Outcome {
        code: output.status.code(),
        stdout: String::from_utf8(output.stdout)?,
        stderr: String::from_utf8(output.stderr)?,
    })
}

pub async fn run(arguments: &[&str]) -> Result<Outcome> {
    finish(firesteel(arguments)).await
}

/// Runs a command against the admin port at `admin`.
pub async fn run_at(admin: SocketAddr, arguments: &[&str]) -> Result<Outcome> {
    run(&[arguments, &["--admin", &admin.to_string()]].concat()).await
}

/// Saves a configuration file in `folder`, and returns its path.
pub fn save(folder: &Path, yaml: &str) -> Result<String> {
    let path = folder.join("firesteel.yaml");
    fs::write(&path, yaml)?;
    Ok(path.display().to_string())
}

/// The value that [`fill`] gives a key. It does not compress, so it takes its size on disk too.
pub fn value_of(key: i64, bytes: usize) -> Vec<u8> {
    let step = |state: &u64| Some(state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407));
    successors(Some(key as u64), step).skip(1).map(|state| (state >> 56) as u8).take(bytes).collect()
}

pub async fn fill(cache: &Cache, keys: Range<i64>, bytes: usize) -> Result<()> {
    for key in keys {
        cache.put(key, &value_of(key, bytes)).await.with_context(|| format!("cannot put {key}"))?;
    }
    Ok(())
}

pub async fn check_filled(cache: &Cache, keys: Range<i64>, bytes: usize) -> Result<()> {
    for key in keys {
        ensure!(cache.get(key).await? == Some(value_of(key, bytes)), "the key {key} is missing or has another value");
    }
    Ok(())
}

/// A process that is killed when this is dropped. Its output then goes to ours, which a failed test shows.
pub struct Running {
    pub process: Process,
    output: PathBuf,
    _folder: TempDir,
}

impl Running {
    pub fn start(command: &mut Command) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let output = folder.path().join("output");
        Ok(Self { process: Process::spawn(command, &output)?, output, _folder: folder })
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        fs::read_to_string(&self.output).unwrap_or_default()
    }

    pub async fn prints(&self, text: &str) -> Result<()> {
        wait::until(&format!("it prints {text:?}"), async || self.output().find(text).map(drop).context("it has not"))
            .await
    }

    pub async fn ends(&mut self) -> Result<ExitStatus> {
        wait::until("it ends", async || self.process.exit_status()?.context("it still runs")).await
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        eprintln!("{}", self.output());
    }
}

/// One `firesteel node`, on ports of its own.
pub struct Node {
    pub running: Running,
    pub client: Port,
    pub http: Port,
    pub peer: Port,
    pub admin: Port,
}

impl Node {
    /// Returns once the admin port answers.
    pub async fn start(flags: &[&str]) -> Result<Self> {
        let (client, http, peer, admin) = (Port::reserve()?, Port::reserve()?, Port::reserve()?, Port::reserve()?);
        let mut command = firesteel(&["node"]);
        for (flag, port) in
            [("--client-port", &client), ("--http-port", &http), ("--peer-port", &peer), ("--admin-port", &admin)]
        {
            command.args([flag, &port.number().to_string()]);
        }
        let node = Self { running: Running::start(command.args(flags))?, client, http, peer, admin };
        wait::until("the admin port answers", async || Ok(node.api().node().await?)).await?;
        Ok(node)
    }

    pub async fn ready(flags: &[&str]) -> Result<Self> {
        let node = Self::start(flags).await?;
        wait::until("the node is ready", async || Ok(node.api().ready().await?)).await?;
        Ok(node)
    }

    pub fn api(&self) -> Client {
        Client::new(self.admin.address())
    }

    pub async fn cache(&self, name: &str) -> Result<Cache> {
        Ok(Connection::open(self.client.address()).await?.cache(name))
    }

    /// SIGTERM, after which it must exit with success. Returns its log.
    pub async fn stop(mut self) -> Result<String> {
        self.running.process.signal(Signal::SIGTERM)?;
        let status = self.running.ends().await?;
        ensure!(status.success(), "it ended with {status}");
        Ok(self.running.output())
    }

    pub async fn get(&self, path: &str) -> Result<(u16, String)> {
        self.http(&format!("GET {path} HTTP/1.1\r\n\r\n")).await
    }

    /// Calls the admin port.
    pub async fn http(&self, request: &str) -> Result<(u16, String)> {
        http(self.admin.address(), request).await
    }
}

/// Sends these very bytes, and returns the status and the body.
pub async fn http(address: SocketAddr, request: &str) -> Result<(u16, String)> {
    let mut stream = TcpStream::connect(address).await?;
    let mut answer = Vec::new();
    // A refusal may come before the request has been read, and then the connection is reset behind it.
    let exchange = async {
        let _ = stream.write_all(request.as_bytes()).await;
        let _ = stream.read_to_end(&mut answer).await;
    };
    timeout(wait::DEADLINE, exchange).await?;
    ensure!(!answer.is_empty(), "the connection was closed with no answer");
    let answer = String::from_utf8(answer)?;
    let (head, body) = answer.split_once("\r\n\r\n").context("the answer has no head")?;
    Ok((head.split(' ').nth(1).context("the answer has no status")?.parse()?, body.into()))
}

//! `firesteel up`.

use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use firesteel_admin::Client;
use firesteel_e2e::thin::Connection;
use firesteel_e2e::{files, wait};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::http_port::rest;
use crate::support::{Running, check_filled, fill, firesteel, run, save, value_of};

const ANY_PORTS: [&str; 5] = ["up", "--client-port=0", "--http-port=0", "--peer-port=0", "--admin-port=0"];

/// A row of the table that `up` prints.
struct Child {
    pid: Pid,
    client: SocketAddr,
    http: SocketAddr,
    admin: Client,
}

async fn up(flags: &[&str]) -> Result<(Running, Vec<Child>)> {
    up_with(firesteel(&ANY_PORTS).args(flags)).await
}

async fn up_with(command: &mut Command) -> Result<(Running, Vec<Child>)> {
    let running = Running::start(command)?;
    running.prints("Stop it with Ctrl-C.").await?;
    let output = running.output();
    let children = output.lines().filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, pid, client, http, admin, _] => Some(Child {
            pid: Pid::from_raw(pid.parse().ok()?),
            client: client.parse().ok()?,
            http: http.parse().ok()?,
            admin: Client::new(admin),
        }),
        _ => None,
    });
    Ok((running, children.collect()))
}

#[tokio::test]
async fn runs_a_whole_cluster_stops_on_either_signal_and_runs_again_on_its_folder() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = save(folder.path(), "caches: [{name: c, backups: 1}]")?;
    let data = folder.path().join("data");
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let (mut running, children) = up(&["--config", &file, "--data-dir", data.to_str().unwrap()]).await?;
        assert_eq!(children.len(), 3);
        let status = children[2].admin.status().await?;
        assert_eq!(status.nodes.iter().filter(|node| node.online && node.in_baseline && node.voter).count(), 3);
        assert_eq!((status.rebalancing, status.under_replicated_partitions, status.lost_partitions), (false, 0, 0));
        assert!(data.join("node-3").is_dir());

        let cache = async |child: &Child| anyhow::Ok(Connection::open(child.client).await?.cache("c"));
        assert_eq!(cache(&children[0]).await?.get(1).await?, None);
        cache(&children[0]).await?.put(1, b"one").await?;
        assert_eq!(cache(&children[1]).await?.get(1).await?.as_deref(), Some(&b"one"[..]));

        running.process.signal(signal)?;
        assert_eq!(running.ends().await?.code(), Some(0));
        assert!(children.iter().all(|child| kill(child.pid, None).is_err()), "a node is left");
    }
    Ok(())
}

#[tokio::test]
async fn a_persistent_cluster_comes_back_with_its_data_as_more_nodes_or_fewer() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = save(folder.path(), "caches: [{name: c}]")?;
    let mut written = 0;
    for nodes in [2, 3, 1, 2] {
        let mut command = firesteel(&ANY_PORTS);
        command.args(["--persistence", "--wal-dir=logs", "--config", &file, &format!("--nodes={nodes}")]);
        let (mut running, children) = up_with(command.current_dir(folder.path())).await?;
        assert!(running.output().contains("Its data is kept in firesteel-data."));
        let status = children[0].admin.status().await?;
        assert_eq!((children.len(), status.nodes.iter().filter(|node| node.in_baseline).count()), (nodes, nodes));
        for root in ["firesteel-data", "logs"] {
            let exists = |number: usize| folder.path().join(format!("{root}/node-{number}")).is_dir();
            assert!(exists(nodes) && !exists(nodes + 1), "{root} with {nodes} nodes");
        }

        let cache = Connection::open(children[nodes - 1].client).await?.cache("c");
        check_filled(&cache, 0..written, 100).await?;
        fill(&cache, written..written + 30, 100).await?;
        written += 30;
        running.process.signal(Signal::SIGINT)?;
        assert_eq!(running.ends().await?.code(), Some(0));
        // Only closing a disk empties its log this soon.
        assert_eq!(files::find(&folder.path().join("logs"), &value_of(written - 1, 100))?, []);
    }
    let root = format!("--data-dir={}", folder.path().join("firesteel-data").display());
    run(&[&ANY_PORTS[..], &[&root]].concat()).await?.assert_failure(1, "holds persistent data");
    Ok(())
}

#[tokio::test]
async fn no_node_is_retired_while_partitions_are_lost() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = save(folder.path(), "persistence: true\ncaches: [{name: c}]")?;
    let flags = ["--config", &file, "--data-dir", folder.path().to_str().unwrap()];
    let (mut running, _) = up(&flags).await?;
    running.process.signal(Signal::SIGINT)?;
    running.ends().await?;
    std::fs::remove_dir_all(folder.path().join("node-1/data"))?;

    let running = Running::start(firesteel(&ANY_PORTS).args(flags).arg("--nodes=2"))?;
    running.prints("no node can leave a cluster with").await?;
    assert!(folder.path().join("node-3").is_dir());
    let output = running.output();
    let admin = output.split_once("reset-lost --admin ").and_then(|(_, rest)| rest.split_once('`')).unwrap().0;
    wait::until("the reset is taken", async || Ok(Client::new(admin).reset_lost().await?)).await?;
    running.prints("node-3 has left the cluster").await
}

#[tokio::test]
async fn reports_a_node_that_dies_keeps_the_others_and_stops_one_that_is_paused() -> Result<()> {
    let (mut running, children) = up(&["--baseline", "manual"]).await?;
    kill(children[0].pid, Signal::SIGKILL)?;
    running
        .prints(&format!("node-1 (pid {}) ended with signal: 9 (SIGKILL); 2 nodes still running.", children[0].pid))
        .await?;
    wait::until("the others carry on", async || {
        let status = children[1].admin.status().await?;
        let first = status.node("node-1").context("it lost its seat")?;
        ensure!(status.quorum && !first.online && status.nodes.iter().all(|node| node.in_baseline), "{status:?}");
        Ok(())
    })
    .await?;

    kill(children[1].pid, Signal::SIGSTOP)?;
    running.process.signal(Signal::SIGINT)?;
    assert_eq!(running.ends().await?.code(), Some(0));
    assert!(children.iter().all(|child| kill(child.pid, None).is_err()), "a node is left");
    Ok(())
}

#[tokio::test]
async fn each_node_takes_the_next_free_http_port_of_a_range() -> Result<()> {
    let holder = TcpListener::bind("127.0.0.1:0")?;
    let taken = holder.local_addr()?.port();
    let (_running, children) = up(&["--nodes=2", &format!("--http-port={taken}..65535")]).await?;
    assert!(taken < children[0].http.port() && children[0].http.port() < children[1].http.port());
    assert_eq!(rest(children[1].http, "cmd=name").await?, "node-2");
    Ok(())
}

#[tokio::test]
async fn fails_once_its_last_node_has_ended() -> Result<()> {
    let (mut running, children) = up(&["--nodes", "1"]).await?;
    kill(children[0].pid, Signal::SIGKILL)?;
    assert_eq!(running.ends().await?.code(), Some(1));
    assert!(running.output().contains("every node has ended"));
    Ok(())
}

#[tokio::test]
async fn leaves_no_orphan_when_it_is_killed() -> Result<()> {
    let (mut running, children) = up(&["--nodes", "2"]).await?;
    running.process.signal(Signal::SIGKILL)?;
    for child in &children {
        // Not by its pid, which stays until whoever adopted it reaps it.
        wait::until("the node has gone", async || {
            ensure!(matches!(child.admin.node().await, Err(firesteel_admin::Error::Connect { .. })));
            Ok(())
        })
        .await?;
    }
    Ok(())
}

#[tokio::test]
async fn what_keeps_the_cluster_from_starting_is_named() -> Result<()> {
    let holder = TcpListener::bind("127.0.0.1:0")?;
    let port = holder.local_addr()?.port();
    let cases = [
        (format!("--client-port={port}"), 1, format!("the client port {port} is already in use")),
        ("--data-dir=/dev/null".into(), 1, "cannot use the data folder /dev/null/node-".into()),
        (format!("--http-port={port}"), 1, format!("the http port {port} is already in use")),
        ("--advertise-client=localhost:1".into(), 2, "only a host".into()),
        ("--nodes=0".into(), 2, "0 is not in 1..=256".into()),
        ("--wal-mode=fsync".into(), 2, "add --persistence".into()),
        ("--consistent-id=a".into(), 2, "`up` names its nodes".into()),
    ];
    for (flag, code, message) in cases {
        run(&[&ANY_PORTS[..], &[&flag]].concat()).await?.assert_failure(code, &message);
    }
    Ok(())
}

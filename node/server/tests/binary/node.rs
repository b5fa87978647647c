//! `firesteel node`: its start, its log and its stop.

use std::net::TcpListener;

use anyhow::{Result, ensure};
use firesteel_admin::Error;
use firesteel_e2e::thin::Connection;
use firesteel_e2e::{Port, wait};
use nix::sys::signal::Signal;

use crate::support::{ANY_PORTS, Node, finish, firesteel, run, save};

#[tokio::test]
async fn the_files_caches_exist_once_it_is_ready_even_in_an_inactive_cluster() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = save(folder.path(), "startInactive: true\ncaches:\n- name: a\n- {name: b, backups: 1}")?;
    let node = Node::ready(&["--config", &file]).await?;
    let status = node.api().status().await?;
    assert_eq!((status.caches, status.state), (2, firesteel_admin::State::Inactive));
    Ok(())
}

#[tokio::test]
async fn either_signal_stops_it_with_success_and_its_json_log_is_json() -> Result<()> {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut node = Node::ready(&["--log-format", "json"]).await?;
        let _idle_client = Connection::open(node.client.address()).await?;
        node.running.process.signal(signal)?;
        assert_eq!(node.running.ends().await?.code(), Some(0));

        let lines =
            node.running.output().lines().map(serde_json::from_str).collect::<Result<Vec<serde_json::Value>, _>>()?;
        let line = |message: &str| lines.iter().find(|line| line["message"] == message);
        assert_eq!(line("starting").map(|line| &line["client"]), Some(&node.client.address().to_string().into()));
        assert!(line("ready").is_some() && line("stopped").is_some());
        assert_eq!(lines.iter().find(|line| line["level"] != "INFO"), None);
    }
    Ok(())
}

#[tokio::test]
async fn a_node_that_cannot_join_is_alive_says_why_turns_clients_away_and_stops() -> Result<()> {
    let absent_founder = Port::reserve()?;
    let mut node = Node::start(&["--seeds", &absent_founder.address().to_string()]).await?;
    wait::until("it says why it waits", async || {
        let (status, body) = node.get("/readyz").await?;
        ensure!(status == 503 && body.contains("--founder"), "{status} {body}");
        Ok(())
    })
    .await?;
    assert_eq!(node.get("/healthz").await?.0, 200);
    assert!(matches!(node.api().status().await, Err(Error::Unavailable(_))));
    assert!(!node.api().node().await?.joined);
    let metrics = node.api().metrics().await?;
    assert!(metrics.contains("\nfiresteel_ready 0\n") && !metrics.contains("firesteel_cluster_"), "{metrics}");
    assert!(tokio::time::timeout(wait::DEADLINE, Connection::open(node.client.address())).await?.is_err());

    node.running.process.signal(Signal::SIGTERM)?;
    assert_eq!(node.running.ends().await?.code(), Some(0));
    assert!(!node.running.output().contains('\x1b'), "a log that is not a terminal has no colours");
    Ok(())
}

/// A node that has been told to stop, and the only other node, which is frozen and so holds up the handover.
async fn in_slow_handover(shutdown_timeout: &str) -> Result<(Node, Node)> {
    let mut founder = Node::ready(&[]).await?;
    let seed = founder.peer.address().to_string();
    let mut node = Node::ready(&["--seeds", &seed, "--shutdown-timeout", shutdown_timeout]).await?;
    founder.running.process.freeze()?;
    node.running.process.signal(Signal::SIGTERM)?;
    Ok((node, founder))
}

#[tokio::test]
async fn a_stopping_node_is_not_ready_but_takes_clients_until_a_second_signal() -> Result<()> {
    let (mut node, _other) = in_slow_handover("1h").await?;
    wait::until("it is not ready", async || {
        ensure!(node.get("/readyz").await? == (503, r#"{"error":"the node is stopping"}"#.into()));
        Ok(())
    })
    .await?;
    Connection::open(node.client.address()).await?;
    node.running.process.signal(Signal::SIGTERM)?;
    assert_eq!(node.running.ends().await?.code(), Some(128 + Signal::SIGTERM as i32));
    Ok(())
}

#[tokio::test]
async fn the_shutdown_timeout_ends_a_handover() -> Result<()> {
    let (mut node, _other) = in_slow_handover("100ms").await?;
    assert_eq!(node.running.ends().await?.code(), Some(0));
    assert!(node.running.output().contains("the handover ran out of time"));
    Ok(())
}

#[tokio::test]
async fn the_data_folder_keeps_the_consistent_id_and_admits_one_process() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let data_dir = format!("--data-dir={}", folder.path().join("new/folder").display());
    let first = Node::ready(&[&data_dir]).await?;
    let id = first.peer.address().to_string();
    assert_eq!(first.api().node().await?.consistent_id, id);
    run(&[&ANY_PORTS[..], &[&data_dir]].concat()).await?.assert_failure(1, "in use by another process");

    let Node { running, peer: _old_port, .. } = first;
    drop(running);
    assert_eq!(Node::ready(&[&data_dir]).await?.api().node().await?.consistent_id, id);
    Ok(())
}

#[tokio::test]
async fn a_port_that_is_taken_is_named() -> Result<()> {
    let holder = TcpListener::bind("127.0.0.1:0")?;
    let port = holder.local_addr()?.port().to_string();
    let outcome = run(&[&ANY_PORTS[..], &["--admin-port", &port]].concat()).await?;
    outcome.assert_failure(1, &format!("the admin port {port} is already in use"));
    Ok(())
}

#[tokio::test]
async fn bad_settings_stop_the_start_with_their_cause() -> Result<()> {
    let cases = [
        ("--clientport=1", "a similar argument exists: '--client-port'"),
        ("--memory=lots", r#"--memory: "lots" is not a size"#),
        ("--persistence", "needs a data folder; set --data-dir"),
        ("--config=/no/such/file", "/no/such/file: No such file"),
    ];
    for (flag, message) in cases {
        run(&[&ANY_PORTS[..], &[flag]].concat()).await?.assert_failure(2, message);
    }
    let mut command = firesteel(&ANY_PORTS);
    command.env("FIRESTEEL_PORT", "tcp://127.0.0.1:1").env("FIRESTEEL_LOG_FORMAT", "xml");
    finish(command).await?.assert_failure(2, r#"FIRESTEEL_LOG_FORMAT: "xml" is not one of: text, json"#);
    Ok(())
}

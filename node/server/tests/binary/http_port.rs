//! The HTTP port, as the node sets it up. `firesteel-rest` tests the commands.

use std::net::{SocketAddr, TcpListener};

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::support::{Node, http};

/// The response of a command that succeeds.
pub async fn rest(address: SocketAddr, query: &str) -> Result<Value> {
    let (_, body) = http(address, &format!("GET /ignite?{query} HTTP/1.0\r\n\r\n")).await?;
    let mut envelope: Value = body.parse()?;
    ensure!(envelope["successStatus"] == 0, "{body}");
    Ok(envelope["response"].take())
}

#[tokio::test]
async fn serves_what_thin_clients_wrote_and_knows_the_nodes_name_and_disk() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let data_dir = format!("--data-dir={}", folder.path().display());
    let flags = [&data_dir, "--persistence", "--cluster-name=demo", "--advertise-client=grid.example.com"];
    let node = Node::ready(&flags).await?;
    let address = node.http.address();
    rest(address, "cmd=getorcreate&cacheName=c").await?;
    node.cache("c").await?.put(1, b"one").await?;
    assert_eq!(rest(address, "cmd=get&cacheName=c&keyType=long&key=1").await?, "b25l");
    assert_eq!(rest(address, "cmd=clustername").await?, "demo");
    assert!(rest(address, "cmd=datastorage").await?["walTotalSize"].as_u64() > Some(0));
    let probe = "GET /ignite?cmd=probe HTTP/1.0\r\nhost: grid.example.com\r\n\r\n";
    assert_eq!(http(address, probe).await?.0, 200);
    node.stop().await.map(drop)
}

#[tokio::test]
async fn a_node_without_a_cluster_says_so() -> Result<()> {
    let silent = TcpListener::bind("127.0.0.1:0")?;
    let node = Node::start(&["--seeds", &silent.local_addr()?.to_string()]).await?;
    let (status, body) = http(node.http.address(), "GET /ignite?cmd=probe HTTP/1.0\r\n\r\n").await?;
    assert!(status == 503 && body.contains("grid has not started"), "{status}: {body}");
    Ok(())
}

#[tokio::test]
async fn the_port_is_not_opened_when_rest_is_off() -> Result<()> {
    let node = Node::ready(&["--rest=false"]).await?;
    assert!(tokio::net::TcpStream::connect(node.http.address()).await.is_err());
    Ok(())
}

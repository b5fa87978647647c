//! Connections that are idle, or stop halfway, hold up no other client of a node with default settings.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use firesteel_e2e::{
    thin::{
        CacheSpec, handshake,
        wire::{Reply, op},
    },
    wait,
};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{alone, cluster_of, refused};

const IDLE: u64 = 5000;

/// A put that claims this length, and sends only `sent` bytes of its body.
async fn half_sent(address: SocketAddr, length: i32, sent: usize) -> Result<TcpStream> {
    let (mut stream, _) = handshake(address).await?;
    stream.write_all(&[&length.to_le_bytes()[..], &op::PUT.to_le_bytes(), &vec![0; 8 + sent]].concat()).await?;
    Ok(stream)
}

#[test]
fn idle_connections_and_half_sent_frames_hold_up_nobody() -> Result<()> {
    alone(async {
        // The node starts with the usual soft limit, and has to raise it itself.
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, 1024, most_files)?;
        let cluster = cluster_of(1).await;
        setrlimit(Resource::RLIMIT_NOFILE, most_files.min(1 << 20), most_files)?;
        let cluster = cluster?;
        let (node, address) = (&cluster[0], cluster[0].client_address());
        cluster.create_cache(CacheSpec::partitioned("crowded", 0)).await?;

        let before = node.process()?.resident_bytes()?;
        let mut crowd = Vec::new();
        for _ in 0..IDLE {
            crowd.push(handshake(address).await?.0);
        }
        let each = node.process()?.resident_bytes()?.saturating_sub(before) / IDLE;
        println!("an idle connection takes {each} bytes");
        ensure!(each < 16 << 10, "an idle connection takes {each} bytes");

        let mut oversized = half_sent(address, i32::MAX, 0).await?;
        let mut reply = vec![0; oversized.read_u32_le().await? as usize];
        oversized.read_exact(&mut reply).await?;
        refused(Reply::parse(&reply)?.outcome, &["2147483647 bytes; the limit is"])?;
        for (length, sent) in [(100, 0), (100, 50), (4 << 20, 50), (4 << 20, 1 << 20)] {
            crowd.push(half_sent(address, length, sent).await?);
        }

        let cache = node.connect().await?.cache("crowded");
        for (key, value) in [(1, vec![1; 100]), (2, vec![2; 1 << 20])] {
            cache.put(key, &value).await?;
            ensure!(cache.get(key).await? == Some(value));
        }
        // None of them had to go for that.
        let metrics = cluster.metrics(0).await?;
        let thin = [("protocol", "thin")];
        assert_eq!(metrics.sum("firesteel_client_connections_dropped_total", &thin)?, 0);
        ensure!(metrics.sum("firesteel_client_connections", &thin)? > crowd.len() as u64);

        drop((crowd, oversized, cache));
        wait::until("their memory is given back", async || {
            ensure!(cluster.metrics(0).await?.sum("firesteel_client_buffer_bytes", &thin)? == 0);
            Ok(())
        })
        .await?;
        cluster.finish()
    })
}

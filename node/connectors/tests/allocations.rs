//! The hot path allocates nothing but the entries that it stores. A test of its own, since the count is the process's.

#[allow(dead_code, reason = "shared with the other tests")]
#[path = "thin/support.rs"]
mod support;

use std::alloc::System;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use support::*;
use tokio::io::AsyncReadExt;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const BATCH: usize = 100;
const BATCHES: usize = 200;
/// The length, the request id and the flags.
const REPLY_HEAD_BYTES: usize = 14;

/// The allocations for each request in the median batch, which leaves out the node's work in the background.
async fn allocations_per_request(client: &mut Client, request: &[u8], payload_bytes: usize) -> f64 {
    let (batch, mut replies) = (request.repeat(BATCH), vec![0; BATCH * (REPLY_HEAD_BYTES + payload_bytes)]);
    let mut counts = Vec::with_capacity(BATCHES);
    for _ in 0..BATCHES {
        let region = Region::new(ALLOCATOR);
        client.send(&batch).await;
        soon(client.stream.read_exact(&mut replies)).await.unwrap();
        counts.push(region.change().allocations + region.change().reallocations);
    }
    counts.sort_unstable();
    counts[BATCHES / 2] as f64 / BATCH as f64
}

#[tokio::test]
async fn a_get_allocates_nothing_and_a_put_only_its_entry() {
    let node = Node::start().await;
    let (mut client, value) = (node.connect().await, bytes(&[7; 100]));
    client.put(1, &value).await;
    let get = request(GET, 1, &[&header(CACHE), &int(1)]);
    let put = request(PUT, 1, &[&header(CACHE), &int(1), &value]);
    let per_get = allocations_per_request(&mut client, &get, value.len()).await;
    let per_put = allocations_per_request(&mut client, &put, 0).await;
    assert!(per_get < 0.5 && per_put < 1.5, "{per_get} for a get, {per_put} for a put");
}

//! The peer port: accepts connections, greets them, and passes each to whoever serves its purpose.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::node::Node;
use crate::transport::handshake::{Greeting, HANDSHAKE_TIMEOUT, HandshakeError, Purpose};
use crate::transport::net::{Listener, Stream};
use crate::{control, revival, serve};

/// Past this the oldest handshake is dropped, so that idle connections can neither use up our file descriptors nor
/// keep real peers out.
const MAX_HANDSHAKES: usize = 256;
/// Accepting fails when descriptors have run out, and would fail again at once.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub async fn listen(node: Arc<Node>, listener: Listener) {
    let mut handshakes = JoinSet::new();
    let mut by_age = VecDeque::<tokio::task::AbortHandle>::new();
    loop {
        let (stream, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept on the peer port");
                sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        while handshakes.try_join_next().is_some() {}
        by_age.retain(|handshake| !handshake.is_finished());
        if by_age.len() >= MAX_HANDSHAKES
            && let Some(oldest) = by_age.pop_front()
        {
            oldest.abort();
        }
        let node = node.clone();
        by_age.push_back(handshakes.spawn(async move {
            let outcome = timeout(HANDSHAKE_TIMEOUT, greet(&node, stream)).await;
            if let Err(error) = outcome.unwrap_or(Err(HandshakeError::TimedOut)) {
                tracing::debug!(%from, %error, "dropped a connection to the peer port");
            }
        }));
    }
}

async fn greet(node: &Arc<Node>, mut stream: Stream) -> Result<(), HandshakeError> {
    let theirs = match Greeting::read(&mut stream).await {
        Err(error @ HandshakeError::Incompatible(_)) => {
            node.greeting(Purpose::Survey).write(&mut stream).await?;
            return Err(error);
        }
        theirs => theirs?,
    };
    let ours = node.greeting(theirs.purpose);
    if theirs.is_meant_for(&ours) {
        revival::take_note(node, &theirs);
    }
    match theirs.purpose {
        Purpose::Control(_) if theirs.is_meant_for(&ours) => {
            ours.write(&mut stream).await?;
            control::meet(node, &theirs.contact);
            node.tasks.spawn(serve::serve(node.clone(), theirs.contact, stream));
        }
        Purpose::Data(_) if theirs.is_meant_for(&ours) => {
            // The dialler may have applied the admission of one of us before we have.
            let peer = theirs.contact.node_id;
            let _ = node.watch().wait_for(|metadata| metadata.member(peer).is_some() && node.links.has(peer)).await;
            ours.write(&mut stream).await?;
            node.links.accept(peer, stream).await;
        }
        _ => ours.write(&mut stream).await?,
    }
    Ok(())
}

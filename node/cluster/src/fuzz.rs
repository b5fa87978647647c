//! Gives any bytes to the decoders of the peer protocol, and of what this crate keeps in the data folder.

use firesteel_metadata::Metadata;
use futures::FutureExt;
use openraft::raft::{AppendEntriesResponse, SnapshotResponse, TransferLeaderResponse, VoteResponse};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Seeds;
use crate::messages::{Inspection, Pong, Request, Verdict};
use crate::raft::folder::Label;
use crate::raft::store::Enrolment;
use crate::raft::{Entry, LogId, SnapshotMeta, Types, Vote};
use crate::transport::calls::{self, CallError};
use crate::transport::frames::FrameReader;
use crate::transport::handshake::Greeting;

/// Whether the bytes are all that one side sends on a control connection, one document alone, or a list of seeds.
pub fn peer(bytes: &[u8]) -> bool {
    let is_seed_list = str::from_utf8(bytes).is_ok_and(|list| list.parse::<Seeds>().is_ok());
    // A slice never keeps its reader waiting.
    [connection(bytes).now_or_never().unwrap(), document(bytes), is_seed_list].contains(&true)
}

async fn connection(mut bytes: &[u8]) -> bool {
    if Greeting::read(&mut bytes).await.is_err() {
        return false;
    }
    let (mut frames, mut understood) = (FrameReader::new(bytes), true);
    while let Ok((_id, body)) = frames.next().await.and_then(calls::split) {
        understood &= document(&body);
    }
    understood
}

fn document(bytes: &[u8]) -> bool {
    type Reply<T> = Result<T, CallError>;
    let decoders = [
        is_json::<Greeting>,
        is_json::<Request>,
        is_json::<Reply<()>>,
        is_json::<Reply<Pong>>,
        is_json::<Reply<Verdict>>,
        is_json::<Reply<Inspection>>,
        is_json::<Reply<AppendEntriesResponse<Types>>>,
        is_json::<Reply<VoteResponse<Types>>>,
        is_json::<Reply<SnapshotResponse<Types>>>,
        is_json::<Reply<TransferLeaderResponse<Types>>>,
        is_json::<Label>,
        is_json::<Enrolment>,
        is_json::<Entry>,
        is_json::<LogId>,
        is_json::<Vote>,
        is_json::<SnapshotMeta>,
        is_json::<Metadata>,
    ];
    decoders.iter().filter(|decode| decode(bytes)).count() > 0
}

/// Panics if what was read cannot be written and read again: a node could then not store it, or not pass it on.
fn is_json<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    let Ok(value) = serde_json::from_slice::<T>(bytes) else { return false };
    serde_json::from_slice::<T>(&serde_json::to_vec(&value).unwrap()).map(|_| true).unwrap()
}

#[cfg(test)]
#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

#[test]
fn damaged_messages_are_read_or_refused() {
    mutations::check("cluster", "", peer);
}

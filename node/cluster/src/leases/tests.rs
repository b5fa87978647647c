use firesteel_metadata::{Addresses, Identity, Member, MemberStatus};
use tokio::time::advance;
use uuid::Uuid;

use super::*;
use crate::messages::Base;
use crate::status::LogPosition;

const GROUP: GroupId = GroupId {
    cluster_id: Uuid::nil(),
    generation: 1,
    origin: NodeId(1),
    base: Base { version: 0, end: LogPosition { term: 0, index: 0 } },
};
const MOMENT: Duration = Duration::from_millis(100);

/// Node `n` has the folder `n`.
fn metadata(version: u64, live: &[u64]) -> Arc<Metadata> {
    let address = ([127, 0, 0, 1], 1).into();
    let member = |&id: &u64| {
        let identity = Identity {
            regions: Default::default(),
            consistent_id: id.to_string(),
            folder_id: FolderId(id),
            node_id: NodeId(id),
            uuid: Uuid::nil(),
            zone: None,
            addresses: Addresses { peer: address, client: address, admin: address, advertised_client: None },
        };
        (id.to_string(), Member { identity, status: MemberStatus::Online, since: 1, order: 1, former: Vec::new() })
    };
    Arc::new(Metadata { version, members: live.iter().map(member).collect(), ..Metadata::default() })
}

fn known(version: u64, index: u64, voters: &[&[u64]]) -> Known {
    Known { version, group: GROUP, index, voters: Voters::from_ids(voters), live: true }
}

/// Node 1, at version 1 and index 1.
fn joined(voters: &[&[u64]]) -> Leases {
    let leases = Leases::new(NodeId(1));
    leases.set_horizon(Horizon { group: GROUP, folder_id: FolderId(1), index: 1 });
    leases.announce(metadata(1, &[1, 2, 3]));
    leases.confirm(known(1, 1, voters));
    leases
}

fn receive(leases: &Leases, from: u64, version: u64, index: u64) {
    let horizon = Horizon { group: GROUP, folder_id: FolderId(from), index };
    leases.receive(NodeId(from), Grant { version, horizon }, Instant::now());
}

#[tokio::test(start_paused = true)]
async fn the_holder_lets_go_before_the_grantor_stops_waiting() {
    let (holder, grantor) = (joined(&[&[1]]), joined(&[&[1]]));
    let asked = Instant::now();
    advance(MOMENT).await;
    let grant = grantor.grant(NodeId(2)).unwrap();
    advance(MOMENT).await;
    holder.receive(NodeId(3), grant, asked);
    assert!(holder.has_from(NodeId(3), asked + HOLD - MOMENT));
    assert!(!holder.has_from(NodeId(3), asked + HOLD));
    assert!(!holder.has_from(NodeId(2), asked));

    assert!(grantor.deposed_end() <= asked, "nobody is deposed yet");
    grantor.announce(metadata(2, &[1, 3]));
    assert_eq!(grantor.deposed_end(), asked + MOMENT + LEASE);
    assert_eq!(grantor.grant(NodeId(2)), None);
    assert_eq!(grantor.grant(NodeId(3)).unwrap().version, 2);
}

#[tokio::test(start_paused = true)]
async fn a_restarted_node_grants_nothing_until_joined_and_assumes_that_it_has() {
    let leases = Leases::new(NodeId(1));
    leases.set_horizon(Horizon { group: GROUP, folder_id: FolderId(1), index: 0 });
    assert_eq!(leases.grant(NodeId(2)), None);
    assert!(!leases.has_majority(Instant::now()));
    leases.inherit();
    assert_eq!(leases.deposed_end(), Instant::now() + LEASE);
}

#[tokio::test(start_paused = true)]
async fn a_grant_from_the_future_counts_once_its_version_is_applied() {
    let leases = joined(&[&[1, 2, 3]]);
    let first = Instant::now();
    receive(&leases, 2, 1, 1);
    advance(MOMENT).await;
    receive(&leases, 2, 2, 1);
    leases.announce(metadata(2, &[1, 2, 3]));
    let holds = |at| (leases.has_from(NodeId(2), at), leases.has_majority(at));
    assert_eq!((holds(Instant::now()), holds(first + HOLD)), ((true, true), (false, false)));
    leases.confirm(known(2, 2, &[&[1, 2, 3]]));
    assert_eq!((holds(first + HOLD), holds(first + MOMENT + HOLD)), ((true, true), (false, false)));
}

#[tokio::test(start_paused = true)]
async fn joint_voters_need_both_majorities() {
    let leases = joined(&[&[1, 2, 3], &[3, 4, 5]]);
    for (voter, enough) in [(2, false), (6, false), (4, false), (5, true)] {
        receive(&leases, voter, 1, 1);
        assert_eq!(leases.has_majority(Instant::now()), enough, "after {voter}");
    }
    leases.announce(metadata(2, &[2, 3]));
    receive(&leases, 5, 1, 1);
    assert!(!leases.has_majority(Instant::now()), "we are not live");
}

#[tokio::test(start_paused = true)]
async fn no_majority_is_built_on_voters_that_may_have_been_replaced() {
    let leases = joined(&[&[1, 2, 3]]);
    receive(&leases, 2, 1, 5);
    assert!(leases.has_from(NodeId(2), Instant::now()) && !leases.has_majority(Instant::now()));
    leases.confirm(known(1, 5, &[&[1, 2, 3]]));
    assert!(leases.has_majority(Instant::now()));

    leases.logged(6);
    advance(HOLD).await;
    receive(&leases, 2, 1, 5);
    assert!(!leases.has_majority(Instant::now()), "our own log is ahead of what we have applied");
    leases.truncated(5);
    assert!(leases.has_majority(Instant::now()));

    leases.confirm(known(1, 7, &[&[1]]));
    assert_eq!(leases.voters().1, Instant::now() + LEASE);
}

#[tokio::test(start_paused = true)]
async fn a_lone_voter_has_the_majority_until_it_logs_other_voters() {
    let leases = joined(&[&[1]]);
    advance(LEASE * 100).await;
    assert!(leases.has_majority(Instant::now()));
    leases.logged(2);
    assert!(leases.has_majority(Instant::now()) && !leases.has_majority(Instant::now() + HOLD));
}

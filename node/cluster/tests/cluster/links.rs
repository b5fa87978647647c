use std::io::{Read, Write};
use std::net::TcpStream;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use crate::rig::{Folders, Node, Rig, note, settle, wait_until};

#[test]
fn frames_sent_before_the_link_is_up_arrive_in_order() {
    let frame = |number: usize| vec![number as u8; if number == 500 { 3 << 20 } else { number }];
    // A machine that stalls for seconds may reset the link, which excuses the loss.
    wait_until("a run goes without a reset", || {
        let rig = Rig::networked(Folders::None);
        let nodes = [rig.start(0), rig.start(1)];
        for (from, to) in [(0, 1), (1, 0)] {
            let peer = nodes[to].node_id();
            nodes[from].run(nodes[from].watch().wait_for(|metadata| metadata.is_live(peer))).unwrap();
            (0..1000).for_each(|number| nodes[from].send(peer, |out| out.extend(frame(number))));
        }
        let was_reset = || nodes.iter().any(|node| !node.seen.resets.lock().is_empty());
        wait_until("all arrive", || was_reset() || nodes.iter().all(|node| node.seen.frames.lock().len() == 1000));
        if was_reset() {
            return false;
        }
        for (from, to) in [(0, 1), (1, 0)] {
            for (number, (sender, bytes)) in nodes[to].seen.frames.lock().iter().enumerate() {
                assert!(*sender == nodes[from].node_id() && *bytes == frame(number), "frame {number}");
            }
        }
        true
    });
}

#[test]
fn both_ends_hear_of_a_reset_and_the_link_comes_back() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(2);
    let ids = [nodes[0].node_id(), nodes[1].node_id()];
    let get_through = |mark: u8| {
        wait_until("a frame gets through", || {
            nodes[0].send(ids[1], |out| out.push(mark));
            nodes[1].seen.frames.lock().iter().any(|(_, frame)| frame[..] == [mark])
        });
        nodes.iter().for_each(|node| node.seen.resets.lock().clear());
    };
    get_through(1);
    nodes[0].pause();
    wait_until("the silence resets it", || nodes[1].seen.resets.lock().contains(&ids[0]));
    nodes[0].resume();
    wait_until("the other end knows", || nodes[0].seen.resets.lock().contains(&ids[1]));
    get_through(2);

    drop(nodes.pop());
    wait_until("the death resets it", || nodes[0].seen.resets.lock().contains(&ids[1]));
}

/// Opens a control connection as a node that is still looking for its cluster would.
fn greet(rig: &Rig, node: &Node) -> TcpStream {
    let greeting = json!({
        "cluster_name": rig.name,
        "cluster_id": null,
        "contact": {"node_id": 7, "consistent_id": "guest", "address": node.address},
        "presence": {"folder_id": 7, "group": null, "phase": "Searching", "leading": false},
        "purpose": {"Control": node.node_id()},
        "from_a_later_version": true,
    });
    let mut stream = TcpStream::connect(node.address).unwrap();
    stream.write_all(&[b"FIRESTEL\x01\0\x01\0", &framed(greeting.to_string().as_bytes())[..]].concat()).unwrap();
    stream.read_exact(&mut [0; 12]).unwrap();
    read_frame(&mut stream);
    stream
}

fn framed(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), body].concat()
}

fn read_frame(stream: &mut TcpStream) -> String {
    let mut length = [0; 4];
    stream.read_exact(&mut length).unwrap();
    let mut body = vec![0; u32::from_le_bytes(length) as usize];
    stream.read_exact(&mut body).unwrap();
    String::from_utf8_lossy(&body).into()
}

#[test]
fn garbage_on_the_peer_port_hurts_nobody() {
    let rig = Rig::networked(Folders::None);
    let mut nodes = rig.cluster(2);
    let mut rng = StdRng::seed_from_u64(1);
    for round in 0..90 {
        let noise: Vec<u8> = (0..rng.random_range(0..2000)).map(|_| rng.random()).collect();
        let mut stream =
            if round % 3 == 0 { greet(&rig, &nodes[0]) } else { TcpStream::connect(nodes[0].address).unwrap() };
        let prefix: &[u8] = if round % 3 == 1 { b"FIRESTEL\x01\0\x01\0" } else { b"" };
        // The node may hang up before it has read it all.
        let _ = stream.write_all(&[prefix, &noise].concat());
    }

    let mut guest = greet(&rig, &nodes[0]);
    let stale =
        json!({"Group": [{"cluster_id": nodes[0].metadata().cluster_id, "generation": 0, "origin": 1}, "Inspect"]});
    for (call, answer) in [(json!("Unknown"), "not understood"), (stale, "n0 is not in generation 0")] {
        guest.write_all(&framed(&[&[0; 8], call.to_string().as_bytes()].concat())).unwrap();
        let reply = read_frame(&mut guest);
        assert!(reply.contains(answer), "{reply}");
    }

    let mut idle: Vec<TcpStream> = (0..100).map(|_| TcpStream::connect(nodes[0].address).unwrap()).collect();
    nodes.push(rig.start(2));
    settle(&nodes, 3);
    nodes[2].run(nodes[2].propose_everywhere(note(1))).unwrap();
    assert!(!idle[0].read(&mut [0]).is_ok_and(|read| read > 0), "a silent connection is closed");
}

"""Multicast and S3 discovery with real nodes. `run` starts this in a network namespace with no way out."""

import json
import os
import signal
import socket
import subprocess
import tempfile
import threading
import unittest
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import IO, Any, ClassVar
from urllib.request import urlopen

from moto.core.models import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends

from rig import DEADLINE_SECONDS, KEYS, Storage, until

GROUP = ("228.1.2.4", 47400)
# Each is a namespace of its own on one bridge, at 192.0.2.N.
HOSTS = (1, 2, 3, 4)
BRIDGE = "192.0.2.254"
# Linux's number for the option that, when off, keeps a socket to the interfaces on which it has joined a group.
IP_MULTICAST_ALL = 49


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def setUpModule() -> None:
    # A new namespace has no address at all, not even on loopback.
    if os.getpid() != 1 or subprocess.run(["ip", "-oneline", "address"], capture_output=True, check=True).stdout:
        raise SystemExit("These tests send multicast. Start them with e2e/discovery/run, which isolates them.")
    # For the names of the namespaces.
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/run"], check=True)
    ip("link set lo up")
    ip("link add switch up type bridge mcast_snooping 0")
    ip(f"address add {BRIDGE}/24 dev switch")
    for host in HOSTS:
        ip(f"netns add host{host}")
        ip(f"link add port{host} up master switch type veth peer name lan netns host{host}")
        ip(f"-n host{host} address add 192.0.2.{host}/24 dev lan")
        ip(f"-n host{host} link set lan up")
        ip(f"-n host{host} link set lo up")


@dataclass
class Node:
    process: subprocess.Popen[bytes]
    admin: str
    log: IO[bytes]

    def ask(self, route: str) -> dict[str, Any]:
        if self.process.poll() is not None:
            raise AssertionError(f"the node has exited: {self.output()}")
        try:
            with urlopen(f"http://{self.admin}/v1/{route}", timeout=DEADLINE_SECONDS) as answer:
                return dict(json.load(answer))
        except OSError:
            return {}

    def output(self) -> str:
        return Path(self.log.name).read_text()

    def waits(self, words: str) -> None:
        def says_so() -> bool:
            info = self.ask("node")
            if info.get("joined"):
                raise AssertionError(f"the node has joined, and should wait for: {words}\n{self.output()}")
            return words in (info.get("waitingFor") or "")

        until(f"the node at {self.admin} waits for: {words}", says_so)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def cluster_of(*nodes: Node) -> str:
    """Waits until each sees these nodes online and no other, and returns their cluster's id."""

    def is_whole(node: Node) -> bool:
        status = node.ask("status")
        return [member["online"] for member in status.get("nodes", [])].count(True) == len(nodes)

    until("the cluster is whole", lambda: all(map(is_whole, nodes)))
    if len(nodes) == 3:
        until("all vote", lambda: all(sum(it["voter"] for it in node.ask("status")["nodes"]) == 3 for node in nodes))
    (cluster_id,) = {node.ask("node")["clusterId"] for node in nodes}
    return str(cluster_id)


class Base(unittest.TestCase):
    def launch(self, prefix: list[str], admin: str, flags: list[str], variables: dict[str, str]) -> Node:
        log = self.enterContext(tempfile.NamedTemporaryFile())
        command = [*prefix, "firesteel", "node", "--memory=256Mi", "--founding-node=n1", *flags]
        process = subprocess.Popen(command, stdout=log, stderr=log, env={"PATH": os.environ["PATH"]} | variables)
        node = Node(process, admin, log)
        self.addCleanup(node.kill)
        return node

    def check_one_founding(self, start: Callable[[int], Node]) -> None:
        """None of these nodes has a folder, so a restarted one remembers nothing."""
        second, third = start(2), start(3)
        for node in second, third:
            node.waits('only the node "n1" founds')
        first = start(1)
        cluster_id = cluster_of(first, second, third)

        first.kill()
        first = start(1)
        self.assertEqual(cluster_of(first, second, third), cluster_id)
        self.assertNotIn("founding a cluster", first.output())


class Multicast(Base):
    def start(self, host: int, *flags: str, name: str = "") -> Node:
        own = [f"--consistent-id={name or f'n{host}'}", f"--host=192.0.2.{host}", "--multicast={}:{}".format(*GROUP)]
        return self.launch(["ip", "netns", "exec", f"host{host}"], f"192.0.2.{host}:9400", [*own, *flags], {})

    def bystander(self) -> socket.socket:
        """On the bridge, and in the group."""
        listener = self.enterContext(socket.socket(type=socket.SOCK_DGRAM))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
        listener.bind(GROUP)
        group, bridge = socket.inet_aton(GROUP[0]), socket.inet_aton(BRIDGE)
        listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + bridge)
        listener.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, bridge)
        return listener

    def test_a_cluster_is_founded_once_beside_another_on_the_same_group(self) -> None:
        other = self.start(4, "--cluster-name=other", name="n1")
        self.check_one_founding(self.start)
        cluster_of(other)

    def test_a_founder_waits_for_a_node_that_it_hears_and_cannot_reach(self) -> None:
        self.enterContext(socket.create_server((BRIDGE, 47500)))
        packet, bystander, done = b"FSTL\x01\x8c\xb9\x09\0firesteel", self.bystander(), threading.Event()
        bystander.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        bystander.settimeout(DEADLINE_SECONDS)

        def announce() -> None:
            """From before the founder starts, as a node would, so that nothing hangs on this test's pace."""
            while not done.wait(0.1):
                for noise in b"", b"\0\0GG", packet[:-1], b"FSTL" + b"\xff" * 9000, packet:
                    bystander.sendto(noise, GROUP)

        announcer = threading.Thread(target=announce)
        announcer.start()
        self.addCleanup(announcer.join)
        self.addCleanup(done.set)
        self.start(1).waits(f"{BRIDGE}:47500 is silent")
        heard, (sender, _) = bystander.recvfrom(2048)
        self.assertEqual((heard, sender), (packet, "192.0.2.1"))

    def test_nodes_on_loopback_meet_and_send_nothing_to_the_network(self) -> None:
        bystander = self.bystander()
        flags = ["--multicast={}:{}".format(*GROUP)]
        nodes = [
            self.launch([], f"127.0.0.1:940{n}", [*flags, f"--consistent-id=n{n}", f"--admin-port=940{n}"], {})
            for n in (1, 2)
        ]
        cluster_of(*nodes)
        with self.assertRaises(BlockingIOError):
            bystander.recv(2048, socket.MSG_DONTWAIT)


class S3(Base):
    storage: ClassVar[Storage]

    @classmethod
    def setUpClass(cls) -> None:
        cls.storage = Storage()

    def setUp(self) -> None:
        self.bucket = self.id().rsplit(".")[-1].replace("_", "-")[:60].strip("-")
        self.storage.fault = None
        self.storage.requests.clear()
        self.storage.client.create_bucket(Bucket=self.bucket)

    def tearDown(self) -> None:
        self.assertEqual([path for path, _ in self.storage.requests if path.startswith("/latest/")], [])

    def start(self, n: int, *more: str, keys: dict[str, str] = KEYS) -> Node:
        flags = [f"--consistent-id=n{n}", f"--host=127.0.1.{n}", f"--s3-discovery=s3://{self.bucket}/my grid"]
        return self.launch([], f"127.0.1.{n}:9400", [*flags, *more], self.storage.variables | keys)

    def age(self, key: str, seconds: int) -> None:
        """Writes an object as if that long ago."""
        self.storage.client.put_object(Bucket=self.bucket, Key=key, Body=b"")
        stored = s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_object(self.bucket, key)
        assert stored is not None
        stored.last_modified -= timedelta(seconds=seconds)

    def test_a_cluster_is_founded_once(self) -> None:
        self.check_one_founding(self.start)
        self.assertEqual(self.storage.keys(self.bucket), [f"my grid/firesteel/v1_127.0.1.{n}_47500" for n in (1, 2, 3)])

    def test_a_founder_waits_for_members_that_are_frozen(self) -> None:
        nodes = [self.start(n) for n in (1, 2, 3)]
        cluster_id = cluster_of(*nodes)
        for node in nodes[1:]:
            node.process.send_signal(signal.SIGSTOP)
        nodes[0].kill()
        nodes[0] = self.start(1)
        nodes[0].waits("is silent and may hold a cluster")
        for node in nodes[1:]:
            node.process.send_signal(signal.SIGCONT)
        self.assertEqual(cluster_of(*nodes), cluster_id)

    def test_a_silent_address_blocks_at_any_age_and_only_a_member_deletes_it(self) -> None:
        listener = self.enterContext(socket.create_server(("127.0.1.9", 47500)))
        silent, recent, foreign = (f"my grid/firesteel/{it}" for it in ("v1_127.0.1.9_47500", "v1_127.0.1.8_1", "x"))
        for key, seconds in (silent, 7200), (recent, 70), (foreign, 7200):
            self.age(key, seconds)
        founder = self.start(1)
        founder.waits("127.0.1.9:47500 is silent")
        self.assertIn(silent, self.storage.keys(self.bucket))
        listener.close()
        cluster_of(founder)
        until("the dead registration is deleted", lambda: silent not in self.storage.keys(self.bucket))
        self.assertLessEqual({recent, foreign}, set(self.storage.keys(self.bucket)))

    def test_a_node_that_stops_stays_registered_only_if_it_is_persistent(self) -> None:
        folder = self.enterContext(tempfile.TemporaryDirectory())
        for flags, left in ([], 0), (["--persistence", f"--data-dir={folder}"], 1):
            node = self.start(1, *flags)
            cluster_of(node)
            node.process.terminate()
            self.assertEqual((node.process.wait(DEADLINE_SECONDS), len(self.storage.keys(self.bucket))), (0, left))

    def test_a_node_says_why_the_bucket_fails_and_goes_on_once_it_works(self) -> None:
        self.storage.fault = lambda method, _: "403 Forbidden" if method == "PUT" else None
        founder = self.start(1)
        founder.waits(f"cannot register in s3://{self.bucket}/my grid: the answer is Planted")
        self.storage.fault = lambda method, _: "503 Slow Down" if method == "GET" else None
        founder.waits("cannot list the nodes")
        self.storage.fault = None
        cluster_of(founder)

    def test_without_credentials_a_node_exits_and_asks_nobody(self) -> None:
        node = self.start(1, keys={})
        self.assertEqual(node.process.wait(DEADLINE_SECONDS), 1)
        self.assertIn("no credentials for S3", node.output())
        self.assertEqual([path for path, _ in self.storage.requests], [f"/{self.bucket}"])


if __name__ == "__main__":
    unittest.main()

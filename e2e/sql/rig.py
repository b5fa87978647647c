"""Nodes on loopback."""

import json
import signal
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from thin import DEADLINE_SECONDS, Connection

# Tables are in memory unless they name this region.
DISK_REGION = "disk"


def until(what: str, holds: Callable[[], bool]) -> None:
    """A node that does not answer yet is asked again."""
    deadline = time.monotonic() + DEADLINE_SECONDS
    while time.monotonic() < deadline:
        try:
            if holds():
                return
        except OSError:
            pass
        time.sleep(0.05)
    raise TimeoutError(f"still not true: {what}")


def firesteel(*words: str) -> str:
    done = subprocess.run(["firesteel", *words], capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"firesteel {' '.join(words)} failed: {done.stderr}"
    return done.stdout


class Node:
    def __init__(self, name: str, stack: ExitStack) -> None:
        self.name = name
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.ports = {kind: reserve_port(stack) for kind in ("client", "peer", "admin")}
        self.admin_address = f"127.0.0.1:{self.ports['admin']}"
        self.flags = [f"--consistent-id={name}", *(f"--{kind}-port={port}" for kind, port in self.ports.items())]
        # Odd while the node is down on purpose.
        self.phase = 1

    def start(self) -> None:
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(["firesteel", "node", *self.flags], cwd=self.folder, stdout=log, stderr=log)

    def await_ready(self) -> None:
        def is_ready() -> bool:
            assert self.process.poll() is None, f"{self.name} did not start:\n{self.log()}"
            return self.admin("GET", "/readyz") is not None

        until(f"{self.name} is ready", is_ready)
        self.phase += 1

    def kill(self) -> None:
        self.phase += 1
        self.process.kill()
        self.process.wait()

    def log(self) -> str:
        return (self.folder / "log").read_text()

    def connect(self) -> closing[Connection]:
        return closing(Connection(self.ports["client"]))

    def admin(self, method: str, path: str, body: object = None) -> str:
        data = None if body is None else json.dumps(body).encode()
        url, headers = f"http://{self.admin_address}{path}", {"Firesteel-Api-Version": "1"}
        request = urllib.request.Request(url, data, headers, method=method)
        with urllib.request.urlopen(request, timeout=DEADLINE_SECONDS) as answer:
            return str(answer.read().decode())

    def status(self) -> Any:
        return json.loads(self.admin("GET", "/v1/status"))

    def metric(self, name: str) -> float:
        samples = [line.rpartition(" ") for line in self.admin("GET", "/metrics").splitlines()]
        values = [float(value) for found, _, value in samples if found.partition("{")[0] == name]
        assert values, f"there is no metric {name}"
        return sum(values)


def reserve_port(stack: ExitStack) -> int:
    """A socket that is bound and does not listen keeps the port from strangers, and lets a node bind it."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return int(holder.getsockname()[1])


def is_settled(status: Any) -> bool:
    troubles = ("rebalancing", "underReplicatedPartitions", "lostPartitions")
    return status["quorum"] and all(node["online"] for node in status["nodes"]) and not any(map(status.get, troubles))


@contextmanager
def cluster(size: int, *flags: str, disk: bool = False) -> Iterator[list[Node]]:
    """Fails at its end if a node has ended by itself, or has panicked."""
    with ExitStack() as stack:
        nodes = [Node(f"node-{number}", stack) for number in range(size)]
        seeds = ",".join(f"127.0.0.1:{node.ports['peer']}" for node in nodes)
        config = {"memory": "1Gi", "dataRegions": [{"name": DISK_REGION, "size": "32Mi", "persistence": True}] * disk}
        for node in nodes:
            (node.folder / "node.yaml").write_text(json.dumps(config))
            node.flags += ["--seeds", seeds, "--config=node.yaml", "--data-dir=data", "--rest=false", *flags]
            node.flags += ["--baseline-timeout=3600s", "--log-level=warn"]
            node.start()
            stack.callback(node.kill)
        for node in nodes:
            node.await_ready()

        def is_whole(status: Any) -> bool:
            return is_settled(status) and sum(node["inBaseline"] and node["voter"] for node in status["nodes"]) == size

        until("the cluster is whole", lambda: all(is_whole(node.status()) for node in nodes))
        try:
            yield nodes
        finally:
            for node in nodes:
                log = node.log()
                assert node.process.poll() in (None, -signal.SIGKILL), f"{node.name} has ended:\n{log[-4000:]}"
                assert "panicked" not in log, f"{node.name} logged:\n{log[log.index('panicked') :][:2000]}"

"""Keeps the partitions of three nodes on the move."""

import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from rig import Node, is_settled, until

RECEIVED = "firesteel_rebalance_received_partitions_total"


class Churn:
    """Each node in turn leaves the baseline and comes back. On request another is killed as the partitions return."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        self.kills = 0
        self.kills_wanted = 0
        self.partitions_moved = 0
        self._stop = threading.Event()
        self._work: Future[None] = Future()

    @contextmanager
    def running(self) -> Iterator[None]:
        with ThreadPoolExecutor(1) as thread:
            self._work = thread.submit(self._run)
            try:
                yield
            finally:
                self._stop.set()
        self.check()

    def check(self) -> None:
        if self._work.done():
            self._work.result()

    def _run(self) -> None:
        for turn in itertools.count():
            if self._stop.is_set():
                return
            mover, victim, witness = (self.nodes[(turn + offset) % 3] for offset in range(3))
            before = mover.metric(RECEIVED)
            self._change(witness, "remove", mover)
            self._settle(witness)
            self._change(witness, "add", mover)
            until("partitions arrive", lambda: mover.metric(RECEIVED) > before)  # noqa: B023
            if self.kills < self.kills_wanted:
                self._restart(victim, witness)
                self.kills += 1
            self._settle(witness)
            self.partitions_moved += int(mover.metric(RECEIVED) - before)

    def _change(self, witness: Node, change: str, mover: Node) -> None:
        body = {"change": change, "ids": [mover.name]}
        until(f"the baseline takes {body}", lambda: bool(witness.admin("PUT", "/v1/baseline", body)))

    def _restart(self, victim: Node, witness: Node) -> None:
        # Two of three must be left to vote, and a node that has just come back may not yet.
        until("all vote", lambda: sum(node["voter"] for node in witness.status()["nodes"]) == 3)
        assert victim.process.poll() is None, f"{victim.name} has ended:\n{victim.log()[-4000:]}"
        victim.kill()
        until("the others fail over", lambda: not all(node["online"] for node in witness.status()["nodes"]))
        victim.start()
        victim.await_ready()

    def _settle(self, witness: Node) -> None:
        until("the cluster settles", lambda: is_settled(witness.status()))
        assert witness.status()["restartedPartitions"] == 0, "a partition has lost all its copies"

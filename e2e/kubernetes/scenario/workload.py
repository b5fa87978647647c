"""pyignite against the client Service: a bulk load, steady writes, and the check that none was lost."""

import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from typing import Any

from pyignite import Client
from pyignite.datatypes.prop_codes import PROP_BACKUPS_NUMBER, PROP_NAME
from pyignite.exceptions import CacheError, ReconnectError

from .kube import Failure, Kube, Tunnel, eventually, expect

BATCH = 1_000
# Keeps a writer to about 200 writes a second, which leaves the machine's cores to the grid.
PAUSE_SECONDS = 0.005
# Longer than a node retries on a client's behalf.
SOCKET_TIMEOUT_SECONDS = 40

# It logs a traceback for each connection that breaks, which here is expected, and counted.
logging.getLogger("pyignite").setLevel(logging.CRITICAL)

Route = Callable[[], AbstractContextManager[Any]]
"""Opens a connected client."""


@dataclass(frozen=True)
class Dataset:
    """A cache, and how many entries it is loaded with."""

    cache: str
    backups: int
    entries: int


@contextmanager
def _connected(host: str, port: int) -> Iterator[Any]:
    # With partition awareness the client would take the Service's address for that of one node.
    client = Client(partition_aware=False, timeout=SOCKET_TIMEOUT_SECONDS)
    with client.connect(host, port):
        yield client


def by_name(kube: Kube, service: str) -> Route:
    """As an application in the cluster connects."""
    return lambda: _connected(f"{service}.{kube.namespace}.svc.cluster.local", 10800)


def by_port_forward(kube: Kube, service: str) -> Route:
    """Works from anywhere. A forward ends with the pod that it picked, so each connection gets its own."""

    @contextmanager
    def route() -> Iterator[Any]:
        tunnel = Tunnel(kube, "port-forward", "--address=127.0.0.1", f"service/{service}", ":10800")
        with closing(tunnel), _connected("127.0.0.1", tunnel.port) as client:
            yield client

    return route


def _loaded(key: int) -> str:
    return f"loaded {key} ".ljust(100, ".")


def _written(key: int) -> str:
    return f"written {key} ".ljust(100, "#")


def _batches(keys: Iterable[int]) -> Iterator[list[int]]:
    rest = iter(keys)
    while batch := list(itertools.islice(rest, BATCH)):
        yield batch


def load(route: Route, dataset: Dataset) -> None:
    with route() as client:
        cache = client.get_or_create_cache({PROP_NAME: dataset.cache, PROP_BACKUPS_NUMBER: dataset.backups})
        expect("backups", cache.settings[PROP_BACKUPS_NUMBER], dataset.backups)
        for batch in _batches(range(dataset.entries)):
            cache.put_all({key: _loaded(key) for key in batch})
        expect("entries after the load", cache.get_size(), dataset.entries)


def size(route: Route, dataset: Dataset) -> int | None:
    """None if the cache does not exist."""
    with route() as client:
        return int(client.get_cache(dataset.cache).get_size()) if dataset.cache in client.get_cache_names() else None


class Writer(threading.Thread):
    """Writes each of its keys once, so a write whose answer never came leaves only that key in doubt."""

    def __init__(self, route: Route, cache: str, keys: Iterator[int]) -> None:
        super().__init__(daemon=True)
        self._route, self._cache, self._keys = route, cache, keys
        self.stopping = threading.Event()
        self.acknowledged: list[int] = []
        self.in_doubt: set[int] = set()
        self.refusals: list[str] = []
        self.reconnections = 0
        self.slowest_write = self.longest_gap = 0.0
        self._last_answer = time.monotonic()

    def run(self) -> None:
        while not self.stopping.is_set():
            try:
                with self._route() as client:
                    self._write(client.get_cache(self._cache))
            except CacheError as error:
                self.refusals.append(str(error))
                time.sleep(0.1)
            except (OSError, ReconnectError, Failure):
                self.reconnections += 1
                time.sleep(0.1)

    def _write(self, cache: Any) -> None:
        while not self.stopping.wait(PAUSE_SECONDS):
            key, start = next(self._keys), time.monotonic()
            self.in_doubt.add(key)
            cache.put(key, _written(key))
            self.in_doubt.remove(key)
            self.acknowledged.append(key)
            now = time.monotonic()
            self.slowest_write = max(self.slowest_write, now - start)
            self.longest_gap, self._last_answer = max(self.longest_gap, now - self._last_answer), now


class Writes:
    """One writer for each route. Half of the writes replace loaded entries, and half add new ones."""

    def __init__(self, routes: list[Route], dataset: Dataset) -> None:
        def keys(writer: int) -> Iterator[int]:
            for n in itertools.count(writer, len(routes)):
                yield from (n, dataset.entries + n) if n < dataset.entries else (dataset.entries + n,)

        self._dataset = dataset
        self._lanes = [(route, keys(n)) for n, route in enumerate(routes)]
        self._writers: list[Writer] = []
        self._finished: list[Writer] = []

    def start(self) -> None:
        """After a stop, goes on with the next keys."""
        self._finished += self._writers
        self._writers = [Writer(route, self._dataset.cache, keys) for route, keys in self._lanes]
        for writer in self._writers:
            writer.start()

    def go_on(self) -> None:
        """Returns once every writer has had further writes acknowledged."""
        goals = [(writer, len(writer.acknowledged) + 20) for writer in self._writers]

        def progressed() -> bool:
            expect("writers alive", all(writer.is_alive() for writer in self._writers), True)
            return all(len(writer.acknowledged) >= goal for writer, goal in goals)

        eventually("further acknowledged writes", progressed)

    def stop(self) -> None:
        for writer in self._writers:
            writer.stopping.set()
        for writer in self._writers:
            writer.join()

    def summary(self) -> str:
        def total(count: Callable[[Writer], int]) -> int:
            return sum(map(count, self._writers))

        refusals = sorted({refusal for writer in self._writers for refusal in writer.refusals})
        return (
            f"{total(lambda w: len(w.acknowledged))} writes acknowledged, {total(lambda w: len(w.in_doubt))} in doubt, "
            f"{total(lambda w: w.reconnections)} reconnections, {total(lambda w: len(w.refusals))} errors {refusals}; "
            f"the slowest took {max(writer.slowest_write for writer in self._writers):.1f} s, and the longest gap, "
            f"reconnecting included, was {' and '.join(f'{writer.longest_gap:.1f} s' for writer in self._writers)}"
        )

    def read_back(self, route: Route) -> int:
        """Checks every loaded or written key, and returns the number of entries."""
        writers = self._finished + self._writers
        acknowledged = {key for writer in writers for key in writer.acknowledged}
        in_doubt = {key for writer in writers for key in writer.in_doubt}
        wrong, present = [], 0
        with route() as client:
            cache = client.get_cache(self._dataset.cache)
            for batch in _batches(sorted(acknowledged.union(in_doubt, range(self._dataset.entries)))):
                found = cache.get_all(batch)
                present += len(found)
                for key in batch:
                    before = _loaded(key) if key < self._dataset.entries else None
                    allowed = [_written(key)] if key in acknowledged else [before]
                    if key in in_doubt:
                        allowed.append(_written(key))
                    if found.get(key) not in allowed:
                        wrong.append((key, found.get(key)))
            expect(f"{len(wrong)} keys with a lost write, the first being", wrong[:10], [])
            expect("the cache's size", cache.get_size(), present)
        return present

"""A large query keeps to its memory, and leaves room for key-value traffic."""

import sys
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rig import Node, cluster, until
from thin import Connection, Refused

MEBIBYTE = 1 << 20
QUOTA = 16 * MEBIBYTE
# Each of 500 rows is paired with each, so there is far more to sort than to store.
ROWS = 500
PAD = 700
SORT = "SELECT a.id, b.id, a.pad || b.pad AS pad FROM pads a, pads b ORDER BY pad, a.id, b.id"


def pad(number: int) -> str:
    return f"{number * 2654435761 % 2**32:010}" * (PAD // 20)


def fill(connection: Connection) -> None:
    options = "cache_name=pads,wrap_value=false"
    connection.sql(f'CREATE TABLE pads (id BIGINT PRIMARY KEY, pad VARCHAR) WITH "{options}"')
    cells = [cell for number in range(ROWS) for cell in (number, pad(number))]
    connection.sql("INSERT INTO pads (id, pad) VALUES " + ", ".join(["(?, ?)"] * ROWS), cells)


def anonymous_memory(node: Node) -> int:
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0]) * 1024


class ResourcesTest(unittest.TestCase):
    def test_a_sort_of_ten_times_its_quota_finishes_in_little_memory(self) -> None:
        self.assertGreater(ROWS * ROWS * PAD, 10 * QUOTA)
        (node,) = self.enterContext(cluster(1, f"--sql-query-memory={QUOTA}"))
        connection = self.enterContext(node.connect())
        fill(connection)
        # What the first query sets up stays.
        connection.sql(f"{SORT} LIMIT 1")
        before, done = anonymous_memory(node), threading.Event()

        def watch() -> int:
            peak = before
            while not done.wait(0.005):
                peak = max(peak, anonymous_memory(node))
            return peak

        order = sorted(range(ROWS), key=pad)
        pads = [pad(number) for number in range(ROWS)]
        expected = ((a, b, pads[a] + pads[b]) for a in order for b in order)
        with ThreadPoolExecutor(1) as thread:
            peak = thread.submit(watch)
            try:
                for wanted, found in zip(expected, connection.stream(SORT), strict=True):
                    self.assertEqual(wanted, found)
            finally:
                done.set()
        growth = peak.result() - before
        print(f"The node grew by {growth / MEBIBYTE:.0f} MiB. ", end="", file=sys.stderr)
        self.assertLess(growth, 4 * QUOTA)
        until("the query's memory is free", lambda: node.metric("firesteel_sql_memory_bytes") == 0)

    def test_gets_go_on_during_queries_that_never_end(self) -> None:
        # Nothing is timed: if the queries held the threads that serve keys, no get would be answered.
        queries = 16
        endless = "SELECT MAX(a.id * b.id + c.id * d.id * e.id) FROM pads a, pads b, pads c, pads d, pads e"
        (node,) = self.enterContext(cluster(1))
        connection = self.enterContext(node.connect())
        fill(connection)

        def run() -> None:
            with node.connect() as own:
                own.sql(endless)

        with ThreadPoolExecutor(queries) as threads:
            running = [threads.submit(run) for _ in range(queries)]
            try:
                until("all run", lambda: node.metric("firesteel_sql_running_queries") == queries)
                for turn in range(20 * ROWS):
                    self.assertEqual(connection.get("pads", turn % ROWS), pad(turn % ROWS))
                self.assertEqual(connection.sql("SELECT pad FROM pads WHERE id = ?", [7]), [(pad(7),)])
                self.assertFalse(any(query.done() for query in running))
            finally:
                node.kill()
        for query in running:
            self.assertRaises((ConnectionError, Refused), query.result)

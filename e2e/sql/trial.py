"""Runs random statements in DuckDB, on one node, and on three nodes whose partitions are on the move."""

import argparse
import re
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from random import Random

import duckdb

from churn import Churn
from compare import difference, open_duckdb
from queries import Queries, Query
from rig import Node, cluster, until
from tables import TABLES, Table
from text import Sql, shrink, sql
from thin import Refused, Row
from writes import Writes

MAX_ROWS = 2000
# Statements wait for a node that is down, so with more kills few would meet a plain move.
STEPS_PER_KILL = 30
# A statement that hangs is then a failure like any other, with its step.
TIMEOUT = "--sql-timeout=60s"
# What a statement may fail with while partitions move or a node is down.
EXCUSES = re.compile("partition|node|peer|quorum|leader", re.IGNORECASE)


class Excused(Exception):
    """The statement failed for a reason that the churn explains."""


class Subject:
    """A cluster under test. Each statement goes to another of its nodes."""

    def __init__(self, name: str, nodes: list[Node]) -> None:
        self.name, self.nodes = name, nodes
        self.churn: Churn | None = None
        self.counts: Counter[str] = Counter()
        self.excuses: Counter[str] = Counter()

    def run(self, statement: Sql, turn: int = 0) -> list[Row]:
        running = [node for node in self.nodes if node.phase % 2 == 0]
        node = running[turn % len(running)]
        phase = node.phase
        try:
            with node.connect() as connection:
                return connection.sql(statement.ours(), statement.arguments(), page_rows=7 if turn % 5 == 0 else 1024)
        except Refused as error:
            if self.churn and EXCUSES.search(str(error)):
                raise Excused(str(error)) from error
            raise
        except ConnectionError as error:
            if node.phase != phase or phase % 2:
                raise Excused("the node that ran it was killed") from error
            raise

    def insist(self, statement: Sql) -> list[Row]:
        rows: list[Row] = []

        def succeeds() -> bool:
            try:
                rows.extend(self.run(statement))
            except Excused:
                return False
            return True

        until(f"{self.name} can run {statement}", succeeds)
        return rows

    def fault(self, query: Query, expected: list[Row], turn: int) -> str | None:
        try:
            return difference(expected, self.run(query.text, turn), query.ordered)
        except Refused as error:
            return f"error: {error}"

    def excuse(self, error: Excused) -> None:
        self.counts["failed"] += 1
        self.excuses[re.sub(r"\d+", "N", str(error))] += 1


def symptom(fault: str) -> str:
    """What a shrunk query must still show: the kind of fault, or how its error begins."""
    return re.sub(r"[^a-z ]", "", fault)[:40] if fault.startswith("error") else fault.partition(":")[0]


class Trial:
    """A step depends on the seed, its number and what the tables hold, and on nothing that the subjects do."""

    def __init__(self, seed: int, subjects: list[Subject]) -> None:
        self.seed, self.subjects = seed, subjects
        self.oracle = open_duckdb()
        self.failures: list[str] = []
        self.counts: Counter[str] = Counter()
        for table in TABLES:
            rows = table.rows(Random(f"{seed} {table.name}"), table.size)
            for statement in table.create() + ([table.insert(rows)] if rows else []):
                self.expect(statement)
                for subject in subjects:
                    subject.run(statement)

    def expect(self, statement: Sql) -> list[Row]:
        """A statement that DuckDB is spared counts no rows."""
        return self.oracle.execute(statement.duckdb()).fetchmany(MAX_ROWS + 1) if statement.duckdb() else [(0,)]

    def answer(self, query: Sql) -> list[Row] | None:
        """None if DuckDB cannot run the query, or its result is large."""
        try:
            rows = self.expect(query)
        except duckdb.Error:
            return None
        return rows if len(rows) <= MAX_ROWS else None

    def is_sure(self, query: Query, expected: list[Row]) -> bool:
        """DuckDB has faults too. Its answer counts against ours only if it gives the same without its optimizer."""
        self.oracle.execute("PRAGMA disable_optimizer")
        again = self.answer(query.text)
        self.oracle.execute("PRAGMA enable_optimizer")
        return again is None or difference(expected, again, query.ordered) is None

    def step(self, number: int, only_writes: bool = False) -> None:
        for churn in filter(None, (subject.churn for subject in self.subjects)):
            churn.check()
            churn.kills_wanted += not only_writes and number % STEPS_PER_KILL == STEPS_PER_KILL // 2
        random = Random(f"{self.seed} {number}")
        if random.random() < 0.1:
            self.write(number, random)
        elif not only_writes:
            self.query(number, random)

    def query(self, number: int, random: Random) -> None:
        # Half of all queries find nothing, which shows less.
        for _ in range(3):
            query = Queries(random).statement()
            expected = self.answer(query.text)
            if expected != []:
                break
        self.counts["skipped" if expected is None else "with rows" if expected else "empty"] += 1
        if expected is None:
            return
        for subject in self.subjects:
            try:
                fault = subject.fault(query, expected, number)
            except Excused as error:
                subject.excuse(error)
                continue
            if fault is None:
                subject.counts["right"] += 1
            elif self.is_sure(query, expected):
                self.report(number, subject, query.text, fault + self.shrunk(number, subject, query, fault))
                return
            else:
                self.counts["doubted"] += 1

    def shrunk(self, number: int, subject: Subject, query: Query, fault: str) -> str:
        faults = [""]

        def still_fails(text: Sql) -> bool:
            variant, expected = Query(text, query.ordered), self.answer(text)
            try:
                found = None if expected is None else subject.fault(variant, expected, number)
            except Excused:
                return False
            if expected is None or not found or symptom(found) != symptom(fault) or not self.is_sure(variant, expected):
                return False
            faults.append(f"\nShrunk: {text}\n{found}")
            return True

        if still_fails(query.text):
            shrink(query.text, still_fails)
        return faults[-1] or "\nIt did not fail again."

    def write(self, number: int, random: Random) -> None:
        table = random.choice([table for table in TABLES if table.size])
        whole = sql(f"SELECT * FROM {table.name} ORDER BY {', '.join(table.key)}")
        statement = Writes(random, table, self.expect(whole)).write()
        count = self.answer(statement)
        self.counts["skipped" if count is None else "writes"] += 1
        if count is None:
            return
        rows = self.expect(whole)
        for subject in self.subjects:
            try:
                fault = subject.fault(Query(statement, False), count, number)
                fault = fault or difference(rows, subject.run(whole), ordered=True)
            except Excused as error:
                subject.excuse(error)
            else:
                if fault is None:
                    subject.counts["right"] += 1
                    continue
                self.report(number, subject, statement, fault)
            self.restore(subject, table, rows)

    def restore(self, subject: Subject, table: Table, rows: list[Row]) -> None:
        """A write that fails may have changed some of its rows."""
        subject.insist(sql(f"DELETE FROM {table.name}"))
        if rows:
            subject.insist(sql(table.insert(rows).ours().replace("INSERT", "MERGE", 1)))

    def report(self, number: int, subject: Subject, statement: Sql, fault: str) -> None:
        self.failures.append(f"Seed {self.seed}, step {number}, on {subject.name}: {statement}\n{fault}\n")
        print(f"\n{self.failures[-1]}", file=sys.stderr)

    def summary(self) -> str:
        lines = [f"Seed {self.seed}: {len(self.failures)} failures; {dict(self.counts)}"]
        for subject in self.subjects:
            churn = subject.churn
            moved = f" while {churn.partitions_moved} partitions moved, with {churn.kills} kills" if churn else ""
            lines.append(f"  On {subject.name}: {dict(subject.counts)}{moved}")
            lines += [f"    {count} times: {excuse}" for excuse, count in subject.excuses.most_common()]
        return "\n".join(lines)


@contextmanager
def trial(seed: int, one: bool = True, three: bool = True, moving: bool = True) -> Iterator[Trial]:
    with ExitStack() as stack:
        sizes = {"one node": 1} if one else {}
        sizes |= {"three nodes": 3} if three else {}
        subjects = [
            Subject(name, stack.enter_context(cluster(size, TIMEOUT, disk=True))) for name, size in sizes.items()
        ]
        started = Trial(seed, subjects)
        stack.callback(lambda: print(started.summary(), file=sys.stderr))
        if three and moving:
            subjects[-1].churn = Churn(subjects[-1].nodes)
            stack.enter_context(subjects[-1].churn.running())
        yield started


def main() -> int:
    parser = argparse.ArgumentParser("e2e/sql/run random", description=__doc__)
    parser.add_argument("--seed", type=int, default=int(time.time()), help="default: the time")
    parser.add_argument("--steps", type=int, default=2000, help="the step before which to end (default: 2000)")
    parser.add_argument("--first", type=int, default=0, help="run only the writes of the steps before this one")
    parser.add_argument("--nodes", choices=["1", "3", "both", "none"], default="both", help="the clusters to test")
    parser.add_argument("--still", action="store_true", help="leave the three nodes in peace")
    parser.add_argument("--failures", type=int, default=10, help="stop after this many (default: 10)")
    options = parser.parse_args()
    one, three = (options.nodes in (size, "both") for size in "13")
    with trial(options.seed, one, three, moving=not options.still) as running:
        for number in range(options.steps):
            if len(running.failures) < options.failures:
                running.step(number, only_writes=number < options.first)
    return 1 if running.failures else 0


if __name__ == "__main__":
    sys.exit(main())

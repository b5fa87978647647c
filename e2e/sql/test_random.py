"""Random statements give the same rows in DuckDB, on one node and on three."""

import io
import unittest
from contextlib import redirect_stderr
from decimal import Decimal

from compare import difference
from tables import TABLES
from text import sql
from thin import Row
from trial import trial

SEED = 1
STEPS = 600
MOVING_STEPS = 100
KILLS = 3


class RandomTest(unittest.TestCase):
    def test_rows_are_right_on_one_node_and_on_three(self) -> None:
        with trial(SEED, moving=False) as running:
            for number in range(STEPS):
                running.step(number)
        self.assertFalse(running.failures, "\n".join(running.failures))
        self.assertGreater(running.counts["with rows"], STEPS * 0.6)
        for subject in running.subjects:
            self.assertGreater(subject.counts["right"], STEPS * 0.95)

    def test_rows_are_right_on_one_node_and_on_three_that_rebalance(self) -> None:
        with trial(SEED + 1) as running:
            three = running.subjects[1]
            assert three.churn
            steps = 0
            while (steps < MOVING_STEPS or three.churn.kills < KILLS) and not running.failures:
                running.step(steps)
                steps += 1
        self.assertFalse(running.failures, "\n".join(running.failures))
        self.assertGreater(three.counts["right"], steps * 0.75)
        self.assertGreater(three.churn.partitions_moved, 1000 * KILLS)

    def test_a_row_that_is_missing_from_each_table_is_noticed_and_the_query_shrunk(self) -> None:
        with redirect_stderr(io.StringIO()), trial(SEED, three=False) as running:
            for table in TABLES:
                first = f"(SELECT MIN({table.key[0]}) FROM {table.name})"
                running.subjects[0].run(sql(f"DELETE FROM {table.name} WHERE {table.key[0]} = {first}"))
            for number in range(100):
                if "Shrunk" not in "".join(running.failures):
                    running.step(number)
        self.assertRegex("".join(running.failures), rf"Seed {SEED}, step \d+, on one node: .*\nwrong rows")
        self.assertIn("Shrunk: ", running.failures[-1])

    def test_the_comparison_forgives_only_the_order_and_the_types_of_numbers(self) -> None:
        rows: list[Row] = [(1, "a", None), (1, "a", None), (Decimal("2.50"), "", True)]
        self.assertIsNone(difference(rows, [(Decimal("2.5"), "", True), (1.0, "a", None), rows[0]], ordered=False))
        self.assertIn("wrong order", difference(rows, rows[::-1], ordered=True) or "")
        last_rows: list[Row] = [
            rows[0],
            (Decimal("2.5000000000001"), "", True),
            (2.5, None, True),
            (2.5, "", 1),
            (2.5,),
        ]
        for wrong in [rows[1:], rows + rows[:1], *([*rows[:2], last] for last in last_rows)]:
            self.assertIn("wrong rows", difference(rows, wrong, ordered=False) or "", wrong)

"""A snapshot carries tables and their indexes into another cluster."""

import tempfile
import unittest

from rig import cluster, firesteel, until
from text import sql
from trial import Subject, Trial

INDEXES = "SELECT table_name, index_name, columns FROM SYS.INDEXES ORDER BY 1, 2"


class SnapshotTest(unittest.TestCase):
    def test_random_statements_go_on_in_the_cluster_that_is_restored(self) -> None:
        folder = self.enterContext(tempfile.TemporaryDirectory())
        with cluster(1, disk=True) as nodes:
            subject = Subject("one node", nodes)
            running = Trial(2, [subject])
            subject.run(sql("CREATE INDEX late ON cousin (s)"))
            indexes = subject.run(sql(INDEXES))
            self.assertIn("LATE", [row[1] for row in indexes])
            firesteel("snapshot", "create", folder, "tables", "--admin", nodes[0].admin_address)

        with cluster(3, disk=True) as nodes:
            firesteel("snapshot", "restore", folder, "tables", "--admin", nodes[0].admin_address)
            subject = Subject("three restored nodes", nodes)
            running.subjects = [subject]
            self.assertEqual(subject.run(sql(INDEXES)), indexes)
            explain = sql("EXPLAIN SELECT id FROM cousin WHERE s = 'ab'")
            until("the index is used", lambda: "LATE" in str(subject.run(explain)))
            for number in range(150):
                running.step(number)
        self.assertFalse(running.failures, "\n".join(running.failures))
        self.assertGreater(running.counts["writes"], 5)

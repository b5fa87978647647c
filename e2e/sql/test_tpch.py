"""TPC-H's 22 queries on three nodes, with the texts that come with DuckDB's extension."""

import os
import subprocess
import sys
import tempfile
import time
import unittest
from importlib.metadata import files
from pathlib import Path

from compare import difference, open_duckdb
from rig import cluster, firesteel

SCALE = os.environ["TPCH_SCALE"]
MONEY = "DECIMAL(15, 2)"
# The columns, in which one with no type is a VARCHAR; the key; and the options.
TABLES = {
    "region": ("r_regionkey INT, r_name, r_comment", "r_regionkey", "template=replicated"),
    "nation": ("n_nationkey INT, n_name, n_regionkey INT, n_comment", "n_nationkey", "template=replicated"),
    "supplier": (
        "s_suppkey INT, s_name, s_address, s_nationkey INT, s_phone, s_acctbal MONEY, s_comment",
        "s_suppkey",
        "backups=1",
    ),
    "customer": (
        "c_custkey INT, c_name, c_address, c_nationkey INT, c_phone, c_acctbal MONEY, c_mktsegment, c_comment",
        "c_custkey",
        "backups=1",
    ),
    "part": (
        "p_partkey INT, p_name, p_mfgr, p_brand, p_type, p_size INT, p_container, p_retailprice MONEY, p_comment",
        "p_partkey",
        "backups=1",
    ),
    "partsupp": (
        "ps_partkey INT, ps_suppkey INT, ps_availqty INT, ps_supplycost MONEY, ps_comment",
        "ps_partkey, ps_suppkey",
        "affinity_key=ps_partkey",
    ),
    "orders": (
        "o_orderkey INT, o_custkey INT, o_orderstatus, o_totalprice MONEY, o_orderdate DATE, o_orderpriority, o_clerk, "
        "o_shippriority INT, o_comment",
        "o_orderkey",
        "backups=0",
    ),
    "lineitem": (
        "l_orderkey INT, l_partkey INT, l_suppkey INT, l_linenumber INT, l_quantity MONEY, l_extendedprice MONEY, "
        "l_discount MONEY, l_tax MONEY, l_returnflag, l_linestatus, l_shipdate DATE, l_commitdate DATE, "
        "l_receiptdate DATE, l_shipinstruct, l_shipmode, l_comment",
        "l_orderkey, l_linenumber",
        "affinity_key=l_orderkey",
    ),
}


class TpchTest(unittest.TestCase):
    def test_all_queries_are_right_on_three_nodes(self) -> None:
        oracle = open_duckdb()
        extension = next(file for file in files("duckdb-extension-tpch") or [] if file.suffix == ".duckdb_extension")
        oracle.load_extension(str(extension.locate()))
        queries = oracle.execute("SELECT query_nr, query FROM tpch_queries() ORDER BY 1").fetchall()
        self.assertEqual(len(queries), 22)
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        subprocess.run(["tpchgen-cli", "csv", "--quiet", "--scale-factor", SCALE], cwd=folder, check=True)

        nodes = self.enterContext(cluster(3))
        connections = [self.enterContext(node.connect()) for node in nodes]
        began = time.monotonic()
        for name, (listed, key, options) in TABLES.items():
            columns = [column if " " in column else f"{column} VARCHAR" for column in listed.split(", ")]
            declared = ", ".join(columns).replace("MONEY", MONEY)
            file = folder / f"{name}.csv"
            oracle.execute(f"CREATE TABLE {name} ({declared}); COPY {name} FROM '{file}' (HEADER)")
            connections[0].sql(f'CREATE TABLE {name} ({declared}, PRIMARY KEY ({key})) WITH "{options}"')
            copy = f"COPY FROM '{file}' INTO {name} FORMAT CSV HEADER"
            firesteel("sql", "--address", f"127.0.0.1:{nodes[0].ports['client']}", "--execute", copy)
            count = f"SELECT COUNT(*) FROM {name}"
            self.assertEqual(connections[1].sql(count), oracle.execute(count).fetchall())
        print(f"\nScale {SCALE}: loaded in {time.monotonic() - began:.1f} s", file=sys.stderr)

        for number, text in queries:
            with self.subTest(query=number):
                expected, began = oracle.execute(text).fetchall(), time.monotonic()
                found = connections[number % 3].sql(text)
                print(f"Q{number}: {len(found)} rows in {time.monotonic() - began:.2f} s", file=sys.stderr)
                self.assertIsNone(difference(expected, found, ordered=True), text)
                if SCALE == "0.1":
                    self.assertTrue(expected and None not in expected[0], "the query finds nothing")

"""The tables of the random statements. All have the same columns, and differ in their keys, copies and indexes."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from random import Random

from rig import DISK_REGION
from text import Spelling, Sql, joined, literal, sql
from thin import Cell, Row


class Kind(Enum):
    INT = "INT"
    DECIMAL = "DECIMAL(12, 2)"
    DOUBLE = "DOUBLE"
    TEXT = "VARCHAR"
    DATE = "DATE"
    TIMESTAMP = "TIMESTAMP"
    BOOLEAN = "BOOLEAN"


COLUMNS = {
    "id": Kind.INT,
    "g": Kind.INT,
    "n": Kind.INT,
    "b": Kind.INT,
    "d": Kind.DECIMAL,
    "f": Kind.DOUBLE,
    "s": Kind.TEXT,
    "dt": Kind.DATE,
    "ts": Kind.TIMESTAMP,
    "ok": Kind.BOOLEAN,
}
# Few values, so that rows meet and repeat. A negative INT and the same BIGINT are in different partitions. Doubles
# are quarters, whose sums do not depend on their order.
VALUES: dict[Kind, list[Cell]] = {
    Kind.INT: list(range(-4, 12)),
    Kind.DECIMAL: [Decimal(text) for text in ["-12.75", "-1.00", "-0.01", "0.00", "0.10", "1.00", "1.5", "2", "99.99"]],
    Kind.DOUBLE: [-2.5, -1.0, 0.0, 0.25, 1.0, 1.5, 3.0, 1000.75],
    Kind.TEXT: ["", "a", "A", "a ", "ab", "abc", "b", "B%", "b_c", "it's", "é", "Zoë", "日本", "10", "9"],
    Kind.DATE: [date(1969, 12, 31), date(1970, 1, 1), *(date(2024, 2, 26) + timedelta(days) for days in range(7))],
    Kind.TIMESTAMP: [
        datetime(1969, 12, 31, 23, 59, 59, 500_000),
        datetime(2024, 2, 29, 0, 0, 0, 1),
        *(datetime(2024, 2, 28) + timedelta(hours=12 * halves) for halves in range(5)),
    ],
    Kind.BOOLEAN: [False, True],
}


@dataclass(frozen=True)
class Table:
    name: str
    key: tuple[str, ...]
    options: str
    size: int
    affinity: str | None = None
    indexes: tuple[str, ...] = ()
    id_type: str = "INT"

    @property
    def placed_by(self) -> str:
        return self.affinity or self.key[0]

    def create(self) -> list[Sql]:
        types = {name: kind.value for name, kind in COLUMNS.items()} | {"id": self.id_type, "b": "BIGINT"}
        columns = ", ".join(f"{name} {declared}" for name, declared in types.items())
        options = self.options + (f",affinity_key={self.affinity}" if self.affinity else "")
        table = f"CREATE TABLE {self.name} ({columns}, PRIMARY KEY ({', '.join(self.key)}))"
        indexes = [f"CREATE INDEX {self.name}_{at} ON {self.name} ({on})" for at, on in enumerate(self.indexes)]
        return [sql(table, Spelling(f' WITH "{options}"', "")), *(sql(Spelling(index, "")) for index in indexes)]

    def value(self, random: Random, column: str) -> Cell:
        if column == "id":
            return random.randrange(-8, max(self.size, 24))
        return None if column not in self.key and random.random() < 0.2 else random.choice(VALUES[COLUMNS[column]])

    def key_of(self, row: Row) -> Row:
        return tuple(row[list(COLUMNS).index(column)] for column in self.key)

    def rows(self, random: Random, count: int) -> list[Row]:
        """At most that many, with different keys."""
        rows = (tuple(self.value(random, column) for column in COLUMNS) for _ in range(count))
        return list({self.key_of(row): row for row in rows}.values())

    def insert(self, rows: list[Row]) -> Sql:
        tuples = joined(sql("(", joined(map(literal, row)), ")") for row in rows)
        return sql(f"INSERT INTO {self.name} ({', '.join(COLUMNS)}) VALUES ", tuples)


TABLES = [
    Table("parent", ("id",), "backups=1", 150, indexes=("n", "s", "d DESC, n")),
    Table("twin", ("id",), "backups=2,atomicity=transactional", 40, indexes=("g, n", "dt DESC", "f")),
    Table("longs", ("id",), "backups=1", 40, id_type="BIGINT"),
    # With no backup, only a disk can keep its rows through a kill.
    Table("lone", ("id",), f"backups=0,data_region={DISK_REGION}", 40, indexes=("n", "ts")),
    Table("child", ("g", "id"), "backups=1", 60, affinity="g", indexes=("b", "n, s")),
    Table("cousin", ("id", "g"), "backups=2", 40, affinity="g"),
    Table("pair", ("g", "id"), "backups=1", 40, indexes=("id",)),
    Table("named", ("s",), "backups=1", 20, indexes=("ok, b",)),
    Table("dated", ("dt", "id"), "backups=1", 30, affinity="dt"),
    Table("priced", ("d",), "backups=1", 12),
    Table("everywhere", ("id",), "template=replicated", 30, indexes=("n", "s DESC")),
    Table("few", ("g", "s"), "template=replicated", 5),
    Table("vacant", ("id",), "backups=1", 0, indexes=("n",)),
]

"""Random statements that change one table. None can fail, and values and tables stay small however many are run."""

from random import Random

from expressions import Scope
from queries import Queries, table_scope
from tables import COLUMNS, Kind, Table
from text import Spelling, Sql, joined, literal, optional, parameter, sql
from thin import Row

MERGE = Spelling("MERGE", "INSERT OR REPLACE")


class Writes(Queries):
    def __init__(self, random: Random, table: Table, rows: list[Row]) -> None:
        super().__init__(random)
        self.target, self.present = table, rows
        self.scope = table_scope(table, table.name)

    def write(self) -> Sql:
        is_short = len(self.present) < self.target.size // 2
        is_long = len(self.present) > self.target.size
        return self.one_of(
            (20 if is_short else 1, self.insert_values),
            (0 if is_long else 2, self.insert_selected),
            (4, self.update),
            (20 if is_long else 2, self.delete),
            (0.5, self.rebuild_index),
        )

    def insert_values(self) -> Sql:
        rows = self.target.rows(self.random, self.random.choice([1, 3, self.target.size // 2]))
        taken = {self.target.key_of(row) for row in self.present}
        fresh = [row for row in rows if self.target.key_of(row) not in taken]
        verb, rows = (sql("INSERT"), fresh) if fresh and self.chance(0.6) else (sql(MERGE), rows)
        as_parameters = self.chance(0.5)
        cells = ((parameter(cell, cell) if as_parameters else literal(cell) for cell in row) for row in rows)
        tuples = joined(sql("(", joined(row), ")") for row in cells)
        return sql(verb, f" INTO {self.target.name} ({', '.join(COLUMNS)}) VALUES ", tuples)

    def insert_selected(self) -> Sql:
        source, key = self.table(), self.target.key
        values = [f"x.{name}" if name in key else f"MAX(x.{name})" for name in COLUMNS]
        conditions = [sql(f"x.{name} IS NOT NULL") for name in key] + [self.condition(table_scope(source, "x"))]
        verb = sql(MERGE)
        if self.chance(0.5):
            same = " AND ".join(f"y.{name} = x.{name}" for name in key)
            verb = sql("INSERT")
            conditions.append(sql(f"NOT EXISTS (SELECT 1 FROM {self.target.name} y WHERE {same})"))
        into = f" INTO {self.target.name} ({', '.join(COLUMNS)}) SELECT {', '.join(values)} FROM {source.name} x"
        return sql(verb, into, " WHERE ", joined(conditions, " AND "), " GROUP BY ", joined(f"x.{n}" for n in key))

    def chosen_rows(self) -> Sql:
        if self.present and self.chance(0.25):
            key = zip(self.target.key, self.target.key_of(self.random.choice(self.present)), strict=True)
            return self.where([sql(f"{name} = ", parameter(cell, cell)) for name, cell in key])
        return self.where(self.narrowed(self.target)[0] if self.chance(0.3) else [self.condition(self.scope)])

    def new_value(self, name: str, scope: Scope) -> Sql:
        kind, cell = COLUMNS[name], self.target.value(self.random, name)
        if self.chance(0.3):
            return parameter(cell, cell)
        value = self.value(kind, scope)
        if kind == Kind.TEXT:
            return sql("SUBSTRING(", value, ", 1, 4)")
        if kind in (Kind.DECIMAL, Kind.DOUBLE):
            return sql("CASE WHEN ", value, " BETWEEN -2000 AND 2000 THEN ", value, " END")
        return sql(value, " % 13") if kind == Kind.INT else value

    def update(self) -> Sql:
        names = self.random.sample([name for name in COLUMNS if name not in self.target.key], self.random.randint(1, 3))
        first, *more = (sql(f"{name} = ", self.new_value(name, self.scope)) for name in names)
        return sql(f"UPDATE {self.target.name} SET ", first, *(optional(", ", it) for it in more), self.chosen_rows())

    def delete(self) -> Sql:
        return sql(f"DELETE FROM {self.target.name}", self.chosen_rows())

    def rebuild_index(self) -> Sql:
        """The queries that follow meet an index that is being built, or has just gone."""
        name, columns = f"{self.target.name}_extra", self.random.sample(list(COLUMNS), self.random.randint(1, 2))
        create = f"CREATE INDEX IF NOT EXISTS {name} ON {self.target.name} ({', '.join(columns)})"
        return sql(Spelling(create if self.chance(0.6) else f"DROP INDEX IF EXISTS {name}", ""))

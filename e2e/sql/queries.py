"""Random queries. Each has one right result: a limit or a row number only ever follows a total order."""

import itertools
from dataclasses import dataclass
from random import Random

from expressions import NUMBERS, Column, Expressions, Scope
from tables import COLUMNS, TABLES, Kind, Table
from text import NOTHING, Part, Spelling, Sql, joined, literal, optional, parameter, sql

JOINS = ["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]
SET_OPERATIONS = ["UNION", "UNION ALL", "UNION ALL", "INTERSECT", "EXCEPT", "INTERSECT ALL", "EXCEPT ALL"]


@dataclass(frozen=True)
class Query:
    text: Sql
    ordered: bool


def table_scope(table: Table, alias: str) -> list[Column]:
    prefix = f"{alias}." if alias else ""
    return [Column(prefix + name, kind, name == table.placed_by) for name, kind in COLUMNS.items()]


def select_list(values: list[Sql]) -> Sql:
    return joined(sql(value, f" AS c{at}") for at, value in enumerate(values))


class Queries(Expressions):
    """Makes one statement. The columns of every query within it are named c0, c1 and so on."""

    def __init__(self, random: Random) -> None:
        super().__init__(random)
        self.aliases = (f"t{number}" for number in itertools.count())
        self.nestings = random.choice([0, 0, 1, 1, 2, 3])
        self.common_tables: list[tuple[str, list[Kind]]] = []
        # Those that may be the cause of a failure by themselves.
        self.inner_queries: list[Sql] = []

    def statement(self) -> Query:
        if self.chance(0.25):
            return self.look_up()
        prefix = self.with_clause() if self.chance(0.12) else NOTHING
        kinds = self.kinds()
        body = self.one_of((10, lambda: self.body(kinds, [])), (1, lambda: self.windowed(kinds)), (0.3, self.averages))
        if self.chance(0.05):
            return Query(sql(prefix, self.ordered_by_others(kinds)), ordered=True)
        if self.chance(0.3) and " AVG(" not in body.ours():
            return Query(sql(prefix, body, self.order_and_limit(len(kinds))), ordered=True)
        return Query(sql(prefix, body.or_else(*self.inner_queries)), ordered=False)

    def kinds(self) -> list[Kind]:
        return [self.kind() for _ in range(self.random.randint(1, 4))]

    def table(self) -> Table:
        return self.random.choices(TABLES, [3 if table.placed_by in ("id", "g") else 1 for table in TABLES])[0]

    def takes_nesting(self, probability: float) -> bool:
        taken = self.nestings > 0 and self.chance(probability)
        self.nestings -= taken
        return taken

    def with_clause(self) -> Sql:
        definitions, recursive = [], self.chance(0.2)
        if recursive:
            # From some rows along the column g, for a few steps.
            seed = sql(f"SELECT id, 0 FROM {self.table().name} WHERE id IN (1, 2, 5)")
            step = f"SELECT t.g, w.c1 + 1 FROM walk w JOIN {self.table().name} t ON t.id = w.c0 WHERE w.c1 < 3"
            definitions.append(sql("walk (c0, c1) AS (", seed, " UNION ALL ", step, ")"))
            self.common_tables.append(("walk", [Kind.INT, Kind.INT]))
        for number in range(self.random.randint(1 - recursive, 2 - recursive)):
            kinds = [Kind.INT, *self.kinds()]
            definitions.append(sql(f"w{number} AS (", self.nested(kinds), ")"))
            self.common_tables.append((f"w{number}", kinds))
        return optional("WITH RECURSIVE " if recursive else "WITH ", joined(definitions), " ")

    def nested(self, kinds: list[Kind], outer: Scope = ()) -> Sql:
        query = self.windowed(kinds, outer) if self.chance(0.15) else self.body(kinds, outer)
        self.inner_queries.append(query)
        return sql(query, optional(self.order_and_limit(len(kinds))) if self.chance(0.2) else "")

    def order_and_limit(self, width: int) -> Sql:
        keys = [self.random.choice([f"c{at}", str(at + 1)]) for at in self.random.sample(range(width), width)]
        return sql(" ORDER BY ", self.ordering(keys), self.limit() if self.chance(0.75) else "")

    def limit(self) -> Sql:
        count = self.random.choice([1, 1, 2, 3, 5, 10, 30])
        offset = optional(f" OFFSET {self.random.choice([1, 2, 7])}") if self.chance(0.3) else ""
        return optional(" LIMIT ", parameter(count, count) if self.chance(0.2) else literal(count), offset)

    def body(self, kinds: list[Kind], outer: Scope) -> Sql:
        if not self.takes_nesting(0.25):
            return self.select(kinds, outer)
        one, other = self.body(kinds, outer), self.body(kinds, outer)
        return sql("(", one, f") {self.random.choice(SET_OPERATIONS)} (", other, ")").or_else(one, other)

    def source(self, outer: Scope = ()) -> tuple[Sql, list[Column]]:
        alias = next(self.aliases)
        if self.common_tables and self.chance(0.6):
            name, kinds = self.random.choice(self.common_tables)
            text = sql(f"{name} {alias}")
        elif self.takes_nesting(0.5):
            kinds = [Kind.INT, *self.kinds()]
            text = sql("(", self.nested(kinds, outer if self.chance(0.5) else ()), f") {alias}")
        elif self.chance(0.03):
            kinds = [Kind.INT, self.kind()]
            rows = [sql("(", joined(map(self.constant, kinds)), ")") for _ in range(self.random.randint(1, 4))]
            text = sql("(VALUES ", joined([*rows, "(NULL, NULL)"]), f") {alias} (c0, c1)")
        else:
            table = self.table()
            return sql(f"{table.name} {alias}"), table_scope(table, alias)
        return text, [Column(f"{alias}.c{at}", kind, at == 0) for at, kind in enumerate(kinds)]

    def joins(self, count: int, outer: Scope = ()) -> tuple[Sql, list[Column]]:
        if count == 1:
            return self.source(outer)
        right_count = 2 if count > 2 and self.chance(0.2) else 1
        (left, left_scope), (right, right_scope) = self.joins(count - right_count), self.joins(right_count)
        scope, kind = left_scope + right_scope, self.random.choice(JOINS)
        nested = sql("(", right, ")") if right_count > 1 else right
        if count == 2 and self.chance(0.05):
            return sql(left, " CROSS JOIN ", nested).or_else(left, right), scope
        on = self.link(left_scope, right_scope)
        if self.chance(0.3):
            # DuckDB takes no subquery in the condition of an outer join.
            kept, self.subqueries = self.subqueries, 0
            on = sql(on, optional(" AND ", self.condition(self.random.choice([left_scope, right_scope, scope]), 1)))
            self.subqueries = kept
        return sql(left, " ", sql(kind).or_else(sql("JOIN")), " ", nested, " ON ", on).or_else(left, right), scope

    def rows(self, outer: Scope) -> tuple[Sql, list[Column]]:
        """FROM and WHERE."""
        conditions = []
        if self.chance(0.08):
            (left, left_scope), (right, right_scope) = self.source(), self.source()
            source, scope = sql(left, ", ", right), left_scope + right_scope
            conditions.append(self.link(left_scope, right_scope))
        elif self.chance(0.04):
            (one, other), aliases = (self.table(), self.table()), (next(self.aliases), next(self.aliases))
            using = self.random.choice(["id", "g", "g, id", "s"])
            kind = self.random.choice(JOINS)
            source = sql(f"{one.name} {aliases[0]} {kind} {other.name} {aliases[1]} USING ({using})")
            scope = table_scope(one, aliases[0]) + table_scope(other, aliases[1])
        else:
            weights = [12, 2, 0.3, 0] if outer else [4, 5, 2, 0.4]
            source, scope = self.joins(self.random.choices([1, 2, 3, 4], weights)[0], outer)
        if outer and self.chance(0.7):
            conditions.append(self.link(outer, scope))
        if self.chance(0.9 if self.subqueries else 0.45):
            conditions.append(self.condition([*scope, *outer] if self.chance(0.25) else scope))
        if self.chance(0.1):
            column = self.partner(scope)
            conditions.append(sql(column.text, " = ", self.bound(column.kind)))
        return sql(" FROM ", source, self.where(conditions)), scope

    def where(self, conditions: list[Sql]) -> Sql:
        if not conditions:
            return NOTHING
        shorter = [self.where(conditions[:at] + conditions[at + 1 :]) for at in range(len(conditions))]
        return sql(" WHERE ", joined(conditions, " AND ")).or_else(*shorter)

    def item(self, kind: Kind, scope: Scope) -> Sql:
        column = self.partner(scope, kind)
        value = sql(column.text) if column.kind == kind and self.chance(0.3) else self.value(kind, scope)
        return value.or_else(self.constant(kind))

    def select(self, kinds: list[Kind], outer: Scope) -> Sql:
        rows, scope = self.rows(outer)
        select = sql("SELECT ", optional("DISTINCT ") if self.chance(0.15) else "")
        if self.chance(0.65):
            visible = [*scope, *outer] if self.chance(0.1) else scope
            return sql(select, select_list([self.item(kind, visible) for kind in kinds]), rows)
        keys = list({self.partner(scope): None for _ in range(self.random.choice([0, 1, 1, 1, 2, 3]))})
        if keys and keys[0].kind == Kind.INT and self.chance(0.15):
            keys[0] = Column(sql("(", keys[0].text, " % 3)"), Kind.INT)
        totals = [Column(self.aggregate(kind, scope), kind) for kind in [*kinds, Kind.INT]]
        # Only a plain key can be named in a subquery.
        plain = [key for key in keys if isinstance(key.text, str)]

        def of_groups(kind: Kind) -> Sql:
            if self.takes_subquery(0.2):
                return self.scalar_subquery(kind, plain).or_else(self.constant(kind))
            return self.column(kind, keys + totals).or_else(self.constant(kind))

        values = [of_groups(kind) for kind in kinds]
        if not keys:
            values[0] = sql(totals[0].text)
        group = sql(" GROUP BY ", joined(key.text for key in keys)) if keys else ""
        having = NOTHING
        if self.chance(0.3):
            column = self.random.choice(keys + totals)
            compared = sql(column.text, " >= ", of_groups(column.kind))
            having = optional(" HAVING ", compared if self.chance(0.4) else self.test(column))
        return sql(select, select_list(values), rows, group, having)

    def ordered_by_others(self, kinds: list[Kind]) -> Sql:
        """Its first key is not in its result."""
        rows, scope = self.rows([])
        column = self.partner(scope)
        first = sql("COALESCE(", column.text, ", ", self.value(column.kind, scope), ")")
        keys = [first if self.chance(0.3) else column.text, *(str(at + 1) for at in range(len(kinds)))]
        values = select_list([self.item(kind, scope) for kind in kinds])
        return sql("SELECT ", values, rows, " ORDER BY ", self.ordering(keys), self.limit())

    def averages(self) -> Sql:
        """They are not exact, so nothing is computed from them."""
        rows, scope = self.rows([])
        key, mean = self.partner(scope).text, sql("AVG(", self.column(Kind.DOUBLE, scope), ")")
        return sql("SELECT ", select_list([sql(key), mean]), rows, " GROUP BY ", key)

    def windowed(self, kinds: list[Kind], outer: Scope = ()) -> Sql:
        """The last column is a window function of the others, so rows that tie in its order cannot be told apart."""
        rows, scope = self.rows(outer)
        columns = [self.partner(scope, kind) for kind in kinds[:-1]]
        if not columns or [column.kind for column in columns] != kinds[:-1]:
            return sql("SELECT ", select_list([self.over_peers(kind, scope) for kind in kinds]), rows)
        kind, texts = kinds[-1], [column.text for column in columns]
        value, edge = self.column(kind, columns), self.random.choice(["1", "2", "UNBOUNDED"])
        frame = f" ROWS BETWEEN {edge} PRECEDING AND {self.random.choice(['CURRENT ROW', '1 FOLLOWING'])}"
        calls: list[tuple[Sql, str]] = [(sql(name, "(", value, ")"), "") for name in ("LAG", "LEAD")]
        names = ["FIRST_VALUE", "LAST_VALUE", "MAX", *["SUM"] * (kind in NUMBERS)]
        calls += [(sql(name, "(", value, ")"), frame) for name in names]
        calls += [(sql(call), "") for call in ("ROW_NUMBER()", "ROW_NUMBER()", "NTILE(3)") if kind == Kind.INT]
        call, frame = self.random.choice(calls)
        partition = optional("PARTITION BY ", texts[0], " ") if self.chance(0.6) else ""
        order = self.ordering(self.random.sample(texts, len(texts)))
        last = sql(call, " OVER (", partition, "ORDER BY ", order, frame, ")")
        last = self.over_peers(kind, scope) if self.chance(0.4) else last
        return sql("SELECT ", select_list([*map(sql, texts), last]), rows)

    def over_peers(self, kind: Kind, scope: Scope) -> Sql:
        """A window function that gives the same to rows that tie."""
        value = self.column(kind, scope)
        calls = [sql(name, "(", value, ")") for name in ["MIN", "MAX", *["SUM"] * 2 * (kind in NUMBERS)]]
        calls += [sql(call) for call in ("RANK()", "DENSE_RANK()", "COUNT(*)") if kind == Kind.INT]
        call = self.random.choice(calls)
        partition = optional("PARTITION BY ", self.partner(scope).text, " ") if self.chance(0.7) else ""
        is_ordered = "RANK" in call.ours() or self.chance(0.5)
        order = sql("ORDER BY ", self.ordering([self.random.choice(scope).text])) if is_ordered else ""
        if "RANK" not in call.ours() and self.chance(0.3):
            frame = f" {self.random.choice(['RANGE', 'GROUPS'])} BETWEEN 1 PRECEDING AND 2 FOLLOWING"
            keys = [column.text for column in scope if column.kind == Kind.INT]
            order = sql("ORDER BY ", self.ordering([self.random.choice(keys)]), frame)
        return sql(call, " OVER (", partition, order, ")").or_else(value)

    def subquery(self, kinds: list[Kind], outer: Scope) -> Sql:
        body = self.windowed(kinds, outer) if self.chance(0.05) else self.body(kinds, outer)
        return sql(body, optional(self.order_and_limit(len(kinds))) if self.chance(0.1) else "")

    def scalar_subquery(self, kind: Kind, outer: Scope) -> Sql:
        def total() -> Sql:
            rows, scope = self.rows(outer)
            return sql("SELECT ", self.aggregate(kind, scope), rows)

        def first() -> Sql:
            rows, scope = self.rows(outer)
            return sql("SELECT ", self.column(kind, scope), rows, " ORDER BY ", self.ordering(["1"]), " LIMIT 1")

        def by_key() -> Sql:
            table, alias = self.table(), next(self.aliases)
            key = [sql(f"{alias}.{name} = ", self.column(COLUMNS[name], outer)) for name in table.key]
            value = self.column(kind, table_scope(table, alias))
            return sql("SELECT ", value, f" FROM {table.name} {alias} WHERE ", joined(key, " AND "))

        return sql("(", self.one_of((5, total), (1, first), (2, by_key)), ")")

    def narrowed(self, table: Table) -> tuple[list[Sql], list[str]]:
        """Conditions on the key or on the first columns of an index, and the columns of that."""
        index = self.random.choice([", ".join(table.key), table.placed_by, *table.indexes, *table.indexes])
        names = [column.split()[0] for column in index.split(", ")]
        *leading, last = (Column(name, COLUMNS[name]) for name in names[: self.random.choice([1, 2, 2])])

        def equal(column: Column) -> Sql:
            return self.in_list(column) if self.chance(0.3) else sql(column.text, " = ", self.bound(column.kind))

        conditions = [*map(equal, leading), equal(last) if self.chance(0.4) else self.test(last)]
        if self.chance(0.25):
            conditions.append(self.test(last))
        if leading and self.chance(0.15):
            conditions = [self.row_test(leading[0], last)]
        if self.chance(0.25):
            conditions.append(self.test(self.random.choice(table_scope(table, ""))))
        self.random.shuffle(conditions)
        return conditions, names

    def look_up(self) -> Query:
        table, self.subqueries = self.table(), 0
        conditions, names = self.narrowed(table)
        rows = sql(f" FROM {table.name}", self.where(conditions if self.chance(0.9) else []))
        shown: list[Part] = [*self.random.sample(list(COLUMNS), self.random.randint(1, 4))]
        if len(table.key) == 1 and self.chance(0.1):
            shown.append(Spelling("_KEY", table.key[0]))
        if self.chance(0.5):
            return Query(
                sql("SELECT ", self.random.choice([joined(shown)] * 3 + [sql("*"), sql("COUNT(*)")]), rows), False
            )
        # In the order of the index alone, only its columns are the same whichever of the rows that tie are taken.
        keys = list(dict.fromkeys([*names, *table.key]))
        if self.chance(0.6):
            keys, shown = names, [*names]
        direction = self.random.choice(["", " DESC"])
        order = joined(key + direction for key in keys) if self.chance(0.6) else self.ordering(keys)
        return Query(
            sql("SELECT ", joined(shown), rows, " ORDER BY ", order, self.limit() if self.chance(0.8) else ""), True
        )

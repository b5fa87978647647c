"""Random expressions that mean the same in H2's dialect and in DuckDB's, and cannot fail."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from random import Random
from typing import TypeVar

from tables import VALUES, Kind
from text import Part, Spelling, Sql, joined, literal, optional, parameter, spelled, sql
from thin import Cell

T = TypeVar("T")
COMPARISONS = ["=", "=", "<>", "<", "<=", ">", ">="]
NUMBERS = [Kind.INT, Kind.DECIMAL, Kind.DOUBLE]
TRUE = sql("TRUE")
# Numbers of another type than a column's, some of which it cannot hold.
STRANGERS: dict[Kind, list[Cell]] = {
    Kind.INT: [Decimal("2.5"), Decimal("3.0"), Decimal("-0.5"), 2**32 + 1, -(2**32)],
    Kind.DECIMAL: [1, 2, Decimal("1.500"), Decimal("0.105"), Decimal("-0.005")],
}


@dataclass(frozen=True)
class Column:
    text: Part
    kind: Kind
    # Whether its table's rows are placed by it, so that a join on it may be colocated.
    places: bool = False


Scope = Sequence[Column]


class Expressions(ABC):
    """`depth` bounds the nesting of operators, and `subqueries` the number of those that are left for a statement."""

    def __init__(self, random: Random) -> None:
        self.random = random
        self.subqueries = random.choice([0, 0, 0, 1, 1, 2, 3])

    @abstractmethod
    def subquery(self, kinds: list[Kind], outer: Scope) -> Sql: ...

    @abstractmethod
    def scalar_subquery(self, kind: Kind, outer: Scope) -> Sql: ...

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def one_of(self, *weighted: tuple[float, Callable[[], T]]) -> T:
        return self.random.choices([make for _, make in weighted], [weight for weight, _ in weighted])[0]()

    def kind(self) -> Kind:
        return self.random.choices(list(Kind), [10, 3, 1, 3, 2, 1, 1])[0]

    def takes_subquery(self, probability: float) -> bool:
        taken = self.subqueries > 0 and self.chance(probability)
        self.subqueries -= taken
        return taken

    def constant(self, kind: Kind) -> Sql:
        return literal(self.random.choice(VALUES[kind]))

    def bound(self, kind: Kind) -> Sql:
        """What a column is compared with: often a parameter, in the types that clients send, or not of its type."""
        cell = sent = self.random.choice(VALUES[kind])
        if self.chance(0.03):
            cell = sent = None
        elif kind in STRANGERS and self.chance(0.1):
            cell = sent = self.random.choice(STRANGERS[kind])
        elif kind == Kind.INT and self.chance(0.2):
            sent = float(str(cell)) if self.chance(0.5) else str(cell)
        return parameter(cell, sent) if self.chance(0.5) else literal(cell)

    def column(self, kind: Kind, scope: Scope) -> Sql:
        columns = [column for column in scope if column.kind == kind]
        return sql(self.random.choice(columns).text) if columns else self.constant(kind)

    def value(self, kind: Kind, scope: Scope, depth: int = 2) -> Sql:
        if depth > 0 and self.takes_subquery(0.15):
            return self.scalar_subquery(kind, scope).or_else(self.column(kind, scope))
        if depth <= 0 or self.chance(0.65):
            return self.constant(kind) if self.chance(0.08) else self.column(kind, scope)
        one, other = self.value(kind, scope, depth - 1), self.value(kind, scope, depth - 1)

        def case() -> Sql:
            otherwise = optional(" ELSE ", other) if self.chance(0.7) else ""
            return sql("CASE WHEN ", self.condition(scope, depth - 1), " THEN ", one, otherwise, " END")

        return self.one_of(
            (1, case),
            (1, lambda: sql("COALESCE(", one, ", ", other, ")")),
            (0.5, lambda: sql("NULLIF(", one, ", ", other, ")")),
            (3, lambda: self.computed(kind, one, other, scope)),
        ).or_else(one, other)

    def computed(self, kind: Kind, one: Sql, other: Sql, scope: Scope) -> Sql:
        small = self.random.choice("2357")
        forms: list[tuple[Part, ...]]
        match kind:
            case Kind.INT:
                forms = [("(", one, f" {operator} ", other, ")") for operator in "+-*"]
                # A sum of BIGINTs is a DECIMAL in H2, whose quotient would keep its fraction.
                divided = ("(CAST(", one, f" AS BIGINT) / {small})")
                forms += [("(", one, f" + {small})"), divided, ("(", one, f" % {small})")]
                forms += [("(- ", one, ")"), ("ABS(", one, ")"), ("CAST(", one, " AS BIGINT)")]
                forms += [("LENGTH(", self.column(Kind.TEXT, scope), ")")]
                forms += [("EXTRACT(DAY FROM ", self.column(Kind.DATE, scope), ")")]
            case Kind.DECIMAL:
                forms = [("(", one, f" {operator} ", other, ")") for operator in "+-"]
                forms += [("(", one, f" {operator} ", self.column(Kind.INT, scope), ")") for operator in "+*"]
            case Kind.DOUBLE:
                forms = [("(", one, f" {operator} ", other, ")") for operator in "+-"]
            case Kind.TEXT:
                forms = [("(", one, " || ", other, ")"), ("UPPER(", one, ")"), ("SUBSTRING(", one, ", 1, 1)")]
                forms += [("CAST(", self.column(Kind.INT, scope), " AS VARCHAR)")]
            case Kind.DATE:
                forms = [("CAST(", self.column(Kind.TIMESTAMP, scope), " AS DATE)")]
            case Kind.TIMESTAMP:
                forms = [("CAST(", self.column(Kind.DATE, scope), " AS TIMESTAMP)")]
            case Kind.BOOLEAN:
                forms = [(self.condition(scope, 1),)]
        return sql(*self.random.choice(forms))

    def condition(self, scope: Scope, depth: int = 2) -> Sql:
        if depth > 0 and self.chance(0.3):
            one, other = self.condition(scope, depth - 1), self.condition(scope, depth - 1)
            if self.chance(0.2):
                return sql("(NOT ", one, ")").or_else(one)
            return sql("(", one, self.random.choice([" AND ", " OR "]), other, ")").or_else(one, other)
        if self.takes_subquery(0.7):
            return sql("(", self.subquery_test(scope), ")").or_else(TRUE)
        if self.chance(0.04):
            return self.row_test(self.random.choice(scope), self.random.choice(scope)).or_else(TRUE)
        if self.chance(0.6):
            return sql("(", self.test(self.random.choice(scope)), ")").or_else(TRUE)
        kind = self.random.choice(scope).kind
        other_kind = self.random.choice(NUMBERS[:2]) if kind in NUMBERS[:2] and self.chance(0.2) else kind
        operator = self.random.choice([*COMPARISONS, "IS DISTINCT FROM", "IS NOT DISTINCT FROM"])
        one, other = self.value(kind, scope, depth - 1), self.value(other_kind, scope, depth - 1)
        return sql("(", one, f" {operator} ", other, ")").or_else(TRUE)

    def test(self, column: Column) -> Sql:
        """A column against constants, as an index could answer it."""
        text, kind, negation = column.text, column.kind, " NOT" if self.chance(0.25) else ""
        pattern = self.random.choice(["a%", "%b%", "_", "b_c", "ab", "%", "B%", "a_%", "日%"])
        return self.one_of(
            (6, lambda: sql(text, f" {self.random.choice(COMPARISONS)} ", self.bound(kind))),
            (1, lambda: sql(self.bound(kind), f" {self.random.choice(COMPARISONS)} ", text)),
            (1, lambda: sql(text, f" IS{negation} NULL")),
            (1, lambda: sql(text, negation, " BETWEEN ", self.bound(kind), " AND ", self.bound(kind))),
            (2, lambda: self.in_list(column, negation)),
            (3 * (kind == Kind.TEXT), lambda: sql(text, negation, " LIKE ", parameter(pattern, pattern))),
        )

    def row_test(self, first: Column, second: Column) -> Sql:
        """DuckDB has its own rules for a NULL in a row, so it gets what the standard means."""
        a, b, x, y = first.text, second.text, self.bound(first.kind), self.bound(second.kind)
        operator = self.random.choice(COMPARISONS)
        if operator == "=":
            meaning = sql(a, " = ", x, " AND ", b, " = ", y)
        elif operator == "<>":
            meaning = sql(a, " <> ", x, " OR ", b, " <> ", y)
        else:
            meaning = sql(a, f" {operator[0]} ", x, " OR ", a, " = ", x, " AND ", b, f" {operator} ", y)
        return sql("(", spelled(sql("(", a, ", ", b, f") {operator} (", x, ", ", y, ")"), meaning), ")")

    def in_list(self, column: Column, negation: str = "") -> Sql:
        more = [optional(", ", self.bound(column.kind)) for _ in range(self.random.randrange(6))]
        return sql(column.text, negation, " IN (", self.bound(column.kind), *more, ")")

    def subquery_test(self, scope: Scope) -> Sql:
        column, negation = self.partner(scope), " NOT" if self.chance(0.5) else ""
        kind, comparison = column.kind, f" {self.random.choice(COMPARISONS)} "
        quantifier = self.random.choice(["ANY", "ALL"])
        return self.one_of(
            (3, lambda: sql(negation, " EXISTS (", self.subquery([self.kind()], scope), ")")),
            (4, lambda: sql(column.text, negation, " IN (", self.subquery([kind], scope), ")")),
            (1, lambda: sql(column.text, comparison, quantifier, " (", self.subquery([kind], scope), ")")),
            (2, lambda: sql(column.text, comparison, self.scalar_subquery(kind, scope))),
        )

    def partner(self, scope: Scope, kind: Kind | None = None) -> Column:
        """A column to join on. It is of that kind if there is one."""
        columns = [column for column in scope if column.kind == kind] or scope
        return self.random.choices(columns, [12 if column.places else 1 for column in columns])[0]

    def link(self, left: Scope, right: Scope) -> Sql:
        """A condition between two sets of tables."""
        other = self.partner(right)
        one = self.partner(left, other.kind)
        if one.kind != other.kind:
            return self.condition([*left, *right], 0)
        operator = self.random.choices(["=", "IS NOT DISTINCT FROM", "<", "<>"], [20, 1, 1, 0.5])[0]
        shift = optional(" + 1") if one.kind == Kind.INT and self.chance(0.08) else ""
        link = sql("(", one.text, f" {operator} ", other.text, shift, ")")
        if self.chance(0.15):
            second = self.link(left, right)
            return sql("(", link, self.random.choice([" AND ", " AND ", " OR "]), second, ")").or_else(link, second)
        return link

    def aggregate(self, kind: Kind, scope: Scope) -> Sql:
        # An aggregate of no column of its own query might belong to an outer one, so it holds no subquery.
        kept, self.subqueries = self.subqueries, 0
        distinct = optional("DISTINCT ") if self.chance(0.25) else ""
        only = optional(" FILTER (WHERE ", self.condition(scope, 0), ")") if self.chance(0.08) else ""
        text = self.column(Kind.TEXT, scope)
        listed = sql("GROUP_CONCAT(", text, " ORDER BY ", text, Spelling(" SEPARATOR ','", ""), ")")
        call = self.one_of(
            (0.5 * (kind == Kind.TEXT), lambda: listed),
            (2, lambda: sql(self.random.choice(["MIN(", "MAX("]), self.value(kind, scope, 1), ")")),
            (3 * (kind in NUMBERS), lambda: sql("SUM(", distinct, self.value(kind, scope, 1), ")")),
            (3 * (kind == Kind.INT), lambda: sql("COUNT(*)")),
            (2 * (kind == Kind.INT), lambda: sql("COUNT(", distinct, self.value(self.kind(), scope, 1), ")")),
        )
        self.subqueries = kept
        return sql(call, only)

    def ordering(self, keys: Sequence[Part]) -> Sql:
        directions = ["", "", " DESC", " DESC", " NULLS LAST", " DESC NULLS FIRST"]
        return joined(sql(key, self.random.choice(directions)) for key in keys)

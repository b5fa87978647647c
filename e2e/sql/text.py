"""SQL text as a tree that knows how each of its parts could be simpler, so that a failing query can be shrunk."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime
from decimal import Decimal

from thin import Cell


@dataclass(frozen=True)
class Spelling:
    """Where the dialects differ. If ours is a parameter, it has an argument."""

    ours: str
    duckdb: str
    arguments: tuple[Cell, ...] = ()


@dataclass(frozen=True)
class Sql:
    parts: tuple["Sql | Spelling | str", ...]
    # What may stand in its place. None of them may make the query's result a matter of chance.
    simpler: tuple["Sql", ...] = ()

    def or_else(self, *simpler: "Sql") -> "Sql":
        return replace(self, simpler=simpler + self.simpler)

    def leaves(self) -> Iterator[Spelling]:
        for part in self.parts:
            if isinstance(part, Sql):
                yield from part.leaves()
            else:
                yield Spelling(part, part) if isinstance(part, str) else part

    def ours(self) -> str:
        return "".join(leaf.ours for leaf in self.leaves())

    def duckdb(self) -> str:
        return "".join(leaf.duckdb for leaf in self.leaves())

    def arguments(self) -> list[Cell]:
        return [argument for leaf in self.leaves() for argument in leaf.arguments]

    def __str__(self) -> str:
        return self.ours() + (f"  -- with {self.arguments()}" if self.arguments() else "")

    def variants(self) -> Iterator["Sql"]:
        """Each has one part replaced. The boldest come first."""
        yield from self.simpler
        for at, part in enumerate(self.parts):
            if isinstance(part, Sql):
                for variant in part.variants():
                    yield replace(self, parts=(*self.parts[:at], variant, *self.parts[at + 1 :]))


Part = Sql | Spelling | str
NOTHING = Sql(())


def sql(*parts: Part) -> Sql:
    return Sql(parts)


def optional(*parts: Part) -> Sql:
    return Sql(parts, (NOTHING,))


def joined(items: Iterable[Part], separator: str = ", ") -> Sql:
    return Sql(tuple(part for item in items for part in (separator, item))[1:])


def literal(cell: Cell) -> Sql:
    match cell:
        case None:
            return sql("NULL")
        case bool():
            return sql(str(cell).upper())
        case float():
            return sql(f"CAST({cell} AS DOUBLE)")
        case int() | Decimal():
            return sql(f"({cell})" if cell < 0 else str(cell))
        case str():
            return sql("'" + cell.replace("'", "''") + "'")
        case datetime():
            return sql(f"TIMESTAMP '{cell}'")
        case date():
            return sql(f"DATE '{cell}'")


def parameter(cell: Cell, sent: Cell) -> Sql:
    """DuckDB gets the cell as a literal."""
    return sql(Spelling("?", literal(cell).duckdb(), (sent,))).or_else(literal(cell))


def spelled(ours: Sql, duckdb: Sql) -> Sql:
    return sql(Spelling(ours.ours(), duckdb.duckdb(), tuple(ours.arguments())))


def shrink(query: Sql, still_fails: Callable[[Sql], bool], tries: int = 400) -> Sql:
    tried = {query.ours()}
    # A variant that did not fail is unlikely to after another part has shrunk, so each pass goes on where it was.
    skipped = 0
    while len(tried) < tries:
        variants = list(query.variants())
        for at in [*range(skipped, len(variants)), *range(min(skipped, len(variants)))]:
            if len(tried) < tries and variants[at].ours() not in tried:
                tried.add(variants[at].ours())
                if still_fails(variants[at]):
                    query, skipped = variants[at], at
                    break
        else:
            break
    return query

"""DuckDB, and whether two results are the same."""

import math
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import duckdb

from thin import Cell, Row

ROWS_SHOWN = 5


def open_duckdb() -> duckdb.DuckDBPyConnection:
    """It orders nulls and divides integers as H2 does, and downloads nothing."""
    config = {"threads": "1", "autoinstall_known_extensions": "false", "autoload_known_extensions": "false"}
    engine = duckdb.connect(config={**config})
    engine.execute("SET default_null_order = 'nulls_first_on_asc_last_on_desc'; SET integer_division = true")
    return engine


def same_cell(expected: Cell, found: Cell) -> bool:
    """Numbers are compared by value, and exactly unless DuckDB has computed in floating point."""
    if isinstance(expected, bool) != isinstance(found, bool):
        return False
    if isinstance(expected, float) and isinstance(found, int | float | Decimal):
        return math.isclose(expected, found, rel_tol=1e-9, abs_tol=1e-9)
    return expected == found


def same_rows(expected: Sequence[Row], found: Sequence[Row]) -> bool:
    return len(expected) == len(found) and all(
        len(one) == len(other) and all(map(same_cell, one, other)) for one, other in zip(expected, found, strict=True)
    )


def sort_key(row: Row) -> list[tuple[str, Cell]]:
    return [("", cell) if isinstance(cell, int | float | Decimal) else (type(cell).__name__, cell) for cell in row]


def difference(expected: Sequence[Row], found: Sequence[Row], ordered: bool) -> str | None:
    if same_rows(expected, found):
        return None
    if same_rows(sorted(expected, key=sort_key), sorted(found, key=sort_key)):
        if not ordered:
            return None
        at = next(at for at in range(len(found)) if not same_rows([expected[at]], [found[at]]))
        return f"wrong order: row {at + 1} is {found[at]} in place of {expected[at]}"
    missing, extra = Counter(expected) - Counter(found), Counter(found) - Counter(expected)
    shown = [list(rows.elements())[:ROWS_SHOWN] for rows in (missing, extra)]
    return f"wrong rows: {len(found)} in place of {len(expected)}\n  missing: {shown[0]}\n  extra: {shown[1]}"

"""Where the names, the units and the rows of a time series stand in its file."""

import re
from collections.abc import Collection
from itertools import pairwise

from netdmpc._problems import Invalid
from netdmpc.project._stamps import parse
from netdmpc.project._table import NUMBER, Grid, Table, is_heading, tabulate
from netdmpc.project._time_column import SECONDS, speaks_of_time


def series_table(grid: Grid, wanted: Collection[str]) -> Table:
    """`wanted` are the names that are looked for, folded."""
    rows = [cells for _, cells in grid.rows]
    stamped = next((k for k, cell in enumerate(rows[-1]) if parse(cell)), None) if rows else None
    first = _first_row(rows, stamped)
    if not 0 < first < len(rows):
        return tabulate(grid, (first, None) if stamped is not None else None)

    def known(cells: list[str]) -> int:
        return sum(cell.casefold() in wanted or speaks_of_time(cell) for cell in cells)

    header, width = rows[first - 1], max(map(len, rows[first:]))
    if (
        first > 1
        and max(len(header), width) <= len(names := rows[first - 2])
        and known(names) > known(header)
    ):
        units = [unit.strip("[]() ") for unit in header] + [""] * len(names)
        header = [
            f"{name} ({unit})" if _needs_unit(name, wanted) and unit.strip("-") else name
            for name, unit in zip(names, units, strict=False)
        ]
    if stamped is not None:
        # R leaves the index out of the header, and a space splits a date from its time.
        header = ["date"] * (stamped == 0 and len(header) == width - 1 > 0) + header
        if stamped < len(header) and not header[stamped]:
            header = [*header[:stamped], "date", *header[stamped + 1 :]]
    return tabulate(grid, (first, header))


def _needs_unit(name: str, wanted: Collection[str]) -> bool:
    return speaks_of_time(name) and name.casefold() not in wanted and name[-1] not in ")]"


def _first_row(rows: list[list[str]], stamped: int | None) -> int:
    def has_stamp(k: int) -> bool:
        return stamped is not None and k < len(rows) and any(map(parse, rows[k][stamped : stamped + 1]))

    def names(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell] or [""]
        # As pandas writes columns with no names, under an index that has one.
        counted = filled[1:] == list(map(str, range(len(filled) - 1))) and speaks_of_time(filled[0])
        units = filled[0].strip("[]()").casefold() in SECONDS and not any(map(NUMBER.fullmatch, cells))
        return counted or units or is_heading(cells)

    def begins(k: int) -> bool:
        if stamped is None:
            return not names(rows[k])
        if has_stamp(k):
            return has_stamp(k + 1) or any(map(NUMBER.fullmatch, rows[k]))
        return False

    first = next((k for k in range(len(rows)) if begins(k)), len(rows))
    # A row with a damaged stamp is data too.
    while stamped is not None and first and any(map(NUMBER.fullmatch, rows[first - 1])):
        if names(rows[first - 1]):
            break
        first -= 1
    return first


def check_counted_rows(grid: Grid, table: Table) -> None:
    """With no column of times, one row too few or too many shifts all that follow."""
    lines = [line for line, _ in table.rows]
    above = [line for line, _ in grid.rows if line < lines[0]]
    empty = list(grid.empty)
    # Some programs end each line twice.
    doubled = len(lines) > 2 and all(b - a == 2 for a, b in pairwise(above[-1:] + lines))
    if table.width == 1 and not doubled:
        empty += [line for line in grid.blank if line > (above[-1] if table.header else lines[0])]
    if gaps := [line for line in empty if max(above, default=0) < line < lines[-1]]:
        raise Invalid(f"{table.place(min(gaps), 0)}: a value is missing; fill the empty row in, or remove it")
    if lines[0] == 1 and not table.margin and _may_be_header(table):
        raise Invalid(
            f"{table.place(1, 0)}: {','.join(table.rows[0][1])!r} could be values or the header that pandas "
            "writes; put a row of names above the values, in place of that header if it is one"
        )


def _may_be_header(table: Table) -> bool:
    (_, first), *rest = table.rows
    if first != list(map(str, range(table.width))) or not rest:
        return False
    if table.sheet is not None:
        return table.width == 1
    # pandas writes all of a column as floats. Whole numbers alone are how people write a switch by hand.
    cells = [cell for _, row in rest for cell in row]
    return all(re.search(r"[.e]|inf", cell) for cell in cells)

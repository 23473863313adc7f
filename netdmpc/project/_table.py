"""Tables of numbers as spreadsheets and people lay them out, with titles, headers and margins."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import printable
from netdmpc._problems import Invalid
from netdmpc.project._text import UNDECODED

NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
# A header cell like these is more likely a damaged first row of data.
ALMOST_NUMBER = re.compile(
    r"[^\w\s]{0,2}\d[^\s]*( ?\S{1,3})?|nan|n/?a|null|none|#.*[!?]|#n/a|-+|\?", re.IGNORECASE
)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Row = tuple[int, list[str]]


class Grid(NamedTuple):
    """The rows of a file that hold anything, as text."""

    rows: list[Row]
    delimiter: str
    sheet: str | None
    # The numbers of the lines with nothing in them, and of those with only empty cells.
    blank: list[int]
    empty: list[int]


@dataclass(frozen=True)
class Table:
    """The cells below the header, as text, each row with its number in the file."""

    header: list[str] | None
    rows: list[Row]
    delimiter: str
    sheet: str | None
    margin: int  # the columns of the file that lie left of the table

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def place(self, line: int, column: int) -> str:
        return f"line {line}" if self.sheet is None else cell_name(self.sheet, line, self.margin + column)

    def numbers(self, columns: list[int] | None = None) -> Floats:
        chosen = range(self.width) if columns is None else columns
        cells = [((line, column), row[column]) for line, row in self.rows for column in chosen]
        for at, cell in cells:
            if not NUMBER.fullmatch(cell):
                what = f"{UNDECODED.sub('?', cell)!r} is not a plain number" if cell else "a value is missing"
                raise Invalid(f"{self.place(*at)}: {what}")
        commas = [(at, cell) for at, cell in cells if "," in cell]
        points = [(at, cell) for at, cell in cells if "." in cell]
        if commas and points:
            both = " and ".join(f"{self.place(*at)} has {cell!r}" for at, cell in (commas[0], points[0]))
            raise Invalid(f"{both}: use one decimal mark and no thousands separator")
        # Semicolons go with decimal commas, so there it is the point that may group thousands.
        doubtful = points if self.delimiter == ";" else commas
        if doubtful and all(GROUPED.fullmatch(cell) for _, cell in doubtful):
            at, cell = doubtful[0]
            advice = "save with commas between the values and decimal points"
            raise Invalid(
                f"{self.place(*at)}: {cell!r} could be a decimal or have a thousands separator; "
                + (advice if self.sheet is None else "store it as a number, not as text")
            )
        values = [float(cell.replace(",", ".")) for _, cell in cells]
        return np.array(values).reshape(len(self.rows), len(chosen))


def cell_name(sheet: str, row: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{printable(sheet)}!{get_column_letter(column + 1)}{row}"


def tidy(raw: Iterable[str]) -> list[str]:
    """A row's cells, trimmed. A blank row or a comment has none."""
    cells = [unicodedata.normalize("NFC", cell).strip().replace("\u2212", "-") for cell in raw]
    while cells and not cells[-1]:
        cells.pop()
    return [] if cells and re.match(r"(#|%|//)(\s|$)", cells[0]) else cells


def tabulate(grid: Grid, head: tuple[int, list[str] | None] | None = None) -> Table:
    """`head` is the index of the first row of data, and the header, where those are known."""
    rows, delimiter, sheet = grid[:3]
    if head is None:
        left = min((_indent(cells) for _, cells in rows), default=0)
        first = next((k for k, (_, cells) in enumerate(rows) if not is_heading(cells[left:])), len(rows))
        head = first, rows[first - 1][1] if first else None
    rows, header = rows[head[0] :], head[1]
    if not rows:
        raise Invalid("holds no numbers")
    margin = min(_indent(cells) for _, cells in rows)
    # On a sheet a title may stand left of the table, where it would hide the margin.
    if header is not None and sheet is not None and len(header) <= margin:
        header = None
    if header is not None:
        margin = min(margin, _indent(header))
        header = header[margin:]
    rows = [(line, row[margin:]) for line, row in rows]
    width = max(len(row) for _, row in rows)
    if header is not None and len(header) > width and delimiter != " ":
        width = len(header)
    if header is not None and len(header) != width:
        if 1 < len(header) < width and delimiter != " ":
            hint = "are there decimal commas?" if sheet is None else f"name a range, as in {sheet}!B2:D5"
            raise Invalid(f"the header has {len(header)} columns and the data {width}; {hint}")
        header = None
    rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
    if width > 1 and header is not None and not header[0]:
        # An unnamed first column holds row labels, as pandas and R write them.
        return Table(header[1:], [(line, row[1:]) for line, row in rows], delimiter, sheet, margin + 1)
    return Table(header, rows, delimiter, sheet, margin)


def _indent(cells: list[str]) -> int:
    return next(k for k, cell in enumerate(cells) if cell)


def is_heading(cells: list[str]) -> bool:
    if cells == ["", *map(str, range(len(cells) - 1))]:
        return True
    return not any(NUMBER.fullmatch(cell) or ALMOST_NUMBER.fullmatch(cell) for cell in cells)

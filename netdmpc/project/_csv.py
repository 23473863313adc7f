"""Tables of numbers from CSV files as spreadsheets and people write them."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid
from netdmpc.project._text import UNDECODED, read_text

NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
# A header cell like these is more likely a damaged first row of data.
ALMOST_NUMBER = re.compile(
    r"[^\w\s]{0,2}\d[^\s]*( ?\S{1,3})?|nan|n/?a|null|none|#.*[!?]|#n/a|-+|\?", re.IGNORECASE
)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class CsvTable:
    """The cells below the header, as text, each row with its line number."""

    header: list[str] | None
    rows: list[Row]
    delimiter: str

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def numbers(self, columns: list[int] | None = None) -> Floats:
        chosen = range(self.width) if columns is None else columns
        cells = [(line, row[column]) for line, row in self.rows for column in chosen]
        for line, cell in cells:
            if not NUMBER.fullmatch(cell):
                what = f"{UNDECODED.sub('?', cell)!r} is not a plain number" if cell else "a value is missing"
                raise Invalid(f"line {line}: {what}")
        commas = [(line, cell) for line, cell in cells if "," in cell]
        points = [(line, cell) for line, cell in cells if "." in cell]
        if commas and points:
            raise Invalid(
                f"line {commas[0][0]} has {commas[0][1]!r} and line {points[0][0]} has {points[0][1]!r}: "
                "use one decimal mark and no thousands separator"
            )
        # Semicolons go with decimal commas, so there it is the point that may group thousands.
        doubtful = points if self.delimiter == ";" else commas
        if doubtful and all(GROUPED.fullmatch(cell) for _, cell in doubtful):
            line, cell = doubtful[0]
            raise Invalid(
                f"line {line}: {cell!r} could be a decimal or have a thousands separator; "
                "save with commas between the values and decimal points"
            )
        values = [float(cell.replace(",", ".")) for _, cell in cells]
        return np.array(values).reshape(len(self.rows), len(chosen))


def read_csv(path: Path) -> CsvTable:
    text = read_text(path)
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiters = [declared[1]] if declared else [d for d in ";\t|," if d in text] + [" "]
    text = "\n" + text[declared.end() :] if declared else text
    # A title may hold any character, so the delimiter is the first that makes numbers of the last row.
    readings = [(_split(text, delimiter), delimiter) for delimiter in delimiters]
    rows, delimiter = max(readings, key=lambda reading: _numeric_share(reading[0]))
    if not rows:
        raise Invalid("holds no numbers")
    margin = min(next(k for k, cell in enumerate(row) if cell) for _, row in rows)
    rows = [(line, row[margin:]) for line, row in rows]

    header = None
    while rows and _is_heading(rows[0][1]):
        header = rows.pop(0)[1]
    if not rows:
        raise Invalid("holds no numbers")
    width = max(len(row) for _, row in rows)
    if header is not None and len(header) > width and delimiter != " ":
        width = len(header)
    if header is not None and len(header) != width:
        if 1 < len(header) < width and delimiter != " ":
            raise Invalid(
                f"the header has {len(header)} columns and the data {width}; are there decimal commas?"
            )
        header = None
    rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
    if width > 1 and header is not None and not header[0]:
        # An unnamed first column holds row labels, as pandas and R write them.
        return CsvTable(header[1:], [(line, row[1:]) for line, row in rows], delimiter)
    return CsvTable(header, rows, delimiter)


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            cells = [unicodedata.normalize("NFC", cell).strip().replace("\u2212", "-") for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not re.match(r"(#|%|//)(\s|$)", cells[0]):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise Invalid(f"line {reader.line_num}: {error}") from None
    return rows


def _numeric_share(rows: list[Row]) -> float:
    cells = rows[-1][1] if rows else [""]
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells) / len(cells)


def _is_heading(cells: list[str]) -> bool:
    if cells == ["", *map(str, range(len(cells) - 1))]:
        return True
    return not any(NUMBER.fullmatch(cell) or ALMOST_NUMBER.fullmatch(cell) for cell in cells)

"""Tables from Excel sheets, through openpyxl."""

import datetime
import io
import re
import warnings
import zipfile
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import Any

from netdmpc._problems import Invalid
from netdmpc.project._containers import check_unpacked, choose, optional_library, version
from netdmpc.project._limits import MAX_ARRAY_ENTRIES
from netdmpc.project._table import NUMBER, Grid, cell_name, tidy

LAST_ROW, LAST_COLUMN = 1_048_576, 16_384
OLE_MARK = b"\xd0\xcf\x11\xe0"

# Text by row and column, from 1. None is a formula with no result.
Cells = dict[int, dict[int, str | None]]


def read_sheet(path: Path, part: str | None) -> Grid:
    """`part` is "Sheet" or "Sheet!B2:D5". A book with numbers on one sheet only needs none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which are not read
        book = _open_book(path, *version(path))
        name, area = _sheet_and_area(book, part)
        cells = book.cells(name)
    left, top, right, bottom = _corners(area)
    grid = Grid([], ",", name, [], [])
    for row in range(top, min(bottom, max(cells, default=0)) + 1):
        found = {column: text for column, text in cells.get(row, {}).items() if left <= column <= right}
        for column, text in found.items():
            if text is None:
                raise Invalid(
                    f"{cell_name(name, row, column - 1)}: the formula has no saved result; "
                    "recalculate and save the book in a spreadsheet program"
                )
        if texts := tidy(found.get(column + 1) or "" for column in range(max(found, default=0))):
            grid.rows.append((row, texts))
        elif not any(text and text.strip() for text in found.values()):
            grid.blank.append(row)
    return grid


def _sheet_and_area(book: "Book", part: str | None) -> tuple[str, str | None]:
    if part is None:
        filled = [name for name in book.visible if _has_numbers(book.cells(name))]
        return choose(None, filled or book.visible, "sheets"), None
    known = {name.casefold(): name for name in book.names}
    name, area = (part, None) if part.casefold() in known or "!" not in part else part.rsplit("!", 1)
    if len(name) > 2 and name[0] == name[-1] == "'":
        name = name[1:-1].replace("''", "'")
    return choose(known.get(name.casefold(), name), book.names, "sheets"), area


def _has_numbers(cells: Cells) -> bool:
    texts = (text for row in cells.values() for text in row.values())
    return any(text is None or NUMBER.fullmatch(text.strip()) for text in texts)


def _corners(area: str | None) -> tuple[int, int, int, int]:
    from openpyxl.utils import range_boundaries

    whole = (1, 1, LAST_COLUMN, LAST_ROW)
    if area is None:
        return whole
    try:
        given = range_boundaries(area.strip())
    except ValueError:
        given = (None,) * 4
    left, top, right, bottom = (edge if end is None else end for end, edge in zip(given, whole, strict=True))
    if not (any(given) and 0 < left <= right and 0 < top <= bottom):
        raise Invalid(f"{area!r} is no range of cells such as B2:D5")
    return left, top, right, bottom


class Book:
    def __init__(self, raw: bytes) -> None:
        self._raw, self._library = raw, optional_library("openpyxl", "excel")
        if raw.startswith(OLE_MARK):
            raise Invalid("has a password or the old .xls format; save it as .xlsx without a password")
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            # zipfile never unpacks more than an entry declares.
            check_unpacked(sum(entry.file_size for entry in archive.infolist()))
            settings = b"".join(archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
        # Programs that write formulas without computing them set this, and save 0 as the result.
        self._stale = bool(re.search(rb"fullCalcOnLoad=.(1|true)", settings))
        with self._open(results=False) as book:
            self.names = [sheet.title for sheet in book.worksheets]
            self.visible = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        self._sheets: dict[str, Cells] = {}

    def _open(self, results: bool) -> Any:
        file = io.BytesIO(self._raw)
        return closing(self._library.load_workbook(file, read_only=True, data_only=results, keep_links=False))

    def cells(self, name: str) -> Cells:
        if name not in self._sheets:
            found = self._written(name, results=False)
            formulas = {place for place, (kind, _) in found.items() if kind == "f"}
            if formulas:
                found = self._written(name, results=True)
            cells: Cells = {}
            for (row, column), (kind, value) in found.items():
                missing = not value if self._stale else value is None and kind != "str"
                if missing and (row, column) in formulas:
                    cells.setdefault(row, {})[column] = None
                elif value is not None:
                    cells.setdefault(row, {})[column] = _text(value)
            self._sheets[name] = cells
        return self._sheets[name]

    def _written(self, name: str, results: bool) -> dict[tuple[int, int], tuple[str, Any]]:
        """The type and value of each cell. openpyxl gives either formulas or their results."""
        found: dict[tuple[int, int], tuple[str, Any]] = {}
        spanned = 0
        with self._open(results) as book:
            sheet = book[name]
            sheet.reset_dimensions()  # Some programs declare a wrong size.
            for count, row in enumerate(sheet.iter_rows()):
                spanned += len(row)
                if spanned > MAX_ARRAY_ENTRIES or count >= LAST_ROW:
                    raise Invalid(
                        f"{name}: is past the limit of {MAX_ARRAY_ENTRIES:,} cells or {LAST_ROW:,} rows"
                    )
                found |= {(c.row, c.column): (c.data_type, c.value) for c in row if hasattr(c, "row")}
        return found


@lru_cache(maxsize=1)
def _open_book(path: Path, *_version: int) -> Book:
    """Kept, since a project names one book once for each matrix in it."""
    return Book(path.read_bytes())


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return str(int(value) if isinstance(value, bool) else value)

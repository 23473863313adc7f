"""Tables from CSV files, whatever their delimiter."""

import csv
import io
import re
from pathlib import Path

from netdmpc._problems import Invalid
from netdmpc.project._stamps import parse
from netdmpc.project._table import NUMBER, Grid, Row, tidy
from netdmpc.project._text import read_text


def read_csv(path: Path) -> Grid:
    text = read_text(path)
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiters = [declared[1]] if declared else [d for d in ";\t|," if d in text] + [" "]
    text = "\n" + text[declared.end() :] if declared else text
    # A title may hold any character, so the delimiter is the first that makes numbers of the last row.
    readings = [_split(text, delimiter) for delimiter in delimiters]
    return max(readings, key=lambda grid: _numeric_share(grid.rows))


def _split(text: str, delimiter: str) -> Grid:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    grid, lines = Grid([], delimiter, None, [], []), text.split("\n")
    try:
        for raw in reader:
            if cells := tidy(raw):
                grid.rows.append((reader.line_num, cells))
            elif not "".join(raw).strip():
                (grid.empty if lines[reader.line_num - 1].strip() else grid.blank).append(reader.line_num)
    except csv.Error as error:
        raise Invalid(f"line {reader.line_num}: {error}") from None
    return grid


def _numeric_share(rows: list[Row]) -> float:
    cells = rows[-1][1] if rows else [""]
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    # Left whole, "06:00:00,5" would pass for a time with a decimal comma.
    return (numbers + sum(bool(parse(cell)) for cell in cells if len(cells) > 1)) / len(cells)

"""Tables from CSV files, whatever their delimiter."""

import csv
import io
import re
from pathlib import Path

from netdmpc._problems import Invalid
from netdmpc.project._table import NUMBER, Row, Table, tabulate, tidy
from netdmpc.project._text import read_text


def read_csv(path: Path) -> Table:
    text = read_text(path)
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiters = [declared[1]] if declared else [d for d in ";\t|," if d in text] + [" "]
    text = "\n" + text[declared.end() :] if declared else text
    # A title may hold any character, so the delimiter is the first that makes numbers of the last row.
    readings = [(_split(text, delimiter), delimiter) for delimiter in delimiters]
    rows, delimiter = max(readings, key=lambda reading: _numeric_share(reading[0]))
    return tabulate(rows, delimiter)


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            if cells := tidy(raw):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise Invalid(f"line {reader.line_num}: {error}") from None
    return rows


def _numeric_share(rows: list[Row]) -> float:
    cells = rows[-1][1] if rows else [""]
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells) / len(cells)

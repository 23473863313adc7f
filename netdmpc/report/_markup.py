"""Pieces of HTML. What goes in is text, and stays text."""

import json
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from netdmpc.report._panels import Figure


def data(identifier: str, figure: Figure) -> str:
    content = json.dumps(figure, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script type="application/json" id="{identifier}">{content}</script>'


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(f"<tr>{''.join(f'<td>{escape(str(cell))}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><tr>{''.join(f'<th>{title}</th>' for title in header)}</tr>{body}</table>" if body else ""


def tiles(values: Mapping[str, str]) -> str:
    content = "".join(f"<div><b>{escape(value)}</b>{escape(label)}</div>" for label, value in values.items())
    return f'<div class="tiles">{content}</div>'


def rest(number: int, noun: str) -> str:
    """A note on what a list leaves out."""
    return f"<p>And {count(number, f'more {noun}')}.</p>" if number > 0 else ""


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"

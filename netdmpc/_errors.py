"""The errors that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. Each line of the message names a file, a key and a cause."""


class RunError(RuntimeError):
    """A run could not start or go on, for a reason other than bad input."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A "did you mean" clause, or nothing if no known word is close."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[close[0]]!r}?" if close else ""


def no_such(kind: str, name: str, known: Iterable[str]) -> str:
    return f"there is no {kind} {name!r}{suggestion(str(name), known)}"


def printable(text: object) -> str:
    """With control characters escaped, so that a name cannot steer a terminal or forge a line."""
    return "".join(mark if mark.isprintable() else repr(mark)[1:-1] for mark in str(text))

"""What a value in a MATLAB file offers, whatever the file's version."""

from typing import Any, Literal, Protocol

Kind = Literal["numbers", "struct", "cell", "text", "complex", "object"]


class Value(Protocol):
    kind: Kind
    shape: tuple[int, ...]
    fields: list[str]

    def element(self, position: int) -> "Value":
        """A cell's contents or one struct of an array, counted from 0 and column by column."""

    def field(self, name: str) -> "Value":
        """Of a single struct."""

    def numbers(self) -> Any:
        """An array or a sparse matrix."""

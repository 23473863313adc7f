"""A program written against a release keeps working in every later one."""

from pathlib import Path

import pytest

from tests.promises.surface import breaks, describe, parameters

RELEASED = Path(__file__).parent / "released"


def test_all_that_a_release_made_public_is_still_there():
    present = describe()
    found = {file.stem: breaks(file.read_text(), present) for file in RELEASED.glob("*.txt")}
    assert "0.1.0" in found
    assert not any(found.values()), "\n".join(f"{v}: {line}" for v, lines in found.items() for line in lines)


@pytest.mark.parametrize(
    ("later", "told"),
    [
        (lambda a, b=1: 0, []),
        (lambda a=0, b=1, c=2, *, d=3: 0, []),
        (lambda a: 0, ["f b: is gone"]),
        (lambda a, c=1: 0, ["f b: is gone"]),
        (lambda b=1, a=0: 0, ["f b: lost position=1", "f a: lost position=0"]),
        (lambda a, b: 0, ["f b: lost optional"]),
        (lambda a, *, b=1: 0, ["f b: lost position=1"]),
        (lambda a, /, b=1: 0, ["f a: lost keyword"]),
        (lambda a, b=1, *, c: 0, ["f c: is new and required"]),
    ],
)
def test_a_break_is_told_and_an_addition_is_not(later, told):
    def described(function):
        return "\n".join(
            ["f:", *(f"{path}: {' '.join(traits)}" for path, traits in parameters("f", function))]
        )

    assert breaks(described(lambda a, b=1: 0), described(later)) == told

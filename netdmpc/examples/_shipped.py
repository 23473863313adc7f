"""The project files that ship with the package."""

from pathlib import Path

from netdmpc._errors import InputError, suggestion

_FOLDER = Path(__file__).parent
NAMES = tuple(sorted(file.stem for file in _FOLDER.glob("*.toml")))


def path(name: str) -> Path:
    """The project file of an example, for `netdmpc.load`."""
    if name not in NAMES:
        raise InputError(f"there is no example {name!r}, only {', '.join(NAMES)}{suggestion(name, NAMES)}")
    return _FOLDER / f"{name}.toml"

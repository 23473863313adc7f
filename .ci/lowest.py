"""Print pip constraints that hold each dependency of a user at its floor in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

# What only developers install may have any version that fits.
TOOLS = {"test", "lint", "bench", "frameworks"}


def pin(requirement: str) -> str:
    match = re.fullmatch(r"([\w.-]+)>=([\w.]+)", requirement)
    if match is None:
        sys.exit(f"pyproject.toml: write {requirement!r} as name>=version, so that its floor can be tested")
    return f"{match[1]}=={match[2]}"


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name not in TOOLS]
    for group in [project["dependencies"], *extras]:
        for requirement in group:
            print(pin(requirement))


if __name__ == "__main__":
    main()

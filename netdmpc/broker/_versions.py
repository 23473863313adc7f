"""Who runs which version of each subsystem's table."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from netdmpc._errors import printable
from netdmpc.net._messages import BROKER, Member, is_gateway

# Process -> its fingerprint; None from a release that sends none.
Held = dict[str, str | None]
MOST_LINES = 10


def differing(held: Held) -> bool:
    return len(set(held.values()) - {None}) > 1


def _in_words(held: Held) -> str:
    return ", ".join(f"{process} has {version or 'not said'}" for process, version in held.items())


def version_lines(status: Mapping[str, Any]) -> list[str]:
    """For the `status` view. A broker of the first release gives none."""
    versions: dict[str, Held] = status.get("versions", {})
    lines = [
        f"versions of {name} differ: {_in_words(held)}" for name, held in versions.items() if differing(held)
    ]
    if (more := len(lines) - MOST_LINES) > 0:
        lines[MOST_LINES:] = [f"and those of {more} more subsystems"]
    if silent := sorted({process for held in versions.values() for process in held if held[process] is None}):
        lines.append(f"version unknown, from an earlier release: {', '.join(silent[:MOST_LINES])}")
    elif not lines and any(len(held) > 1 for held in versions.values()):
        lines.append("all processes run the same version of each subsystem")
    return [printable(line) for line in lines]


class Versions:
    def __init__(self, own: Mapping[str, str], note: Callable[..., None]) -> None:
        self._note = note
        self._own = own
        self._joined: dict[str, Held] = {}
        # An addition gives its neighbours a link, in every process alike. These are their versions before.
        self._outgrown: set[tuple[str, str | None]] = set()
        self._told: dict[str, Held] = {}

    def extend(self, own: Mapping[str, str]) -> None:
        self._outgrown.update(self._own.items())
        self._own = own

    def join(
        self, process: str, member: Member, versions: Mapping[str, str], seated: Collection[str]
    ) -> None:
        """A node counts for the subsystems that it controls, and a gateway for all whose models it has."""
        everything = versions or self._own or {name for held in self._joined.values() for name in held}
        joined = {
            name: versions.get(name) for name in (everything if is_gateway(process) else member.subsystems)
        }
        self._joined = {other: held for other, held in self._joined.items() if other in seated}
        self._joined[process] = joined
        for name in joined:
            held = self._held(name, seated)
            if differing(held) and self._told.get(name) != held:
                self._note("versions_differ", subsystem=name, detail=_in_words(held))
            self._told[name] = held

    def table(self, seated: Collection[str]) -> dict[str, Held]:
        found: dict[str, Held] = {name: {BROKER: version} for name, version in self._own.items()}
        for process in sorted(self._joined.keys() & seated):
            for name in self._joined[process]:
                found.setdefault(name, {})[process] = self._version(process, name)
        return found

    def _held(self, name: str, seated: Collection[str]) -> Held:
        own: Held = {BROKER: self._own[name]} if name in self._own else {}
        holders = sorted(process for process in seated if name in self._joined.get(process, ()))
        return own | {process: self._version(process, name) for process in holders}

    def _version(self, process: str, name: str) -> str | None:
        version = self._joined[process][name]
        return self._own[name] if (name, version) in self._outgrown else version

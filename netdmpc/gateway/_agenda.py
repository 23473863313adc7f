"""The project's events and the operator's commands, as they take effect at a step."""

import copy
from collections.abc import Callable

from netdmpc._errors import InputError
from netdmpc.model._scenario import Scenario
from netdmpc.model._subsystem import Event
from netdmpc.net._messages import Command
from netdmpc.project._changes import read_change
from netdmpc.project._writer import event_table, plain


def _carry_out(command: Command, scenario: Scenario) -> Event:
    if command.action == "set":
        return scenario.set(command.subsystem, read_change(scenario, command.subsystem, command.values))
    if command.action == "stop_safely":
        scenario.stopping = True
        return Event(scenario.step, "", "stopping", {})
    return scenario.connect(command.subsystem, command.action == "plug")


class Agenda:
    def __init__(self, scenario: Scenario, note: Callable[..., None]) -> None:
        self._scenario, self._note = scenario, note
        self._commands: list[Command] = []
        # Newcomers that cannot be plugged in, and why.
        self.unfit: dict[str, str] = {}

    def submit(self, command: Command, step: int) -> None:
        """Queue an operator's change for `step`, the next to begin, or raise if it would not fit then."""
        if command.action == "plug" and command.subsystem in self.unfit:
            raise InputError(f"plugging {command.subsystem!r}: {self.unfit[command.subsystem]}")
        trial = copy.copy(self._scenario)
        trial.advance(step)
        for queued in [*self._commands, command]:
            _carry_out(queued, trial)
        self._commands.append(command)

    def advance(self, step: int) -> None:
        events, refusals = self._scenario.advance(step)
        for command in self._commands:
            try:
                events.append(_carry_out(command, self._scenario))
            except InputError as error:
                refusals.append(str(error))
        self._commands = []
        for event in events:
            table = plain(event_table(event), for_json=True)
            values = {"values": table["set"]} if "set" in table else {}
            self._note(event.action, subsystem=event.subsystem, **values)
        for refusal in refusals:
            self._note("refused", detail=refusal)

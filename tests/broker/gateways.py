"""Processes that speak the control plane from a script."""

import secrets
import time

import zmq

from netdmpc.net._codec import decode, encode, pack
from netdmpc.net._messages import BROKER, Answer, Beat, Command, Join, Member, Roster
from netdmpc.process._signature import signature_of
from tests.processes import PATIENCE
from tests.runs.records import record


class Scripted:
    """It beats only when told to, so the project needs a long `timeout`."""

    def __init__(self, system, project, name, subsystems=(), epoch=0, **member):
        self.name, self.unread = name, []
        self.member = Member(
            incarnation=secrets.randbits(60), subsystems=list(subsystems), endpoint=None, **member
        )
        self.socket = system.enter_context(zmq.Context.instance().socket(zmq.DEALER))
        self.socket.linger = 0
        self.socket.connect(system.endpoint)
        self.send("join", Join(member=self.member, outline=signature_of(project), epoch=epoch))

    def send(self, kind, body=None):
        self.socket.send(encode(BROKER, self.name, kind, body))

    def expect(self, kind, condition=lambda _: True):
        """The body of the first such message that no earlier call has taken."""
        end = time.monotonic() + PATIENCE
        while True:
            for k, message in enumerate(self.unread):
                if message.kind == kind and condition(message.body):
                    return self.unread.pop(k).body
            assert self.socket.poll(1000 * max(end - time.monotonic(), 0)), f"no {kind} for {self.name}"
            self.unread.append(decode(self.socket.recv()))

    def roster(self, condition=lambda _: True):
        return Roster.read(self.expect("roster", lambda body: condition(Roster.read(body))))

    def beat(self, heard=()):
        fields = {"epoch": 0, "silent": [], "busy": 0, "calm": 1e3, "dropped": 0}
        self.send("beat", Beat(incarnation=self.member.incarnation, heard=list(heard), **fields))

    def record(self, names, steps, events=(), status="solved", previous=None):
        """The first step has the events. It returns once all are acknowledged."""
        for step in steps:
            first = step == steps[0]
            made = record(names, step, events if first else (), stamp=900.0 * step)
            made.previous = previous if first else None
            for row in made.rows.values():
                row.status = status
            self.send("record", [steps[0], pack(made)])
        self.expect("ack", lambda ack: ack["recorded"] == steps[-1])

    def obey(self, step, error=None):
        command = Command.read(self.expect("command"))
        self.send("answer", Answer(id=command.id, error=error, result={"step": step}))
        return command

    def leave(self):
        self.send("leave", self.member.incarnation)

    def finish(self, how="finished"):
        self.send("finish", how)
        self.expect("stop")
        self.leave()

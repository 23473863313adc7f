"""The general problem across processes that know each other's endpoints. It needs no broker."""

import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Self

from netdmpc._errors import InputError, RunError
from netdmpc._settings import SolverSettings
from netdmpc.general._parts import Lowered, Part
from netdmpc.general._solve import Solution, shards_of, solution, work
from netdmpc.net._codec import Malformed
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._lockstep import ROUND_KINDS, Lockstep
from netdmpc.net._mesh import TICK_SECONDS, Mesh
from netdmpc.net._messages import Member, Roster
from netdmpc.net._sockets import Sockets
from netdmpc.solver._shard import Outcome

# How long to stay, once done, for a peer that may have lost the last message.
LINGER_SECONDS = 2.0


class Worker:
    """One process of several. Make one in each, pass their `endpoint`s round, and call `solve` in all.

    Its messages are not encrypted, so listening beyond loopback needs `insecure`.
    """

    def __init__(self, name: str, bind: str = "tcp://127.0.0.1:*", *, insecure: bool = False) -> None:
        address, self._sockets = Endpoint.parse(bind, "bind"), Sockets(None, insecure)
        try:
            self._mesh = Mesh(self._sockets, name, LINGER_SECONDS, address, address)
        except InputError:
            self._sockets.close()
            raise
        self._lockstep = Lockstep(self._mesh, LINGER_SECONDS)
        self._mesh.on_ready = self._lockstep.resend
        self._turn = 0
        self._done: dict[str, object] = {}
        self.endpoint = str(Endpoint(address.host, self._mesh.port or 0))

    def solve(
        self,
        parts: Mapping[str, Part],
        hosts: Mapping[str, str],
        endpoints: Mapping[str, str],
        *,
        timeout: float = 60.0,
        **settings: Any,
    ) -> Solution:
        """`hosts` gives each part's worker, and `endpoints` each worker's endpoint.

        Returns this worker's parts of the solution. Raises `RunError` if a peer fails, or is
        silent for `timeout` seconds.
        """
        problem, mesh, lockstep = (
            Lowered(parts, SolverSettings().replace(**settings)),
            self._mesh,
            self._lockstep,
        )
        for name in parts:
            if hosts.get(name) not in endpoints:
                raise InputError(f"hosts: the part {name!r} needs a worker that is in endpoints")
        shards = shards_of(problem, hosts, mesh.me)
        peers = {peer for shard in shards for peer in shard.communicator.peers}
        members = {
            peer: Member(
                incarnation=0, subsystems=[], endpoint=str(Endpoint.parse(endpoints[peer], "endpoints", True))
            )
            for peer in peers
        }
        mesh.update(Roster(epoch=0, members=members, cuts=[], keys={}, relay=None, additions=[]), peers)
        self._turn += 1
        lockstep.retire(self._turn, keep=self._turn - 1)
        outcomes: dict[int, Any] = {}
        for index, shard in enumerate(shards):
            lockstep.start(
                (self._turn, shard.communicator.topology.root),
                shard.communicator.peers,
                work(problem, shard),
                partial(outcomes.__setitem__, index),
            )
        heard = time.monotonic()
        while lockstep.active:
            if self._serve():
                heard = time.monotonic()
            elif time.monotonic() - heard > timeout:
                raise RunError(f"no word from {', '.join(sorted(peers))} for {timeout:g} s")
        for peer in peers:
            mesh.send(peer, "done", self._turn)
        end = time.monotonic() + LINGER_SECONDS
        while any(self._done.get(peer) != self._turn for peer in peers) and time.monotonic() < end:
            self._serve()
        for outcome in outcomes.values():
            if not isinstance(outcome, Outcome):
                raise RunError(f"the solve failed: {outcome or 'a peer gave up'}")
        return solution(problem, shards, list(outcomes.values()))

    def close(self) -> None:
        self._mesh.flush(200)
        self._sockets.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _serve(self) -> bool:
        """Deal with messages for a tick. Returns whether the solve moved on."""
        lockstep, before = self._lockstep, self._lockstep.rounds
        if not lockstep.active:
            self._mesh.poller.poll(round(1000 * TICK_SECONDS))
        message = lockstep.listen(time.monotonic() + TICK_SECONDS) or self._mesh.receive()
        if message and message.kind == "done":
            self._done[message.sender] = message.body
        elif message and message.kind in ROUND_KINDS:
            with suppress(Malformed):
                lockstep.handle(message)
        self._mesh.tend(now := time.monotonic())
        lockstep.tend(now)
        return lockstep.rounds > before

"""Who is in the system and which links work, as the broker sees it. No sockets and no clock."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from netdmpc.net._messages import Beat, Member, Pair


@dataclass
class Seat:
    member: Member
    address: bytes
    heard: float
    beat: Beat | None = None
    # Peers that it does not hear, and since when.
    complaints: dict[str, float] = field(default_factory=dict)


class Membership:
    def __init__(self, timeout: float, longest_step: float, note: Callable[..., None]) -> None:
        self._timeout, self._longest_step, self._note = timeout, longest_step, note
        self.seats: dict[str, Seat] = {}
        self.cuts: set[Pair] = set()
        self.changed = False
        # Incarnation -> when it first asked for a seat that was taken.
        self._claims: dict[int, float] = {}

    def rivals(self, process: str, member: Member) -> list[str]:
        """The seated processes that have this one's name, or one of its subsystems."""
        wanted = set(member.subsystems)
        return [
            name
            for name, seat in self.seats.items()
            if seat.member.incarnation != member.incarnation
            and (name == process or wanted & {*seat.member.subsystems})
        ]

    def outlived(self, member: Member, rivals: Collection[str], now: float) -> bool:
        """Whether a rival has spoken well after the claim. Until then the claimant may be its restart."""
        self._claims = {key: when for key, when in self._claims.items() if now - when < 10 * self._timeout}
        since = self._claims.setdefault(member.incarnation, now)
        return any(self.seats[name].heard > since + self._timeout / 2 for name in rivals)

    def seat(self, process: str, member: Member, address: bytes, now: float) -> None:
        if process not in self.seats:
            self.seats[process], self.changed = Seat(member, address, now), True
            self._note("joined", process=process)
        self.seats[process].address, self.seats[process].heard = address, now

    def beat(self, process: str, beat: Beat, address: bytes, now: float) -> bool:
        """False if the sender has no seat."""
        seat = self.seats.get(process)
        if seat is None or seat.member.incarnation != beat.incarnation:
            return False
        seat.address, seat.heard, seat.beat = address, now, beat
        seat.complaints = {peer: seat.complaints.get(peer, now) for peer in beat.silent if peer in self.seats}
        return True

    def remove(self, process: str, event: str) -> None:
        del self.seats[process]
        self.cuts = {pair for pair in self.cuts if process not in pair}
        for seat in self.seats.values():
            seat.complaints.pop(process, None)
        self.changed = True
        self._note(event, process=process)

    def excuse(self, seconds: float, now: float) -> None:
        """The broker itself was away for so long. What it has read since may be from a dead process."""
        self._claims = {}
        for seat in self.seats.values():
            seat.heard = min(seat.heard + seconds, now)
            seat.complaints = {}

    def review(self, now: float) -> None:
        for process, seat in list(self.seats.items()):
            if now - seat.heard > self._timeout or (seat.beat and seat.beat.busy > self._longest_step):
                self.remove(process, "lost")
        for process, seat in self.seats.items():
            for peer, since in seat.complaints.items():
                pair = min(process, peer), max(process, peer)
                # A peer that is dead or only busy is silent too, and that is not the link's fault.
                if (
                    pair not in self.cuts
                    and now - since > self._timeout / 2
                    and all(self._well(end, now) for end in pair)
                ):
                    self.cuts.add(pair)
                    self.changed = True
                    self._note("link_cut", processes=list(pair))
        for pair in sorted(self.cuts):
            if all(
                (beat := self.seats[end].beat) and other in beat.heard for end, other in (pair, pair[::-1])
            ):
                self.cuts.remove(pair)
                self.changed = True
                self._note("link_healed", processes=list(pair))

    def _well(self, process: str, now: float) -> bool:
        seat = self.seats[process]
        return (
            now - seat.heard < self._timeout / 2 and seat.beat is not None and seat.beat.calm > self._timeout
        )

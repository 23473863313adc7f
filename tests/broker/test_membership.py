"""The broker's view of who is alive."""

from netdmpc.broker._membership import Membership
from netdmpc.net._messages import Beat, Member


def test_beats_that_waited_for_a_frozen_broker_do_not_keep_a_restart_out():
    members = Membership(1.0, 60.0, lambda *_, **__: None)
    dead, restart = (Member(incarnation=k, subsystems=[], endpoint=None) for k in (1, 2))
    beat = Beat(incarnation=1, epoch=1, silent=[], heard=[], busy=0, calm=9, dropped=0)
    members.seat("gateway", dead, b"", 0.0)
    assert not members.outlived(restart, ["gateway"], 5.0)
    members.beat("gateway", beat, b"", 5.1)
    members.excuse(5.0, 5.2)
    assert not members.outlived(restart, ["gateway"], 5.3)
    members.beat("gateway", beat, b"", 5.9)
    assert members.outlived(restart, ["gateway"], 6.0), "one that goes on beating is alive"

"""What happens when two ends of a link, or two sites, see things differently."""

import random

import pytest

from netdmpc.gateway._bulletins import Bulletins
from netdmpc.gateway._reach import Reach
from netdmpc.net._messages import Echo, Member, Roster
from netdmpc.net._probes import Probes


def member(name, incarnation=1, port=1):
    endpoint = f"tcp://{name}:{port}"
    return Member(incarnation=incarnation, subsystems=[name], endpoint=endpoint, rounds=2, echoes=True)


class View:
    """A gateway's, of the nodes a, b and c."""

    def __init__(self):
        self.now, self.probes = 0.0, Probes(lambda peer: None, 2.0)
        self.probes.patience = 0.2
        self.reach = Reach("gateway", self.probes, 2.0, lambda *_, **__: None)
        self.roster("abc")
        self.passes(0.01, "abc")

    def roster(self, names, cuts=(), keys="abc"):
        own = {name: member(name) for name in names}
        members = own | {"gateway": member("gateway")}
        keys = {name: name for name in keys}
        roster = Roster(epoch=1, members=members, cuts=list(cuts), keys=keys, relay=None, additions=[])
        self.reach.take(roster, own, self.now)

    def passes(self, seconds, answering, defer=False, busy=0.0, **silent):
        for _ in range(round(100 * seconds)):
            self.now += 0.01
            self.reach.tend(self.now, "abc")
            for name in answering:
                self.reach.echo(name, Echo(incarnation=1, silent=list(silent.get(name, "")), busy=busy))
        hosts, cuts = self.reach.review(defer, (), gains=True)
        return "".join(sorted(hosts)), cuts


def test_one_deaf_end_cuts_the_link_until_it_hears():
    view = View()
    assert view.passes(0.1, "abc", b="a") == ("abc", [("a", "b")])
    assert view.passes(0.1, "abc") == ("abc", [])


def test_a_dead_node_is_left_out_and_its_links_are_not_blamed():
    view = View()
    assert view.passes(0.15, "ac", a="b", c="b") == ("abc", [])
    assert view.passes(0.1, "ac", a="b", c="b") == ("ac", [])
    assert view.passes(0.01, "abc") == ("abc", [])


def test_a_node_that_said_it_is_busy_gets_twice_that_time():
    view = View()
    view.passes(0.01, "abc", busy=1.0)
    assert view.passes(1.9, "ac")[0] == "abc" and view.passes(0.2, "ac")[0] == "ac"


def test_with_time_to_spare_the_broker_has_to_agree():
    view = View()
    assert view.passes(1.0, "ac", defer=True)[0] == "abc"
    view.roster("abc", [("b", "gateway")])
    assert view.passes(0.01, "ac", defer=True)[0] == "ac"


def test_a_node_that_the_broker_has_lost_stays_while_it_answers_but_not_once_revoked():
    view = View()
    view.roster("ac")
    assert view.passes(0.01, "ac")[0] == "ac" and view.passes(0.01, "abc")[0] == "abc"
    view.roster("ac", keys="ac")
    assert view.passes(0.1, "abc")[0] == "ac"


def test_without_the_broker_a_second_claim_waits_until_the_first_is_silent():
    view, rival = View(), member("b", 2, port=2)
    assert not view.reach.admit("b", rival, view.now)
    view.passes(0.3, "ac")
    assert view.reach.admit("b", rival, view.now)
    view.roster("abc")
    assert view.reach.members["b"] == rival, "a roster that is behind does not bring the first back"


@pytest.mark.parametrize("seed", range(40))
def test_sites_that_reach_each_other_agree_whatever_the_order_of_their_bulletins(seed):
    rng, names, flying = random.Random(seed), "ABCD", []
    works = {(one, other) for one in names for other in names if rng.random() < 0.55}
    reaches = works | {(name, name) for name in names}
    for via in names:
        reaches |= {(a, b) for a in names for b in names if {(a, via), (via, b)} <= reaches}

    def post(sender):
        return lambda to, bulletin: flying.append((sender, to, bulletin.model_copy(deep=True)))

    sites = {s: Bulletins(s, set(names) - {s}, post(s), lambda *_, **__: None, 2.0) for s in names}
    for step in range(3):
        for site in sites.values():
            site.begin(step, {}, step, realtime=True)
        # In the last step one site changes its part, at any moment.
        changer, moment = rng.choice(names), rng.randrange(30)
        for tick in range(80):
            now, groups = step + tick / 100, {}
            for name, site in sites.items():
                site.give_up_on(0.4, now)
                changed = (name, step) == (changer, 2) and tick >= moment
                groups[name] = site.group(member(name), {}, [], [], changed)
                site.tend(now, 0.1)
            rng.shuffle(flying)
            for _ in range(2 * len(flying) // 3 + bool(flying)):
                sender, to, bulletin = flying.pop(0)
                if (sender, to) in works and rng.random() > 0.05:
                    sites[to].take(bulletin, sender, now)
    for name, group in groups.items():
        expected = [other for other in names if {(name, other), (other, name)} <= reaches]
        assert [bulletin.site for bulletin in group] == expected
        assert len({sites[other].wiring for other in expected}) == 1


def test_two_sites_that_have_given_up_on_each_other_do_not_share_a_third():
    flying, sites = [], {}
    for name in "ABC":
        send = lambda to, bulletin, name=name: flying.append((name, to, bulletin.model_copy(deep=True)))  # noqa: E731
        sites[name] = Bulletins(name, set("ABC") - {name}, send, lambda *_, **__: None, 2.0)
        sites[name].begin(-1, {}, 0.0, realtime=False)
    sites["B"].group(member("B"), {}, [], [], None)
    sites["A"].take(next(bulletin for _, to, bulletin in flying if to == "A"), "B", 0.9)
    sites["A"].give_up_on(0.5, 1.0)
    for _ in range(8):
        groups = {}
        for name, site in sites.items():
            site.give_up_on(9.0, 1.0)
            groups[name] = "".join(b.site for b in site.group(member(name), {}, [], [], None) or ())
        while flying:
            sender, to, bulletin = flying.pop(0)
            sites[to].take(bulletin, sender, 1.0)
    assert groups == {"A": "AB", "B": "AB", "C": "C"}

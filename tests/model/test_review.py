"""Warnings about a project that is valid but will hurt."""

import pytest

import netdmpc
from netdmpc.model._review import warnings
from tests.mpc.test_real_plants import cart
from tests.processes import example


@pytest.mark.parametrize(
    ("project", "told"),
    [
        (cart(x_ref=[1, 1]), "x_ref: the target is no equilibrium"),
        (cart(x_max=1), "'x1' starts at 2, outside its hard bounds"),
        (cart(A=[[0, 1], [-2, -1]]), "looks continuous"),
        (cart() | {"time": "continuous"}, "looks discrete"),
        (example("masses", sample_time=1.5, discretisation="held"), "discretisation error"),
        (example("masses"), "makes the model unstable"),
        (cart(R=0, u_price=1), "may have no minimum"),
        (cart(input_delay=100), "only after the horizon"),
        (cart(u_min=1, du_max=0.1), "within its rate limit"),
    ],
)
def test_check_warns_of_what_will_hurt(project, told):
    assert any(told in line for line in warnings(netdmpc.Network.from_dict(project)._project))

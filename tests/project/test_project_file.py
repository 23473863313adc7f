"""Projects and models as people write and save them."""

import numpy as np
import pytest
import tomlkit
from scipy import io, signal, sparse

import netdmpc
from netdmpc import examples
from tests.mpc.test_cases import solve
from tests.mpc.test_real_plants import cart
from tests.networks import CASES, case, featured_project
from tests.processes import cli, example
from tests.reference import optimum, relative_error

MATRIX = [[0.5, -1.25], [0.001, 2.0]]


def loaded(tmp_path, **keys):
    (tmp_path / "p.toml").write_text(tomlkit.dumps(cart(**keys)))
    return netdmpc.load(tmp_path / "p.toml").to_dict()["subsystems"]["cart"]


@pytest.mark.parametrize(
    ("project", "told"),
    [
        (cart(u_mx=1), "subsystems.cart.u_mx: unknown key; did you mean 'u_max'"),
        (cart() | {"solver": {"tolerence": 1}}, "solver.tolerence: unknown key; did you mean 'tolerance'"),
        (cart() | {"solver": {"metric": "best"}}, "solver.metric: must be 'auto', "),
        (cart(B=[[1, 2]]), "subsystems.cart.B: is 1×2, but must be 2×any"),
        (cart(A=[[1, 2], [3]]), "A: has rows of different lengths"),
        (cart(A=[[1, "2"], [3, 4]]), "drop the quotes"),
        (cart(A=[[1, True], [3, 4]]), "True is not a real number"),
        (cart(x0=[1, float("nan")]), "x0: holds NaN"),
        (cart(x0=[1, float("inf")]), "x0: must be finite"),
        (cart(Q=[[1, 2], [2, 1]]), "Q: is not positive semidefinite"),
        (cart(Q=[[1, 0.5], [0, 1]]), "Q: is not symmetric"),
        (cart(R=-1), "R: has the negative weight"),
        (cart(u_min=1, u_max=0), "u_min: is above u_max for 'u1': 1 > 0"),
        (cart(u_min=float("inf")), "can never be met"),
        (cart(u_ref=[1, 2, 3]), "a row of 1 for each step"),
        (cart(disturbance=1), "needs a matrix E"),
        (cart(states=["a", "a"]), "'a' is used twice"),
        (cart(B=[0, 0], Qf="riccati"), "Qf: the Riccati equation has no stabilising solution"),
        (
            cart(**{"from": {"kart": {"A": 1}}}),
            "from.kart: there is no subsystem 'kart'; did you mean 'cart'",
        ),
        (cart(A=[[1e4, 0], [0, 1]]) | {"time": "continuous"}, "A: grows past all numbers"),
        (
            cart() | {"events": [{"step": 1, "subsystem": "cart", "action": "plug"}]},
            r"events\[0\].action: 'cart' is already connected",
        ),
        (
            cart() | {"events": [{"step": 1, "subsystem": "cart", "set": {"x0": 1}}]},
            r"events\[0\].set.x0: unknown key",
        ),
        (cart(u_max=1) | {"events": [{"step": 4, "subsystem": "cart", "set": {"u_min": 2}}]}, "at step 4"),
        (cart() | {"plant": {"source": "a.py:b"}}, "plant.source: does not apply"),
        (cart() | {"hosts": {"a": {"address": "x", "broker": True, "plant": True}}}, "no host runs 'cart'"),
        (cart() | {"format": 3}, "upgrade"),
        (cart(horizon=10**9), "horizon: must be less than or equal to 1000"),
        (cart(A=sparse.eye(10**5)), "A: is past the limit"),
        (cart(horizon=1000, A=np.eye(300), B=np.ones(300)), "is past the limit"),
    ],
)
def test_bad_input_names_the_key_and_the_cause(project, told):
    with pytest.raises(netdmpc.InputError, match=told):
        netdmpc.Network.from_dict(project)


@pytest.mark.parametrize(
    ("name", "content", "told"),
    [
        ("p.toml", b"horizon = = 3", "not valid TOML.*line 1"),
        ("p.toml", b"a = " + b"[" * 5000, "nested deeper"),
        ("p.json", b'{"a": ' + b"[" * 50 + b"]" * 50 + b"}", "nested deeper"),
        ("p.json", b'{"horizon": 1, "horizon": 2}', "'horizon' appears twice"),
        ("p.toml", '[subsystems."kühler"]'.encode("cp1252"), "k.hler is not UTF-8"),
        ("p.toml", b"PK\3\4\0\0zip", "not a text file"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(name, content, told, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(netdmpc.InputError, match=f"{name}: .*{told}"):
        netdmpc.load(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends_give_the_same_project(encoding, tmp_path):
    text = "# Füllstände\n" + (CASES / "tanks.toml").read_text()
    (tmp_path / "p.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert netdmpc.load(tmp_path / "p.toml").to_dict() == netdmpc.Network.from_dict(case("tanks")).to_dict()


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1.25\n0.001,2\n",
        "0,5;-1,25\r\n0,001;2\r\n;\r\n",
        "sep=;\n0,5;-1,25\n1E-3;2\n",
        "State matrix, as identified\n\nx1,x2\n0.5, -1.25\n\n1e-3, 2,\n",
        "  5.0e-01  -1.25e+00\n  1.0e-03   2.0e+00\n",
        "0.5\t−1.25\n.001\t+2\n",
        '"0,5","-1,25"\n"0,001","2"\n',
        ",0,1\n0,0.5,-1.25\n1,0.001,2.0\n",
        ",a,b\nfirst,0.5,-1.25\nsecond,0.001,2.0\n",
    ],
)
def test_matrix_files_as_people_save_them(text, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode("utf-8-sig"))
    assert loaded(tmp_path, A="a.csv")["A"] == MATRIX


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("1,2\n3,\n", "line 2: a value is missing"),
        ("1,2\n3,x\n", "line 2: 'x' is not a plain number"),
        ("1.234;2\n3;4\n", "could be a decimal or have a thousands separator"),
        ("1.234;2,5\n3;4\n", "use one decimal mark"),
        ("a,b\n", "holds no numbers"),
        ("NaN,NaN\n1,2\n3,4\n", "line 1: 'NaN'"),
    ],
)
def test_a_doubtful_matrix_file_is_refused(text, told, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(netdmpc.InputError, match=f"A: a.csv: .*{told}"):
        loaded(tmp_path, A="a.csv")


def test_binary_matrix_files(tmp_path):
    np.save(tmp_path / "a.npy", np.array(MATRIX))
    np.savez(tmp_path / "m.npz", A=MATRIX, B=[1, 2])
    io.savemat(tmp_path / "m.mat", {"A": sparse.csc_matrix(MATRIX), "model": {"A": MATRIX}})
    for reference in ("a.npy", "m.npz:A", "m.mat:A", "m.mat:model.A"):
        assert loaded(tmp_path, A=reference)["A"] == MATRIX
    np.save(tmp_path / "objects.npy", np.array([{}]))
    io.savemat(tmp_path / "ss.mat", {"sys": io.matlab.MatlabObject(np.zeros(1, [("a", object)]), "ss")})
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    for reference, told in (
        ("m.npz:a", "did you mean 'A'"),
        ("m.npz", "A, B"),
        ("objects.npy", "not numbers"),
        ("ss.mat:sys", "ssdata"),
        ("huge.npy", "limit"),
        ("no.csv", "no such file"),
    ):
        with pytest.raises(netdmpc.InputError, match=told):
            loaded(tmp_path, A=reference)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("1\n1\nInf\n", None),
        ("limit\n1\n1\ninf\n", None),
        ("time;u1\n0;1,0\n0,9;Inf\n", None),
        ("Time (ms),other,u1\n0,5,1\n1000,5,Inf\n", None),
        ("note,step,limit\nstart,0,1\nlater,2,Inf\n", ["limit"]),
    ],
)
def test_time_series_files(text, columns, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    assert loaded(tmp_path, u_max={"file": "s.csv", "columns": columns} if columns else "s.csv")["u_max"] == [
        [1],
        [1],
        [np.inf],
    ]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("time,u\n1,5\n", "must start at 0"),
        ("time,u\n0,5\n0,6\n", "line 3: .* must increase"),
        ("0,5\n1,5\n", "2 columns of values for 1"),
        ("1.5x\n2\n", "line 1"),
    ],
)
def test_a_doubtful_time_series_is_refused(text, told, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(netdmpc.InputError, match=told):
        loaded(tmp_path, u_max="s.csv")


def test_named_columns_are_never_taken_by_their_order(tmp_path):
    (tmp_path / "s.csv").write_text("time,x2,x1\n0,2,1\n")
    assert loaded(tmp_path, x_ref="s.csv")["x_ref"] == [1, 2]
    for text, told in (("speed,position\n2,1\n", "say which is which"), ("time,x1,x2\n0,1,\n", "missing")):
        (tmp_path / "s.csv").write_text(text)
        with pytest.raises(netdmpc.InputError, match=told):
            loaded(tmp_path, x_ref="s.csv")


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_saved_network_is_the_same_network(suffix, tmp_path):
    for project in [*map(featured_project, range(12)), *map(example, examples.NAMES)]:
        network = netdmpc.Network.from_dict(project)
        network.save(tmp_path / f"p.{suffix}")
        again = netdmpc.load(tmp_path / f"p.{suffix}")
        assert again.to_dict() == network.to_dict()
        plans = (
            netdmpc.Controller(each, max_iterations=30).step(network.measure()).inputs
            for each in (again, network)
        )
        assert relative_error(*plans) == 0


def test_state_space_objects_stand_for_a_and_b():
    plain = cart()
    a, b = (plain["subsystems"]["cart"][key] for key in "AB")
    control = pytest.importorskip("control")
    for make in (
        lambda dt: control.ss(a, b, np.eye(2), 0, dt),
        lambda dt: signal.dlti(a, b, np.eye(2), [[0], [0]], dt=dt),
    ):
        assert solve(cart(A=None, B=None, system=make(0.5))).cost == solve(plain).cost
        with pytest.raises(netdmpc.InputError, match=r"sample time 0\.1"):
            solve(cart(A=None, B=None, system=make(0.1)))
    with pytest.raises(netdmpc.InputError, match="continuous-time model"):
        solve(cart(A=None, B=None, system=control.ss(a, b, np.eye(2), 0)))


def test_a_split_model_has_the_optimum_of_the_whole(tmp_path):
    rng = np.random.default_rng(0)
    a, b, x0 = np.triu(np.tril(rng.normal(size=(6, 6)) / 3, 1), -1), np.zeros((6, 2)), rng.normal(size=6)
    b[[0, 1, 4, 5], [0, 1, 1, 1]] = 1
    groups, timing = (
        {"a": [1, 0], "b": [2, 3], "c": [4, 5]},
        {"sample_time": 1, "horizon": 5, "time": "discrete"},
    )
    network = netdmpc.split(a, b, states=groups, inputs={"a": [0], "c": [1]}, **timing)
    assert {name: sorted(part["from"]) for name, part in network.to_dict()["subsystems"].items()} == {
        "a": ["b", "c"],
        "b": ["a", "c"],
        "c": ["b"],
    }
    result = netdmpc.Controller(network).step({name: x0[group] for name, group in groups.items()})
    whole = optimum(timing | {"subsystems": {"all": {"A": a, "B": b, "Q": 1, "R": 1, "x0": x0}}})[1]["all"]
    np.testing.assert_allclose(np.hstack([result.inputs["a"], result.inputs["c"]]), whole, atol=1e-4)

    np.savez(tmp_path / "m.npz", A=a, B=b)
    command = (
        "split m.npz:A m.npz:B --inputs a=0 --inputs c=1 --sample-time 1 --horizon "
        "5 --time discrete --out p.toml --states a=1,0 --states b=2-3"
    )
    assert "no subsystem has the state 4" in cli(*command.split(), cwd=tmp_path, expect=2).stderr
    cli(*command.split(), "--states", "c=4-5", cwd=tmp_path)
    assert netdmpc.load(tmp_path / "p.toml").to_dict() == network.to_dict()

"""Splitting sparse models, and finding the subsystems."""

import tracemalloc

import numpy as np
import pytest
from scipy import io, linalg, sparse

import netdmpc
from netdmpc import examples
from tests.processes import cli
from tests.project.test_matlab_files import add_sparse, save_v73

TIMING = {"sample_time": 0.1, "horizon": 3, "time": "continuous"}


def springs(pairs, stiffness, size):
    links = sparse.coo_array((stiffness, np.transpose(pairs)), shape=(size, size))
    return sparse.csgraph.laplacian((links + links.T).tocsr())


def masses(rng, count=12):
    """Each model is A, B, the true part of each state, and that of each input."""
    k = springs([(i, i + 1) for i in range(count - 1)], rng.uniform(0.5, 2, count - 1), count)
    light, eye = sparse.diags_array(rng.uniform(0.5, 2, count)), sparse.eye_array(count)
    a = sparse.block_array([[None, eye], [-light @ k, -0.1 * light @ k]])
    return a, sparse.vstack([0 * eye, light]), np.tile(np.arange(count), 2), np.arange(count)


def power(rng, count=20):
    tables = examples.power_grid(count, int(rng.integers(1000))).to_dict()["subsystems"]
    a = [[None] * count for _ in tables]
    for i, table in enumerate(tables.values()):
        a[i][i] = sparse.csr_array(table["A"] + sum(np.array(t["A_self"]) for t in table["from"].values()))
        for other, link in table["from"].items():
            a[i][list(tables).index(other)] = sparse.csr_array(link["A"])
    b = sparse.block_diag([sparse.csr_array(table["B"]) for table in tables.values()])
    return sparse.block_array(a), b, np.repeat(np.arange(count), 4), np.arange(count)


def zones(rng, count=9):
    """Rooms of unequal size: the air and its walls, one of which leaks to the next room."""
    owner = np.repeat(np.arange(count), rng.integers(4, 9, count))
    air = np.searchsorted(owner, range(count))
    inner = [(air[zone], k) for k, zone in enumerate(owner) if k != air[zone]]
    outer = [(air[zone] + 1, air[zone - 1]) for zone in range(count)]
    flows = np.concatenate([rng.uniform(1, 3, len(inner)), rng.uniform(0.1, 0.3, count)])
    capacity = rng.uniform(5, 20, len(owner))
    capacity[air] = 1
    heat = np.eye(len(owner))[:, air] + 0.2 * np.eye(len(owner))[:, np.roll(air, 1) + 2]
    a = -sparse.diags_array(1 / capacity) @ springs(inner + outer, flows, len(owner))
    return a, heat / capacity[:, None], owner, np.arange(count)


def lattice(rng, down=4, across=4, height=3, width=3):
    """Diffusion on a grid of tiles, weaker across their edges. Each tile's first point has an input."""
    row, column = np.indices((down * height, across * width))
    owner, index = (row // height * across + column // width).ravel(), row * across * width + column
    ends = (index[:-1], index[1:]), (index[:, :-1], index[:, 1:])
    pairs = np.vstack([np.column_stack([one.ravel(), two.ravel()]) for one, two in ends])
    flows = rng.uniform(1, 2, len(pairs)) * np.where(owner[pairs[:, 0]] == owner[pairs[:, 1]], 1, 0.2)
    b = sparse.eye_array(len(owner), format="csc")[:, np.unique(owner, return_index=True)[1]]
    return -springs(pairs, flows, len(owner)), b, owner, np.arange(down * across)


def cascade(rng, count=7):
    """Oscillators that each drive the next, and feel nothing back."""
    own = sparse.block_diag([sparse.csr_array([[0, 1], [-k, -1]]) for k in rng.uniform(1, 4, count)])
    a = own + sparse.kron(sparse.eye_array(count, k=-1), [[0, 0], [1, 0]])
    return a, np.kron(np.eye(count), [[0], [1]]), np.repeat(np.arange(count), 2), np.arange(count)


def disguised(rng, a, b):
    order = rng.permutation(a.shape[0])
    units = 10 ** rng.uniform(-4, 4, len(order))
    to, back = sparse.diags_array(units), sparse.diags_array(1 / units)
    return to @ sparse.csr_array(a)[order][:, order] @ back, to @ sparse.csr_array(b)[order], order


def found(network, order):
    """The parts, as sets of the original states and of inputs."""
    return {
        (
            frozenset(order[int(name[1:])] for name in part.states),
            frozenset(int(name[1:]) for name in part.inputs),
        )
        for part in network._project.subsystems.values()
    }


def true_parts(owner, driven):
    return {
        (frozenset(np.flatnonzero(owner == k)), frozenset(np.flatnonzero(driven == k))) for k in set(owner)
    }


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", [masses, power, zones, lattice, cascade])
def test_the_true_subsystems_are_found_in_any_order_and_units(model, seed):
    rng = np.random.default_rng(seed)
    a, b, owner, driven = model(rng)
    a, b, order = disguised(rng, a, b)
    assert found(netdmpc.split(a, b, parts=owner.max() + 1, **TIMING), order) == true_parts(owner, driven)


@pytest.mark.parametrize("model", [masses, power, zones, lattice])
def test_they_are_found_in_a_discretised_model_with_no_zeros(model):
    rng = np.random.default_rng(0)
    a, b, owner, driven = model(rng)
    whole = linalg.expm(
        0.1 * np.pad(sparse.hstack([a, sparse.csr_array(b)]).toarray(), ((0, len(driven)), (0, 0)))
    )
    a, b, order = disguised(rng, *np.hsplit(whole[: len(owner)], [len(owner)]))
    network = netdmpc.split(a, b, parts=len(driven), **TIMING | {"time": "discrete"})
    assert found(network, order) == true_parts(owner, driven)


@pytest.mark.parametrize("parts", [1, 2, 3, 5, 7, 23])
@pytest.mark.parametrize("model", [masses, power, zones, lattice])
def test_any_number_of_parts_is_balanced_and_the_same_in_disguise(model, parts):
    rng = np.random.default_rng(parts)
    a, b, owner, _ = model(rng)
    plain = found(netdmpc.split(a, b, parts=parts, **TIMING), range(len(owner)))
    a, b, order = disguised(rng, a, b)
    assert found(netdmpc.split(a, b, parts=parts, **TIMING), order) == plain
    mean = len(owner) / parts
    assert len(plain) == parts
    assert all(mean // 2 <= len(states) <= np.ceil(2 * mean) for states, _ in plain)


def test_a_model_without_couplings_is_shared_out_evenly():
    network = netdmpc.split(-np.eye(12), np.zeros((12, 1)), parts=4, **TIMING)
    assert [len(x0) for x0 in network.x0.values()] == [3] * 4


def test_every_entry_lands_in_its_block():
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=shape) * (rng.random(shape) < 0.2) for shape in ((14, 14), (14, 6)))
    tables = netdmpc.split(a, b, parts=4, disturbances=[1, 4], **TIMING).to_dict()["subsystems"]
    rebuilt, signals = (
        {"A": 0 * a, "B": 0 * b, "E": 0 * b},
        {"A": "states", "B": "inputs", "E": "disturbances"},
    )
    parts = netdmpc.Network.from_dict(TIMING | {"subsystems": tables})._project.subsystems
    for name, table in tables.items():
        for other, blocks in {name: table, **table.get("from", {})}.items():
            for key in blocks.keys() & signals:
                lists = parts[name].states, getattr(parts[other], signals[key])
                rebuilt[key][np.ix_(*([int(s[1:]) for s in names] for names in lists))] = blocks[key]
    marked = np.isin(range(6), [1, 4])
    assert np.array_equal(rebuilt["A"], a)
    assert np.array_equal(rebuilt["B"], b * ~marked)
    assert np.array_equal(rebuilt["E"], b * marked)


def test_every_way_of_saving_gives_the_same_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, b = map(sparse.csc_matrix, masses(np.random.default_rng(0), 4)[:2])
    io.savemat("v7.mat", {"A": a, "B": b}, do_compression=True)
    save_v73("v73.mat", {"B": b.toarray()})
    add_sparse("v73.mat", "A", a)
    sparse.save_npz("a.npz", a.tocoo())
    sparse.save_npz("b.npz", b.tocsr())
    expected = netdmpc.split(a.toarray(), b.toarray(), parts=4, disturbances=[2, 3], **TIMING).to_dict()
    for given in (("v7.mat:A", "v7.mat:B"), ("v73.mat:A", "v73.mat:B"), ("a.npz", "b.npz"), (a.todok(), b)):
        assert netdmpc.split(*given, parts=4, disturbances=range(2, 4), **TIMING).to_dict() == expected
    line = "a.npz b.npz --parts 4 --disturbances 2-3 --sample-time 0.1 --horizon 3 --time continuous"
    cli("split", *line.split(), "--out", "p.toml", cwd=tmp_path)
    assert netdmpc.load("p.toml").to_dict() == expected


def test_a_model_of_11000_states_stays_sparse_and_solves(tmp_path):
    a, b, owner, driven = lattice(np.random.default_rng(0), 25, 44, 2, 5)
    io.savemat(tmp_path / "m.mat", {"A": sparse.csc_matrix(a), "B": sparse.csc_matrix(b)})
    files = [f"{tmp_path}/m.mat:{name}" for name in "AB"]
    tracemalloc.start()
    try:
        network = netdmpc.split(*files, parts=1100, subsystems={"part1": {"x0": 1}}, **TIMING)
        assert tracemalloc.get_traced_memory()[1] < 11_000**2 * 8 / 10
    finally:
        tracemalloc.stop()
    assert found(network, range(11_000)) == true_parts(owner, driven)
    result = netdmpc.Controller(network).step(network.x0)
    assert result.status == "solved"
    assert result.u["part1"][0] < 0


@pytest.mark.parametrize(
    ("given", "told"),
    [
        ({}, "states: is required, unless parts is given"),
        ({"parts": 2, "inputs": {"a": [0]}}, "inputs: cannot go with parts"),
        *(({"parts": bad}, "parts: is .*from 1 to 3") for bad in (0, 4, 1.5, True, "2")),
        ({"parts": 2, "disturbances": [3]}, "disturbances: 3 is no index from 0 to 2"),
        ({"parts": 2, "disturbances": [1, 1]}, "disturbances: the index 1 is used twice"),
        ({"parts": 2, "disturbances": 1}, "disturbances: 1 is no list"),
        ({"parts": 2, "disturbances": {"a": [1]}}, "disturbances: with parts, list the columns"),
        ({"parts": 2, "subsystems": {"part3": {}}}, "subsystems: there is no subsystem 'part3'"),
        ({"states": {"a": range(3)}, "inputs": {}, "disturbances": [1]}, "disturbances: .* by its name"),
        ({"parts": 2, "A": sparse.eye_array(3) * np.nan}, "A: holds NaN"),
        ({"parts": 2, "A": sparse.eye_array(3) * 1j}, "A: .*not a real number"),
        ({"parts": 2, "A": sparse.eye_array(3, 2)}, "A: is 3×2, but must be square"),
        ({"parts": 2, "B": sparse.eye_array(2)}, "B: is 2×2, but must be 3×any"),
        ({"parts": 30, "A": sparse.eye_array(30_000), "B": []}, "parts: .*make the subsystems smaller"),
    ],
)
def test_bad_arguments(given, told):
    with pytest.raises(netdmpc.InputError, match=told):
        netdmpc.split(**{"A": np.eye(3), "B": np.eye(3)} | given, **TIMING)

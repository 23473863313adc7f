"""Every version of a MATLAB file gives the same numbers and the same errors."""

import sys

import h5py
import hdf5storage
import numpy as np
import pytest
from scipy import io, sparse

import netdmpc
from netdmpc.project import _containers, _numbers

WIDE = np.random.default_rng(0).normal(size=(2, 3))
HOLES = np.array([[0, 1.5, 0], [-2, 0, 0]])


def cells(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = rows[i][j]
    return array


def structs(rows):
    array = np.empty((len(rows), len(rows[0])), [("A", object), ("B", object)])
    for i, j in np.ndindex(array.shape):
        array[i, j] = rows[i][j], np.zeros((0, 0))
    return array


VARIABLES = {
    "A": WIDE,
    "flags": WIDE > 0,
    "whole": np.array([[1, -2, 3]], np.int16),
    "short": WIDE.astype(np.float32),
    "none": np.zeros((3, 0)),
    "cube": np.ones((2, 3, 4)),
    "z": WIDE * 1j,
    "word": "text",
    "model": {"A": WIDE, "inner": {"only": 2 * WIDE}},
    "sub": structs([[WIDE, 2 * WIDE, cells([[WIDE, 7 * WIDE]])]]),
    "grid": structs([[WIDE, 2 * WIDE], [3 * WIDE, 4 * WIDE]]),
    "c": cells([[WIDE, 2 * WIDE, {"A": 5 * WIDE}], [3 * WIDE, 4 * WIDE, cells([[6 * WIDE]])]]),
}


def save_v73(path, variables):
    hdf5storage.savemat(str(path), variables, format="7.3", store_python_metadata=False)


def add_sparse(path, name, matrix):
    """As MATLAB lays it out; hdf5storage writes no sparse matrices."""
    with h5py.File(path, "a") as file:
        group = file.create_group(name)
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(matrix.shape[0]))
        group["jc"] = matrix.indptr.astype(np.uint64)
        if matrix.nnz:
            group["data"], group["ir"] = matrix.data, matrix.indices.astype(np.uint64)


@pytest.fixture(scope="module", params=["v5", "v7", "v7.3"])
def saved(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mat")
    thin = {"S": sparse.csc_matrix(HOLES), "zeros": sparse.csc_matrix((2, 3))}
    if request.param == "v7.3":
        save_v73(folder / "m.mat", VARIABLES)
        for name, matrix in thin.items():
            add_sparse(folder / "m.mat", name, matrix)
    else:
        io.savemat(folder / "m.mat", VARIABLES | thin, do_compression=request.param == "v7")
    return folder


def refused(folder, reference, told):
    project = folder / "p.toml"
    project.write_text(
        f'sample_time = 1\nhorizon = 2\ntime = "discrete"\n[subsystems.s]\nQ = 1\nA = "{reference}"'
    )
    with pytest.raises(netdmpc.InputError) as error:
        netdmpc.load(project)
    assert f"p.toml: subsystems.s.A: {reference.partition(':')[0]}: " in str(error.value)
    assert told in str(error.value)


@pytest.mark.parametrize(
    ("reference", "expected"),
    [
        ("A", WIDE),
        ("flags", WIDE > 0),
        ("whole", [[1, -2, 3]]),
        ("short", WIDE.astype(np.float32)),
        ("none", np.zeros((3, 0))),
        ("S", HOLES),
        ("zeros", np.zeros((2, 3))),
        ("model.A", WIDE),
        ("model(1).A", WIDE),
        ("model.inner", 2 * WIDE),
        ("sub(2).A", 2 * WIDE),
        ("sub(1, 2).A", 2 * WIDE),
        ("sub(2).B", []),
        ("sub(3).A{2}", 7 * WIDE),
        ("grid(2).A", 3 * WIDE),
        ("grid(1,2).A", 2 * WIDE),
        ("c{2}", 3 * WIDE),
        ("c{1,2}", 2 * WIDE),
        ("c{1,2,1}", 2 * WIDE),
        ("c{5}.A", 5 * WIDE),
        ("c{2,3}{1}", 6 * WIDE),
    ],
)
def test_references(saved, reference, expected):
    assert np.array_equal(_numbers.array(f"m.mat:{reference}", saved), expected)


@pytest.mark.parametrize(
    ("reference", "told"),
    [
        ("sub.A", "sub is a 1×3 struct array; choose one element, as in sub(1).A"),
        ("sub(0).A", "counts from 1"),
        ("sub(4).A", "has no (4)"),
        ("sub{2}.A", "write sub(2)"),
        ("sub(2)", "name one of its fields after a dot: A, B"),
        ("sub(2).a", "did you mean 'A'"),
        ("c", "2×3 cell array; choose one cell"),
        ("c(2)", "write c{2}"),
        ("c{3,1}", "has no {3,1}"),
        ("A.x", "A is a 2×3 matrix, and has no field 'x'"),
        ("A(1)", "takes no (1)"),
        ("cube(:,:,1)", "is no reference such as"),
        ("z", "complex"),
        ("word", "holds text"),
        ("modle", "did you mean 'model'"),
    ],
)
def test_bad_references(saved, reference, told):
    refused(saved, f"m.mat:{reference}", told)


def test_a_v4_file(tmp_path):
    io.savemat(tmp_path / "m.mat", {"A": WIDE, "S": sparse.csc_matrix(HOLES)}, format="4")
    assert np.array_equal(_numbers.array("m.mat:A", tmp_path), WIDE)
    assert np.array_equal(_numbers.array("m.mat:S", tmp_path), HOLES)


def test_a_v73_file_is_not_trusted(tmp_path):
    path, other = tmp_path / "m.mat", tmp_path / "other.mat"
    for file in (path, other):
        save_v73(file, {"A": WIDE})
    add_sparse(path, "broken", sparse.csc_matrix(HOLES))
    (tmp_path / "raw").write_bytes(WIDE.tobytes())
    with h5py.File(path, "a") as file:
        file["broken/ir"][0] = 99
        file["linked"], file["soft"] = h5py.ExternalLink(str(other), "A"), h5py.SoftLink("/linked")
        file.create_dataset("outside", (3, 2), float, external=[(str(tmp_path / "raw"), 0, 48)])
        layout = h5py.VirtualLayout((3, 2), float)
        layout[:] = h5py.VirtualSource(str(other), "A", (3, 2))
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("huge", (10**5, 10**5), float, chunks=(10, 10))
        for name in ("outside", "virtual", "huge"):
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
        file["sys"] = np.ones((1, 6), np.uint32)
        file["sys"].attrs.update(MATLAB_class=np.bytes_("ss"), MATLAB_object_decode=3)
    for name in ("linked", "soft", "outside", "virtual"):
        refused(tmp_path, f"m.mat:{name}", "stored elsewhere")
    for name, told in (
        ("huge", "limit"),
        ("sys", "ssdata"),
        ("sys.A", "ssdata"),
        ("broken", "not a readable"),
    ):
        refused(tmp_path, f"m.mat:{name}", told)
    other.write_bytes(other.read_bytes()[:900])
    refused(tmp_path, "other.mat:A", "not a readable")


def test_a_compressed_struct_is_measured_before_it_is_loaded(tmp_path, monkeypatch):
    io.savemat(tmp_path / "m.mat", {"s": {"A": np.zeros((500, 500))}}, do_compression=True)
    monkeypatch.setattr(_containers, "MAX_FILE_BYTES", 2**20)
    monkeypatch.setattr(io.matlab, "loadmat", lambda *_, **__: pytest.fail("it was loaded"))
    refused(tmp_path, "m.mat:s.A", "unpacks to more than the limit")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    save_v73(tmp_path / "m.mat", {"A": WIDE})
    monkeypatch.setitem(sys.modules, "h5py", None)
    refused(tmp_path, "m.mat:A", "needs h5py: install netdmpc with its matlab extra")

"""What the page says and plots."""

import json
import re

import numpy as np
import pytest

import netdmpc
from netdmpc import examples
from netdmpc.project._writer import plain, project_table
from netdmpc.report._events import describe, listing
from tests.runs.test_judging import Playback, part, simulate


def read(run, folder):
    """The page's words, and its figures by name."""
    run.write_report(folder / "report.html")
    page = (folder / "report.html").read_text(encoding="utf-8")
    figures = re.findall(r'<script type="application/json" id="(.*?)">(.*?)</script>', page)
    words = re.sub(r"<script.*?</script>", "", page, flags=re.DOTALL)
    return words, {name: json.loads(figure) for name, figure in figures}


def panels(figure):
    """Each panel's traces by name, under its title."""
    axes = {key.replace("axis", ""): axis for key, axis in figure["layout"].items() if key[:5] == "yaxis"}
    return {
        axis["title"]["text"]: {trace["name"]: trace for trace in figure["data"] if trace["yaxis"] == key}
        for key, axis in axes.items()
    }


def test_a_broken_constraint_is_told_and_plotted_under_its_name_as_text(tmp_path):
    name = "<img src=x>"
    run = simulate(
        3,
        {"a": part(), "b": part()},
        Playback(a=[10, 3.5, 10], b=[0, 10, 0]),
        constraints={name: {"x": {"a": 1, "b": -1}, "min": 0, "soft": {"linear": 1}}},
        costs={name: {"u": {"a": 1}, "price": 1, "peak": 1}},
        events=[{"step": 1, "subsystem": f"costs.{name}", "set": {"price": 2}}],
    )
    words, figures = read(run, tmp_path)
    assert "1 step with a constraint broken" in words and "every bound kept" not in words
    assert "<td>6.5</td>" in words and "price = 2" in words
    assert "<img" not in words + json.dumps(figures) and words.count("&lt;img src=x&gt;") == 4
    gap = panels(figures["rows-data"])["&lt;img src=x&gt;<br><i>soft</i>"]
    assert gap["out of bounds"]["y"] == [-6.5] and set(gap["min"]["y"]) == {0}


def test_transfer_functions_show_outputs_and_no_states(tmp_path):
    words, figures = read(netdmpc.simulate(netdmpc.load(examples.path("column")), 8), tmp_path)
    shown = panels(figures["signals-all"])
    assert list(shown) == ["distillate", "residue", "reflux", "steam"]
    assert set(shown["distillate"]) == {"top", "top, measured", "y_ref", "y_min", "y_max"}
    assert "y_ref = 96.8" in words and "Bill" not in words


def test_estimates_disturbances_prices_and_the_bill_are_shown(tmp_path):
    run = netdmpc.simulate(netdmpc.load(examples.path("office")), 8)
    words, figures = read(run, tmp_path)
    shown = panels(figures["signals-0"])
    assert {"air", "wall<br><i>estimate</i>", "outside<br><i>disturbance</i>"} <= set(shown)
    assert "x_ref" not in shown["air"], "it has no weight"
    np.testing.assert_allclose(shown["air"]["north"]["y"], run.x_estimate["north"][:, 0], rtol=1e-5)
    np.testing.assert_allclose(shown["air"]["north, measured"]["y"], run.measured["north"][:, 0], rtol=1e-5)
    meter, price = panels(figures["rows-data"]).values()
    assert set(meter) == {"meter", "target"} and max(price["price"]["y"]) == 0.36
    assert f"<b>{run.bill['total']:.2f}</b>total" in words


@pytest.mark.parametrize("name", ["column", "office", "water", "platoon"])
@pytest.mark.parametrize("kept", [0, 1])
def test_a_folder_with_remote_subsystems_gives_a_report_that_claims_no_more(name, kept, tmp_path):
    network = netdmpc.load(examples.path(name))
    whole = netdmpc.simulate(network, 7, out=tmp_path)
    description = json.loads((tmp_path / "run.json").read_text())
    description["project"] = plain(project_table(network._project, list(whole.x)[:kept]), for_json=True)
    (tmp_path / "run.json").write_text(json.dumps(description))
    words, figures = read(netdmpc.load_run(tmp_path), tmp_path)
    assert ">Every step solved</h1>" in words and "remote subsystem" in words
    assert figures["signals-all"]["data"]
    assert netdmpc.load_run(tmp_path, network).bill["total"] == whole.bill["total"]


@pytest.mark.parametrize(
    ("sample_time", "unit", "step"), [(0.5, "s", 0.5), (120, "min", 2), (3600, "h", 1), (43200, "days", 0.5)]
)
def test_the_time_axis_suits_the_run(sample_time, unit, step):
    figure = simulate(10, {"a": part(x0=1)}, sample_time=sample_time).plot()
    assert (figure.layout.xaxis.title.text, figure.data[0].dx) == (f"time ({unit})", step)


def test_a_set_shows_its_values_briefly():
    values = {"A": np.eye(4).tolist(), "u_max": [1.5, None], "x_ref": [[k] for k in range(500)]}
    values["from"] = {"b": {"B": [[0.25]]}}
    assert describe({"step": 1, "event": "set", "subsystem": "a", "values": values}) == (
        "set: a; A = 4×4 values (0 to 1), u_max = [1.5, none], x_ref = 500×1 values (0 to 499), "
        "from = {b = {B = 0.25}}"
    )


@pytest.mark.parametrize("subsystems", [1, 1000])
def test_thousands_of_sets_hide_no_fault(subsystems):
    sets = [
        {"step": k, "event": "set", "subsystem": str(k % subsystems), "values": {"A": k}} for k in range(5000)
    ]
    lines, left_out = listing([*sets, {"step": 5000, "event": "lost", "process": "node"}])
    assert lines[-1] == (5000, "lost: node")
    if subsystems == 1:
        assert len(lines) == 3 and "5,000 such sets" in lines[0][1] and "A = 4999" in lines[1][1]
    else:
        assert len(lines) == 300 and left_out == 4701

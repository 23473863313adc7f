"""A page that keeps itself up to date, in a real browser."""

import json
import socket
import subprocess
from contextlib import contextmanager

import pytest

from netdmpc.runs._recorder import Recorder
from tests.processes import PATIENCE, cli, until
from tests.report.test_report import CHROMIUM, FLAGS
from tests.runs.records import project, record


@contextmanager
def browser(page, profile):
    """Gives a function that evaluates JavaScript in the page, and a list of the page's exceptions."""
    ours, theirs = socket.socketpair()
    ours.settimeout(PATIENCE)
    # Chromium reads commands from descriptor 3 and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&0 </dev/null', "sh", CHROMIUM, *FLAGS]
    command += ["--remote-debugging-pipe", f"--user-data-dir={profile}"]
    received, errors, session = b"", [], {}

    def call(method, **params):
        nonlocal received
        ours.sendall(json.dumps({"id": 1, "method": method, "params": params} | session).encode() + b"\0")
        while True:
            while b"\0" not in received:
                received += (more := ours.recv(65536))
                assert more, "the browser has ended"
            text, _, received = received.partition(b"\0")
            if "id" in (message := json.loads(text)):
                return message.get("result", {})
            errors.extend([message] * (message["method"] == "Runtime.exceptionThrown"))

    def evaluate(script):
        found = call("Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True)
        return found.get("result", {}).get("value")

    with ours, theirs, subprocess.Popen(command, stdin=theirs, stderr=subprocess.DEVNULL) as process:
        theirs.close()
        try:
            target = call("Target.createTarget", url=page.as_uri())["targetId"]
            session["sessionId"] = call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
            call("Runtime.enable")
            yield evaluate, errors
        finally:
            process.terminate()


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_page_follows_the_run_and_keeps_zoom_and_choice(system):
    recorder = Recorder(system.out, project(constraints={"sum": {"u": {"a": 1, "b": 1}, "max": 100}}))

    def steps(first, end):
        for step in range(first, end):
            recorder.add(record("ab", step, stamp=1798761600.0 + 900 * step))
        recorder.flush()

    steps(0, 10)
    following = system.start("report", system.out, "--follow")
    assert "report.html" in following.stdout.readline(), system.log(following)
    with browser(system.out / "report.html", system.folder / "profile") as (page, errors):

        def shows(count):
            drawn = f"document.body.dataset.edition == shown && byId('signals').data[0].y.length == {count}"
            until(lambda: page(f"shown && {drawn}"))
            assert f"{count} of {count}" in page("byId('verdict').innerText")

        def ranges():
            return {tuple(pair) for pair in page("plots().map((plot) => plot.layout.xaxis.range)")}

        shows(10)
        zoom = "2027-01-01 00:30", "2027-01-01 01:30"
        page("byId('choice').value = '1'; byId('choice').onchange().then(() => 0)")
        page(f"Plotly.relayout('signals', {{'xaxis.range': {list(zoom)}}}).then(() => 0)")
        steps(10, 20)
        shows(20)
        assert ranges() == {zoom} and page("byId('signals').data[0].name") == "b"
        page("document.querySelector('#signals [data-title=\"Reset axes\"]').click()")
        until(lambda: page("zoom === null"))
        steps(20, 30)
        recorder.close("finished")
        shows(30)
        ((_, end),) = ranges()
        assert end.startswith("2027-01-01 07:22:30") and not errors
    system.finishes(following)


def test_run_prints_the_bill_and_no_cost_of_zero(tmp_path):
    file = tmp_path / "priced.json"
    part = {"A": 0.5, "B": 1, "Q": 0, "R": 0, "u_min": 2, "u_max": 3, "u_price": 1.5}
    file.write_text(
        json.dumps({"sample_time": 1, "horizon": 2, "time": "discrete", "subsystems": {"a": part}})
    )
    printed = cli("run", file, "--in-process", "--steps", 4, "--out", tmp_path / "run").stdout
    assert "bill                12.00" in printed and "mean cost" not in printed

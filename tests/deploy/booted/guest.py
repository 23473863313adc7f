"""What a user does with a systemd bundle, in the virtual machine of `make systemd`: a part at each boot."""

import json
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import netdmpc

ADDRESS = "192.0.2.1"
BROKER = f"tcp://{ADDRESS}:5570"
WORK, RUN, KERNELS = Path("/root"), Path("/var/lib/netdmpc/run"), Path("/var/cache/netdmpc/kernels")
KEYS = WORK / "site" / "keys"
PATIENCE = 1500


def sh(command, status=0, cwd=WORK):
    done = subprocess.run(command, shell=True, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == status, f"{command}: {done.returncode}\n{done.stdout}{done.stderr}"
    return (done.stderr if status else done.stdout).strip()


def until(condition):
    end = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < end, "it never happened"
        assert not sh("systemctl list-units --failed --no-legend 'netdmpc*'"), "a unit has failed for good"
        time.sleep(5)
    return value


def passed(text):
    print(f"PASS  {text}")


def units():
    return sorted(path.name for path in Path("/etc/systemd/system").glob("netdmpc-*.service"))


def shown(unit, key):
    return sh(f"systemctl show --value -p {key} {unit}")


def invocations():
    return {unit: shown(unit, "InvocationID") for unit in units()}


def has_logged(unit, text):
    """In its present life."""
    invocation = shown(unit, "InvocationID")
    return invocation and text in sh(f"journalctl -o cat _SYSTEMD_INVOCATION_ID={invocation}")


def status():
    try:
        with netdmpc.Operator(BROKER, KEYS) as operator:
            return operator.status()
    except netdmpc.RunError:
        return None


def solving():
    """Wait until a step that is yet to come has been solved by all."""
    after = until(status)["step"] + 1

    def solved():
        now = status()
        rows = now["subsystems"].values() if now and now["step"] > after else ()
        return rows and all(row["status"] == "solved" for row in rows) and now["step"]

    return until(solved)


def deploy(names, weight):
    tank = {"A": -0.02, "B": 0.1, "Q": weight, "R": 1, "x_ref": 10, "u_min": 0, "u_max": 8}
    project = {
        "sample_time": 3,
        "horizon": 10,
        "time": "continuous",
        "network": {"timeout": 20, "join_timeout": 900},
        "hosts": {"here": {"address": ADDRESS, "broker": True, "plant": True, "subsystems": names}},
        "subsystems": {
            name: tank | ({"from": {"first": {"A": 0.02}}} if k else {}) for k, name in enumerate(names)
        },
    }
    (WORK / "tanks.json").write_text(json.dumps(project))
    sh("netdmpc deploy tanks.json --target systemd --out site --overwrite")


def install():
    """The bundle is copied over the last one, as scp would, and then its instructions are followed."""
    bundle = shutil.copytree(WORK / "site" / "here", WORK / "copy", dirs_exist_ok=True)
    commands = [line for line in (bundle / "INSTALL.txt").read_text().splitlines() if line.startswith("    ")]
    assert commands
    for command in commands:
        sh(command, cwd=bundle)


def raise_address():
    sh(f"ip address add {ADDRESS}/32 dev lo")


def kernels():
    return {path.name: path.stat().st_mtime_ns for path in KERNELS.iterdir()}


def recall():
    return json.loads((WORK / "notes.json").read_text())


def note(**values):
    (WORK / "notes.json").write_text(json.dumps(recall() | values))


def standing_by():
    until(lambda: all(has_logged(unit, "standing by") for unit in units()))
    lives, rows = invocations(), (RUN / "steps.csv").read_text()
    time.sleep(15)
    assert invocations() == lives and (RUN / "steps.csv").read_text() == rows
    assert netdmpc.load_run(RUN).state == "stopped"


def install_and_kill():
    print(sh("systemctl --version").splitlines()[0], "on", sh("systemd-detect-virt"))
    note(kernels=kernels())
    deploy(["first", "spare"], weight=1)
    raise_address()
    with socket.create_server((ADDRESS, 5570)):
        install()
        until(lambda: "Address already in use" in sh("journalctl -o cat -u netdmpc-broker"))
    step = solving()
    assert {Path(f"/proc/{shown(unit, 'MainPID')}").owner() for unit in units()} == {"netdmpc"}
    passed(f"installed by INSTALL.txt while the broker's port was busy; step {step} is solved")
    for unit in units():
        before = shown(unit, "InvocationID")
        sh(f"kill -9 {shown(unit, 'MainPID')}")
        until(lambda unit=unit, before=before: shown(unit, "InvocationID") not in ("", before))
        step, last = solving(), step
        assert step > last
        passed(f"{unit} came back from kill -9; step {step} is solved")
    note(step=step)
    return "systemctl reboot"


def reboot_and_stop():
    until(lambda: "Cannot assign requested address" in sh("journalctl -b -o cat -u netdmpc-broker"))
    raise_address()
    step = solving()
    assert step > recall()["step"]
    passed(f"after a reboot at which the address came late, the run goes on; step {step} is solved")
    sh(f"netdmpc stop --broker {BROKER} --keys {KEYS}")
    standing_by()
    passed("after netdmpc stop every process stands by, and no step is taken")
    sh("systemctl restart netdmpc.target 'netdmpc-*.service'")
    standing_by()
    passed("it stays stopped when the units restart")
    note(step=until(status)["step"])
    return "systemctl reboot"


def stay_stopped_and_redeploy():
    raise_address()
    standing_by()
    now = until(status)
    assert (now["state"], now["step"]) == ("stopped", recall()["step"])
    passed(f"it stays stopped at step {now['step']} after a reboot")
    sh(f"netdmpc start --broker {BROKER} --keys {KEYS}")
    step = solving()
    assert step > recall()["step"]
    passed(f"netdmpc start goes on with it; step {step} is solved")

    shutil.copytree(KEYS, WORK / "old-keys")
    shutil.copy(WORK / "tanks.json", WORK / "old.json")
    sh(f"netdmpc keys tanks.json --out {KEYS} --revoke spare")
    deploy(["first"], weight=50)
    install()
    assert solving() > step and len(units()) == 3 and shown("netdmpc-node-spare", "MainPID") == "0"
    assert not Path("/etc/netdmpc/keys/node-spare.key").exists()
    refusal = sh(
        f"netdmpc node old.json --subsystem spare --broker {BROKER} --bind {ADDRESS} --keys old-keys", 2
    )
    assert "revoked" in refusal, refusal
    passed("a redeploy removes the spare's unit, and its revoked key is refused")
    assert netdmpc.load_run(RUN / "earlier" / "1").summary["steps"] >= step
    run = netdmpc.load_run(RUN)
    last = len(run.u["first"]) - 1
    state = {"first": run.x["first"][last]}
    new, old = (
        netdmpc.Controller(netdmpc.load(WORK / file)).step(state | more).u["first"][0]
        for file, more in (("tanks.json", {}), ("old.json", {"spare": [0.0]}))
    )
    applied = run.u["first"][last][0]
    assert abs(applied - new) < 1e-3 < abs(applied - old), (applied, new, old)
    passed(f"the input {applied:.4f} is that of the new weights, {new:.4f}, not of the old, {old:.4f}")

    lives = invocations()
    sh(f"netdmpc keys tanks.json --out {KEYS} --renew operator")
    deploy(["first"], weight=50)
    install()
    step = solving()
    assert "revoked" in sh(f"netdmpc status --broker {BROKER} --keys old-keys", 2) and invocations() == lives
    passed("a redeploy of only a new operator's key restarts nothing, and the old key is refused")
    note(step=step)
    return "echo b > /proc/sysrq-trigger"


def after_a_power_cut():
    raise_address()
    step = solving()
    assert step > recall()["step"]
    passed(f"after a reset with no shutdown, the run goes on; step {step} is solved")
    assert kernels() == recall()["kernels"] != {}
    passed("no start compiled a kernel that was in the cache")


def main():
    os.environ["PATH"] += ":/opt/netdmpc/bin"
    # This script's own solves use the services' kernels.
    os.environ["NETDMPC_CACHE"] = str(WORK / "cache")
    if KERNELS.exists():
        shutil.copytree(KERNELS, WORK / "cache" / "kernels", dirs_exist_ok=True)
    if not (WORK / "notes.json").exists():
        (WORK / "notes.json").write_text('{"boot": 0}')
    boot = recall()["boot"]
    try:
        reboot = (install_and_kill, reboot_and_stop, stay_stopped_and_redeploy, after_a_power_cut)[boot]()
    except Exception:
        print(sh("journalctl -b -n 80 -u 'netdmpc*'"))
        raise
    note(boot=boot + 1)
    sh(f"sync {WORK}/notes.json {KEYS}/*")
    print("rebooting" if reboot else "all passed")
    time.sleep(1)  # For the serial line.
    sh(reboot or "systemctl poweroff")


if __name__ == "__main__":
    main()

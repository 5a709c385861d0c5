"""What differs on Windows, as far as it can be simulated elsewhere."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest

import pmpc
from pmpc.files import bundled
from pmpc.study.engine.pools import finished, pool_for
from pmpc.study.engine.workers import pack

PMPC = [sys.executable, "-m", "pmpc"]


@pytest.mark.slow
def test_what_is_redirected_is_utf_8_whatever_the_code_page():
    shutil.copytree(bundled.grids()["ieee9"], name := "Łódź Δ")

    def printed(*arguments):
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        done = subprocess.run([*PMPC, *arguments], env=environment, capture_output=True, check=True)
        return done.stdout.decode("utf-8")

    assert tomllib.loads(printed("init", name))["network"]["case"].endswith(name)
    assert name in json.loads(printed("inspect", name, "--json")).values()


@pytest.mark.slow
@pytest.mark.parametrize("file", ["trajectory.csv", "report.html"])
def test_a_file_that_is_open_in_a_spreadsheet_loses_no_result(file, cli, monkeypatch):
    assert cli("run", "gap-none", "--out", "o").status == 0

    def unless_locked(method):
        def call(path, other=None, *rest, **keys):
            reads = method.__name__ == "open" and "+" not in (other or "")
            if Path("o", file) in (path, other) and not reads:
                raise PermissionError(13, "The process cannot access the file")
            return method(path, *filter(None, [other]), *rest, **keys)

        return call

    for name in ("open", "replace", "unlink"):
        monkeypatch.setattr(Path, name, unless_locked(getattr(Path, name)))
    outcome = cli("run", "gap-none", "--set", "name=second", "--out", "o")
    assert outcome.status == 1 and file in outcome.err and "spreadsheet" in outcome.err
    assert "o/run-2" in outcome.err
    assert pmpc.load_result("o/run-2").summary["name"] == "second"


def test_a_worker_reads_nothing_from_its_standard_input():
    with pool_for(1, None) as pool:
        [(_, future)] = finished(pool, [(0, pack(lambda: os.read(0, 1)))])
    assert future.result() == b""


@pytest.mark.slow
def test_ctrl_c_ends_a_sweep_whose_workers_are_busy():
    arguments = "sweep paper-ieee39 --vary simulation.duration_s=0.1,4000,4001 --out o --no-report"
    with subprocess.Popen([*PMPC, *arguments.split()], stdin=subprocess.PIPE) as process:
        while not list(Path("o").glob("points/*.json")) and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 1
    assert pmpc.load_result("o").sweep.status.tolist() == ["complete", "not run", "not run"]

"""Compiled kernels on disk are never stale, and never in the way."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HEAD = "from pmpc.basics.jit import kernel\n"


def called():
    script = "import outer; print(outer.outer(1.0))"
    paths = os.pathsep.join([".", *sys.path])
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONPATH": paths}
    done = subprocess.run(
        [sys.executable, "-B", "-c", script], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    return float(done.stdout), "compiling" in done.stderr


def write_inner(factor, constant):
    Path("inner.py").write_text(
        f"{HEAD}ADDED = {constant}\n@kernel\ndef inner(x: float):\n    return {factor} * x\n"
    )


@pytest.mark.slow
def test_a_kernel_is_compiled_anew_when_what_it_reads_changes_or_its_cache_is_damaged():
    Path("outer.py").write_text(
        f"{HEAD}from inner import ADDED, inner\n@kernel\ndef outer(x: float):\n    "
        "return inner(x) + ADDED\n"
    )
    write_inner(2, 10)
    assert [called(), called()] == [(12, True), (12, False)]
    write_inner(3, 10)
    assert called() == (13, True)
    write_inner(3, 20)
    assert called() == (23, True)
    for ending in ("nbi", "nbc"):
        for file in Path("cache").rglob(f"*.{ending}"):
            file.write_bytes(b"")
        assert called() == (23, True)
    assert called() == (23, False)


_LATE_LOADS = """
import sys, pmpc
from pmpc.basics.kernel_cache import KernelCache
scenario = pmpc.load_scenario(sys.argv[1])
plant, controller = pmpc.make_plant(scenario), pmpc.make_controller(scenario)
load, loaded, acted = KernelCache.load_overload, [], False
KernelCache.load_overload = lambda own, *rest: loaded.append(own._py_func) or load(own, *rest)
for k in range(250):
    now, before = plant.measure(), len(loaded)
    command = controller.step(now)
    assert k < 5 or not loaded[before:], loaded[before:]
    acted |= command.any()
    plant.advance(command, 0.01 * (k + 1))
assert acted
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee39-loss", "ieee39-real", "ieee39-full"])
def test_no_kernel_is_loaded_just_when_an_event_needs_an_answer(name):
    done = subprocess.run([sys.executable, "-c", _LATE_LOADS, name], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_without_compilation_a_controlled_run_gives_the_same():
    script = (
        "import pmpc; changes = {'simulation.duration_s': 0.6, 'disturbance.0.start_s': 0.1}; "
        "s = pmpc.Scenario(network={'case': 'ieee9', 'machine_reactance': True}, "
        "control={'protected': [3], 'safe_hz': 0.1}, sensor={'kind': 'pmu'}, "
        "device={'delay_s': 0.03, 'energy_mwh': 1}, "
        "disturbance=[{'kind': 'step', 'bus': 6, 'power_mw': -60}]).replace(changes); "
        "print(pmpc.run(s, controller=pmpc.make_controller(s)).summary['control_cost'])"
    )
    costs = [
        subprocess.run(
            [sys.executable, "-W", "error::RuntimeWarning", "-c", script],
            env=os.environ | {"NUMBA_DISABLE_JIT": flag},
            capture_output=True,
            check=True,
        ).stdout
        for flag in "01"
    ]
    assert float(costs[0]) == pytest.approx(float(costs[1]), rel=1e-6) and float(costs[0]) > 0

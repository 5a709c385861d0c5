"""The exported C against the Python that it was translated from."""

import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import embedded
import numpy as np
import pytest
from common import on_pmus, public_scenarios
from exported import Cabinets, compile_c, linked, needs_compiler

import pmpc
from pmpc.basics.jit import kernel
from pmpc.control import cabinet
from pmpc.exporting.translation import translated

NINE = pmpc.Scenario(
    network={"case": "ieee9", "machine_reactance": True},
    control={"protected": [2, 3], "margin_hz": 0.015},
    device={"delay_s": 0.06, "lag_s": 0.05},
    sensor={"kind": "pmu"},
    belief={"adapt": False},
    disturbance=[{"kind": "step", "bus": 8, "power_mw": -70, "start_s": 0.1}],
    simulation={"duration_s": 4},
)
REGIONS = {"control.scheme": "distributed", "control.sharing": True}
POWER = {"sensor": {"noise_hz": 0.002, "power": True}}
STORES = {"control.limit_mw": 20, "device.ramp_mw_per_s": 200, "device.energy_mwh": 0.005}
LATE = {"device.delay_s": 0.28, "belief.delay_s": 0.02, "simulation.duration_s": 12}
# The changes to the scenario, and a status that must come up.
KINDS = {
    "PMUs, regions": (REGIONS, 0),
    "power meters, stores": (POWER | STORES, 0),
    "PMUs, sharing, slow frames": ({"control.sharing": True, "sensor.interval_s": 0.02}, 0),
    "frequency meters, regions": (REGIONS | {"sensor": {"noise_hz": 0.002}}, 0),
    "barrier law": (POWER | {"control.scheme": "barrier", "control.start_s": 0.5}, 0),
    "RoCoF": (POWER | REGIONS | {"limits": {"rocof_hz_per_s": 0.15, "at": "protected"}}, 0),
    "angle limit": ({"limits.angle_deg": 9}, cabinet.CAPPED),
    "wrong delay": (POWER | REGIONS | LATE | {"belief.adapt": True}, cabinet.OTHER_TIMING),
    "guard": (POWER | REGIONS | LATE, cabinet.BACKUP),
}


def side_by_side(scenario, spoil=lambda k, now: now):
    """Close the loop on the C alone, and give Python the same readings."""
    cabinets = Cabinets(linked(scenario, Path("out").resolve()), scenario)
    python, plant, sent = pmpc.make_controller(scenario), pmpc.make_plant(scenario), []
    for k in range(scenario.clock.steps):
        now = spoil(k, plant.measure())
        sent.append([cabinets.step(now), python.step(now)])
        plant.advance(sent[-1][0], scenario.control.step_s * (k + 1))
    in_c, in_python = np.swapaxes(sent, 0, 1)
    assert abs(in_c - in_python).max() < 1e-4 * abs(in_python).max()
    return cabinets


@needs_compiler
@pytest.mark.parametrize(
    "kind",
    [*list(KINDS)[:2], *(pytest.param(k, marks=pytest.mark.slow) for k in list(KINDS)[2:])],
)
def test_the_commands_are_those_of_python(kind):
    changes, status = KINDS[kind]
    cabinets = side_by_side(NINE.replace(changes))
    assert cabinets.statuses & status == status
    if "stores" in kind:
        assert cabinets.outputs["charge_2"] < 0.02
    if "wrong delay" in kind:
        assert cabinets.outputs["measured_delay_s_2"] == pytest.approx(0.28, abs=0.03)


@needs_compiler
def test_lost_readings_are_borne_alike():
    draws = np.random.default_rng(1).random(400)

    def spoil(k, now):
        is_lost = draws[k] < 0.1 or 150 < k < 330
        return replace(now, phase_rad=now.phase_rad + np.nan) if is_lost else now

    assert side_by_side(NINE, spoil).statuses & cabinet.METERS_LOST


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("name", public_scenarios(Path()))
def test_the_public_grids(public_grids, name):
    short = {"simulation.duration_s": 4, "belief.adapt": False}
    side_by_side(on_pmus(public_scenarios(public_grids)[name]).replace(short))


@pytest.mark.slow
@needs_compiler
def test_the_c_alone_holds_the_band():
    scenario = pmpc.load_scenario("ieee39-pmu", {"belief.adapt": False})
    cabinets = Cabinets(linked(scenario, Path("out").resolve()), scenario)
    summary = pmpc.run(scenario, controller=cabinets).summary
    assert summary["max_violation_hz"] == 0 and summary["nadir_hz"] > -0.2


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize(
    "changes", [REGIONS | {"belief.adapt": True}, POWER | {"limits.angle_deg": 9}]
)
def test_wild_inputs_give_a_finite_command_within_the_limits(changes):
    folder = pmpc.export(NINE.replace(STORES | changes | {"simulation.duration_s": 2}), "out")[0]
    readme = (folder / "README.md").read_text()
    devices = (folder / "signals.csv").read_text().count("command_mw")
    counted = "-DITERATIONS=memory->cabinet.region.work.iterations"
    sanitized = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    source = Path(__file__).with_name("wild_inputs.c")
    compile_c(*sanitized, counted, f"-DDEVICES={devices}", f"-I{folder}/src", source, "-o", "wild")
    done = subprocess.run(["./wild", folder / "check/vectors.txt"], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr[:3000]
    largest_mw, statuses, iterations = map(float, done.stdout.split())
    assert 1 < largest_mw <= 20 + 1e-9 and int(statuses) & cabinet.CLOCK_JUMP
    assert 0 < iterations <= int(re.search(r"bound on iterations is (\d+)", readme)[1])


@pytest.mark.slow
@pytest.mark.skipif(bool(embedded.lacking()), reason=str(embedded.lacking()))
def test_a_region_fits_a_cortex_m7(tmp_path):
    figures = embedded.figures_of({}, tmp_path)
    assert 10_000 < figures["worst_instructions"] < 1e6 and figures["error_ppb"] < 1e5
    assert figures["flash_bytes"] < 256 * 1024
    assert figures["memory_bytes"] + figures["stack_bytes"] < 128 * 1024


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    return pmpc.export(NINE, tmp_path_factory.mktemp("export"))[0].parent


@needs_compiler
def test_make_check_passes_and_fails_for_other_commands(exported):
    folder = shutil.copytree(exported / "all", "all")
    make = ["make", "-C", folder, "check", "CFLAGS=-std=c99"]
    assert "passed" in subprocess.run(make, capture_output=True, text=True, check=True).stdout
    rows = np.loadtxt(vectors := Path(folder, "check", "vectors.txt"))
    rows[200, -1] += 0.1
    np.savetxt(vectors, rows)
    assert "FAILED" in subprocess.run(make, capture_output=True, text=True).stdout


@needs_compiler
def test_the_code_needs_no_heap_and_keeps_no_state(exported):
    compile_c("-c", "-fno-pie", "-fno-stack-protector", exported / "all/src/pmpc.c", "-o", "pmpc.o")
    listed = subprocess.run(["nm", "pmpc.o"], capture_output=True, text=True, check=True).stdout
    symbols = [line.split()[-2:] for line in listed.splitlines()]
    allowed = {"exp", "log", "sin", "sqrt", "floor", "fmod", "memcpy", "memset"}
    assert {name.lstrip("_") for kind, name in symbols if kind == "U"} <= allowed
    assert not [name for kind, name in symbols if kind in "bBdDC"]
    assert {"follow_lines", "mean_price"} <= {name.lstrip("_") for _, name in symbols}
    assert cabinet.run_step.__doc__ in (exported / "all/src/pmpc_step.h").read_text()


def test_an_export_overwrites_only_what_it_wrote(exported):
    shutil.copytree(exported, "out")
    Path("out/all/notes.txt").write_text("mine")
    pmpc.export(NINE, "out", prefix="other")
    assert Path("out/all/notes.txt").exists() and not Path("out/all/src/pmpc.c").exists()
    Path("out/all/Makefile").write_text("mine")
    with pytest.raises(pmpc.InputError, match="all/Makefile, which pmpc did not write"):
        pmpc.export(NINE, "out")
    assert Path("out/all/Makefile").read_text() == "mine"
    assert "all/src/other.c" in json.loads(Path("out/.pmpc-export.json").read_text())


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"sensor": None}, "exact state"),
        ({"sensor": None, "device": None, "control.method": "nonconvex"}, "Ipopt"),
        ({"control.estimator": lambda ours: ours}, "control.estimator is a Python function"),
        ({"control.scheme": "none"}, "no controller"),
        ({"control.forecast": "perfect"}, "events to come"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(changes, named):
    with pytest.raises(pmpc.InputError, match=named):
        pmpc.export(NINE.replace({"sensor": {"power": True}} | changes), "out")
    assert not Path("out").exists()


def test_a_bad_prefix_is_refused(cli):
    status, _, err = cli("export", "ieee39-pmu", "--out", "out", "--prefix", "2 b")
    assert status == 2 and "the prefix '2 b'" in err


@kernel
def with_a_list(time_s: float) -> float:
    return [time_s][0]


def test_a_kernel_outside_the_subset_is_refused():
    with pytest.raises(pmpc.PmpcError, match=r"\[time_s\]"):
        translated(with_a_list)

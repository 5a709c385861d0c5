"""Public grid files, from the folder that PMPC_GRIDS names. docs/grids.md says where they are."""

from pathlib import Path

import numpy as np
import pytest

import pmpc

slow = pytest.mark.slow
GRIDS = [
    *(f"matpower/case{name}.m" for name in ("9", "16ci", "33bw", "39", "60nordic", "118", "300")),
    *(f"matpower/case_{name}.m" for name in ("RTS_GMLC", "ACTIVSg200")),
    *(f"pst/{name}.m" for name in ("d2aem", "data16m", "data3m9b", "datane")),
    "psse/ieee14.raw psse/ieee14.dyr",
    "psse/kundur.raw psse/kundur_full.dyr",
    "psse/kundur.raw psse/kundur_gencls.dyr",
    "psse/wecc.raw psse/wecc_full.dyr",
    "psse/wscc9_3wxfr.raw",
    pytest.param("psse/ACTIVSg2000.RAW psse/ACTIVSg2000_dynamics.dyr", marks=slow),
    *(
        pytest.param(f"matpower/case{name}.m", marks=slow)
        for name in ("1354pegase", "_ACTIVSg2000", "_ACTIVSg10k")
    ),
]


@pytest.mark.parametrize("files", GRIDS)
def test_inspect_init_run_and_rest(files, public_grids, cli):
    case, *dynamics = (public_grids / name for name in files.split())
    arguments = [case, *(word for file in dynamics for word in ("--dynamics", file))]
    assert cli("inspect", *arguments).status == 0
    Path("s.toml").write_text(cli("init", *arguments).out, "utf-8")
    assert cli("run", "s.toml", "--out", "o", "--no-report").status == 0
    summary = pmpc.load_result("o").summary
    assert summary["max_violation_hz"] == 0 < summary["peak_mw"]

    plant = pmpc.make_plant(pmpc.load_scenario("s.toml", {"disturbance": []}))
    nothing = np.zeros(len(plant.measure().network.buses))
    assert max(np.abs(plant.advance(nothing, 0.1 * k)).max() for k in range(1, 101)) < 1e-6


def test_a_grid_with_no_equilibrium_is_refused_with_a_way_out(public_grids, cli):
    case = public_grids / "matpower/case145.m"
    refusal = cli("init", case)
    assert refusal.status == 2
    assert "no synchronous equilibrium" in refusal.err and "network.loading" in refusal.err
    assert cli("inspect", case, "--set", "network.loading=0.3").status == 0


@pytest.mark.parametrize(("name", "file"), [("ieee9", "data3m9b.m"), ("ieee39", "datane.m")])
def test_the_bundled_grids_hold_the_figures_of_their_sources(name, file, public_grids):
    def model(case):
        scenario = pmpc.Scenario(
            network={"case": case, "machine_reactance": True}, control={"protected": [1]}
        )
        return pmpc.make_plant(scenario).measure().network

    ours, theirs = model(name), model(public_grids / "pst" / file)
    for array in ("inertia", "injection_pu"):
        assert getattr(ours, array) == pytest.approx(getattr(theirs, array))
    lines = ours.line_count
    assert ours.susceptance[:lines] == pytest.approx(theirs.susceptance[:lines])
    for array in ("susceptance", "damper"):  # the links' figures are kept to four digits
        assert getattr(ours, array) == pytest.approx(getattr(theirs, array), rel=1e-3)

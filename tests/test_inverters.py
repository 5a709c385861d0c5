"""Grid-forming units, condensers, shares of inverters, and plants that answer to frequency."""

import numpy as np
import pandas as pd
import pytest

import pmpc

INTEGRATORS = ["auto", "adaptive"]
MACHINE = {"bus": 1, "generation_mw": 100, "rating_mva": 300, "inertia_s": 4, "max_mw": 250}
FORMING = {"kind": "grid-forming", "bus": 2, "rating_mva": 50}


def grid(*machines, load_mw=100, reactance_pu=0.05):
    buses = pd.DataFrame({"bus": [1, 2], "load_mw": [load_mw, 0]})
    lines = pd.DataFrame({"from_bus": [1], "to_bus": [2], "reactance_pu": [reactance_pu]})
    return pmpc.Grid(buses, lines, pd.DataFrame(list(machines)), nominal_hz=60)


def scenario(case, step_mw=-10, changes=None, **tables):
    step = {"kind": "step", "bus": 1, "power_mw": step_mw, "start_s": 0.5}
    usual = {
        "network": {"case": case, "damping_pu_per_hz": 0.005},
        "control": {"scheme": "none", "protected": [1]},
        "disturbance": [step],
        "simulation": {"duration_s": 40},
    }
    return pmpc.Scenario(**usual | tables).replace(changes or {})


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_unit_follows_the_results_of_psse_that_pnnl_published(integrator):
    stiff = {"bus": 1, "rating_mva": 1e6, "inertia_s": 1e3, "droop_pu": 0}
    unit = FORMING | {"rating_mva": 100, "generation_mw": 60, "max_mw": 90}
    simulation = {"duration_s": 0.5, "initial_deviation_hz": {1: -0.2}, "integrator": integrator}
    case = grid(stiff, unit, load_mw=60, reactance_pu=0.025)
    stepped = scenario(case, 0, {"control.step_s": 0.001}, simulation=simulation, disturbance=[])
    power = pmpc.run(stepped).trajectory.unit_mw_2[[24, 49, 74, 100, 125, 200, 301, 499]] / 100
    published = [0.744, 0.839, 0.888, 0.912, 0.919, 0.911, 0.906, 0.902]
    assert power.tolist() == pytest.approx(published, abs=0.025)


@pytest.mark.parametrize("reactance", [False, True])
def test_it_shares_a_step_by_its_droop_also_beside_a_machine(reactance):
    changes = {"network.machine_reactance": reactance}
    beside = scenario(grid(MACHINE), -10, changes, unit=[FORMING | {"bus": 1}])
    last = pmpc.run(beside).trajectory.iloc[-1]
    own, governor, load = 50 / 0.01 / 60, 300 / 0.05 / 60, 1.0
    assert last.deviation_hz_1 == pytest.approx(-10 / (own + governor + load), rel=1e-3)
    assert last.unit_mw_1 == pytest.approx(-own * last.deviation_hz_1, rel=1e-3)
    model = pmpc.linear_model(beside)
    settled = -model.C @ np.linalg.solve(model.A, model.B) + model.D
    assert settled[0, 0] == pytest.approx(100 / (own + governor + load))
    assert len(model.states) == len(model.A)


@pytest.mark.parametrize("integrator", ["auto", pytest.param("adaptive", marks=pytest.mark.slow)])
@pytest.mark.parametrize("sign", [-1, 1])
def test_at_its_limit_it_gives_that_and_leaves_it_without_winding_up(integrator, sign):
    step = {"kind": "step", "bus": 1, "power_mw": sign * 40, "start_s": 0.5, "end_s": 30}
    changes = {"simulation.integrator": integrator, "control.step_s": 0.02}
    unit = FORMING | {"rating_mva": 100, "min_mw": -10, "max_mw": 10}
    result = pmpc.run(
        scenario(grid(MACHINE | {"governor_lag_s": 1}), 0, changes, unit=[unit], disturbance=[step])
    )
    run = result.trajectory.set_index("time_s")
    assert run.unit_mw_2.abs().max() <= 10 + 1e-9
    assert run.deviation_hz_1[29.0] == pytest.approx(sign * 30 / 101, rel=2e-3)
    assert run.unit_mw_2[29.0] == pytest.approx(-sign * 10)
    assert abs(run.unit_mw_2[33.0]) < 3
    assert 29 < result.units.limited_s[0] < 31


def test_it_returns_from_its_limit_where_its_droop_asks_for_less():
    step = {"kind": "step", "bus": 1, "power_mw": -40, "start_s": 0.5, "end_s": 10}
    unit = FORMING | {"rating_mva": 100, "max_mw": 10, "inertia_s": 0.05}
    heavy = MACHINE | {"inertia_s": 20, "governor_lag_s": 1}
    run = pmpc.run(scenario(grid(heavy), 0, unit=[unit], disturbance=[step])).trajectory
    later = run[run.time_s > 10.5]
    asked = np.minimum(-later.deviation_hz_1 * 100 / 0.01 / 60, 10)
    assert asked.max() == 10 and asked.iloc[-1] < 0.1
    last_s = [later.time_s[power > 10 - 1e-6].max() for power in (later.unit_mw_2, asked)]
    assert last_s[0] == pytest.approx(last_s[1], abs=0.06)  # which its reactance takes


def test_inverters_alone_carry_a_grid_until_they_are_overloaded():
    case = grid(FORMING | {"rating_mva": 120, "generation_mw": 100})
    held = pmpc.run(scenario(case, -10, {"simulation.duration_s": 2}))
    assert held.summary["coi_nadir_hz"] == pytest.approx(-10 / 201, rel=0.01)
    lost = pmpc.run(scenario(case, -30))
    assert lost.summary["status"] == "overloaded" and not lost.summary["safe"]
    assert lost.summary["simulated_s"] < 0.6
    assert "the load is not met" in str(lost)


def test_a_scenario_may_add_the_only_unit():
    unit = FORMING | {"rating_mva": 150}
    result = pmpc.run(scenario(grid(), -10, {"simulation.duration_s": 2}, unit=[unit]))
    assert result.trajectory.unit_mw_2.iloc[-1] == pytest.approx(110, abs=0.1)


def test_it_trips_with_its_power_and_its_droop():
    trip = {"kind": "generator-trip", "bus": 2, "start_s": 0.5}
    unit = FORMING | {"generation_mw": 20}
    quick = grid(MACHINE | {"governor_lag_s": 1})
    last = pmpc.run(scenario(quick, unit=[unit], disturbance=[trip])).trajectory.iloc[-1]
    assert (last.deviation_hz_1, last.unit_mw_2) == pytest.approx((-20 / 101, 0), abs=5e-3)


def test_a_condenser_adds_inertia_and_no_response():
    condenser = {"kind": "condenser", "bus": 1, "rating_mva": 200, "inertia_s": 6}
    run = pmpc.run(scenario(grid(MACHINE), -10, {"simulation.duration_s": 90}, unit=[condenser]))
    frequency = run.trajectory.set_index("time_s").deviation_hz_1
    assert frequency[0.55] == pytest.approx(-0.05 * 10 * 60 / (2 * 2400), rel=0.01)
    assert frequency.iloc[-1] == pytest.approx(-10 / 101, rel=0.01)


@pytest.mark.slow
def test_a_share_of_inverters_takes_inertia_and_governors_and_keeps_the_loss():
    whole = pmpc.inspect_grid("ieee39")
    half = pmpc.inspect_grid("ieee39", inverter_share=0.5)
    formed = pmpc.inspect_grid("ieee39", inverter_share=0.5, forming_share=0.4)
    assert half["inertia_mws"] == pytest.approx(whole["inertia_mws"] / 2)
    assert formed["inertia_mws"] - half["inertia_mws"] == pytest.approx(0.5 * 0.2 * 10_000)
    assert formed["largest_unit_mw"] == pytest.approx(whole["largest_unit_mw"])
    short = {"simulation.duration_s": 1.2, "control.scheme": "none"}
    vary = {"network.inverter_share": [0, 0.5, 1]}
    runs = pmpc.sweep(pmpc.load_scenario("ieee39-inverters", short), vary, jobs=1).sweep
    assert runs.loss_mw.tolist() == pytest.approx([1000] * 3)


def test_the_controller_holds_its_band_beside_grid_forming_units():
    shares = {"network.inverter_share": 0.5, "network.forming_share": 1}
    summary = pmpc.run(pmpc.load_scenario("ieee39-full", shares)).summary
    assert summary["safe"] and summary["uncontrolled"]["max_violation_hz"] > 0.02


@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
def test_with_the_exact_state_its_model_has_the_unit(scheme):
    control = {"scheme": scheme, "protected": [1], "safe_hz": 0.1, "margin_hz": 0.005}
    short = {"duration_s": 3}
    beside = scenario(grid(MACHINE), -20, unit=[FORMING], control=control, simulation=short)
    summary = pmpc.run(beside).summary
    assert summary["nadir_hz"] == pytest.approx(-0.095, abs=0.004)
    assert summary["uncontrolled"]["nadir_hz"] < -0.12


@pytest.mark.slow
def test_the_margins_cover_the_trip_of_a_unit():
    changes = {"unit": [FORMING | {"bus": 16, "rating_mva": 300}]}
    table = pmpc.margins(pmpc.load_scenario("ieee39-full", changes), trips=True).margins
    assert table.case.str.contains("U1 at bus 16").sum() == 1


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"unit.0.rating_mva": 0}, "rating_mva"),
        ({"unit.0.droop_pu": 5}, "droop_pu"),
        ({"unit.0.droop_pu": 0}, "droop_pu"),
        ({"unit.0.bus": 7}, "unit.0.bus"),
        ({"unit.0.generation_mw": 60}, "max_mw"),
        ({"unit.0.kind": "condenser", "unit.0.generation_mw": 5}, "generation_mw"),
        ({"network.inverter_share": 1.2}, "inverter_share"),
        ({"network.forming_share": -1}, "forming_share"),
        ({"network.inverter_share": 1, "unit": []}, "forming_share"),
        ({"network.units": "paper"}, "network.units"),
    ],
)
def test_a_value_out_of_range_is_refused_by_name(changes, named):
    with pytest.raises(pmpc.InputError, match=named):
        pmpc.run(scenario(grid(MACHINE), -10, changes, unit=[FORMING]))


@pytest.mark.slow
def test_a_grid_forming_unit_is_sized_by_the_power_that_the_band_needs():
    case = grid(MACHINE | {"droop_pu": 0})
    result = pmpc.size(scenario(case, -20, {"simulation.duration_s": 5}), schemes=["grid-forming"])
    row = result.size.iloc[0]
    assert row.rating_mw == pytest.approx(20 - 0.2, rel=0.02)
    assert "far stiffer" in str(result)


@pytest.mark.slow
def test_a_condenser_is_sized_by_the_inertia_that_the_limit_needs():
    changes = {"control.safe_hz": 5, "limits": {"rocof_hz_per_s": 0.2}, "simulation.duration_s": 5}
    row = pmpc.size(scenario(grid(MACHINE), -20, changes), schemes=["condenser"]).size.iloc[0]
    assert row.rating_mw * 10 + 1200 == pytest.approx(20 * 60 / (2 * 0.2), rel=0.04)


def plant_record(flag=1, dead=0.0, pmax=1.0, ddn=25, dup=25):
    reactive = "0.02 1 1 0 0.05 0 0 0 0 0.1 -0.1 0 0 0.6 -0.6"
    active = f"0.5 1 0.05 {-dead} {dead} 99 -99 {pmax} 0 0.1 {ddn} {dup}"
    return f"2 'REPCA1' 1 0 2 1 '1' 0 1 {flag} {reactive} {active} /"


def with_records(tmp_path, *records):
    dyr = tmp_path / "units.dyr"
    dyr.write_text("\n".join(["1 'GENCLS' 1 4 0 /", "1 'TGOV1' 1 .05 .5 1 0 0 0 0 /", *records]))
    plant = {"bus": 2, "generation_mw": 40, "rating_mva": 80}
    return pmpc.read_grid(grid(MACHINE, plant, load_mw=140), dyr)


GAIN = 25 * 80 / 60  # MW/Hz


@pytest.mark.parametrize(
    ("record", "step_mw", "settles_hz"),
    [
        ({}, -20, -20 / (101 + GAIN)),
        ({"flag": 0}, -20, -20 / 101),
        ({"dead": 0.001}, -20, -(20 + GAIN * 0.06) / (101 + GAIN)),
        ({"pmax": 0.525}, -20, -18 / 101),
        ({"dup": 0}, -20, -20 / 101),
        ({"dup": 0}, 20, 20 / (101 + GAIN)),
    ],
)
def test_a_plant_controller_settles_by_its_droop(tmp_path, record, step_mw, settles_hz):
    result = pmpc.run(scenario(with_records(tmp_path, plant_record(**record)), step_mw))
    assert result.trajectory.deviation_hz_1.iloc[-1] == pytest.approx(settles_hz, rel=2e-3)


def test_a_record_gives_a_grid_forming_unit_and_others_are_listed_as_skipped(tmp_path):
    record = "2 'REGFMA1' 1 0 .02 .01 .01 2 1.15 0 .9 -.5 .44 -.44 .02 .05 .01 .1 3 20 0 5.86 /"
    case = with_records(tmp_path, record, "2 'REPCB1' 1 0 0 /", plant_record())
    unit = case.machines.iloc[1]
    assert (unit.kind, unit.inertia_s, unit.droop_pu) == ("grid-forming", 0.5, 0.02)
    assert (unit.min_mw, unit.max_mw) == (-40, 72)
    assert "Skipped in units.dyr: REPCA1 (1), REPCB1 (1)." in case.notes

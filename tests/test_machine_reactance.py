"""Machines behind their reactance, against closed forms and the plain equations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import signal
from scipy.integrate import solve_ivp
from small_grids import at_rest, grid, idle, triangle

import pmpc

ON = {"machine_reactance": True}
BEHIND = {"network.machine_reactance": True}


def pair(**machine):
    """Two machines of M = 1/3 pu·s/Hz, with a line of 0.1 pu between them."""
    return grid([(1, 2, 0.1)], [(1, machine), (2, machine)])


@pytest.mark.parametrize("damper_s", [0, 0.05])
def test_two_machines_swing_as_the_closed_form_has_it(damper_s):
    scenario = idle(pair(reactance_pu=0.4, damper_s=damper_s), network=ON | {"load_damping": 0})
    [mode] = pmpc.linear_model(scenario).modes.itertuples()
    # M s² / 2π = −1 / (1 / (b (1 + τ s)) + x / 2), with b = 5.
    link = np.poly1d([5 * damper_s, 5])
    root = max((np.poly1d([1 / (6 * np.pi), 0, 0]) * (1 + 0.05 * link) + link).roots, key=np.imag)
    assert mode.frequency_hz == pytest.approx(root.imag / (2 * np.pi), rel=1e-4)
    assert mode.damping_ratio == pytest.approx(-root.real / abs(root), abs=1e-4)


def test_the_plant_follows_the_equations_with_its_input_at_the_terminal():
    case = pair(reactance_pu=0.4, damper_s=0.05, generation_mw=0)
    plant = pmpc.make_plant(idle(case, network=ON | {"damping_pu_per_hz": 0.2}))
    drag = 2 * np.pi * 5 * 0.05

    def slope(_, state):
        rotor, terminal, speed = np.split(state, 3)
        spring = 5 * np.sin(rotor - terminal)
        power = spring + np.array([2, 0]) - 10 * np.sin(terminal - terminal[::-1])
        at_terminal = (power + drag * speed) / (0.2 + drag)
        braking = spring + drag * (speed - at_terminal)
        return [*2 * np.pi * speed, *2 * np.pi * at_terminal, *-3 * braking]

    expected = solve_ivp(slope, (0, 1), np.zeros(6), "Radau", rtol=1e-10, atol=1e-12).y[4:, -1]
    for step in range(100):
        plant.advance([2, 0, 0, 0], 0.01 * (step + 1))
    assert plant.measure().frequency_hz[:2] == pytest.approx(expected, abs=1e-5)


def test_a_bus_keeps_its_place_its_inertia_and_its_flows():
    before, after = at_rest("ieee39"), at_rest("ieee39", **ON)
    assert after.network.buses[:39].tolist() == before.network.buses.tolist()
    assert after.network.buses[39:].tolist() == list(range(1_000_000_001, 1_000_000_011))
    assert after.network.inertia.tolist() == [*before.network.inertia, *[0] * 10]
    flows = [*before.network.line_angles(before.angle_rad), *[0] * 10]
    assert after.network.line_angles(after.angle_rad) == pytest.approx(flows, abs=1e-10)


@pytest.mark.parametrize("discretization", ["euler", "implicit", "midpoint"])
def test_the_model_predicts_the_plant(discretization):
    control = {"step_s": 0.0005, "horizon_steps": 400, "discretization": discretization}
    scenario = pmpc.Scenario(
        network={"case": pair(), "damping_pu_per_hz": 1, "governors": False} | ON,
        control={"protected": [1], "safe_hz": 5} | control,
    )
    m = pmpc.open_loop_model(scenario)
    m.stable_input.deactivate()
    m.cost.set_value(0)
    m.input[1, :].fix(0.1)
    pyo.SolverFactory("appsi_highs").solve(m)
    plant = pmpc.make_plant(scenario)
    plant.advance([0.1, 0, 0, 0], 0.2)
    predicted = [m.frequency[bus, 400].value for bus in (1, 2)]
    assert predicted == pytest.approx(plant.measure().frequency_hz[:2], rel=5e-3)


@pytest.mark.parametrize("scheme", ["centralized", "distributed", "barrier"])
def test_every_scheme_holds_the_band(scheme):
    changes = {"control.scheme": scheme, "control.margin_hz": 0.01, "simulation.duration_s": 4}
    summary = pmpc.run(pmpc.load_scenario("ieee39-loss", BEHIND | changes)).summary
    assert summary["max_violation_between_hz"] == 0 < summary["uncontrolled"]["max_violation_hz"]
    assert summary["travel_mw"] < 10 * summary["peak_mw"]
    assert summary["audit"]["band is invariant"] == "held"
    assert summary["audit"]["input opposes the deviation"] == "held"


def test_the_barrier_law_does_not_diverge_when_every_machine_has_a_late_device():
    every = list(range(30, 40))
    changes = {"control.scheme": "barrier", "control.protected": every, "control.controlled": every}
    changes |= {"control.effort_weight": 1, "simulation.duration_s": 4}
    summary = pmpc.run(pmpc.load_scenario("ieee39-real", BEHIND | changes)).summary
    assert summary["max_violation_hz"] < summary["uncontrolled"]["max_violation_hz"]
    assert summary["zenith_hz"] < 0.1


def test_the_energy_is_checked_only_without_an_input():
    pulse = {"kind": "step", "bus": 3, "power_mw": -60, "end_s": 0.3}
    scenario = idle(triangle(), pulse, network=ON | {"governors": "linear"}, duration_s=5)
    assert pmpc.run(scenario).summary["audit"]["energy does not rise"] == "held"
    changes = {"control.scheme": "centralized", "network.default_damper_s": 0}
    audit = pmpc.run(scenario.replace(changes)).audit.set_index("check")
    assert audit.status["band is invariant"] == audit.status["input ends"] == "not applicable"
    assert "needs a damper" in audit.detail["band is invariant"]


@pytest.mark.parametrize(("unit", "stored_mws"), [({"id": 2}, 2000), ({}, 1000)])
def test_a_unit_trips_alone_or_with_its_whole_bus(unit, stored_mws):
    units = [(1, {"generation_mw": 100}), (2, {"generation_mw": 0}), (2, {"generation_mw": 50})]
    trip = {"kind": "generator-trip", "bus": 2, "start_s": 0.1} | unit
    network = ON | {"governors": False, "load_damping": 0}
    scenario = idle(grid([(1, 2, 0.1)], units, {1: 150}), trip, network=network, duration_s=1.1)
    assert pmpc.run(scenario).summary["final_hz"] == pytest.approx(-1500 / stored_mws, rel=0.01)


def test_terminals_count_in_no_hops_and_cannot_be_named():
    scenario = pmpc.load_scenario(
        "ieee39-loss", {"control.scheme": "distributed", "simulation.duration_s": 0.02}
    )
    plain, behind = (pmpc.run(scenario.replace(each)) for each in ({}, BEHIND))
    pd.testing.assert_frame_equal(plain.network_buses, behind.network_buses)
    pd.testing.assert_frame_equal(plain.network_lines, behind.network_lines)
    assert "oscillate too fast" in str(plain) and "too fast" not in str(behind)
    with pytest.raises(pmpc.InputError, match="no bus 1000000001 in service"):
        pmpc.run(scenario.replace(BEHIND | {"disturbance.0.bus": 1_000_000_001}))


@pytest.mark.slow
def test_a_gap_is_proved_and_a_rating_found():
    scenario = pmpc.Scenario(
        network={"case": triangle()} | ON,
        control={"protected": [1, 2], "margin_hz": 0.005, "step_s": 0.02},
        disturbance=[{"kind": "step", "bus": 3, "power_mw": -30}],
        simulation={"duration_s": 3},
    )
    [row] = pmpc.gap(scenario, at=0.6).gap.itertuples()
    assert row.status == "proved" and 0 < row.q_disc <= row.q_cvx
    ratings = pmpc.size(scenario, schemes=["centralized", "foresight"], jobs=1).size
    ours, bound = ratings.set_index("scheme").total_mw[["centralized", "foresight"]]
    assert 0 < bound <= ours < 35


def stiffness(*axes):
    s = 2j * np.pi
    each = [x2 + (x1 - x2) / (1 + s * t2) + (x - x1) / (1 + s * t1) for x, x1, x2, t1, t2 in axes]
    return np.mean(np.reciprocal(each))


def test_the_windings_of_a_dyr_file_give_the_link(faults):
    raw = (faults / "three.raw").read_text().replace("0.0,0.2,0.0,0.0,1.0", "0.0,0.2,0.0,0.1,1.0")
    Path("a.raw").write_text(raw)
    Path("a.dyr").write_text(
        "1 'GENROU' 1 8 .03 .4 .05 6.5 0 1.8 1.7 .3 .55 .25 .06 0 0 /\n"
        "2 'GENSAL' 1 5 .05 .1 3 0 1.1 .7 .3 .2 .1 0 0 /\n3 'GENCLS' 1 5 0 /\n"
    )
    machines = pmpc.read_grid("a.raw", "a.dyr").machines
    expected = [
        stiffness((1.9, 0.4, 0.35, 8, 0.03), (1.8, 0.65, 0.35, 0.4, 0.05)),
        stiffness((1.2, 0.4, 0.3, 5, 0.05), (0.8, 0.8, 0.3, 0, 0.1)),
        1 / 0.3,
    ]
    found = (1 + 2j * np.pi * machines.damper_s) / machines.reactance_pu
    assert found.tolist() == pytest.approx(expected)


def test_a_note_gives_the_share_that_rests_on_the_default():
    table = pd.DataFrame({"bus": [1], "reactance_pu": 0.3, "damper_s": 0.02})
    notes = pmpc.inspect_grid(triangle(), table, **ON)["assumptions"]
    assert "No reactance is given for 1 machine; took 0.45 pu. That is 50% of the inertia." in notes


@pytest.mark.parametrize(
    ("machine", "network", "cause"),
    [
        ({"reactance_pu": -0.3}, {}, "reactance_pu is -0.3"),
        ({"reactance_pu": 0}, {}, "reactance_pu of the machine at bus 1"),
        ({"reactance_pu": 45}, {}, "reactance_pu of the machine at bus 1"),
        ({"damper_s": -1}, {}, "damper_s is -1"),
        ({"damper_s": 50}, {}, "damper_s of the machine at bus 1"),
        ({}, {"default_reactance_pu": 45}, "default_reactance_pu is 45"),
        ({}, {"default_damper_s": -1}, "default_damper_s is -1"),
        ({}, {"units": "paper"}, "network.machine_reactance"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(machine, network, cause):
    with pytest.raises(pmpc.InputError, match=cause):
        pmpc.inspect_grid(pair(**machine), **ON, **network)


@pytest.mark.parametrize("network", [ON, {}, {"units": "paper"}])
def test_the_linear_model_follows_the_plant_after_a_small_step(network):
    step = {"kind": "step", "bus": 2, "power_mw": 0.1}
    changes = {"control.protected": [1, 5], "control.controlled": [2, 1, 5]}
    scenario = idle("ieee9", step, network=network, duration_s=3).replace(changes)
    model, run = pmpc.linear_model(scenario), pmpc.run(scenario).trajectory
    system = signal.StateSpace(model.A, model.B[:, :1], model.C, model.D[:, :1])
    linear = 0.001 * system.step(T=run.time_s.to_numpy())[1]
    seen = run[["deviation_hz_1", "deviation_hz_5" if "units" in network else "settled_hz_5"]]
    assert np.abs(linear - seen).max(axis=None) < 1e-3 * np.abs(linear).max()
    assert (model.inputs[0], len(model.states)) == ("control_pu_2", len(model.A))


def test_a_large_grid_has_no_linear_model_and_is_still_inspected(cli, monkeypatch):
    slowest_hz = pmpc.linear_model(idle("ieee9", network=ON)).modes.frequency_hz[0]
    shown = cli("inspect", "ieee9", "--set", "network.machine_reactance=true").out
    assert f"Slowest modes       {slowest_hz:.2f} Hz" in shown
    monkeypatch.setattr("pmpc.basics.limits.LINEAR_STATES", 10)
    with pytest.raises(pmpc.InputError, match="linear states: 14 is past the limit of 10"):
        pmpc.linear_model(idle("ieee9"))
    assert "not worked out" in cli("inspect", "ieee9").out

"""Secondary control against closed forms, and in the verdict, the linear model and the margins."""

import numpy as np
import pytest
from scipy import signal
from small_grids import grid

import pmpc
from pmpc.network.linear.delay import pade

INERTIA, DAMPING = 2 * 215_000 / 50, 700  # of Great Britain, in MW·s/Hz and MW/Hz


def one_mass(seconds, step_mw=-700, **keys):
    step = {"kind": "step", "bus": 1, "power_mw": step_mw}
    changes = {"control.scheme": "none", "disturbance": [step], "simulation.duration_s": seconds}
    changes["response"] = [{"kind": "secondary", "bus": 1, "time_constant_s": 60} | keys]
    return pmpc.load_scenario("gb-2019", changes)


def nine_buses(changes=None, **keys):
    return pmpc.Scenario(
        network={"case": "ieee9"},
        control={"protected": [1, 2], "margin_hz": 0.01, "step_s": 0.02},
        disturbance=[{"kind": "step", "bus": 5, "power_mw": -60, "start_s": 1}],
        response=[{"kind": "secondary", "buses": [1, 2], "time_constant_s": 30} | keys],
    ).replace(changes or {})


def response_mw(result):
    return result.trajectory.response_pu_0 * result.summary["base_mva"]


@pytest.mark.parametrize("sign", [1, -1])
def test_one_mass_follows_its_two_exponentials(sign):
    trajectory = pmpc.run(one_mass(200, sign * 700)).trajectory
    fast, slow = np.roots([INERTIA, DAMPING, DAMPING / 60])
    time_s = trajectory.time_s
    expected = (
        sign * 700 / INERTIA * (np.exp(slow * time_s) - np.exp(fast * time_s)) / (slow - fast)
    )
    assert np.abs(trajectory.coi_deviation_hz - expected).max() < 1e-3


def test_it_keeps_its_ramp_and_its_power():
    result = pmpc.run(one_mass(250, ramp_mw_per_s=2))
    power_mw, time_s = response_mw(result), result.trajectory.time_s
    assert np.polyfit(time_s[time_s > 20], power_mw[time_s > 20], 1)[0] == pytest.approx(2)
    limited = one_mass(250, power_mw=420)
    assert pmpc.run(limited).summary["final_hz"] == pytest.approx(-280 / DAMPING, rel=1e-3)


def test_it_does_not_wind_up_at_its_limit():
    scenario = one_mass(330, power_mw=100).replace({"disturbance.0.end_s": 300})
    result = pmpc.run(scenario)
    turned = (result.trajectory.time_s > 300) & (result.trajectory.coi_deviation_hz > 0.01)
    assert turned.any() and (response_mw(result)[turned] < 100).all()


def test_it_is_split_evenly_and_integrates_with_the_grids_response():
    result = pmpc.run(nine_buses({"control.scheme": "none", "simulation.duration_s": 250}))
    first, second = result.responses.energy_mwh
    assert first == pytest.approx(second) and response_mw(result).iloc[-1] == pytest.approx(
        60, 1e-3
    )
    response = pmpc.inspect_grid("ieee9")["response_mw_per_hz"]
    integral = result.trajectory.coi_deviation_hz.sum() * 0.02
    assert integral == pytest.approx(-60 * 30 / response, rel=0.01)


def test_the_controller_gives_a_triangle_of_energy():
    """At the band's edge, secondary control ramps at a constant rate."""
    controlled = {"control.scheme": "centralized", "control.limit_mw": 2000}
    controlled |= {"simulation.record_every": 1}
    scenario = one_mass(200, -1200).replace(controlled | {"control.margin_hz": 0.0})
    result, edge_hz = pmpc.run(scenario, uncontrolled=False), scenario.control.safe_hz
    trajectory = result.trajectory
    at_edge = trajectory[trajectory.time_s >= 20].iloc[0]
    first_mw = 1200 - DAMPING * edge_hz - at_edge.response_pu_0 * result.summary["base_mva"]
    given_mws = trajectory.control_pu_1[trajectory.time_s >= 20].sum() * scenario.control.step_s
    expected_mws = first_mw**2 / (2 * DAMPING * edge_hz / 60)
    assert given_mws * result.summary["base_mva"] == pytest.approx(expected_mws, rel=0.02)


def test_each_island_is_brought_back_by_its_own_units():
    machines = [(1, {"generation_mw": 60}), (3, {"generation_mw": 40})]
    scenario = pmpc.Scenario(
        network={"case": grid([(1, 2, 0.1), (2, 3, 0.1), (3, 4, 0.1)], machines, {2: 50, 4: 50})},
        control={"scheme": "none", "step_s": 0.05},
        disturbance=[{"kind": "line-trip", "from_bus": 2, "to_bus": 3, "start_s": 1}],
        response=[{"kind": "secondary", "buses": [1, 3], "time_constant_s": 30}],
        simulation={"duration_s": 300, "islands": "follow"},
    )
    islands = pmpc.run(scenario).islands
    assert islands.nadir_hz.min() < -0.1 and islands.final_hz.abs().max() < 1e-3


@pytest.mark.parametrize("timing", [{}, {"delay_s": 2, "lag_s": 5}])
def test_the_linear_model_follows_the_plant(timing):
    changes = {"control.scheme": "none", "simulation.duration_s": 80}
    step = {"kind": "step", "bus": 1, "power_mw": -1}
    scenario = nine_buses(changes | {"disturbance": [step]}, **timing)
    model, trajectory = pmpc.linear_model(scenario), pmpc.run(scenario).trajectory
    assert "secondary_pu_0" in model.states and len(model.states) == len(model.A)
    first_input = signal.StateSpace(model.A, model.B[:, :1], model.C, model.D[:, :1])
    hertz = -0.01 * first_input.step(T=trajectory.time_s.to_numpy())[1][:, 0]
    assert np.abs(hertz - trajectory.deviation_hz_1).max() < 0.02 * np.abs(hertz).max()


@pytest.mark.parametrize("device", [None, {"delay_s": 0.04}])
@pytest.mark.parametrize(("time_constant_s", "is_stable"), [(30, True), (4, False)])
def test_too_fast_a_control_is_unstable_in_the_margins(time_constant_s, is_stable, device):
    scenario = nine_buses({"device": device}, time_constant_s=time_constant_s, delay_s=4)
    summary = pmpc.margins(scenario).summary
    assert summary["stable"] is is_stable
    assert (pmpc.linear_model(scenario).growth_per_s < 0) == is_stable
    assert any("secondary control" in each for each in summary["warnings"]) != is_stable


def test_a_short_run_under_an_unstable_control_is_not_safe():
    changes = {"control.scheme": "none", "disturbance.0.power_mw": -0.5}
    scenario = nine_buses(changes | {"simulation.duration_s": 4}, time_constant_s=4, delay_s=4)
    summary = pmpc.run(scenario).summary
    assert summary["max_violation_hz"] == 0 and not summary["safe"]
    assert pmpc.run(scenario.replace({"simulation.duration_s": 200})).summary["max_violation_hz"]


@pytest.mark.parametrize(("energy_mwh", "holds"), [(0.4, True), (0.1, False)])
def test_the_verdict_foresees_whether_relief_comes_before_the_storage_ends(energy_mwh, holds):
    scenario = nine_buses({"device": {"energy_mwh": energy_mwh, "charge": 1}})
    short, long = (
        pmpc.run(scenario.replace({"simulation.duration_s": seconds}), uncontrolled=False).summary
        for seconds in (4, 120)
    )
    assert short["safe"] == long["safe"] == holds and short["max_violation_hz"] == 0
    unrelieved = scenario.replace({"response": [], "simulation.duration_s": 4})
    assert pmpc.run(unrelieved, uncontrolled=False).summary["unsettled"] == ["storage"]


def test_control_at_a_machine_that_trips_is_warned_of():
    trip = {"kind": "generator-trip", "bus": 1, "start_s": 1}
    scenario = nine_buses({"disturbance": [trip], "simulation.duration_s": 1.5})
    assert "goes on giving power at bus 1" in " ".join(pmpc.run(scenario).summary["warnings"])


@pytest.mark.parametrize("key", ["time_constant_s", "power_mw", "ramp_mw_per_s"])
@pytest.mark.parametrize("value", [0, -1])
def test_a_power_or_time_that_is_not_positive_is_refused(key, value):
    with pytest.raises(pmpc.InputError, match=f"response.0.{key}"):
        nine_buses(**{key: value})


@pytest.mark.parametrize("delay_s", [0.005, 0.1, 1, 4, 8])
def test_a_delay_keeps_its_phase_up_to_the_fastest_swings(delay_s):
    rates, entering, leaving, passing = pade(delay_s)
    for s in 2j * np.pi * np.linspace(0, 8, 17):
        response = leaving @ np.linalg.solve(s * np.eye(len(rates)) - rates, entering) + passing
        assert response == pytest.approx(np.exp(-s * delay_s), abs=0.02)


@pytest.mark.parametrize(("time_constant_s", "delay_s"), [(8, 1), (8, 0.24), (2, 0), (20, 1)])
def test_the_verdict_foresees_whether_the_control_undamps_a_swing(time_constant_s, delay_s):
    """The swing grows for minutes before it shows. With no delay, the sampling alone causes it."""
    secondary = {"time_constant_s": time_constant_s, "delay_s": delay_s}
    scenario = pmpc.Scenario(
        network={"case": "ieee9"},
        control={"protected": [1, 2], "scheme": "none", "safe_hz": 0.6, "step_s": 0.02},
        disturbance=[{"kind": "step", "bus": 5, "power_mw": -0.5, "start_s": 1}],
        response=[{"kind": "secondary", "bus": 3} | secondary],
        simulation={"duration_s": 10, "record_buses": [3]},
    )
    long = pmpc.run(scenario.replace({"simulation.duration_s": 400})).trajectory
    swing_hz = (long.deviation_hz_3 - long.coi_deviation_hz).groupby(long.time_s // 100).std()
    growth_per_s = np.log(swing_hz[3] / swing_hz[2]) / 100
    assert pmpc.linear_model(scenario).growth_per_s == pytest.approx(growth_per_s, rel=0.05)
    assert pmpc.run(scenario).summary["safe"] == (growth_per_s < 0)

"""The controllers keep a limit on RoCoF, and the verdict says why where they cannot."""

import numpy as np
import pyomo.environ as pyo
import pytest
from small_grids import grid

import pmpc

NINE = pmpc.Scenario(
    network={"case": "ieee9", "machine_reactance": True},
    control={"protected": [1, 2, 3], "safe_hz": 1.5},
    limits={"rocof_hz_per_s": 0.5},
    disturbance=[{"kind": "step", "bus": 5, "power_mw": -90, "start_s": 0.5}],
    simulation={"duration_s": 4},
)
REAL = {"device": {"delay_s": 0.06, "lag_s": 0.05}, "sensor": {"noise_hz": 0.002, "power": True}}


def run(changes):
    return pmpc.run(NINE.replace(changes), uncontrolled=False)


def steepest(result):
    hertz = result.trajectory.filter(regex="^deviation_hz").to_numpy()
    return np.abs(hertz[50:] - hertz[:-50]).max() / 0.5


@pytest.mark.parametrize("scheme", ["centralized", "distributed", "barrier"])
@pytest.mark.parametrize("equipment", [{}, REAL])
@pytest.mark.parametrize("power_mw", [-90, 90])
def test_each_scheme_keeps_it(scheme, equipment, power_mw):
    event = {"disturbance.0.power_mw": power_mw}
    assert steepest(run(event | {"control.scheme": "none"})) > 0.7
    result = run(event | equipment | {"control.scheme": scheme, "control.margin_hz": 0.005})
    assert 0.3 < steepest(result) <= 0.5 and result.summary["safe"]
    assert not result.summary["guarantees_broken"] and not result.summary["fallback_steps"]


def test_one_machine_gets_the_power_of_the_closed_form():
    """Without damping or a governor, u = deficit − M R, less what is kept in hand."""
    one = grid([(1, 2, 0.01)], [(1, {"rating_mva": 600, "generation_mw": 100})], {2: 100})
    network = {"case": one, "governors": False, "load_damping": 0}
    changes = {"network": network, "control.protected": [1], "disturbance.0.bus": 2}
    result = run(changes | {"simulation.duration_s": 2.5})
    mean_mw = 100 * result.trajectory.query("time_s >= 1.5").control_pu_1.mean()
    assert mean_mw == pytest.approx(90 - 2 * 5 * 600 / 60 * 0.475, rel=0.03)


def test_a_second_event_is_met_too():
    events = [NINE.disturbance[0], {"kind": "step", "bus": 8, "power_mw": -90, "start_s": 1.7}]
    assert steepest(run({"disturbance": events})) <= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("noise_hz", [0.002, 0.02])
@pytest.mark.parametrize("power", [True, False])
def test_noise_alone_draws_no_input(noise_hz, power):
    changes = {"disturbance": [], "sensor.noise_hz": noise_hz, "sensor.power": power}
    assert run(REAL | changes | {"simulation.duration_s": 20}).summary["peak_mw"] == 0


def test_a_threshold_that_is_set_stays():
    thresholds = run({"control.threshold_hz": {"2": 0.1}}).controllers.threshold_high_hz
    assert thresholds.tolist() == pytest.approx([0.25 / 8, 0.1, 0.25 / 8], abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause", "words"),
    [
        (REAL | {"device.delay_s": 0.4}, "late", "no device can answer in time"),
        (REAL | {"device.ramp_mw_per_s": 5}, "late", "no device can answer in time"),
        ({"control.limit_mw": 2}, "rating", "at their limits"),
        (
            {"control.protected": [1], "disturbance.0.bus": 3},
            "unprotected",
            "only at the protected",
        ),
    ],
)
def test_the_verdict_names_the_cause(changes, cause, words):
    result = run(changes)
    assert result.summary["limits_broken"] == ["rocof_hz_per_s"]
    assert result.summary["rocof_cause"] == cause and words in " ".join(repr(result).split())


@pytest.mark.slow
def test_a_sizing_says_that_no_device_can_answer_in_time():
    late = NINE.replace({"device.delay_s": 0.5, "simulation.duration_s": 1.5})
    [row] = pmpc.size(late, schemes=["distributed"], jobs=1).size.itertuples()
    assert row.status == "no rating holds" and "no device can answer in time" in row.reason


@pytest.mark.slow
def test_the_bound_with_foresight_keeps_it_and_is_below_the_controller():
    wide = NINE.replace({"control.safe_hz": 3})
    table = pmpc.size(wide, schemes=["centralized", "foresight"], jobs=1).size.set_index("scheme")
    assert table.binding["centralized"] == "rocof_hz_per_s"
    assert 0.5 < table.rating_mw["foresight"] / table.rating_mw["centralized"] < 1


def test_both_problems_of_a_gap_study_have_the_moved_edge():
    models = [pmpc.open_loop_model(NINE, name, at=0.8) for name in ("q_cvx", "q_disc")]
    for model in models:
        assert 1.5 - pyo.value(model.inward[2, "low", 1]) == pytest.approx(0.95 * 0.25, abs=1e-6)
    [row] = pmpc.gap(NINE, at=0.8).gap.itertuples()
    assert row.status == "proved" and row.q_disc > 0

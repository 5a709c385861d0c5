"""Each check of the audit, against a controller that is wrong on purpose."""

import numpy as np
import pandas as pd
import pytest

import pmpc

# Two machines with M = 2 and E = 1, in the paper's units.
PAIR = pmpc.Grid(
    pd.DataFrame({"bus": [1, 2]}),
    pd.DataFrame({"from_bus": [1], "to_bus": [2], "reactance_pu": [0.5]}),
    pd.DataFrame({"bus": [1, 2], "inertia_s": 1.0, "rating_mva": 100.0}),
)


class Law:
    def __init__(self, law):
        self.law = law

    def step(self, now):
        return np.array([self.law(now.frequency_hz[0], now.time_s), 0.0])


def audit(law=None, start_hz=0.0, pulse_pu=0.0, duration_s=8, **control):
    pulse = [{"kind": "step", "buses": "all", "power_pu": pulse_pu, "end_s": 2}]
    scenario = pmpc.Scenario(
        network={"case": PAIR, "units": "paper"},
        control={"protected": [1], "margin_hz": 0.005, **control},
        disturbance=pulse if pulse_pu else [],
        simulation={"duration_s": duration_s, "initial_deviation_hz": start_hz},
    )
    result = pmpc.run(scenario, controller=law and Law(law), uncontrolled=False)
    return result.audit.set_index("check")


@pytest.mark.slow
def test_the_real_controller_passes_every_check():
    assert set(audit(start_hz=-0.25, pulse_pu=-0.18).status) == {"held"}


def test_an_input_inside_the_thresholds():
    found = audit(lambda hz, s: 0.1 * (s == 1), -0.05).loc["no input inside the thresholds"]
    assert (found.status, found.bus, found.time_s, found.amount) == ("broken", 1, 1, 0.1)


def test_an_input_that_aids_the_deviation():
    found = audit(lambda hz, s: -0.02 * (hz < -0.1), -0.15).status
    assert found["input opposes the deviation"] == "broken"
    assert found["no input inside the thresholds"] == "held"


def test_a_controller_that_lets_the_band_go():
    found = audit(lambda hz, s: 0.0, pulse_pu=-0.5).loc["band is invariant"]
    assert (found.status, found.bus) == ("broken", 1)
    assert found.amount == pytest.approx(0.5 * (1 - np.exp(-1)) - 0.2, rel=1e-5)


def test_a_controller_that_keeps_the_frequency_outside():
    found = audit(lambda hz, s: -0.5, start_hz=-0.25).status
    assert found["return to the band"] == "broken"


def test_a_controller_that_feeds_energy_in():
    found = audit(lambda hz, s: 3 * hz * (s < 1), start_hz=-0.05).status
    assert found["energy does not rise"] == "broken"


def test_an_input_that_never_ends():
    found = audit(lambda hz, s: 0.01, start_hz=-0.15).status
    assert found["input ends"] == "broken"


def test_a_pause_is_not_the_end_of_the_input():
    found = audit(lambda hz, s: 0.01 * (s % 3 < 0.5), start_hz=-0.15, duration_s=8.9)
    assert found.status["input ends"] == "not applicable"


def test_a_plant_with_disturbances_of_its_own_is_not_taken_for_calm():
    calm = pmpc.load_scenario("gap-none", {"disturbance": []})
    plant = pmpc.make_plant(pmpc.load_scenario("gap-none", {"disturbance.0.start_s": 1}))
    assert pmpc.run(calm, plant=plant).summary["audit"]["energy does not rise"] == "not applicable"


@pytest.mark.slow
def test_a_failed_assumption_is_named():
    limited = audit(pulse_pu=-0.5, limit_pu=0.01).loc["band is invariant"]
    assert limited.status == "not applicable"
    assert "hard limit" in limited.detail
    waves = pmpc.run(pmpc.load_scenario("paper-ieee9", {"simulation.duration_s": 1})).audit
    assert "not constant" in waves.set_index("check").detail["energy does not rise"]
    assert "no controller" in audit(scheme="none").detail["band is invariant"]


def test_the_slip_is_reported_and_a_margin_removes_it():
    result = pmpc.run("ieee39-loss", uncontrolled=False)
    band = result.audit.set_index("check").loc["band is invariant"]
    assert result.summary["max_violation_hz"] == pytest.approx(6e-4, abs=5e-5)
    assert band.status == "broken"
    assert band.amount == result.summary["max_violation_between_hz"]
    assert band.amount > result.summary["max_violation_hz"]
    assert "past the thresholds" in result.audit.set_index("check").detail["input ends"]
    safer = pmpc.run(pmpc.load_scenario("ieee39-loss", {"control.margin_hz": 0.001}))
    assert safer.summary["max_violation_between_hz"] == safer.summary["guarantees_broken"] == 0


def test_a_slip_that_no_sample_sees_is_in_the_verdict():
    changes = {"control.protected": [3], "control.effort_weight": 1, "simulation.duration_s": 3}
    changes |= {"network.units": "paper", "control.safe_hz": 0.1}
    result = pmpc.run(pmpc.load_scenario("ieee39-loss", changes), uncontrolled=False)
    assert result.summary["max_violation_hz"] < 1e-6 < result.summary["max_violation_between_hz"]
    assert "between samples at bus 3" in str(result)

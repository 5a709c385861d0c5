"""Where a governor stops, and what shedding does, on one machine."""

from math import isnan

import pytest
from small_grids import idle, one_machine

import pmpc


def loses(power_mw, case=None, response=(), network=None, duration_s=12):
    step = {"kind": "step", "bus": 2, "power_mw": -power_mw}
    scenario = idle(case or one_machine(), step, network=network, duration_s=duration_s)
    return pmpc.run(scenario.replace({"response": response, "control.step_s": 0.1}))


@pytest.mark.parametrize("power_mw", [8, 11, -30])
def test_the_default_governor_stops_at_its_limit_as_its_diagram_does(power_mw):
    plain = loses(power_mw, one_machine(droop_pu=0.05, governor_lag_s=5))
    drawn = loses(power_mw, one_machine(governor="TGOV1 0.05 5 0.98 0 1 1 0"))
    apart = (plain.trajectory - drawn.trajectory).deviation_hz_1
    assert apart.abs().max() < 1e-3


@pytest.mark.parametrize(
    ("machine", "noted"),
    [
        ({"max_mw": 80}, True),
        ({"max_mw": 88}, False),
        ({"governor": "TGOV1 0.05 5 0.8 0 1 1 0"}, True),
        ({"governor": "TGOV1 0.05 5 1 0.9 1 1 0"}, True),
        ({"governor": "TGOV1 0.05 5 1 0 1 1 0"}, False),
    ],
)
def test_a_governor_that_starts_outside_its_limits_gets_a_note(machine, noted):
    notes = " ".join(pmpc.inspect_grid(one_machine(**machine))["assumptions"])
    assert ("starts outside its limits at bus 1" in notes) == noted


def test_load_that_is_shed_takes_its_damping_with_it():
    half = {"kind": "shedding", "share": 0.5, "trigger_hz": -0.5}
    network = {"governors": False, "load_damping": 2}
    summary = loses(46, response=[half], network=network, duration_s=100).summary
    assert summary["final_hz"] == pytest.approx(-2 / (44 * 2 / 50), rel=0.01)
    assert summary["shed_mw"] == pytest.approx(44)


@pytest.mark.parametrize("kind", ["shedding", "relay"])
def test_a_dip_must_last_for_the_pickup_time(kind):
    def fired_s(**timing):
        stage = {"kind": kind, "bus": 2, "power_mw": 8.8, "trigger_hz": -0.7} | timing
        return loses(10, response=[stage], network={"governors": "linear"}).responses.fired_s[0]

    assert isnan(fired_s(pickup_s=5))
    assert fired_s(delay_s=5) == fired_s() == pytest.approx(fired_s(pickup_s=0.3) - 0.3)

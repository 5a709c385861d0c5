"""Droop, relays and load shedding, on one mass with closed forms, and in the British outage."""

import numpy as np
import pytest

import pmpc

INERTIA, DAMPING = 2 * 215_000 / 50, 700  # of Great Britain, in MW·s/Hz and MW/Hz


def run(*responses, seconds=10, power_mw=-1400, **changes):
    step = {"kind": "step", "bus": 1, "power_mw": power_mw}
    changes = {
        "control.scheme": "none",
        "disturbance": [step],
        "response": list(responses),
    } | changes
    return pmpc.run(pmpc.load_scenario("gb-2019", changes | {"simulation.duration_s": seconds}))


def reaches_s(hertz):
    return -INERTIA / DAMPING * np.log(1 - hertz * DAMPING / 1400)


@pytest.mark.parametrize("sign", [1, -1])
def test_droop_settles_on_its_line(sign):
    droop = {"kind": "droop", "bus": 1, "power_mw": 2000, "dead_band_hz": 0.1, "full_hz": 0.6}
    summary = run(droop, seconds=25, power_mw=sign * 1400).summary
    assert summary["final_hz"] == pytest.approx(sign * (1400 + 400) / (DAMPING + 4000), rel=1e-4)


def test_a_relay_fires_once_and_keeps_its_times():
    relay = {"kind": "relay", "bus": 1, "power_mw": 360, "trigger_hz": -0.3}
    result = run(relay | {"delay_s": 0.5, "ramp_s": 1, "duration_s": 4})
    [row] = result.responses.itertuples()
    assert 0 <= row.fired_s - reaches_s(0.3) <= 0.01
    assert (row.peak_mw, row.energy_mwh) == pytest.approx((360, 0.4))
    assert f"{row.fired_s:.2f}" in str(result)
    result.save("o", report=False)
    assert pmpc.load_result("o").responses.equals(result.responses)


def test_stages_shed_in_turn_and_the_verdict_says_so():
    stages = [{"kind": "shedding", "trigger_hz": -hz, "share": 0.02} for hz in (0.3, 0.4, 1.5)]
    result = run(*stages)
    assert result.responses.fired_s.notna().tolist() == [True, True, False]
    assert result.summary["shed_mw"] == pytest.approx(2 * 580)
    assert "1,160 MW of load is shed." in str(result)


def test_a_controller_keeps_the_load_on():
    stage = {"kind": "shedding", "bus": 1, "trigger_hz": -0.55, "power_mw": 500}
    result = run(stage, **{"control.scheme": "centralized", "control.limit_mw": 1200})
    assert (result.summary["shed_mw"], result.summary["uncontrolled"]["shed_mw"]) == (0, 500)


def test_a_response_reads_a_meter_afar():
    relay = {"kind": "relay", "bus": 3, "power_mw": 10, "trigger_hz": -0.15}
    changes = {"response": [relay, relay | {"meter_bus": 38}], "simulation.duration_s": 2}
    own, afar = pmpc.run(pmpc.load_scenario("ieee39-loss", changes)).responses.fired_s
    assert afar < 1.04 < own


@pytest.mark.parametrize(
    ("response", "cause"),
    [
        ({"kind": "drop"}, "did you mean 'droop'"),
        ({"kind": "droop", "bus": 1, "power_mw": 1, "dead_band_hz": 1, "full_hz": 0.5}, "beyond"),
        ({"kind": "relay", "bus": 1, "power_mw": 1, "trigger_hz": 49.7}, "no deviation"),
        ({"kind": "relay", "bus": 1, "meter_bus": 7, "power_mw": 1, "trigger_hz": -1}, "no bus 7"),
        ({"kind": "shedding", "bus": 1, "trigger_hz": -1}, "exactly one of power_mw, share"),
        ({"kind": "shedding", "trigger_hz": -1, "share": 5}, "response.0.share"),
    ],
)
def test_a_bad_response_is_refused_by_name(response, cause):
    with pytest.raises(pmpc.InputError, match=cause):
        run(response)


def test_the_british_outage_falls_as_one_mass_does_and_its_battery_holds_the_band():
    summary = pmpc.run("gb-2019").summary
    assert summary["max_violation_hz"] == 0
    assert -1.2 < summary["uncontrolled"]["nadir_hz"] < -0.7

"""The linear loop's margins, against the nonlinear run on both sides of each."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pmpc
from pmpc.cli import main
from pmpc.control.guard import Guard
from pmpc.design.measurement_model import MeasurementModel

# The band binds for good: governors alone would leave frequency 0.3 Hz low.
NINE = pmpc.Scenario(
    network={"case": "ieee9", "machine_reactance": True},
    control={"protected": [1, 2, 3], "safe_hz": 0.1, "threshold_hz": 0.02},
    device={"delay_s": 0.08, "lag_s": 0.03},
    belief={"delay_s": 0.08, "lag_s": 0.03, "adapt": False},
    sensor={"noise_hz": 0},
    disturbance=[{"kind": "ramp", "bus": 5, "power_mw": -60, "start_s": 0.1, "end_s": 2}],
    simulation={"duration_s": 14},
)
# The linear loop counts a look-ahead in full, and so errs on the safe side with one.
POWER = {"sensor.power": True, "sensor.noise_mw": 0, "control.look_ahead_s": 0}
DESIGNS = {
    "frequency": {},
    "frequency, by region": {"control.scheme": "distributed"},
    "power, by region": POWER | {"control.scheme": "distributed"},
}


@pytest.fixture(autouse=True)
def no_guard(monkeypatch):
    monkeypatch.setattr(MeasurementModel, "guard", lambda *_: Guard())


def ripple_mw(scenario, gain=1.0):
    """Of the commands over the last 2 s, about their trend. The devices give `gain` times them."""
    plant, controller, sent = pmpc.make_plant(scenario), pmpc.make_controller(scenario), []
    for k in range(1400):
        now = plant.measure()
        sent.append(controller.step(replace(now, delivered_pu=now.delivered_pu / gain)))
        plant.advance(gain * sent[-1], 0.01 * (k + 1))
        if np.abs(sent[-1]).max() > 2:
            return np.inf
    last, steps = 100 * np.array(sent[-200:]), np.arange(200)
    trend = np.vander(steps, 3) @ np.polyfit(steps, last, 2)
    return np.ptp(last - trend, axis=0).max()


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_the_run_is_calm_within_each_margin_and_swings_beyond_it(design):
    scenario = NINE.replace(DESIGNS[design])
    [row] = pmpc.margins(scenario).margins.itertuples()
    sides = [
        lambda share: ripple_mw(scenario.replace({"device.delay_s": 0.08 + share * row.later_s})),
        lambda share: ripple_mw(scenario, gain=1 + share * (row.gain - 1)),
    ]
    if row.sooner_s < 0.06:
        sides.append(
            lambda share: ripple_mw(
                scenario.replace({"device.delay_s": 0.08 - share * row.sooner_s})
            )
        )
    for side in sides:
        assert side(0.7) < 0.6 < side(1.3)  # a hundredth of the event


def test_an_unstable_loop_swings_at_the_frequency_of_its_mode():
    scenario = NINE.replace({"control.scheme": "distributed", "device.delay_s": 0.3})
    found = pmpc.margins(scenario)
    swing = pmpc.run(scenario, uncontrolled=False).trajectory.query("time_s > 6").deviation_hz_3
    peak = np.abs(np.fft.rfft(swing - swing.mean(), 10_000)).argmax()
    assert not found.summary["stable"] and "The loop is unstable" in str(found)
    assert found.margins.frequency_hz[0] == pytest.approx(peak / 100, rel=0.15)


def test_the_command_line_reports_every_trip_and_the_result_opens_again(capsys):
    Path("nine.toml").write_text(
        'network = { case = "ieee9", machine_reactance = true }\n'
        "control = { protected = [1, 2], step_s = 0.02 }\n"
        "device = { delay_s = 0.06, lag_s = 0.05 }\nsensor = { power = true }\n"
        'disturbance = [{ kind = "generator-trip", bus = 3, start_s = 1 }]\n'
    )
    assert main(["margins", "nine.toml", "--trips", "--out", "o"]) == 0
    assert "small-signal check and no proof" in capsys.readouterr().out
    result = pmpc.load_result("o")
    assert isinstance(result, pmpc.MarginsResult) and result.summary["stable"]
    assert result.margins.case[0] == "intact" and len(result.margins) == 4
    assert {"modes.png", "timing.png", "report.html"} < {each.name for each in Path("o").iterdir()}
    near = result.timing.query("case == 'intact' and 0.049 < lag_s < 0.051")
    edge_s = 0.06 + result.margins.later_s[0]
    assert near.stable[near.delay_s.between(0.06, edge_s)].all()
    assert not near.stable[near.delay_s > 1.05 * edge_s].iloc[0]


def test_with_the_papers_equipment_the_modes_are_the_grids_own():
    result = pmpc.margins("paper-ieee9")
    own = pmpc.linear_model("paper-ieee9", governors="diagram").growth_per_s
    assert result.summary["stable"] and result.margins.growth_per_s[0] == pytest.approx(own)
    assert "theorem" in str(result) and set(result.figures()) == {"modes"}


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"control.estimator": lambda ours: ours}, {}, "your estimator"),
        ({}, {"controller": object()}, "your controller"),
        ({"control.scheme": "barrier"}, {}, "barrier"),
        ({"control.step_s": 0.001}, {}, "states in the linear loop"),
    ],
)
def test_what_has_no_margins_is_refused_by_name(changes, options, cause):
    with pytest.raises(pmpc.InputError, match=cause):
        pmpc.margins(NINE.replace(changes), **options)

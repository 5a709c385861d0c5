"""The judge: limits, what is unsettled, and unstable governors."""

from types import SimpleNamespace

import numpy as np
import pytest
from small_grids import grid, idle, one_machine
from verdicts import random_scenario, row

import pmpc
from pmpc.assessment.verdict.oscillations import sustained_oscillation
from pmpc.components.governors import MODELS, diagram_of
from pmpc.components.governors.linearized import linearized

STEP = {"kind": "step", "bus": 2, "power_mw": -10, "start_s": 1}
ONE_MASS = {"governors": False, "damping_pu_per_hz": 0.05}
TIMES_S = 0.01 * np.arange(900)
GOVERNORS = {
    "REPCA1": ".5 1 .05 0 0 99 -99 1 0 .1 20 20",
    "REPCA1-REEC": ".5 1 .05 0 0 99 -99 1 0 .1 20 20 1 -1 1 0",
    "TGOV1": "0.05 0.5 1 0 2 7 0",
    "IEESGO": "0.2 0.1 0.3 0.3 8 0.5 20 0.7 0.5 1 0",
    "IEEEG1": "0 0 20 0.2 0.1 0.3 1 -1 1 0 0.3 0.3 0 8 0.4 0 0.5 0.3 0 0 0 0",
    "GAST": "0.05 0.4 0.1 3 1 2 1 0 0",
    "HYGOV": "0.05 0.3 5 0.05 0.5 0.2 1 0 1 1.1 0 0.08",
    "GGOV1": "1 0 0.05 1 0.05 -0.05 10 2 0 1 1 0.1 0.5 1.5 0.2 0.1 0 0 3 2 0.67 1 0 0.1 -0.1 0 "
    "0.01 10 0.1 0 0 4 5 99 -99",
    "PST1": "20 1 0.1 0.5 0 1.25 5",
    "PST2": "0.05 0.3 1 0.2 -0.2 0.05 4 0.2 5 1",
}


def one_mass(limits, duration_s=10):
    """M = 0.2 and E = 0.1, so frequency falls towards −1 Hz with a time constant of 2 s."""
    scenario = idle(one_machine(), STEP, network=ONE_MASS, duration_s=duration_s)
    return pmpc.run(scenario.replace({"limits": limits, "control.protected": None}))


def test_each_limit_is_broken_where_and_when_the_closed_form_says():
    limits = {"deviation_hz": 0.5, "rocof_hz_per_s": 0.4, "steady_hz": 0.9, "steady_after_s": 6}
    result = one_mass(limits)
    rows = result.limits.set_index("limit")
    assert result.summary["limits_broken"] == ["deviation_hz", "rocof_hz_per_s", "steady_hz"]
    assert rows.first_s["deviation_hz"] == pytest.approx(1 + 2 * np.log(2), abs=0.015)
    assert rows.worst["rocof_hz_per_s"] == pytest.approx(-2 * (1 - np.exp(-0.25)), rel=0.01)
    assert (rows.first_s["steady_hz"], rows.bus["deviation_hz"]) == (7, 1)
    assert str(result).splitlines()[2].startswith("The deviation passes its limit of 0.5 Hz at 2.3")
    assert len(result.figures()["limits"].axes) == 3 and not result.summary["safe"]


def test_limits_that_are_kept_leave_the_run_safe():
    summary = one_mass({"deviation_hz": [-1, 0.01], "rocof_hz_per_s": 0.45, "at": "centre"}).summary
    assert summary["safe"] and summary["limits_broken"] == []
    assert summary["worst_rocof_hz_per_s"] == pytest.approx(-0.442, abs=0.005)


def test_a_steady_state_that_is_not_reached_is_not_passed():
    result = one_mass({"steady_hz": 2})
    assert not result.summary["safe"] and result.summary["limits_broken"] == []
    assert "steady_hz is not judged: it counts from 31 s" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    "limits", [{"rocof_hz_per_s": 0}, {"steady_hz": -1}, {"deviation_hz": 0}, {"at": "protected"}]
)
def test_a_limit_that_means_nothing_is_refused_by_name(limits):
    with pytest.raises(pmpc.InputError, match=f"limits.{next(iter(limits))}"):
        one_mass(limits)


def test_a_limit_holds_at_a_machine_that_is_not_protected():
    def broken(at):
        limits = {"deviation_hz": 0.2, "at": at}
        scenario = pmpc.load_scenario("ieee39-full", {"limits": limits, "simulation.duration_s": 3})
        return pmpc.run(scenario, uncontrolled=False).summary["limits_broken"]

    assert (broken("machines"), broken("protected")) == (["deviation_hz"], [])


@pytest.mark.parametrize("name", GOVERNORS)
def test_a_linearized_diagram_answers_a_small_step_as_the_plant_does(name):
    case = one_machine(governor=f"{name} {GOVERNORS[name]}", generation_mw=60)
    scenario = idle(case, STEP | {"bus": 1, "power_mw": -0.1, "start_s": 0}, duration_s=15)
    model = pmpc.linear_model(scenario, governors="diagram")
    values, shapes = np.linalg.eig(model.A)
    table = pmpc.run(scenario).trajectory[::50]
    modes = np.expm1(np.outer(table.time_s, values)) / values * np.linalg.solve(shapes, model.B).T
    expected = -0.001 * (modes @ (model.C @ shapes).T).real.ravel()
    assert table.deviation_hz_1.to_numpy() == pytest.approx(expected, abs=0.03 * -expected.min())
    assert len(model.states) == len(model.A)
    assert {*GOVERNORS, "WSIEG1"} == {name.removesuffix("D") for name in MODELS}


def test_a_linearized_steam_governor_is_its_transfer_function():
    a, b, c, d = linearized(diagram_of("TGOV1 " + GOVERNORS["TGOV1"]), 0.6, 10)
    s = 0.7j
    gain = c @ np.linalg.solve(s * np.eye(2) - a, b) + d
    assert gain == pytest.approx(-20 * (1 + 2 * s) / (1 + 0.5 * s) / (1 + 7 * s), rel=1e-6)


@pytest.mark.slow
def test_an_unstable_hydro_governor_has_the_root_of_its_closed_form(faults):
    scenario = pmpc.load_scenario(faults / "verdict" / "growing.toml")
    s, gate = np.poly1d([1, 0]), 0.6 / 1.1 + 0.08
    dashpot = 0.25 * 4 * s * (1 + 0.05 * s) + 0.05 * (1 + 4 * s)
    lags = dashpot * (1 + 0.5 * s) * (1 + 1.5 * gate / 2 * s)
    turbine = 1.1 * (1 + 4 * s) * (1 - 1.5 * (gate - 0.08) * s)
    growth = ((4 * s + 0.6 * 1.005) * lags + turbine).roots.real.max()
    assert pmpc.linear_model(scenario, "diagram").growth_per_s == pytest.approx(growth, abs=2e-4)
    assert pmpc.linear_model(scenario).growth_per_s < 0 < growth

    result = pmpc.run(scenario)
    assert result.summary["unsettled"] == ["swing"] and "stays in the band" not in str(result)
    assert "unstable by itself" in pmpc.inspect_grid(faults / "verdict" / "hydro")["warnings"][0]
    assert set(pmpc.size(scenario, jobs=1).size.status) == {"no rating holds"}


@pytest.mark.parametrize(
    ("values", "noisy", "lasts"),
    [
        (np.sin(9 * TIMES_S), False, True),
        (np.sin(9 * TIMES_S) * np.exp(-0.1 * TIMES_S) / 2, False, False),
        (np.sin(9 * TIMES_S) * np.exp(-0.1 * TIMES_S) * 2, False, True),
        (np.sin(30 * TIMES_S) + 20 * np.sin(2 * TIMES_S) * np.exp(-0.3 * TIMES_S), False, True),
        (5 * np.sin(TIMES_S / 2), False, False),
        (np.random.default_rng(0).standard_normal(900).cumsum(), True, False),
        (np.sin(9 * TIMES_S) + np.random.default_rng(0).standard_normal(900) / 3, True, True),
    ],
    ids=["steady", "dying", "larger than the event", "riding", "one hump", "noise", "in noise"],
)
def test_what_counts_as_a_lasting_swing(values, noisy, lasts):
    assert (sustained_oscillation(values, 0.01, 0.1, noisy) is not None) == lasts


def test_a_controller_of_the_users_that_hunts_is_unsettled():
    seen = [0.0] * 30

    def late_droop(now):
        seen.append(now.frequency_hz[0])
        return np.array([np.clip(-3 * seen[-30], -0.3, 0.3), 0])

    scenario = idle(one_machine(), STEP, network=ONE_MASS).replace({"control.safe_hz": 1})
    summary = pmpc.run(scenario, controller=SimpleNamespace(step=late_droop)).summary
    assert summary["max_violation_hz"] == 0 and summary["unsettled"] == ["swing"]


@pytest.mark.parametrize("kind", [{"kind": "sine", "period_s": 1.3}, {"kind": "noise"}])
def test_what_the_user_asked_for_is_no_swing(kind):
    scenario = pmpc.load_scenario("ieee39-full")
    also = kind | {"bus": 16, "power_mw": 150, "start_s": 0.5}
    scenario = scenario.replace({"disturbance": [*scenario.disturbance, also]})
    assert "swing" not in pmpc.run(scenario, uncontrolled=False).summary["unsettled"]


def test_a_line_that_the_governors_will_overload_is_seen_in_time():
    units = [
        (1, {"generation_mw": 80, "governor_lag_s": 20}),
        (2, {"droop_pu": 0, "inertia_s": 50}),
    ]
    case = grid([(1, 2, 1.0)], units, {2: 80})
    scenario = idle(case, STEP | {"power_mw": -25}, duration_s=5)
    scenario = scenario.replace({"control.safe_hz": 5})
    short, long = (
        pmpc.run(scenario.replace({"simulation.duration_s": s})).summary for s in (5, 90)
    )
    assert short["largest_angle_deg"] < 90 and short["unsettled"] == ["angle"]
    assert long["status"] == "out of step"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(50_000, 50_016))
def test_a_random_run_that_is_called_safe_holds_for_ten_times_as_long(seed):
    found = row(seed)
    assert found["called"] != "safe" or found["fate"] == "holds"


@pytest.mark.parametrize("protected", [[1, 2], [6]])
def test_a_trip_between_two_samples_is_judged_as_one_at_a_sample(protected):
    def figures(start_s):
        result = pmpc.run(
            pmpc.Scenario(
                network={"case": "ieee9", "machine_reactance": True},
                control={"scheme": "none", "protected": protected, "step_s": 0.02},
                limits={"rocof_hz_per_s": 1, "deviation_hz": 1},
                disturbance=[{"kind": "generator-trip", "bus": 3, "start_s": start_s}],
                simulation={"duration_s": 6},
            )
        )
        return result.limits.worst.tolist()

    assert figures(0.507) == pytest.approx(figures(0.5), rel=0.02)


@pytest.mark.parametrize("seed", [50_155, 50_223], ids=["small and growing", "large and beating"])
def test_a_swing_that_a_late_droop_feeds_is_unsettled(seed):
    assert "swing" in pmpc.run(random_scenario(seed), uncontrolled=False).summary["unsettled"]


@pytest.mark.parametrize("key", ["deviation_hz", "steady_hz"])
def test_a_frequency_in_place_of_a_deviation_gets_a_warning(key):
    changes = {f"limits.{key}": 59.2, "control.scheme": "none", "simulation.duration_s": 0.1}
    warnings = pmpc.run(pmpc.load_scenario("ieee39-loss", changes)).summary["warnings"]
    assert f"limits.{key} allows a deviation of 59.2 Hz from nominal." in warnings

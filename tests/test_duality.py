"""The bound by duality never passes the optimum, as brute force and SCIP find it."""

from itertools import product
from math import inf
from time import perf_counter

import numpy as np
import pyomo.environ as pyo
import pytest

import pmpc
from pmpc.control.patterns import ANYWHERE, PIECES
from pmpc.control.plans import Plan
from pmpc.models.problems import q_disc_quadratic
from pmpc.models.stability import products
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.lagrangian import checked_bound
from pmpc.solvers.semidefinite import ascent
from pmpc.study.gaps import duality
from pmpc.study.gaps.duality import dual_bound, program_of
from pmpc.study.gaps.exact import solve_exactly


def shared_limit(m):
    m.shared = pyo.Constraint(
        m.steps, rule=lambda m, k: (-9, sum(m.input[i, k] for i in m.controlled), 9)
    )


KINDS = {
    "plain": lambda u: {},
    "uneven thresholds": lambda u: {"control.threshold_hz": [-u(0.02, 0.14), u(0.02, 0.14)]},
    "hard limits": lambda u: {"control.limit_pu": u(2, 6)},
    "soft limits": lambda u: {"control.limit_pu": u(1, 4), "control.soft_limit": True},
    "soft band": lambda u: {"simulation.initial_deviation_hz": {3: u(0.21, 0.25) * u.sign}},
    "devices": lambda u: {
        "device.delay_s": 0.02,
        "device.lag_s": u(0.02, 0.05),
        "control.horizon_s": 0.06,
    },
    "long moves": lambda u: {"control.horizon_s": 0.1, "control.horizon_steps": 2},
    "reactance": lambda u: {
        "network.machine_reactance": True,
        "network.units": "physical",
        "control.discretization": "implicit",
    },
    "extension": lambda u: {"control.extension": shared_limit},
}


def small(kind, seed):
    """Two inputs and three moves: 729 patterns. Returns the planner, at its sample, the sample,
    and the relaxation's answer."""
    random = np.random.default_rng([seed, list(KINDS).index(kind)])

    def u(low, high):
        return float(random.uniform(low, high))

    u.sign, helper = (-1) ** seed, int(random.choice([8, 9]))
    changes = {
        "control.protected": [3],
        "control.controlled": [3, helper],
        "control.effort_weight": {3: 10, helper: u(0.2, 1)},
        "control.horizon_steps": 3,
        "control.step_s": 0.02,
        "control.threshold_hz": {3: 0.1, helper: u(0.02, 0.15)},
        "disturbance.0": {"kind": "step", "bus": 3, "power_pu": u.sign * u(4, 8)},
        "simulation.initial_deviation_hz": {3: u.sign * u(0.17, 0.195)},
    }
    scenario = pmpc.load_scenario("gap-wide", changes | KINDS[kind](u))
    now = pmpc.make_plant(scenario).measure()
    [(planner, parameters)] = pmpc.make_controller(scenario).open_loop(now)
    return (
        planner,
        parameters,
        planner.solve(np.full_like(planner.start(parameters)[1], ANYWHERE), Daqp),
    )


def brute_force(planner, shape):
    assert np.prod(shape) <= 8
    every = product(PIECES, repeat=int(np.prod(shape)))
    plans = (planner.solve(np.reshape(each, shape), Daqp) for each in every)
    return min((plan.cost for plan in plans if isinstance(plan, Plan)), default=inf)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 36), marks=pytest.mark.slow)])
def test_the_bound_lies_between_the_relaxation_and_brute_force(kind, seeds):
    compared = 0
    for seed in seeds:
        planner, _, relaxed = small(kind, seed)
        if isinstance(relaxed, Plan) and relaxed.cost > 1e-6:
            least = brute_force(planner, relaxed.pattern.shape)
            # It is told of a cost that is too high, so that it does not stop at the truth.
            bound = dual_bound(planner, relaxed, 2 * least, inf).bound
            assert relaxed.cost * (1 - 1e-4) <= bound <= least * (1 + 1e-7)
            compared += least < inf
    assert compared >= len(seeds) / 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"devices"}))
def test_scip_finds_no_point_below_the_bound(kind):
    planner, parameters, relaxed = small(kind, 0)
    bound = dual_bound(planner, relaxed, inf, inf).bound
    outcome, pattern = solve_exactly(planner, parameters, relaxed, 10 * bound, perf_counter() + 120)
    assert outcome.found and 0 < bound <= planner.solve(pattern, Daqp).cost * (1 + 1e-7)


def test_the_products_are_the_stability_set():
    low, high = -0.1, 0.05
    for u, hz in product((-1, 0, 1), (-0.2, low, -0.03, 0, 0.03, high, 0.2)):
        in_set = u == 0 or (u > 0 and hz <= low) or (u < 0 and hz >= high)
        assert (max(products(u, hz, low, high)) <= 0) == in_set


def test_the_matrices_give_the_constraints_of_the_pyomo_model():
    planner, parameters, relaxed = small("uneven thresholds", 1)
    model = planner.model(q_disc_quadratic, parameters)
    for (k, bus), u, hz in zip(
        product(model.move_steps, model.controlled),
        relaxed.inputs.flat,
        relaxed.frequency.flat,
        strict=True,
    ):
        model.input[bus, k].value, model.frequency[bus, k].value = u, hz
    order = product((0, 1), model.move_steps, model.controlled)
    stated = [pyo.value(model.stable_product[side, bus, k].body) for side, k, bus in order]
    found = program_of(planner, relaxed).constraints(relaxed.decisions[planner.condensed.columns])
    assert max(stated) > 1e-3 and found[: len(stated)] == pytest.approx(stated, abs=1e-9)


def test_spoiled_multipliers_prove_nothing_false():
    planner, _, relaxed = small("plain", 1)
    program, least = program_of(planner, relaxed), brute_force(planner, relaxed.pattern.shape)
    *_, last = ascent(program, least)
    good, random = last.multipliers, np.random.default_rng(0)
    assert relaxed.cost < checked_bound(program, good) <= least
    for spoiled in (-good, np.r_[-1e-9, good[1:]], np.r_[np.nan, good[1:]], good + 1e9):
        assert checked_bound(program, spoiled) == -inf
    for _ in range(300):
        assert checked_bound(program, good * random.lognormal(0, 0.3, len(good))) <= least


def test_past_its_size_it_is_skipped_and_branching_goes_on(monkeypatch):
    monkeypatch.setattr(duality, "MOST_DECISIONS", 3)
    monkeypatch.setattr("pmpc.study.gaps.bracket._SMALL", 0)
    [row] = pmpc.gap("gap-none", at=0).gap.itertuples()
    assert row.duality_status.startswith("skipped") and np.isnan(row.duality_bound)
    assert (row.status, row.bound_solver) == ("proved", "branching")

"""Gaps, certificates and solvers at any scale of the weights and of the grid."""

from io import BytesIO
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from convexification import instance, screened
from scipy import sparse

import pmpc
from pmpc.results.verify import claim_of, verify
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.highs import Highs
from pmpc.solvers.qp import DenseQp


def weighted(scenario, factor):
    weights = {bus: factor * w for bus, w in scenario.control.effort_weight.items()}
    return scenario.replace({"control.effort_weight": weights})


def test_the_gap_of_gap_wide_at_tiny_weights():
    scenario = weighted(pmpc.load_scenario("gap-wide"), 1e-12)
    row = pmpc.gap(scenario, at=0).gap.iloc[0]
    assert row.status == "proved" and row.gap == pytest.approx(0.56923, abs=1e-5)
    assert 1e12 * row.q_disc == pytest.approx(390.615, rel=1e-5)
    assert 1e12 * pyo.value(pmpc.open_loop_model(scenario, "q_disc").cost) == pytest.approx(390.615)


@pytest.mark.parametrize("seed", range(6))
def test_no_gap_depends_on_the_scale_of_the_weights(seed):
    factor = 10 ** np.random.default_rng(seed).uniform(-20, 9)
    scenario = instance(seed).replace({"simulation.duration_s": 0.03})
    usual, scaled = screened(scenario), screened(weighted(scenario, factor))
    assert scaled.gap.tolist() == pytest.approx(usual.gap.tolist(), abs=1e-5)
    assert (scaled.q_cvx / factor).tolist() == pytest.approx(usual.q_cvx.tolist(), rel=1e-5)


def of_size(share):
    grid = pmpc.read_grid("ieee9")
    buses, lines, machines = (each.copy() for each in (grid.buses, grid.lines, grid.machines))
    for table in (buses, machines):
        table[table.filter(regex="_mw|_mva").columns] *= share
    lines["reactance_pu"] /= share
    return pmpc.Scenario(
        network={"case": pmpc.Grid(buses, lines, machines)},
        control={"protected": [2, 3], "controlled": [2, 3, 5], "margin_hz": 0.005},
        disturbance=[{"kind": "step", "bus": 8, "power_mw": -100 * share, "start_s": 0.1}],
        simulation={"duration_s": 1},
    )


def test_a_small_grid_does_the_same_at_any_size():
    small, tiny = (pmpc.run(of_size(share)) for share in (0.1, 0.003))
    assert tiny.fallbacks.empty and tiny.summary["max_violation_hz"] == 0
    assert (tiny.trajectory - small.trajectory).deviation_hz_2.abs().max() < 1e-4
    gaps = [screened(of_size(s).replace({"simulation.duration_s": 0.2})).gap for s in (0.1, 0.01)]
    assert gaps[1].tolist() == pytest.approx(gaps[0].tolist(), abs=1e-3) and gaps[0].max() > 0.01
    assert pmpc.run(of_size(1)).summary["scenario"]["control"]["barrier_gain"] == 1


def certificate(scenario):
    [content] = pmpc.gap(scenario, at=0, proof_limit_s=2, certificates=True).certificates.values()
    return dict(np.load(BytesIO(content)))


def test_a_tiny_bound_that_is_rounded_up_fails():
    arrays = certificate(weighted(pmpc.load_scenario("gap-wide"), 2.4e-10))
    np.savez("sound.npz", **arrays)
    assert "lies between" in claim_of(Path("sound.npz")) and 1e-8 < arrays["bound"] < 1e-7
    np.savez("rounded.npz", **arrays | {"bound": 1.002 * arrays["bound"]})
    with pytest.raises(ValueError, match="claims a bound"):
        claim_of(Path("rounded.npz"))


def test_a_certificate_without_a_bound_is_counted_apart(capsys):
    def with_l1_cost(m):
        m.size = pyo.Var(m.controlled, m.steps)
        m.covers = pyo.Constraint(
            [-1, 1], m.size.index_set(), rule=lambda m, s, i, k: s * m.input[i, k] <= m.size[i, k]
        )
        m.cost.expr = sum(m.size.values())

    changes = {"control.extension": with_l1_cost, "control.horizon_steps": 5}
    np.savez("l1.npz", **certificate(pmpc.load_scenario("gap-wide", changes)))
    verify(Path("l1.npz"))
    printed = capsys.readouterr().out
    assert "proves no lower bound" in printed and "0 of 1 certificates hold" in printed


@pytest.mark.parametrize("solver", [Highs, Daqp])
def test_a_qp_without_a_solution_is_not_optimal(solver):
    rows, free = np.ones((1, 2)), np.full(3, np.inf)
    sound = solver(DenseQp(sparse.csr_array(np.eye(2)), np.zeros(2), rows), 1)
    for at in range(3):
        crossed = np.arange(3) == at
        answer = sound.solve(np.where(crossed, 1, -free), np.where(crossed, 0.5, free))
        assert answer.status == "infeasible"
    flat = DenseQp(sparse.csr_array(np.diag([1.0, 0])), np.array([0, 1.0]), rows)
    assert solver(flat, 1).solve(-free, free).status != "optimal"

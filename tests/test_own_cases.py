"""Sweeps over a user's cases and controllers, lines in the trajectory, notebooks and figures."""

import matplotlib as mpl
import numpy as np
import pytest
from test_workbench import NINE

import pmpc

CASES = {"loss": NINE, "surplus": NINE.replace({"disturbance.0.power_mw": 50})}


def droop_of(gain):
    class Droop:
        def __init__(self, scenario):
            self.buses = scenario.control.protected

        def step(self, now):
            return -gain * now.frequency_hz * np.isin(now.network.buses, self.buses)

    return Droop


def test_a_sweep_over_cases_and_controllers_gives_their_runs_and_resumes():
    result = pmpc.sweep(CASES, controllers={"ours": None, "droop": droop_of(1)}, out="o", jobs=1)
    table = result.sweep.set_index(["case", "controller"])
    for name, case in CASES.items():
        for label, controller in (("ours", None), ("droop", droop_of(1)(case))):
            expected = pmpc.run(case, controller=controller).summary["control_cost"]
            assert table.control_cost[name, label] == pytest.approx(expected)
    result.save("o")
    again = pmpc.sweep(CASES, controllers={"ours": None, "droop": droop_of(2)}, out="o", jobs=1)
    assert "Took 2 finished points" in again.summary["notes"][0]
    assert again.sweep.control_cost[1] > result.sweep.control_cost[1]


def test_a_factory_that_fails_costs_only_its_own_point():
    table = pmpc.sweep(NINE, controllers={"bad": lambda s: 1 / 0, "ours": None}, jobs=1).sweep
    assert table.status.tolist() == ["failed", "complete"] and "division" in table.reason[0]


@pytest.mark.slow
def test_they_run_on_dask():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options) as cluster:
        result = pmpc.sweep(
            CASES, controllers={"d": droop_of(1)}, scheduler=cluster.scheduler_address
        )
    assert result.sweep.status.tolist() == ["complete"] * 2 and result.sweep.peak_mw.min() > 0


@pytest.mark.parametrize("arguments", [([NINE],), (NINE, [{"control.safe_hz": 0.1}]), ({"a": 3},)])
def test_a_wrong_kind_of_argument_is_a_clear_error(arguments):
    with pytest.raises(pmpc.InputError, match="give"):
        pmpc.sweep(*arguments)


def test_the_lines_of_a_load_bus_carry_its_load():
    table = pmpc.run(NINE.replace({"simulation.record_lines": True})).trajectory
    into, out = table.filter(regex=r"flow_mw_\d+-8$"), table.filter(regex=r"flow_mw_8-")
    load_mw = into.sum(axis=1) - out.sum(axis=1)
    assert load_mw[150] - load_mw[0] == pytest.approx(70, abs=1)
    name = into.columns[0].removeprefix("flow_mw_")
    one = pmpc.run(NINE.replace({"simulation.record_lines": [name]})).trajectory
    assert one.filter(like="angle_deg").equals(table[[f"angle_deg_{name}"]])
    with pytest.raises(pmpc.InputError, match="record_lines: ieee9 has no line 1-9"):
        pmpc.run(NINE.replace({"simulation.record_lines": ["1-9"]}))


def test_a_notebook_gets_short_tables():
    scenario = NINE.replace({"name": "<b>", "network.case": pmpc.read_grid("ieee9")})
    for shown in (scenario, scenario.network.case, pmpc.run(scenario), pmpc.gap(NINE, at=1.5)):
        html = shown._repr_html_()
        assert "<table" in html and html.count("<tr") < 25 and "<b><b>" not in html


def test_figures_fit_a_column_in_the_users_style():
    with mpl.rc_context({"font.family": "serif", "font.size": 7}):
        figures = pmpc.run(NINE).figures(width_in=3.5)
    for figure in figures.values():
        figure.draw_without_rendering()
        box = figure.get_tightbbox()
        assert figure.get_figwidth() == 3.5 and box.x0 > -0.05 and box.x1 < 3.55
    axes = figures["frequency"].axes[0]
    assert axes.get_position().width > 0.7 and axes.yaxis.label.get_fontsize() == 7
    assert axes.yaxis.label.get_fontfamily() == ["serif"]

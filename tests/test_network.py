"""From tables to the swing model, against closed forms."""

from math import asin, cos, pi, radians

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from random_networks import random_grid
from small_grids import at_rest, grid, idle, triangle

import pmpc
from pmpc.network.regions import automatic_regions

SENDER = [(1, {"generation_mw": 100})]


def angle_across(now, a, b):
    return np.subtract(*now.angle_rad[now.network.positions([a, b])])


def test_physical_units():
    network = at_rest(triangle(nominal_hz=50, base_mva=250)).network
    assert network.inertia == pytest.approx([2 * 5 * 200 / (250 * 50)] * 2 + [0])
    assert network.damping[2] == pytest.approx(150 / 250 / 50)
    assert network.governor_gain == pytest.approx([200 / 250 / (0.05 * 50)] * 2)
    assert network.injection_pu == pytest.approx([0.4, 0.2, -0.6])
    assert network.angle_rate == 2 * pi


def test_the_papers_units():
    network = at_rest(grid([(1, 2, 0.25, 1.1, 5)], SENDER, {2: 80}), units="paper").network
    assert (network.inertia.tolist(), network.damping.tolist()) == ([10, 0], [1, 1])
    assert (network.susceptance.tolist(), network.angle_rate) == ([4], 1)
    assert network.injection_pu == pytest.approx([1, -1])  # the load takes the losses
    assert not len(network.governor_at)


@pytest.mark.parametrize(
    ("lines", "angle"),
    [
        ([(1, 2, 0.5)], asin(0.5)),
        ([(1, 2, 0.5), (2, 1, 0.5)], asin(0.25)),
        ([(1, 2, 0.5, 1.2)], asin(0.6)),
        ([(1, 2, 0.5, 1, 10)], asin(0.5) + radians(10)),
        ([(1, 2, 0)], asin(1e-4)),
        ([(1, 7, 0.5), (7, 2, -0.2)], asin(0.3)),
    ],
    ids=["line", "parallel", "tap", "shifter", "switch", "series capacitor"],
)
def test_the_angle_that_carries_one_per_unit(lines, angle):
    now = at_rest(grid(lines, SENDER, {2: 100}))
    assert angle_across(now, 1, 2) == pytest.approx(angle, rel=1e-9)


def test_a_star_with_a_negative_leg_keeps_the_linear_flow():
    lines = [(1, 7, 0.5), (7, 2, -0.1), (7, 900_000, 0.4)]
    now = at_rest(grid(lines, [(1, {"generation_mw": 1}), (900_000, {})], {2: 1}))
    assert 7 not in now.network.buses
    assert angle_across(now, 1, 2) == pytest.approx(0.01 * 0.4, rel=1e-4)


def resistive(case, resistance_pu):
    return pmpc.Grid(case.buses, case.lines.assign(resistance_pu=resistance_pu), case.machines)


def test_a_star_that_is_reduced_away_loses_what_its_legs_do():
    lines = [(1, 7, 0.5), (7, 2, -0.1), (7, 3, 0.2)]
    case = grid(lines, [(1, {"generation_mw": 3}), (2, {}), (3, {})], {2: 1, 3: 2})
    now = at_rest(resistive(case, [0.03, -0.004, 0.02]), losses=True)
    assert 7 not in now.network.buses
    lost = 0.03 * 0.03**2 - 0.004 * 0.01**2 + 0.02 * 0.02**2
    assert now.network.losses(now.angle_rad).sum() == pytest.approx(lost, rel=1e-3)


def test_a_resistance_in_ohms_is_refused_only_with_losses():
    case = resistive(grid([(1, 2, 0.1)], SENDER, {2: 100}), 3.0)
    assert not at_rest(case).network.resistance.any()
    with pytest.raises(pmpc.InputError, match="1-2 would lose 300%"):
        at_rest(case, losses=True)


def test_a_negative_reactance_with_no_equivalent_is_refused_by_name():
    with pytest.raises(pmpc.InputError, match="negative reactance of 1-2"):
        at_rest(grid([(1, 2, -0.2)], [*SENDER, (2, {})], {2: 100}))


def test_a_bus_that_was_reduced_away_takes_a_disturbance_but_no_controller():
    case = grid([(1, 7, 0.5), (7, 2, -0.2)], SENDER, {2: 100})
    scenario = idle(case, {"kind": "step", "bus": 7, "power_pu": -0.1}, duration_s=1)
    assert pmpc.run(scenario).summary["injection_integral"] == pytest.approx(-0.1)
    with pytest.raises(pmpc.InputError, match="bus 7 was reduced away"):
        pmpc.run(scenario.replace({"control.protected": [7]}))


def test_the_synchronization_condition_and_the_region_of_attraction():
    facts = pmpc.inspect_grid(grid([(1, 2, 0.5)], SENDER, {2: 100}), units="paper")
    angle = asin(0.5)
    assert facts["synchronization_margin"] == pytest.approx(0.5)
    assert facts["critical_energy"] == pytest.approx(2 * (cos(angle) - (pi / 2 - angle) * 0.5))


def test_a_line_past_its_limit_has_no_equilibrium():
    with pytest.raises(pmpc.InputError, match=r"no synchronous equilibrium.*1-2 would carry 150%"):
        at_rest(grid([(1, 2, 1.5)], SENDER, {2: 100}))


def test_machines_on_one_bus_add_up_unless_out_of_service():
    machines = [*SENDER, (1, {"inertia_s": 2, "rating_mva": 50}), (1, {"in_service": 0})]
    facts = pmpc.inspect_grid(grid([(1, 2, 0.1)], machines, {2: 100}))
    assert (facts["machines"], facts["inertia_mws"]) == (3, 1100)
    assert "Out of service and left out: 1 machine." in facts["assumptions"]


def test_what_is_missing_gets_a_default_that_is_reported_and_can_be_changed():
    bare = [(1, {"inertia_s": None, "rating_mva": None})]
    case = grid([(1, 2, 0.1)], bare, {2: 90})
    facts = pmpc.inspect_grid(case)
    said = " ".join(facts["assumptions"])
    assert facts["inertia_mws"] == pytest.approx(4 * 90 / 0.9)
    assert all(word in said for word in ("not dispatched", "rating", "inertia", "governor"))
    assert pmpc.inspect_grid(case, default_inertia_s=6)["inertia_mws"] == pytest.approx(600)


def test_of_several_islands_the_largest_is_taken_unless_another_is_named():
    machines = [(1, {"generation_mw": 10}), (3, {"generation_mw": 50})]
    case = grid([(1, 2, 0.1), (3, 4, 0.1)], machines, {2: 10, 4: 50})
    assert pmpc.inspect_grid(case)["load_mw"] == 50
    assert pmpc.inspect_grid(case, island=2)["load_mw"] == 10
    assert "2 islands" in pmpc.inspect_grid(case)["assumptions"][0]


def test_a_graph_gives_the_grid_of_its_tables():
    graph = nx.Graph()
    for bus, mw in ((1, 100), (2, 50)):
        graph.add_node(bus, generation_mw=mw, inertia_s=5, rating_mva=200)
    graph.add_node(3, load_mw=150)
    graph.add_weighted_edges_from([(1, 2, 0.2), (1, 3, 0.1), (2, 3, 0.1)], "reactance_pu")
    made, tables = pmpc.Grid.from_networkx(graph), triangle()
    for kind in ("buses", "lines", "machines"):
        pd.testing.assert_frame_equal(getattr(made, kind), getattr(tables, kind))


@pytest.mark.parametrize("seed", range(25))
def test_automatic_regions_are_connected_and_share_no_controlled_bus(seed):
    random = np.random.default_rng(seed)
    case = random_grid(random, 14)
    controlled = random.choice(case.buses.bus, 7, replace=False).tolist()
    network = at_rest(case, loading=0.2).network
    regions = automatic_regions(network, controlled[:3], controlled, int(random.integers(4)))
    graph = nx.from_pandas_edgelist(case.lines, "from_bus", "to_bus")
    assert all(sum(bus in region.buses for region in regions) == 1 for bus in controlled)
    assert all(nx.is_connected(graph.subgraph(region.buses)) for region in regions)


def test_the_largest_euler_step_is_the_one_that_the_closed_form_gives():
    # Two equal machines swing against each other with M μ² + E μ + 2 b = 0, so T ≤ E / (2 b).
    scenario = pmpc.Scenario(
        network={"case": grid([(1, 2, 0.1)], [(1, {}), (2, {})]), "units": "paper"},
        control={"protected": [1], "discretization": "euler", "step_s": 0.051},
    )
    with pytest.raises(pmpc.InputError, match=r"largest step that works is 0\.0(5|499) s"):
        pmpc.make_controller(scenario)
    pmpc.make_controller(scenario.replace({"control.step_s": 0.0499}))

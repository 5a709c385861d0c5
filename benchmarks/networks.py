"""How does the network shape the gap, the loss from distribution and the cost? And what does the
stability condition cost, against a plain MPC? On seeded random graphs of twelve buses."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from common import options, show
from intervals import interval, rank_correlation

import pmpc

FIRST_SEED = 500_000
BUSES, MACHINES = 12, 4
DEGREES = (2, 3, 4, 6)
FEATURES = ("degree", "connectivity", "inertia_spread")
OUTCOMES = ("worst_gap_%", "distribution_%", "cost", "stability_%")


def random_case(seed: int) -> tuple[pmpc.Scenario, dict[str, Any]]:
    """A random tree with further random lines. Each graph has the same load and total inertia, and
    loses a quarter of that load's worth at one bus. Two machines are protected, and two load buses
    have devices too."""
    random, degree = np.random.default_rng(seed), DEGREES[seed % len(DEGREES)]
    graph = nx.Graph((int(random.integers(bus)), bus) for bus in range(1, BUSES))
    while graph.number_of_edges() < degree * BUSES / 2:
        graph.add_edge(*random.choice(BUSES, 2, replace=False).tolist())
    graph = nx.relabel_nodes(graph, dict(enumerate((random.permutation(BUSES) + 1).tolist())))
    reactance = 0.1 * 2 ** random.uniform(-1, 1)
    nx.set_edge_attributes(graph, reactance, "reactance_pu")
    inertia = np.exp(random.uniform(0, 1) * random.normal(size=MACHINES))
    for bus in graph:
        graph.nodes[bus]["load_mw"] = 400 / BUSES
    for bus, own in enumerate(5 * inertia / inertia.mean(), 1):
        graph.nodes[bus].update(generation_mw=400 / MACHINES, rating_mva=200, inertia_s=own)
    scenario = pmpc.Scenario(
        network={"case": pmpc.Grid.from_networkx(graph)},
        control={"protected": [1, 2], "controlled": [1, 2, 5, 6], "margin_hz": 0.005},
        disturbance=[{"kind": "step", "bus": BUSES, "power_mw": -100, "start_s": 0.02}],
        simulation={"duration_s": 1.5},
    )
    connectivity = np.sort(nx.laplacian_spectrum(graph))[1] / reactance
    features = degree, connectivity, inertia.std() / inertia.mean()
    return scenario, dict(zip(FEATURES, features, strict=True))


def graphs(number: int) -> pd.DataFrame:
    drawn = {str(seed): random_case(seed) for seed in range(FIRST_SEED, FIRST_SEED + number)}
    cases = {name: scenario for name, (scenario, _) in drawn.items()}

    def swept(changes: dict[str, Any], **keys: Any) -> pd.DataFrame:
        changed = {name: each.replace(changes) for name, each in cases.items()}
        return pmpc.sweep(changed, **keys).sweep.groupby("case").first()

    usual, plain = swept({}), swept({"control.stability": False})
    regions = swept({"control.scheme": "distributed", "control.regions": "auto"})
    gaps = swept({}, gap={"samples": 1, "proof_limit_s": 0})
    table = pd.DataFrame({name: features for name, (_, features) in drawn.items()}).T
    outcomes = (
        100 * gaps.worst_gap.round(8),  # without the solvers' rounding, which would get a rank
        100 * (regions.control_cost / usual.control_cost - 1),
        usual.control_cost,
        100 * (usual.control_cost / plain.control_cost - 1),
    )
    table = table.assign(**dict(zip(OUTCOMES, outcomes, strict=True)))
    holding = {"holds": usual, "holds_in_regions": regions, "holds_plain": plain}
    table = table.assign(**{k: each.max_violation_hz == 0 for k, each in holding.items()})
    return table.rename_axis("seed").reset_index()


def medians(table: pd.DataFrame) -> pd.DataFrame:
    """With 95% confidence intervals, by mean degree."""
    groups = {"all": table} | {f"{degree:g}": rows for degree, rows in table.groupby("degree")}
    return pd.DataFrame(
        {"degree": name, "graphs": len(rows)}
        | {key: interval(rows[key], statistic=np.median) for key in OUTCOMES}
        | {
            "gap_over_1%": interval(100 * (rows["worst_gap_%"] > 1)),
            "largest": rows["worst_gap_%"].max(),
        }
        | rows.filter(like="holds").sum().to_dict()
        for name, rows in groups.items()
    )


def correlations(table: pd.DataFrame) -> pd.DataFrame:
    """Spearman's, with 95% confidence intervals."""
    return pd.DataFrame(
        {"feature": name}
        | {key: interval(table[name], table[key], statistic=rank_correlation) for key in OUTCOMES}
        for name in FEATURES
    )


if __name__ == "__main__":
    chosen = options(__doc__).parse_args()
    table = graphs(4 if chosen.quick else 200)
    show(medians(table), chosen.out, "networks")
    show(correlations(table), chosen.out, "correlations")
    table.to_csv(chosen.out / "graphs.csv", index=False)

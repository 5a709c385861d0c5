"""A gap study on your own graphs, with a figure and a LaTeX table.

Each graph has eight buses, with a machine at three of them. The last bus takes up 60 MW of load.
"""

from pathlib import Path

import networkx as nx

import pmpc


def scenario_of(graph):
    graph = nx.convert_node_labels_to_integers(graph, first_label=1)
    nx.set_edge_attributes(graph, 0.1, "reactance_pu")
    nx.set_node_attributes(graph, 30, "load_mw")
    for bus in (1, 2, 3):
        graph.nodes[bus].update(generation_mw=80, rating_mva=150, inertia_s=4)
    return pmpc.Scenario(
        network={"case": pmpc.Grid.from_networkx(graph)},
        control={"protected": [1, 2], "controlled": [1, 2, 5], "margin_hz": 0.005},
        disturbance=[{"kind": "step", "bus": 8, "power_mw": -60, "start_s": 0.02}],
        simulation={"duration_s": 0.6},
    )


if __name__ == "__main__":
    graphs = {"path": nx.path_graph(8), "ring": nx.cycle_graph(8), "wheel": nx.wheel_graph(8)}
    cases = {name: scenario_of(graph) for name, graph in graphs.items()}

    # A second call with the same folder takes the finished cases from it.
    result = pmpc.sweep(cases, gap={"samples": 1, "proof_limit_s": 2}, out="graphs")
    result.figures(width_in=3.5)["sweep"].savefig("graphs/gaps.pdf")

    # The worst gap of each run lies between these two figures.
    table = 100 * result.sweep.groupby("case")[["worst_gap", "worst_gap_at_most"]].first()
    table.columns = [r"worst gap, \%", r"at most, \%"]
    Path("graphs/gaps.tex").write_text(table.to_latex(float_format="%.1f"))
    print(table)

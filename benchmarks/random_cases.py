"""Seeded random grids, for the benchmarks that look for failure."""

import numpy as np
import pandas as pd

import pmpc


def random_grid(random: np.random.Generator) -> pmpc.Grid:
    """A tree with a few more lines, and machines of very different sizes at half of its buses."""
    count = int(random.integers(4, 16))
    buses = np.arange(1, count + 1)
    ends = [(random.integers(1, bus), bus) for bus in buses[1:]]
    more = [random.choice(buses, 2, replace=False) for _ in range(count // 3)]
    lines = pd.DataFrame(np.array([*ends, *more]), columns=["from_bus", "to_bus"])
    lines["reactance_pu"] = random.uniform(0.03, 0.2, len(lines))
    machines = pd.DataFrame({"bus": buses[(random.random(count) < 0.5) | (buses <= 2)]})
    machines["generation_mw"] = random.uniform(30, 90, len(machines))
    machines["inertia_s"] = random.uniform(2, 8, len(machines))
    machines["rating_mva"] = random.choice([200.0, 500.0, 1200.0], len(machines))
    loads = pd.DataFrame({"bus": buses, "load_mw": random.uniform(10, 40, count)})
    return pmpc.Grid(loads, lines, machines, name=f"{count} buses")

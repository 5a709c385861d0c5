"""Grids small enough to work out by hand."""

import pandas as pd

import pmpc


def grid(lines, machines, loads=None, **settings):
    """Lines are (from, to, reactance[, tap, shift]); machines and loads are given by bus."""
    columns = ["from_bus", "to_bus", "reactance_pu", "tap", "shift_deg"]
    table = pd.DataFrame([dict(zip(columns, line, strict=False)) for line in lines])
    buses = sorted({*table.from_bus, *table.to_bus})
    return pmpc.Grid(
        pd.DataFrame({"bus": buses, "load_mw": [(loads or {}).get(bus, 0) for bus in buses]}),
        table,
        pd.DataFrame([{"bus": bus, "rating_mva": 200, "inertia_s": 5} | m for bus, m in machines]),
        **settings,
    )


def triangle(**settings):
    """Machines of 200 MVA and H = 5 s at buses 1 and 2 feed 150 MW of load at bus 3."""
    lines = [(1, 2, 0.2), (1, 3, 0.1), (2, 3, 0.1)]
    machines = [(1, {"generation_mw": 100}), (2, {"generation_mw": 50})]
    return grid(lines, machines, {3: 150}, **settings)


def idle(case, *disturbances, network=None, **simulation):
    """A scenario without control, which watches bus 1."""
    return pmpc.Scenario(
        network={"case": case, **(network or {})},
        control={"scheme": "none", "protected": [1]},
        disturbance=disturbances,
        simulation=simulation,
    )


def at_rest(case, **network):
    """The measurement at t = 0, which holds the swing model and its equilibrium."""
    return pmpc.make_plant(idle(case, network=network)).measure()


def one_machine(**machine):
    """100 MVA and H = 5 s at bus 1 feed 88 MW at bus 2, at 50 Hz, with 10 MW to spare."""
    unit = {"generation_mw": 88, "max_mw": 98, "rating_mva": 100} | machine
    return grid([(1, 2, 0.1)], [(1, unit)], {2: 88}, nominal_hz=50)

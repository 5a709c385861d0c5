"""Small seeded networks that PyPSA solves, read from memory, from CSV and from netCDF.

The expected figures come from the solver's own variables, and so through none of PyPSA's tables.
"""

import logging
from itertools import product

import numpy as np
import pandas as pd
import pytest

import pmpc

pytestmark = pytest.mark.filterwarnings("ignore")
HOURS = pd.date_range("2030-01-01", periods=3, freq="h", name="snapshot")
COMMITMENTS = ("none", "binary", "relaxed")
STORED_MWS_PER_MW = 4 / 0.9  # by default


def random_network(random, is_committed, is_relaxed):
    """The network, and for each plant its kind, its capacity, its module and its gain in MW."""
    import pypsa

    network, plants = pypsa.Network(snapshots=HOURS), {}
    network.add("Bus", ["a", "b", "c"], v_nom=220)
    network.add("Bus", ["gas", "heat", "abroad"], carrier=["gas", "heat", "DC"])
    network.add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], x=5, r=0.1, s_nom=5000)
    network.add("Load", "town", bus="c", p_set=pd.Series(random.uniform(500, 1300, 3), HOURS))
    network.add("Generator", "well", bus="gas", carrier="gas", p_nom=1e4)
    network.add("Generator", "vent", bus="heat", p_nom=1e4, p_min_pu=-1, p_max_pu=0)
    network.add("Generator", "neighbour", bus="abroad", carrier="import", p_nom=1e4)
    base = {"p_nom": 150, "p_min_pu": 0.5, "marginal_cost": 1}
    network.add("Generator", "base", bus="a", carrier="nuclear", **base)
    plants["base"] = "Generator", 150, 0, 1

    chp = {"bus0": "gas", "bus1": "heat", "bus2": "b", "efficiency": 0.3, "efficiency2": 0.5}
    forms = {
        "unit": ("Generator", {"bus": "a"}, 1),
        "modules": ("Generator", {"bus": "b", "p_nom_mod": 70}, 1),
        "built": ("Generator", {"bus": "c", "p_nom_mod": 90, "p_nom_extendable": True}, 1),
        "link": ("Link", {"bus0": "gas", "bus1": "a", "efficiency": 0.6}, 0.6),
        "chp": ("Link", chp, 0.5),
        "process": ("Process", {"bus0": "gas", "bus1": "c", "rate0": -2}, 1),
    }
    for name, (kind, keys, gain) in forms.items():
        size = 70.0 * random.integers(3, 7)
        keys = keys | {"carrier": "CCGT", "marginal_cost": random.uniform(20, 60), "p_nom": size}
        if is_committed and random.random() < 0.8:
            keys |= {"committable": True, "p_min_pu": 0.3, "stand_by_cost": random.uniform(10, 99)}
            keys["up_time_before"] = 0
        if is_relaxed:  # which PyPSA refuses for modules
            keys.pop("p_nom_mod", None)
            keys.pop("p_nom_extendable", None)
        if keys.get("p_nom_extendable"):
            keys |= {"capital_cost": 1, "p_nom_max": 450, "p_nom_min": 90}
        network.add(kind, name, **keys)
        plants[name] = kind, size, keys.get("p_nom_mod", 0), gain
    for name in ("cable", "second cable"):
        network.add("Link", name, bus0="abroad", bus1="c", p_nom=random.uniform(50, 260))
    charging = pd.Series([-90.0, 40, 50], HOURS)
    storage = {"carrier": "battery", "p_nom": 100, "max_hours": 4, "p_set": charging}
    network.add("StorageUnit", "battery", bus="c", **storage)
    return network, plants


def implied(solution, plants, hour):
    """Inertia and headroom with idle machines off, and the largest loss."""

    def value(variable, name, otherwise=None):
        if variable not in solution:
            return otherwise
        own = solution[variable].to_pandas()
        found = (own.loc[hour] if own.ndim == 2 else own).get(name, np.nan)
        return otherwise if np.isnan(found) else found

    inertia_mws = headroom_mw = 0.0
    losses_mw = [value("Link-p", "cable"), value("Link-p", "second cable"), 50]
    for name, (kind, size, module, gain) in plants.items():
        output_mw, status = gain * value(f"{kind}-p", name), value(f"{kind}-status", name)
        on = value(f"{kind}-p_nom", name, size) if status is None else (module or size) * status
        if output_mw > 0.1:
            inertia_mws += STORED_MWS_PER_MW * gain * on
            headroom_mw += gain * on - output_mw
            losses_mw.append(output_mw / (round(on / module) if module else 1))
    return inertia_mws, headroom_mw, max(losses_mw)


def seeds():
    for seed, commitment in product(range(3), COMMITMENTS):
        yield pytest.param(
            seed, commitment, marks=[pytest.mark.slow] * (seed > 0 or commitment != "binary")
        )


@pytest.mark.parametrize(("seed", "commitment"), seeds())
def test_a_solved_network_reads_alike_in_each_form_and_as_it_was_solved(seed, commitment, caplog):
    caplog.set_level(logging.ERROR)
    random, is_relaxed = np.random.default_rng([seed, len(commitment)]), commitment == "relaxed"
    network, plants = random_network(random, commitment != "none", is_relaxed)
    options = {"linearized_unit_commitment": is_relaxed, "log_to_console": False}
    assert network.optimize(**options) == ("ok", "optimal")
    solution = {name: variable.solution for name, variable in network.model.variables.items()}
    network.export_to_csv_folder("folder")
    network.export_to_netcdf("file.nc")

    def figures(grids, **options):
        keys = {"control": {"scheme": "none", "step_s": 0.05}, "simulation": {"duration_s": 0.1}}
        cases = {
            str(at): pmpc.Scenario(network={"case": grid, "idle_machines": "off"}, **keys)
            for at, grid in enumerate(grids)
        }
        table = pmpc.sweep(cases, trips=True, infeeds=True, largest=1, jobs=1, **options).sweep
        return table[["inertia_mws", "headroom_mw", "loss_mw"]].to_numpy()

    expected = [implied(solution, plants, hour) for hour in HOURS]
    in_memory = figures(pmpc.Grid.from_pypsa(network, hour) for hour in HOURS)
    assert in_memory == pytest.approx(np.array(expected), abs=1e-3)
    exported = figures(["folder", "file.nc"], snapshots=True)
    assert exported == pytest.approx(np.array(2 * expected), abs=1e-3)
    alike = [pmpc.Grid.from_pypsa(network), pmpc.read_grid("folder"), pmpc.read_grid("file.nc")]
    for grid, table in product(alike[1:], ("buses", "lines", "machines")):
        pd.testing.assert_frame_equal(getattr(grid, table), getattr(alike[0], table))


def test_an_investment_period_is_named_in_plain_words():
    import pypsa

    network = pypsa.Network(snapshots=HOURS)
    network.investment_periods = [2030, 2040]
    network.add("Bus", "a")
    network.add("Generator", "unit", bus="a", p_nom=100, p_set=50)
    network.add("Load", "town", bus="a", p_set=50)
    assert "Took snapshot 2030 2030-01-01 00:00:00, of 6." in pmpc.Grid.from_pypsa(network).notes

"""Put each hour's requirement for fast reserve into a PyPSA dispatch.

A battery trades energy, and so has no power to spare in the very hours that need it. pmpc finds the
power that each hour needs for the loss of its largest unit. PyPSA then solves again, and keeps that
power free. The new dispatch has other losses and another inertia, so pmpc checks each of its hours
with the power that is really free, and the steps repeat until all are safe.

It needs `pip install ".[pypsa]"`.
"""

import logging
import warnings

import pandas as pd
import pypsa

import pmpc

BATTERY_MW, MOST_ROUNDS = 130.0, 4
HOURS = pd.date_range("2030-01-01 03:00", periods=4, freq="6h", name="snapshot")
LARGEST = {"trips": True, "largest": 1}


def island():
    network = pypsa.Network(snapshots=HOURS)
    network.add("Carrier", ["AC", "gas", "wind", "battery"])
    network.add("Bus", ["north", "south", "city"], v_nom=220)
    ends = {"bus0": ["north", "south"], "bus1": "city"}
    network.add("Line", ["north line", "south line"], **ends, x=10, r=0.1, s_nom=1000)
    network.add(
        "Generator",
        [f"gas {number}" for number in range(6)],
        bus=["north", "south"] * 3,
        carrier="gas",
        p_nom=150,
        p_min_pu=0.3,
        marginal_cost=[40, 45, 50, 70, 100, 150],
        committable=True,
    )
    wind = pd.Series([0.8, 0.5, 0.4, 0.1], HOURS)
    network.add("Generator", "wind", bus="south", carrier="wind", p_nom=100, p_max_pu=wind)
    network.add("Load", "city", bus="city", p_set=pd.Series([340, 480, 470, 700], HOURS))
    storage = {"p_nom": BATTERY_MW, "max_hours": 4, "cyclic_state_of_charge": True}
    network.add("StorageUnit", "battery", bus="city", carrier="battery", **storage)
    return network


def dispatch(reserve_mw):
    """Solve with this much of the battery's power kept free, and save the network for pmpc."""
    network = island()
    model = network.optimize.create_model(include_objective_constant=False)
    given = model["StorageUnit-p_dispatch"] - model["StorageUnit-p_store"]
    model.add_constraints(given <= (BATTERY_MW - reserve_mw).to_xarray(), name="fast reserve")

    # The battery only bridges the first seconds. The governors need the headroom to take over.
    gas = network.generators.index[network.generators.carrier == "gas"]
    output = model["Generator-p"].sel(name=gas)
    model.add_constraints(output <= 100 * model["Generator-status"], name="governors' headroom")

    status, _ = network.optimize.solve_model(log_to_console=False)
    assert status == "ok", "the reserve cannot be kept"
    network.export_to_netcdf("dispatch.nc")
    return network


def study():
    return pmpc.Scenario(
        network={"case": "dispatch.nc", "nominal_hz": 50},
        control={
            "protected": ["city"],
            "safe_hz": 0.8,
            "margin_hz": 0.03,
            "horizon_s": 1,
            "step_s": 0.05,
        },
        simulation={"duration_s": 6},
    )


def requirement_mw():
    sized = pmpc.size(study(), schemes=["centralized"], snapshots=True, each=True, **LARGEST)
    assert sized.hours.rating_mw.notna().all(), sized.hours.reason.tolist()
    return pd.Series(sized.hours.rating_mw.to_numpy(), HOURS)


def is_safe(free_mw):
    """Whether each hour is safe with the power that the battery has free in it."""
    verdicts = []
    for hour, power_mw in free_mw.items():
        own = {"network.snapshot": str(hour), "control.limit_mw": [-BATTERY_MW, max(power_mw, 0)]}
        verdicts.append(pmpc.sweep(study().replace(own), jobs=1, **LARGEST).sweep.verdict[0])
    return pd.Series(verdicts, HOURS) == "safe"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="pypsa")
    reserve_mw, rounds = pd.Series(0.0, HOURS), []
    while len(rounds) < MOST_ROUNDS:
        network = dispatch(reserve_mw)
        free_mw = BATTERY_MW - network.storage_units_t.p.battery
        rounds.append(safe := is_safe(free_mw))
        print(f"Round {len(rounds)} costs {network.objective:,.0f}.")
        print(pd.DataFrame({"reserve_mw": reserve_mw, "free_mw": free_mw, "safe": safe}).round(1))
        if safe.all():
            break
        reserve_mw = reserve_mw.combine(requirement_mw(), max)
    assert not rounds[0].all() and rounds[-1].all()

"""The storage for a whole event, the loss of a device, and the rating of each hour."""

import numpy as np
import pandas as pd
import pytest
from small_grids import grid

import pmpc

SECONDARY = {"kind": "secondary", "bus": 1, "time_constant_s": 20}


def nine_buses(changes=None):
    return pmpc.Scenario(
        network={"case": "ieee9"},
        control={"protected": [1, 2], "margin_hz": 0.01, "step_s": 0.02},
        device={"efficiency": 0.9},
        disturbance=[{"kind": "step", "bus": 5, "power_mw": -60, "start_s": 1}],
        response=[SECONDARY],
        simulation={"duration_s": 6},
    ).replace(changes or {})


def is_safe(scenario, changes):
    return pmpc.run(scenario.replace(changes), uncontrolled=False).summary["safe"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"disturbance.0.power_mw": 60},
        {"device": None, "control.sharing": True},
        {"device.delay_s": 0.04, "response.0.ramp_mw_per_s": 0.5},
    ],
)
def test_the_storage_holds_and_a_tenth_less_does_not(changes):
    scenario = nine_buses({"control.sharing": True} | changes)
    result = pmpc.size(scenario, schemes=["centralized"], jobs=1)
    [row] = result.size.itertuples()
    bought = {"control.limit_mw": row.rating_mw, "device.charge": row.storage_charge}
    bought["simulation.duration_s"] = row.ended_s + 30
    assert is_safe(scenario, bought | {"device.energy_mwh": row.storage_mwh})
    assert not is_safe(scenario, bought | {"device.energy_mwh": 0.9 * row.storage_mwh})
    assert "of storage that starts" in " ".join(str(result).split())


@pytest.mark.slow
def test_a_grid_forming_unit_needs_its_share_of_the_integral_of_frequency():
    """Secondary control makes ∫ω dt = −ΔP T / β, of which the units take their part of β."""
    [row] = pmpc.size(nine_buses(), schemes=["grid-forming"], jobs=1).size.itertuples()
    own = row.rating_mw / (row.droop_pu * 60)
    response = pmpc.inspect_grid("ieee9")["response_mw_per_hz"] + 2 * own
    unsaturated_mwh = 60 * 20 * own / response / 0.9 / 3600
    assert 0.8 * unsaturated_mwh < row.storage_mwh < 1.03 * unsaturated_mwh


@pytest.mark.slow
def test_a_rating_that_fails_late_in_the_event_is_not_given():
    """The stiffest droop on a remote meter is unstable, which shows once it is off its limit."""
    secondary = SECONDARY | {"buses": [30, 31, 32, 33, 34, 35, 36, 37, 38], "time_constant_s": 100}
    del secondary["bus"]
    changes = {"device": None, "sensor": None, "network.losses": False, "response": [secondary]}
    result = pmpc.size(pmpc.load_scenario("ieee39-pmu", changes), schemes=["droop"])
    assert (result.trials.followed_s[~result.trials.holds] > 70).any()
    assert result.size.storage_mwh[0] > 0


def test_an_input_that_never_ends_has_no_storage_and_a_reason():
    result = pmpc.size(nine_buses({"response.0.power_mw": 5}), schemes=["barrier"], jobs=1)
    [row] = result.size.itertuples()
    assert row.status == "holds" and np.isnan(row.storage_mwh)
    assert "the input never ends" in row.reason and "never ends" in " ".join(str(result).split())


@pytest.mark.slow
def test_a_rating_for_device_trips_holds_without_any_one_device():
    changes = {"control.protected": [2], "control.controlled": [1, 2, 3], "response": []}
    scenario = nine_buses(changes | {"control.margin_hz": 0.02, "control.horizon_s": 0.6})
    rating_mw = pmpc.size(scenario, schemes=["centralized"], device_trips=True).size.rating_mw[0]

    def holds(rating_mw):
        changes = {"control.limit_mw": rating_mw, "simulation.duration_s": 40}
        events = ([*scenario.disturbance, {"kind": "device-trip", "bus": b}] for b in (1, 2, 3))
        return all(is_safe(scenario, changes | {"disturbance": each}) for each in events)

    assert holds(rating_mw) and not holds(0.94 * rating_mw)


def hourly(count):
    """Three machines, of which the last is off in some hours. The first hour needs no storage, and
    the last is unbalanced."""
    random = np.random.default_rng(5)
    units = [(1, {"max_mw": 190}), (1, {"max_mw": 190}), (2, {"max_mw": 190}), (2, {"max_mw": 190})]
    powers = np.column_stack([random.uniform(30, 70, count), np.full((count, 3), 20.0)])
    powers[0], powers[1::3, 3] = 3.0, np.nan
    names = [f"generation_mw_{unit}" for unit in ("1_1", "1_2", "2_1", "2_2")]
    table = pd.DataFrame(powers, columns=names)
    table["load_mw_3"] = table.sum(axis=1) * np.append(np.ones(count - 1), 2)
    table["snapshot"] = pd.date_range("2030-01-01", periods=count, freq="h").astype(str)
    return pmpc.Scenario(
        network={"case": grid([(1, 3, 0.05), (2, 3, 0.05)], units, {3: 1}), "dispatch": table},
        control={"protected": [2], "margin_hz": 0.01, "step_s": 0.04, "horizon_s": 0.6},
        simulation={"duration_s": 6},
    )


LARGEST = {"trips": True, "largest": 1, "schemes": ["centralized"], "jobs": 1}


@pytest.mark.slow
def test_each_hour_gets_the_rating_that_it_has_alone_in_few_runs_and_resumes():
    scenario, every = hourly(14), LARGEST | {"snapshots": True, "each": True, "out": "o"}
    result = pmpc.size(scenario, **every)
    hours = result.hours
    assert hours.status.tolist() == ["not needed", *["holds"] * 12, "refused"]
    assert hours.rating_mw[0] == 0 and np.isnan(hours.rating_mw[13])
    assert hours.rating_mw.max() == pytest.approx(result.size.rating_mw[0], rel=0.03)
    assert set(hours.inertia_mws.dropna()) == {3000, 4000}
    assert hours.loss_mw[1:13].tolist() == pytest.approx(
        scenario.network.dispatch.iloc[1:13, 0].tolist()
    )
    for hour in hours[2:13:3].itertuples():
        alone = pmpc.size(scenario.replace({"network.snapshot": hour.snapshot}), **LARGEST)
        assert hour.rating_mw == pytest.approx(alone.size.rating_mw[0], rel=0.03)
    together = pmpc.size(scenario, **every | {"each": False})
    assert len(result.trials) - len(together.trials) <= 10 * 12

    again = pmpc.size(scenario, **every)
    assert again.hours.equals(hours)
    assert f"Took {len(result.trials)} runs from the folder." in again.summary["notes"]
    result.save("o")
    pd.testing.assert_frame_equal(pmpc.load_result("o").hours, hours, check_dtype=False)
    assert "hours" in result.figures() and "leaves out 1 hour" in " ".join(str(result).split())


@pytest.mark.slow
def test_each_hour_is_sized_alike_on_dask():
    from distributed import LocalCluster

    every = LARGEST | {"snapshots": True, "each": True}
    with LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None) as cluster:
        there = {"jobs": None, "scheduler": cluster.scheduler_address}
        remote = pmpc.size(hourly(4), **every | there)
    assert remote.hours.equals(pmpc.size(hourly(4), **every).hours)


def test_each_needs_snapshots(cli):
    outcome = cli("size", "ieee39-loss", "--each")
    assert outcome.status == 2 and "--snapshots" in outcome.err

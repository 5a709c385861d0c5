"""System splits, devices that outlive their machine, and infeeds."""

import pytest
from small_grids import grid, idle

import pmpc

FOLLOW = {"simulation.islands": "follow"}
METERS = {"device": {"delay_s": 0.06, "lag_s": 0.05}, "sensor": {"noise_hz": 0.002, "power": True}}


@pytest.fixture
def split(faults):
    return pmpc.load_scenario(faults / "verdict" / "split.toml", FOLLOW)


@pytest.fixture
def island(faults):
    return pmpc.load_scenario(faults / "verdict" / "island.toml")


def test_each_island_settles_on_its_own_droop(split):
    result = pmpc.run(split)
    islands = result.islands
    assert islands.final_hz.tolist() == pytest.approx([-60 / 320, 60 / 200], abs=5e-4)
    assert islands.verdict.tolist() == ["within limits", "breaks band"]
    assert (islands.buses.tolist(), islands.load_mw.tolist()) == ([3, 2], [400, 200])
    assert result.network_buses.island.tolist() == [2, 2, 1, 1, 1]
    result.save("split")
    assert str(pmpc.load_result("split")) == str(result)


@pytest.mark.parametrize("equipment", [{}, METERS], ids=["exact", "meters"])
@pytest.mark.parametrize("scheme", ["centralized", "distributed", "barrier"])
def test_every_scheme_holds_both_islands(split, scheme, equipment):
    control = {"control.scheme": scheme, "control.safe_hz": 0.25, "control.margin_hz": 0.015}
    result = pmpc.run(split.replace(control | equipment | {"simulation.duration_s": 6}))
    assert result.summary["safe"] and result.summary["uncontrolled"]["max_violation_hz"] > 0.4
    assert result.trajectory.control_pu_1.min() < -0.3 < 0.1 < result.trajectory.control_pu_4.max()


def test_an_island_without_inertia_is_lost_with_its_power():
    case = grid([(1, 2, 0.1), (2, 3, 0.1)], [(1, {"generation_mw": 100})], {2: 80, 3: 20})
    trip = {"kind": "line-trip", "from_bus": 2, "to_bus": 3, "start_s": 1}
    dark = {"kind": "step", "bus": 3, "power_mw": -50, "start_s": 2}
    droop = {"kind": "relay", "bus": 3, "power_mw": 9, "trigger_hz": -0.1}
    scenario = idle(case, trip, dark, network={"load_damping": 0}, duration_s=90)
    result = pmpc.run(scenario.replace(FOLLOW | {"response": [droop], "control.step_s": 0.05}))
    assert result.islands.verdict[1] == "lost" and result.summary["lost_mw"] == 20
    assert result.summary["final_hz"] == pytest.approx(20 / 200 * 0.05 * 60, rel=0.01)
    assert "2 is lost with 20 MW of load" in " ".join(str(result).split())


@pytest.mark.slow
def test_a_sweep_of_line_trips_follows_them_or_lists_no_nadir(split):
    short = split.replace({"simulation.duration_s": 3, "limits.rocof_hz_per_s": 0.5})
    followed, stopped = (
        pmpc.sweep(short.replace({"simulation.islands": way}), line_trips=True, jobs=1).sweep
        for way in ("follow", "stop")
    )
    assert set(followed.status) == {"complete"} and followed.limits_broken[1] == "rocof_hz_per_s"
    assert set(stopped.status) == {"islanded"} and stopped.nadir_hz.isna().all()


@pytest.mark.slow
def test_a_split_is_sized_for_the_island_that_needs_most(split):
    scenario = split.replace({"simulation.duration_s": 5, "control.step_s": 0.02})
    [rating_mw] = pmpc.size(scenario, schemes=["droop"], jobs=1).size.rating_mw
    assert 0.1 * 60 < rating_mw < (1 - 0.5 / 0.674) * 60 * 1.3


@pytest.mark.slow
@pytest.mark.parametrize("equipment", [{}, METERS], ids=["exact", "meters"])
def test_a_device_that_stays_works_on_and_keeps_its_band(island, equipment):
    changes = {"control.devices_stay": True, "control.limit_mw": 22, "control.margin_hz": 0.05}
    result = pmpc.run(island.replace(changes | equipment))
    gone = pmpc.run(island.replace(changes | equipment | {"control.devices_stay": False}))
    assert result.summary["safe"] and result.controllers.peak_mw.min() > 5
    assert result.controllers.nadir_hz[0] == pytest.approx(result.controllers.nadir_hz[1], abs=0.02)
    assert gone.summary["max_violation_hz"] > 0.1


@pytest.mark.slow
def test_infeeds_are_tripped_when_asked_and_warned_of_when_not(island):
    short = island.replace({"simulation.duration_s": 1.6, "control.scheme": "none"})
    without, both = (pmpc.sweep(short, trips=True, infeeds=on, jobs=1) for on in (False, True))
    assert "infeed of 60 MW at bus 3" in without.summary["warnings"][0]
    infeeds = both.sweep[both.sweep.trip_id == "infeed"]
    assert infeeds.trip_mw.tolist() == [60, 50] and both.summary["warnings"] == []
    # 60 MW on 920 MW·s at 50 Hz, less what the governors and the load give in half a second
    assert -60 * 50 / (2 * 920) < infeeds.rocof_hz_per_s.iloc[0] < -1.5


def test_an_import_may_be_a_negative_load():
    case = grid([(1, 2, 0.1), (2, 3, 0.1)], [(1, {"generation_mw": 50})], {2: 80, 3: -30})
    trip = {"kind": "infeed-trip", "bus": 3, "start_s": 0.5}
    assert pmpc.run(idle(case, trip, duration_s=1)).trajectory.injection_change_pu.iloc[-1] == -0.3
    with pytest.raises(pmpc.InputError, match="bus 2 has no infeed but machines; some are at 3"):
        pmpc.run(idle(case, trip | {"bus": 2}))

"""The plant's devices against closed forms, and the model's devices against the plant's."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from test_models import solved

import pmpc
from pmpc.devices.bank import MEAN, Device, advance, new_bank, send, storage_of, table_of_devices

INERTIA, DAMPING = 2 * 5 * 600 / (100 * 60), 0.5


def lone_machine(device, command_pu=1.0, until_s=9, **control):
    grid = pmpc.Grid(
        pd.DataFrame({"bus": [1], "load_mw": [100]}),
        pd.DataFrame(),
        pd.DataFrame({"bus": [1], "generation_mw": 100, "inertia_s": 5, "rating_mva": 600}),
    )
    scenario = pmpc.Scenario(
        network={"case": grid, "damping_pu_per_hz": DAMPING, "governors": False},
        control={"protected": [1], **control},
        device=device,
        simulation={"duration_s": 1},
    )
    fixed = SimpleNamespace(step=lambda now: [command_pu * (now.time_s < until_s)])
    return pmpc.run(scenario, controller=fixed, uncontrolled=False)


@pytest.mark.parametrize("delay_s", [0, 0.03, 0.037])
def test_delay_and_lag_move_the_frequency_as_in_closed_form(delay_s):
    trajectory = lone_machine({"delay_s": delay_s, "lag_s": 0.05}).trajectory
    t, rate = np.maximum(trajectory.time_s - delay_s, 0), DAMPING / INERTIA
    energy = t - 0.05 * (1 - np.exp(-t / 0.05))
    assert 0.01 * trajectory.control_pu_1.cumsum()[:-1].values == pytest.approx(energy[1:].values)
    lagging = (np.exp(-t / 0.05) - np.exp(-rate * t)) / (1 / 0.05 - rate)
    frequency = ((1 - np.exp(-rate * t)) / rate + lagging) / INERTIA
    assert trajectory.deviation_hz_1.values == pytest.approx(frequency.values, abs=2e-6)
    assert (trajectory.command_pu_1 == 1).all()


def test_a_delay_between_samples_delivers_part_of_a_step():
    delivered = lone_machine({"delay_s": 0.0225}).trajectory.control_pu_1
    assert delivered[:5].tolist() == pytest.approx([0, 0, 0.75, 1, 1])


def test_a_ramp_and_a_hard_limit():
    trajectory = lone_machine({"ramp_mw_per_s": 200}, 3.0, limit_mw=80).trajectory
    expected = np.minimum(2 * (trajectory.time_s + 0.005), 0.8)
    assert trajectory.control_pu_1.values == pytest.approx(expected.values)


@pytest.mark.parametrize(
    ("sign", "state", "energy"), [(1, "runs empty", 0.9), (-1, "is full", 1 / 0.9)]
)
def test_a_store_stops_at_its_end_and_is_named(sign, state, energy):
    result = lone_machine({"energy_mwh": 100 / 3600, "charge": 0.5, "efficiency": 0.9}, sign)
    assert result.summary["control_integral"] == pytest.approx(sign * 0.5 * energy)
    assert result.trajectory.charge_1[20] == pytest.approx(0.5 - sign * 0.2 / energy)
    assert f"The storage {state} at bus 1 at {0.5 * energy:.3g} s." in str(result)


def test_a_store_with_a_ramp_runs_down_in_time():
    """The power is a triangle whose area is the store."""
    result = lone_machine({"energy_mwh": 18 / 3600, "charge": 1, "ramp_mw_per_s": 200})
    assert result.controllers.emptied_s[0] == pytest.approx(0.6)
    assert result.summary["peak_mw"] == pytest.approx(59)
    assert result.summary["audit"]["devices keep their limits"] == "held"


@pytest.mark.parametrize("seed", range(30))
def test_no_command_takes_a_device_past_its_limit_ramp_or_store(seed):
    random = np.random.default_rng(seed)
    lag_s, ramp = random.choice([0, 0.003, 0.05]), random.choice([3, 50, np.inf])
    rating = Device(random.uniform(0, 0.05), lag_s, ramp, 0.05, 0.9, -0.7, 1.0, random.random())
    table = table_of_devices([rating])
    coarse, fine = new_bank(table, 10), new_bank(table, 10)

    def mean_until(bank, time_s):
        advance(table, bank, time_s)
        return bank.power[MEAN, 0]

    stored, last = 0.05 * rating.charge, 0.0
    for step, command in enumerate(np.repeat(random.normal(0, 1, 20), 4)):
        send(coarse, np.array([command]))
        send(fine, np.array([command]))
        means = np.array([mean_until(fine, 0.01 * (step + k / 50)) for k in range(1, 51)])
        assert mean_until(coarse, 0.01 * (step + 1)) == pytest.approx(means.mean(), abs=1e-6)
        assert np.abs(np.diff(means, prepend=last)).max() <= ramp * 2e-4 + 1e-9
        assert means.min() > -0.7 - 1e-9 and means.max() < 1 + 1e-9
        stored -= 2e-4 * np.where(means > 0, means / 0.9, means * 0.9).sum()
        assert -1e-4 < stored < 0.05 + 1e-4
        last = means[-1]
    assert storage_of(table, coarse)[0, 0] == pytest.approx(stored / 0.05, abs=2e-3)


SMALL = {
    "network": {"case": "ieee9", "damping_pu_per_hz": 0.5, "governors": False},
    "control": {"protected": [1, 2], "controlled": [1, 2, 5], "step_s": 0.02, "horizon_steps": 6},
    "disturbance": [{"kind": "step", "bus": 6, "power_mw": -150}],
    "simulation": {"duration_s": 1},
}
DEVICES = {
    "delay_s": {"default": 0.05, "2": 0.02},
    "lag_s": {"default": 0.04, "5": 0},
    "ramp_mw_per_s": {"1": 300},
    "energy_mwh": {"2": 0.004},
}


def test_the_models_devices_do_what_the_plants_do():
    scenario = pmpc.Scenario(**SMALL, device=DEVICES | {"ramp_mw_per_s": None, "energy_mwh": None})
    plant, controller = pmpc.make_plant(scenario), pmpc.make_controller(scenario)
    for k in range(12):
        plant.advance(controller.step(plant.measure()), 0.02 * (k + 1))
    model = pmpc.open_loop_model(scenario, at=0.24)
    assert any(solved(model)[1])
    at = plant.measure().network.positions([1, 2, 5])
    for k in model.steps:
        command = np.zeros(9)
        command[at] = [model.input[i, k].value for i in (1, 2, 5)]
        plant.advance(command, 0.24 + 0.02 * (k + 1))
        planned = [model.device_power[i, k].value for i in (1, 2, 5)]
        assert plant.delivered_pu[at] == pytest.approx(planned, abs=1e-6)
    assert plant.measure().frequency_hz[0] == pytest.approx(
        model.frequency[1, k + 1].value, abs=3e-3
    )


@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
def test_a_gap_study_with_devices_solves_the_problem_of_the_loop(scheme):
    scenario = pmpc.Scenario(**SMALL, device=DEVICES, sensor={"noise_hz": 0.002})
    scenario = scenario.replace({"control.scheme": scheme, "control.horizon_s": 0.2})
    at_s = 0.24 if scheme == "centralized" else 0.6
    study = pmpc.gap(scenario, at=at_s, proof_limit_s=5).gap.sort_values("q_cvx").iloc[-1]
    model = pmpc.open_loop_model(scenario, at=at_s, region=study.region)
    assert {"device_lag", "device_store" if 2 in model.controlled else "device_ramp"} <= set(
        model.component_map()
    )
    cost, first = solved(model)
    assert (study.status, study.q_cvx) == ("proved", pytest.approx(cost, rel=1e-5))
    row = pmpc.run(scenario).trajectory.set_index("time_s").loc[at_s]
    assert any(first)
    assert [row[f"command_pu_{i}"] for i in model.controlled] == pytest.approx(first, abs=1e-4)

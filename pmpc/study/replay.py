"""A controller on recorded readings, with no grid to respond."""

import os
from math import ceil, nan, pi
from typing import Any

import numpy as np
import pandas as pd

from pmpc.adapter.controller import Predictive
from pmpc.basics import limits
from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError, listing
from pmpc.basics.interrupt import deferred_interrupt
from pmpc.basics.progress import progress_bar
from pmpc.design.constants import LARGEST_DEVIATION
from pmpc.devices.bank import Device, advance, commands_within, new_bank, send, table_of_devices
from pmpc.files.recording import Recording, read_recording
from pmpc.network.measurement import (
    AVAILABLE,
    CHARGE,
    DELIVERED,
    FREQUENCY,
    GOVERNOR,
    MACHINE,
    PHASE,
    measurement_of,
)
from pmpc.results.data import ReplayData
from pmpc.scenario.scenario import Scenario, ScenarioSource, load_scenario
from pmpc.simulation.run import fallbacks_table, provenance
from pmpc.simulation.setup import Setup, resolve
from pmpc.study.resampling import Frames, divides, frames_of, resampled

_NAMES = {PHASE: "phase_deg", FREQUENCY: "frequency_hz", MACHINE: "machine_mw"}
_SAME_S = 1e-6


def replay(
    scenario: ScenarioSource,
    recording: str | os.PathLike[str] | pd.DataFrame,
    *,
    progress: bool = False,
) -> ReplayData:
    """Run a scenario's controller on recorded readings, and give the commands that it would send.

    The scenario's disturbances and duration are not used. The recorded grid does not respond to
    the commands.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario. It must
            have a `[sensor]`.
        recording: A CSV file or a DataFrame, with `time_s` or time stamps, and `phase_deg_<bus>`
            for each PMU. Rotor meters are `frequency_hz_<bus>` and `machine_mw_<bus>`. A device
            without a column `delivered_mw_<bus>` is simulated.
        progress: Whether to show a progress bar.

    Returns:
        A `ReplayResult`, whose `trajectory` has `command_pu_<bus>` with a row for each sample.

    Example:
        >>> scenario = pmpc.load_scenario("ieee39-pmu", {"simulation.duration_s": 2})
        >>> run = pmpc.run(scenario).trajectory
        >>> again = pmpc.replay(scenario, run).trajectory
        >>> bool((again - run).filter(like="command_pu").abs().max(axis=None) < 1e-6)
        True
    """
    scenario = load_scenario(scenario)
    if not scenario.sensor or scenario.control.scheme == "none":
        raise InputError('a replay needs a controller with meters, such as [sensor] kind = "pmu"')
    if scenario.control.forecast != "hold" and not callable(scenario.control.forecast):
        raise InputError('control.forecast: a replay knows no events to come; use "hold"')
    read = read_recording(recording)
    readings = _in_degrees(read, scenario)
    frames = frames_of(readings.filter(regex="^(phase|frequency)"))
    scenario, late_s, notes = _for_rate(scenario, frames)
    setup = resolve(scenario)
    controller, step_s = setup.predictive(), scenario.control.step_s
    span_s = np.ptp(frames.times_s[frames.times_s >= frames.first_s])
    limits.require_at_most(span_s / step_s, limits.STEPS, "samples to replay", "cut the recording")
    times_s = (frames.first_s + step_s * np.arange(int(span_s / step_s + 1e-6) + 1)).round(12)
    shown = _resampled(readings, setup, controller, frames, times_s, late_s)
    reports = _reports(readings, setup, frames, times_s)
    if simulated := [bus for bus in scenario.control.with_device if bus not in reports]:
        notes.append(
            f"The recording has no delivered_mw of bus {listing(simulated)}; it is simulated."
        )
    shown |= _status(readings, setup, frames, times_s)
    rows, status = _replayed(setup, controller, times_s, shown, reports, progress)
    return _result(setup, controller, rows, status, [*read.notes, *notes])


def _in_degrees(read: Recording, scenario: Scenario) -> pd.DataFrame:
    readings = read.readings.copy()
    for name in readings.filter(like="phase_rad"):
        readings[name.replace("_rad", "_deg")] = np.degrees(readings.pop(name))
    assert scenario.sensor
    kind = "phase_deg" if scenario.sensor.kind == "pmu" else "frequency_hz"
    if readings.filter(like=kind).notna().any(axis=1).sum() < 2:
        raise InputError(f"the recording has no readings in any column {kind}_<bus>")
    return readings


def _for_rate(scenario: Scenario, frames: Frames) -> tuple[Scenario, float, list[str]]:
    """The scenario for the recording's frame rate, the time by which readings are held back, and
    notes. A reading between two frames is known only once the second has come."""
    sensor, step_s, notes = scenario.sensor, scenario.control.step_s, list[str]()
    assert sensor
    own_s = step_s * max(ceil((sensor.interval_s or 0) / step_s - 1e-6), 1)
    frame_s = round(max(own_s, step_s * ceil(frames.interval_s / step_s - 1e-3)), 9)
    rate = f"The recording has {1 / frames.interval_s:.4g} frames a second"
    if frame_s > own_s + 1e-9:
        scenario = scenario.replace({"sensor.interval_s": frame_s})
        notes.append(f"{rate}, so the controller is designed for one every {1e3 * frame_s:g} ms.")
    if divides(frames.interval_s, frame_s):
        return scenario, 0.0, notes
    late_s = frames.interval_s
    if sensor.kind == "pmu":
        scenario = scenario.replace({"sensor.latency_s": (sensor.latency_s or 0) + late_s})
    notes.append(
        f"{rate}. Its readings are interpolated, which makes them {1e3 * late_s:.3g} ms older."
    )
    return scenario, late_s, notes


def _resampled(
    readings: pd.DataFrame,
    setup: Setup,
    controller: Predictive,
    frames: Frames,
    times_s: Floats,
    late_s: float,
) -> dict[int, Floats]:
    """What each meter shows at each sample, by its place in the block of a measurement."""
    network, stride = setup.system.network, setup.equipment.meters.stride
    wirings = [each.wiring for each in controller.regions]
    places = {int(at) for own in wirings for at in (*own.readings.sources, *own.across.sources)}
    names = {
        at: f"{_NAMES[at // len(network.buses)]}_{network.buses[at % len(network.buses)]}"
        for at in sorted(places)
    }
    if lacking := [name for name in names.values() if name not in readings]:
        raise InputError(
            f"the recording lacks the column {listing(lacking)}, which the controller reads"
        )
    shown = {}
    for at, name in names.items():
        is_phase, taken_s = name.startswith("phase"), times_s[::stride] - late_s
        values = resampled(floats(readings[name]), frames, taken_s, 360 if is_phase else None)
        if is_phase:
            shown[at] = np.full(len(times_s), nan)
            radians = np.radians(values)
            shown[at][::stride] = np.where(
                np.abs(radians) > pi, (radians + pi) % (2 * pi) - pi, radians
            )
            continue
        if name.startswith("machine"):
            values = values / network.base_mva
        elif abs(readings[name].median() / network.nominal_hz - 1) < LARGEST_DEVIATION:
            values = values - network.nominal_hz
        shown[at] = values.repeat(stride)[: len(times_s)]
    return shown


def _reports(
    readings: pd.DataFrame, setup: Setup, frames: Frames, times_s: Floats
) -> dict[int, Floats]:
    """Each recorded device's power at each sample, by bus."""
    reports = {}
    for bus in setup.scenario.control.with_device:
        if (name := f"delivered_mw_{bus}") in readings and readings[name].count() > 1:
            interval_s = frames_of(readings[[name]]).interval_s
            power_mw = resampled(
                floats(readings[name]), frames._replace(interval_s=interval_s), times_s
            )
            reports[bus] = power_mw / setup.system.network.base_mva
    return reports


def _status(
    readings: pd.DataFrame, setup: Setup, frames: Frames, times_s: Floats
) -> dict[int, Floats]:
    """What each device last said of its storage and of a trip, by its place in a measurement."""
    network, shown = setup.system.network, {}
    for array, kind in ((CHARGE, "charge"), (AVAILABLE, "available")):
        for bus in setup.scenario.control.with_device:
            if (name := f"{kind}_{bus}") in readings:
                last = np.searchsorted(frames.times_s, times_s + _SAME_S) - 1
                place = array * len(network.buses) + network.positions([bus])[0]
                shown[place] = floats(readings[name].ffill())[last]
    return shown


def _replayed(
    setup: Setup,
    controller: Predictive,
    times_s: Floats,
    shown: dict[int, Floats],
    reports: dict[int, Floats],
    progress: bool,
) -> tuple[Floats, str]:
    """For each sample: its time, and by controlled bus the command, the estimate and the report."""
    control, network = setup.scenario.control, setup.system.network
    at, size = network.positions(control.actuated), len(network.buses)
    devices = table_of_devices(setup.equipment.devices.get(b, Device()) for b in control.actuated)
    bank = new_bank(devices, commands_within(devices["delay_s"].max(), control.step_s))
    recorded = {
        DELIVERED * size + network.positions([bus])[0]: each for bus, each in reports.items()
    }
    places, values = list(shown | recorded), floats([*shown.values(), *recorded.values()]).T
    rows = np.empty((len(times_s), 1 + 3 * len(at)))
    with (
        progress_bar(len(rows), "replay", "step", progress) as bar,
        deferred_interrupt() as interrupt,
    ):
        for k, time_s in enumerate(times_s.tolist()):
            try:
                interrupt.check()
            except KeyboardInterrupt:
                return rows[:k], "partial"
            advance(devices, bank, time_s - times_s[0])
            block = np.full(GOVERNOR * size, nan)
            block[DELIVERED * size + at], block[places] = bank.states["output"], values[k]
            now = measurement_of(time_s, network, block)
            decision = controller.decide(now)
            send(bank, command := decision.command_pu[at])
            estimate_hz: Any = decision._watched_hz
            rows[k] = np.hstack([time_s, command, estimate_hz[at], now.delivered_pu[at]])
            bar.update()
    return rows, "complete"


def _result(
    setup: Setup, controller: Predictive, rows: Floats, status: str, notes: list[str]
) -> ReplayData:
    control, base_mva = setup.scenario.control, setup.system.network.base_mva
    time_s, (commands, estimates, delivered) = rows[:, 0], np.hsplit(rows[:, 1:], 3)
    kinds = {"command_pu": commands, "estimate_hz": estimates, "delivered_mw": base_mva * delivered}
    trajectory = pd.DataFrame(
        {"time_s": time_s}
        | {
            f"{k}_{bus}": own[:, i]
            for k, own in kinds.items()
            for i, bus in enumerate(control.actuated)
        }
    )
    power_mw, timings = base_mva * np.abs(commands), controller.measured_timing
    devices = pd.DataFrame(
        {
            "bus": control.actuated,
            "first_s": pd.DataFrame(np.where(power_mw > 0, time_s[:, None], nan)).min(),
            "peak_mw": power_mw.max(axis=0, initial=0),
            "energy_mwh": power_mw.sum(axis=0) * control.step_s / 3600,
            "nadir_hz": pd.DataFrame(estimates).min(),
            "zenith_hz": pd.DataFrame(estimates).max(),
            "measured_delay_s": [timings.get(bus, (nan, nan))[0] for bus in control.actuated],
            "measured_lag_s": [timings.get(bus, (nan, nan))[1] for bus in control.actuated],
        }
    )
    summary = {
        "name": setup.scenario.name,
        "status": status,
        "partial": status != "complete",
        "message": f"interrupted after {len(rows)} samples" * (status != "complete"),
        "simulated_s": round(len(rows) * control.step_s, 9),
        "peak_mw": float(base_mva * np.abs(commands.sum(axis=1)).max(initial=0)),
        "energy_mwh": float(devices.energy_mwh.sum()),
        "missing_readings": controller.missing_readings,
        "fallback_steps": len({each.time_s for each in controller.fallbacks}),
        **provenance(setup),
        "assumptions": [*notes, *setup.assumptions],
        "warnings": [*controller.warnings, *setup.warnings],
    }
    return ReplayData(summary, trajectory, devices, fallbacks_table(controller.fallbacks))

"""A scenario's devices and meters, resolved against its network."""

from dataclasses import dataclass, field, replace
from math import ceil, inf, pi, radians

import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, listing
from pmpc.components.kinds import having
from pmpc.devices.bank import Device
from pmpc.network.network import Network
from pmpc.scenario.control import Control
from pmpc.scenario.failures import MeterOutage, require_present
from pmpc.scenario.hardware import Belief, DeviceSettings, SensorSettings
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import PowerSystem
from pmpc.scenario.watched_lines import WatchedLines, watched_lines

_PHASE_NOISE_DEG = 0.01
_PHASE_SPAN_S = 0.05  # about the time over which a virtual rotor turns phase into frequency
_POWER_NOISE = 0.001  # of the rating


@dataclass(frozen=True)
class Metering:
    """The meters that a controller reads. With no buses, it reads the whole state exactly."""

    buses: tuple[int, ...] = ()
    noise_hz: float = 0.0
    stride: int = 1  # steps from one reading to the next
    power: dict[int, float] = field(default_factory=dict)  # by metered machine, the noise in pu
    is_stated: bool = False  # whether a [sensor] asks for power meters, or they are only offered
    is_pmu: bool = False  # if so, `noise_hz` is about that of the frequency that is estimated
    noise_rad: float = 0.0
    latency_s: float = 0.0
    age_s: float = 0.0  # of a reading as it arrives: the latency, and half of the PMU's window


@dataclass(frozen=True, eq=False)
class Equipment:
    """A scenario's devices, by controlled bus, and its meters. The defaults are all ideal."""

    devices: dict[int, Device] = field(default_factory=dict)  # empty without [device]
    believed: dict[int, Device] = field(default_factory=dict)  # empty if taken to act at once
    belief: Belief = field(default_factory=Belief)
    meters: Metering = field(default_factory=Metering)
    readings: Metering = field(default_factory=Metering)  # what the plant offers; at least `meters`
    notes: tuple[str, ...] = ()
    lines: WatchedLines = field(default_factory=WatchedLines)
    line_pmus: Metering = field(default_factory=Metering)  # none if their angles are read exactly
    reports_charge: bool = False  # whether the devices do, as they recharge by themselves
    reports_status: bool = False  # whether they say if they are available, as they may trip

    @property
    def real(self) -> bool:
        """Whether there is any device or meter."""
        return bool(self.devices or self.believed or self.meters.buses)

    def outside_the_theorem(self) -> tuple[str, str]:
        """Why the paper's guarantees do not apply: one reason for the input, and one for the band.
        A reason is empty if those guarantees apply."""
        needs = ""
        if self.meters.buses:
            needs = "exact meters"
        elif any(each.slow for each in (*self.devices.values(), *self.believed.values())):
            needs = "inputs that act at once"
        elif self.belief.damping_scale != 1:
            needs = "the true damping"
        elif self.belief.reactance_scale != 1:
            needs = "the true reactances"
        also = needs or "the true inertia" * (self.belief.inertia_scale != 1)
        if not also and any(each.capacity < inf for each in self.devices.values()):
            also = "storage that never runs out"
        if not also and self.reports_status:
            also = "devices that never trip"
        return needs and f"the theorem needs {needs}", also and f"the theorem needs {also}"


def equipment_of(scenario: Scenario, system: PowerSystem) -> Equipment:
    control, belief, base = scenario.control, scenario.belief or Belief(), system.network.base_mva
    stated, notes = scenario.device or DeviceSettings(), list[str]()
    devices = {bus: stated.device(control.actuator(bus, base), base) for bus in control.actuated}
    believed = {bus: belief.about(device, bus) for bus, device in devices.items()}
    if not any(each.slow or each.capacity < inf for each in believed.values()):
        believed = {}
    meters = readings = Metering()
    if scenario.sensor is not None:
        has_angle_limit = bool(scenario.limits and scenario.limits.angle_deg)
        meters, notes = _meters(scenario.sensor, control, system, has_angle_limit)
        readings = meters
    elif scenario.device or believed:
        readings = Metering(power=dict.fromkeys(_ratings_mva(system).index, 0.0))
        if control.scheme == "distributed" and any(each.slow for each in believed.values()):
            buses = tuple(sorted({*system.sites.with_machine, *control.protected}))
            meters = readings = replace(readings, buses=buses)
            notes.append("Devices with delay need an estimator in each region; it reads exactly.")
    if stated.energy_mwh and stated.charge is None:
        notes.append(f"No state of charge is given; took {Device().charge:.0%}.")
    if meters.noise_hz and scenario.device is None and control.move_weight is None:
        notes.append("No [device] is given, so the inputs follow the meters' noise at once.")
    if (stated.recharge_mw or stated.recharge_after_s) and not scenario.recharged_buses:
        notes.append("No device recharges: that takes both energy_mwh and recharge_mw.")
    lines = watched_lines(scenario, system)
    line_pmus = _line_pmus(scenario.sensor, meters, lines, system.network)
    metered = (*meters.buses, *line_pmus.buses) if scenario.sensor else ()
    require_present(scenario.disturbance, MeterOutage, metered, "meter of a [sensor]")
    return Equipment(
        devices if scenario.device else {},
        believed,
        belief,
        meters,
        readings,
        (*notes, *lines.notes),
        lines,
        line_pmus,
        reports_charge=bool(scenario.recharged_buses),
        reports_status=bool(system.device_trips),
    )


def _line_pmus(
    sensor: SensorSettings | None, meters: Metering, lines: WatchedLines, network: Network
) -> Metering:
    """A PMU at each end of each watched line, whatever the kind of the other meters."""
    if sensor is None or not lines.places or network.angle_rate == 1:
        return Metering()
    ends = np.unique(network.line_buses[:, list(lines.places)]).tolist()
    return _pmus(sensor, Metering(tuple(ends), stride=meters.stride), network, [])[0]


def _meters(
    sensor: SensorSettings, control: Control, system: PowerSystem, has_angle_limit: bool
) -> tuple[Metering, list[str]]:
    network, step_s = system.network, control.step_s
    usual = control.actuated if sensor.kind == "pmu" and control.actuated else "generator"
    buses = system.sites.chosen(sensor.buses or usual, "sensor.buses")
    if isinstance(sensor.buses or usual, str):
        buses = [bus for bus in buses if bus not in network.reduced]
    network.positions(buses, "sensor.buses")
    if not buses:
        raise InputError("sensor.buses: all of these were reduced away; name others")
    stride = max(1, ceil((sensor.interval_s or 0) / step_s - 1e-9))
    rounded = sensor.interval_s and abs(stride * step_s / sensor.interval_s - 1) > 1e-6
    notes = [f"Meters are read at samples, so every {stride * step_s:g} s."] * bool(rounded)
    other_keys: tuple[str, ...] = (
        ("noise_deg", "latency_s") if sensor.kind == "rotor" else ("noise_hz", "power", "noise_mw")
    )
    if sensor.kind == "rotor" and has_angle_limit:  # those keys then describe the lines' PMUs
        other_keys = ()
    if unused := [f"sensor.{key}" for key in other_keys if getattr(sensor, key)]:
        notes.append(f'Meters of the kind "{sensor.kind}" do not use {listing(unused)}.')
    if sensor.kind == "pmu":
        return _pmus(sensor, Metering(tuple(buses), stride=stride), network, notes)
    rating_mva, noise_mw = _ratings_mva(system), sensor.noise_mw
    noise = _POWER_NOISE * rating_mva if noise_mw is None else 0 * rating_mva + noise_mw
    power = (noise[noise.index.isin(buses)] / network.base_mva).to_dict() if sensor.power else {}
    if sensor.power and noise_mw is None:
        notes.append(f"The power meters' noise is {_POWER_NOISE:.1%} of their machines' rating.")
    if noise_mw is not None and not sensor.power:
        notes.append("sensor.noise_mw is not used without sensor.power.")
    return Metering(tuple(buses), sensor.noise_hz, stride, power, sensor.power), notes


def _pmus(
    sensor: SensorSettings, placed: Metering, network: Network, notes: list[str]
) -> tuple[Metering, list[str]]:
    if network.angle_rate == 1:
        raise InputError(
            'sensor.kind = "pmu" reads a physical phase; set network.units = "physical"'
        )
    if sensor.noise_deg is None:
        notes = [*notes, f"No noise is given for the PMUs; took {_PHASE_NOISE_DEG:g}°."]
    noise_rad = radians(_PHASE_NOISE_DEG if sensor.noise_deg is None else sensor.noise_deg)
    latency_s = sensor.latency_s or 0.0
    metering = replace(
        placed,
        is_pmu=True,
        noise_hz=noise_rad / (2 * pi * _PHASE_SPAN_S),
        noise_rad=noise_rad,
        latency_s=latency_s,
        age_s=latency_s + 1 / network.nominal_hz,
    )
    return metering, notes


def _ratings_mva(system: PowerSystem) -> pd.Series:
    """The total rating of the synchronous machines at each bus that has any."""
    machines = system.running.machines
    return machines[having(machines, "SYNCHRONOUS")].groupby("bus").rating_mva.sum()

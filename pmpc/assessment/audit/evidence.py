"""What the audit keeps of the plant's trajectory, gathered a few steps at a time."""

from dataclasses import dataclass
from math import inf, nan

import numpy as np

from pmpc.assessment.audit.equipment_evidence import EquipmentEvidence
from pmpc.assessment.audit.worst import Worst
from pmpc.assessment.steps import ControlledBuses, StepTable
from pmpc.assessment.verdict.criteria import SafeBand
from pmpc.basics.arrays import Bools, Floats, floats
from pmpc.basics.errors import InputError
from pmpc.devices.bank import Device
from pmpc.network.equilibrium import Equilibrium, find_equilibrium
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.schedule import SLACK_S

_ROUNDING_PU = 1e-9


@dataclass
class SteadyTail:
    """The last part of a run, in which the injection and the network stay as they are."""

    start_s: float
    equilibrium: Equilibrium
    first_energy: float
    starts_in_region: bool  # whether the tail starts in the region of attraction
    least_energy: float = inf
    any_input: bool = False
    input_on_settled: bool = (
        False  # an input on a settled frequency may briefly aid the bus's own ω
    )


class Evidence:
    """The evidence from which the audit checks the theorem's guarantees. Each array has one value
    for each controlled bus."""

    def __init__(
        self, buses: ControlledBuses, devices: dict[int, Device], band: SafeBand, responds: bool
    ) -> None:
        """`band` is the judge's. `responds` says whether the plant has any [[response]]."""
        control, system = buses.control, buses.system
        self._schedule, self._settling, self._responds = system.schedule, buses.settling, responds
        self.buses, self._safe_band = control.actuated, band
        count = len(self.buses)
        self.thresholds = (
            floats([control.thresholds_hz(bus) for bus in self.buses]).reshape(-1, 2).T
        )
        self.bands = floats([control.band_hz(bus) for bus in self.buses]).reshape(-1, 2).T
        self.protected = np.isin(self.buses, control.protected)
        self.present = np.ones(count, dtype=bool)
        self.end_s = 0.0

        self.input_inside = Worst(count)  # |u| at a sample with ω between its thresholds
        self.outlasting = Worst(count)  # how far ω gets between them while an input is held
        self.input_aiding = Worst(count)  # |u| while it has the sign of ω
        self.slip = Worst(count)  # how far ω gets past its band, after having been inside
        self.energy_rise = Worst(1)
        self.equipment = EquipmentEvidence(control, devices)
        self.started_outside = np.zeros(count, dtype=bool)
        self.entered_s = np.full(count, inf)  # when ω was first in its band, under control
        self.final_input_pu = np.zeros(count)
        self.final_excess_hz = np.zeros(count)

        self.last_input_s = nan  # when the last input ended, at any bus
        self.longest_pause_s = 0.0  # between one input and the next

        self.steady_tail: SteadyTail | None = None
        self.why_no_steady_tail = "the injection is not constant before the run ends"
        last_trip_s = max((stage.start_s for stage in system.stages), default=0.0)
        self._steady_from_s = max(system.schedule.constant_from_s, last_trip_s) - SLACK_S

    def add(self, steps: StepTable) -> None:
        self.present = steps.present
        self.end_s = steps.end_s
        acting = np.abs(steps.input_pu) > _ROUNDING_PU
        self._inputs(steps, acting)
        self.equipment.add(steps)
        self._band(steps)
        self._energy(steps, acting)

    def _inputs(self, steps: StepTable, acting: Bools) -> None:
        time_s, size, (low, high) = steps.time_s, np.abs(steps.input_pu), self.thresholds
        raising, frequency = steps.input_pu > 0, steps.frequency_hz
        inside = (frequency > low + ROUNDING_HZ) & (frequency < high - ROUNDING_HZ)
        self.input_inside.add(time_s, size, acting & inside)
        depth = np.where(frequency < 0, steps.highest_hz - low, high - steps.lowest_hz)
        self.outlasting.add(time_s, depth, acting)
        aiding = np.where(raising, steps.highest_hz, -steps.lowest_hz) > ROUNDING_HZ
        self.input_aiding.add(time_s, size, acting & aiding)
        self.final_input_pu = size[-1] * acting[-1]

        if (busy := acting.any(axis=1)).any():
            ends_s = np.append(self.last_input_s, (time_s + steps.held_s)[busy])
            pauses_s = time_s[busy] - ends_s[:-1]
            self.longest_pause_s = np.fmax.reduce(pauses_s, initial=self.longest_pause_s)
            self.last_input_s = ends_s[-1]

    def _band(self, steps: StepTable) -> None:
        time_s = steps.time_s
        counts = steps.in_control[:, None] & self.protected & steps.present
        excess = self._beyond(steps.frequency_hz, steps.frequency_hz)
        entries = np.where(counts & (excess <= ROUNDING_HZ), time_s[:, None], inf)
        self.entered_s = np.minimum(self.entered_s, entries.min(axis=0))
        entered = time_s[:, None] >= self.entered_s
        self.started_outside |= (counts & ~entered).any(axis=0)
        between = self._beyond(steps.lowest_hz, steps.highest_hz)
        self.slip.add(time_s, between, counts & entered)
        self.final_excess_hz = excess[-1]

    def _beyond(self, lowest: Floats, highest: Floats) -> Floats:
        """How far past its band each bus is, or 0 if it has none."""
        past, own = np.zeros(lowest.shape), self.protected
        past[:, own] = self._safe_band.beyond(lowest[:, own], highest[:, own])
        return past

    def _energy(self, steps: StepTable, acting: Bools) -> None:
        rows, network = steps.time_s >= self._steady_from_s, steps.network
        if not rows.any():
            return
        time_s, angle = steps.time_s[rows], steps.all_angle_rad[rows]
        state = (angle, steps.all_frequency_hz[rows], steps.governor_pu[rows])
        injection = network.injection_pu + self._schedule.change(time_s[:1])[0]
        if steps.governor_pu.shape[1] != len(network.governor_at):
            self._give_up_steady_tail("the plant does not report its governors")
            return
        if why := self._why_no_energy(steps):
            self._give_up_steady_tail(why)
            return
        if not np.allclose(steps.injection_pu[rows], injection, atol=_ROUNDING_PU):
            self._give_up_steady_tail("the plant's injection is not the scenario's")
            return
        if self.steady_tail is None:
            try:
                rest = find_equilibrium(network, injection)
            except InputError:
                self._give_up_steady_tail("the last injection has no synchronous equilibrium")
                return
            first = float(rest.energy(*(part[0] for part in state)))
            within = np.abs(network.line_angles(angle[0])).max(initial=0) <= np.pi / 2
            self.steady_tail = SteadyTail(
                time_s[0], rest, first, bool(within and first < rest.critical_energy)
            )

        steady_tail = self.steady_tail
        energy = steady_tail.equilibrium.energy(*state)
        least = np.minimum(np.minimum.accumulate(energy), steady_tail.least_energy)
        self.energy_rise.add(time_s, (energy - least)[:, None])
        steady_tail.least_energy = least[-1]
        steady_tail.any_input |= bool(acting[rows].any())
        steady_tail.input_on_settled |= bool(acting[rows][:, self._settling].any())

    def _why_no_energy(self, steps: StepTable) -> str:
        """What this plant has that the energy function leaves out."""
        network, (low, high) = steps.network, steps.network.governor_range
        demand = -network.governor_gain * steps.all_frequency_hz[:, network.governor_at]
        up = (steps.governor_pu >= high) & (demand > high + _ROUNDING_PU)
        down = (steps.governor_pu <= low) & (demand < low - _ROUNDING_PU)
        if any(network.turbines) or (up | down).any():
            return 'the energy covers no limit or diagram of a governor; see governors = "linear"'
        if network.at_limit(network.forming_pu(steps.all_angle_rad)).any():
            return "the energy covers no grid-forming unit at its limit"
        if steps.recharge_pu.any() or steps.unit_charge.size:
            return "the energy covers no recharging, and no storage of a grid-forming unit"
        if network.island.any():
            return "the energy is that of one synchronous system, and the grid has split"
        if network.resistance.any() or self._responds:
            return "the energy covers no losses and no [[response]]"
        return ""

    def _give_up_steady_tail(self, why: str) -> None:
        self.steady_tail, self.why_no_steady_tail, self._steady_from_s = None, why, inf

"""A last defence, which rests on the readings and the commands, and on no model."""

from collections.abc import Sequence
from math import exp, inf, nan
from typing import Protocol

import numpy as np

from pmpc.basics.arrays import Floats, Ints
from pmpc.basics.jit import kernel
from pmpc.control.constants import (
    BLIND_S,
    FEW_CYCLES,
    FURTHER,
    MEMORY_S,
    QUICKEST_S,
    RECOVERY_S,
    SIGMAS,
)
from pmpc.control.decision import Fallback
from pmpc.control.design import Design
from pmpc.control.regional import Regional

# The rows of a guard's table, which has a column for each controlled bus.
_LOW, _HIGH, _LEEWAY, _JOLT = range(4)  # the band, a slip past it, and the most a command may leap
_MEAN, _CEILING = range(4, 6)  # of the command
_DEPTH, _WORST = range(6, 8)  # how far past the band it has been: this time, and before
_CYCLES, _ARMED, _PEAK, _TROUGH = range(8, 12)  # of the region's commands


class Readings(Protocol):
    def readings(self, region: str) -> tuple[Floats, float]:
        """The last frequencies that counted, by bus, and for how long more have been overdue."""


class NoGuard:
    """With the paper's equipment, the stability condition is guard enough."""

    warnings: Sequence[str] = ()

    def restrain(
        self, regions: Sequence[Regional], seen: Readings, time_s: float, command_pu: Floats
    ) -> list[Fallback]:
        return []


class Guard:
    """Sound control may let frequency out of its band, but not further than before while its own
    commands swing. Then a region's commands get a ceiling of half their recent mean, which
    halves again at each repeat. With frequency alone, a command may also not leap while the band
    is lost. A region that has lost all its readings runs its commands down."""

    def __init__(self, design: Design) -> None:
        control, network = design.control, design.equipment.as_believed(design.system.network)
        self._table = np.zeros((12, len(network.buses)))
        self._few = FEW_CYCLES["power" if design.rotors else "frequency"]
        self._table[_LOW], self._table[[_HIGH, _CEILING, _TROUGH]] = -inf, inf
        for bus, at in zip(control.protected, network.positions(control.protected), strict=True):
            if network.inertia[at] or design.equipment.meters.buses:  # a jump is no reading
                low, high = control.band_hz(bus)
                leeway = FURTHER * min(-low, high) + SIGMAS / 2 * design.equipment.meters.noise_hz
                self._table[[_LOW, _HIGH, _LEEWAY], at] = low, high, leeway
        # With frequency alone, a device that is late looks like a deficit that grows.
        self._table[_JOLT], at = inf, network.positions(control.protected)
        if design.equipment.meters.buses and not design.rotors:
            divider = design.system.divider(network, control.protected)
            inertia = 1 / (divider.shares**2 @ (1 / network.inertia[divider.machines]))
            band_hz = np.minimum(-self._table[_LOW, at], self._table[_HIGH, at])
            self._table[_JOLT, at] = inertia * band_hz / QUICKEST_S
        self._time_s, self._said = -inf, dict[tuple[str, str], str]()

    @property
    def warnings(self) -> list[str]:
        return list(self._said.values())

    def restrain(
        self, regions: Sequence[Regional], seen: Readings, time_s: float, command_pu: Floats
    ) -> list[Fallback]:
        """Cut the commands back where that is called for, and say so."""
        span_s, self._time_s, cuts = min(time_s - self._time_s, MEMORY_S), time_s, []
        for region in regions:
            frequency_hz, blind_s = seen.readings(region.name)
            sight = min(max(1.5 - blind_s / BLIND_S / 2, 0.0), 1.0)
            share = _restrain(
                self._table, self._few, region.controlled, frequency_hz, span_s, sight, command_pu
            )
            if share < 1 or sight < 1:
                reason = "its meters are lost" if sight < 1 else "its inputs may feed a swing"
                said = (
                    f"The controller backs off at {time_s:g} s in region {region.name}: {reason}."
                )
                self._said.setdefault((region.name, reason), said)
                if share < 1:
                    cuts.append(
                        Fallback(time_s, region.name, "cut back", reason, None, nan, nan, share)
                    )
        return cuts


@kernel
def _restrain(
    table: Floats,
    few: float,
    buses: Ints,
    frequency: Floats,
    span: float,
    sight: float,
    command: Floats,
) -> float:
    """Returns the share of the commands that is left."""
    kept, size, again, jolt = exp(-span / MEMORY_S), 0.0, False, inf
    for i in buses:
        size += abs(command[i])
    for i in buses:
        own = table[:, i]
        # A cycle of the commands ends when they have fallen to half, and doubled again.
        own[_CYCLES] *= kept
        if own[_TROUGH] == inf:
            own[_PEAK] = max(own[_PEAK], size)
            own[_TROUGH] = size if size < own[_PEAK] / 2 else inf
        elif size > max(2 * own[_TROUGH], own[_PEAK] / 2):
            own[_CYCLES], own[_PEAK], own[_TROUGH], own[_ARMED] = own[_CYCLES] + 1, size, inf, 1
        else:
            own[_TROUGH], own[_PEAK] = min(own[_TROUGH], size), own[_PEAK] * kept
        past = max(own[_LOW] - frequency[i], frequency[i] - own[_HIGH])
        own[_WORST] *= exp(-span / RECOVERY_S)
        if past > own[_WORST] + own[_LEEWAY] and own[_CYCLES] > few and own[_ARMED]:
            again, own[_ARMED] = True, 0
        if past > 0:
            jolt = min(jolt, own[_JOLT])
        else:
            own[_WORST], own[_DEPTH] = max(own[_WORST], own[_DEPTH]), 0
        own[_DEPTH] = max(own[_DEPTH], past)
    sent = 0.0
    for i in buses:
        own = table[:, i]
        own[_CEILING] *= exp(span / RECOVERY_S)
        if again:
            own[_CEILING] = min(own[_CEILING], abs(own[_MEAN])) / 2
        most = min(own[_CEILING], abs(own[_MEAN]) + jolt)
        command[i] = sight * min(max(command[i], -most), most)
        own[_MEAN] += (1 - exp(-span / (MEMORY_S / 6))) * (command[i] - own[_MEAN])
        sent += abs(command[i])
    return sent / size if size else 1.0

"""Consecutive steps of a run as arrays, so that recording costs little per step and no memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import nan
from typing import Any, NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Ints, floats
from pmpc.control.fallback import Fallback
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.plant.state import Samples
from pmpc.scenario.control import Control
from pmpc.scenario.failures import is_working
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem


class ControlledBuses(NamedTuple):
    """The buses that a run is recorded at."""

    control: Control
    system: PowerSystem
    settling_in: Callable[[Network], Bools]  # whether the settled frequency is the one that counts

    @property
    def settling(self) -> Bools:
        """Whether each controlled bus is judged by its settled frequency, before any trip."""
        return self.settling_in(self.system.network)

    def present_in(self, network: Network) -> Bools:
        """Whether each controlled bus still has its device. A trip that removes the device also
        removes the bus's band."""
        buses = self.control.actuated
        return ~np.isin(buses, list(self.system.lost(network, buses)))

    @property
    def positions(self) -> Ints:
        return self.system.network.positions(self.control.actuated)


@dataclass(frozen=True)
class Ending:
    state: Measurement  # after the last finished step
    truth: Measurement  # that state without the meters' noise
    status: str  # "complete", "partial", "failed", or one of COLLAPSED
    message: str


class StepRecord(NamedTuple):
    """What the controller did at one step. Its plan is not kept."""

    command_pu: Floats  # as it was sent
    estimate_hz: Floats | None
    foreseen_hz: Floats | None
    fallbacks: tuple[Fallback, ...]
    seconds: float  # that it took


@dataclass(frozen=True, eq=False)
class StepTable:
    """Steps (rows) on one network. Columns are the controlled buses unless stated. What a user's
    own controller or plant does not tell is NaN."""

    network: Network
    time_s: Floats
    held_s: Floats  # for how long each input acts
    seconds: Floats  # that the controller took, or 0 if it did not act
    in_control: Bools  # whether the controller has started
    present: Bools  # by column: false once a trip has taken the bus's device
    fallbacks: list[Fallback]
    readings: Floats  # with meters: the block of each measurement, as the controller got it
    command_pu: Floats
    input_pu: Floats  # what is delivered, on average
    charge: Floats
    response_pu: Floats  # by [[response]]
    recharge_pu: Floats  # into the grid
    unit_charge: Floats  # by grid-forming unit with storage
    available: Bools  # false while a device is out of service at any time within the step
    estimate_hz: Floats
    foreseen_hz: Floats  # predicted for the time at which the command starts to act
    own_hz: Floats  # just after the input acts
    settled_hz: Floats  # own_hz without the jump that occurs at a bus with no inertia
    frequency_hz: Floats  # own_hz or settled_hz, whichever the controller watches
    lowest_hz: Floats  # until the next sample
    highest_hz: Floats
    all_frequency_hz: Floats  # of every bus
    subsamples_hz: Floats  # of every bus, at every sub-sample of the plant
    first_subsamples: Ints  # the row of subsamples_hz at which each step starts
    all_angle_rad: Floats
    governor_pu: Floats  # by governor
    injection_pu: Floats  # of every bus, without the governors

    @property
    def end_s(self) -> float:
        return float(self.time_s[-1] + self.held_s[-1])

    @classmethod
    def of(
        cls, samples: Samples, steps: Sequence[StepRecord], end_s: float, buses: ControlledBuses
    ) -> "StepTable":
        """There are no `steps` if there is no controller."""
        at, command = buses.positions, np.zeros(samples.charge.shape)
        unknown = np.full(len(samples.network.buses), nan)

        def known(rows: Sequence[Floats | None]) -> Floats:
            return floats([unknown if row is None else row for row in rows])[:, at]

        estimate, foreseen, seconds = command + nan, command + nan, np.zeros(len(command))
        if steps:
            commands, estimates, foreseens, _, times = zip(*steps, strict=True)
            command, estimate, foreseen = map(known, (commands, estimates, foreseens))
            seconds = floats(times) * command.any(axis=1)
        return cls(
            **_of_the_grid(samples, end_s, buses),
            seconds=seconds,
            fallbacks=[fallback for each in steps for fallback in each.fallbacks],
            command_pu=command,
            input_pu=samples.delivered_pu,
            charge=samples.charge,
            response_pu=samples.response_pu,
            recharge_pu=samples.recharge_pu,
            unit_charge=samples.unit_charge,
            estimate_hz=estimate,
            foreseen_hz=foreseen,
            readings=samples.readings,
        )


def _of_the_grid(samples: Samples, end_s: float, buses: ControlledBuses) -> dict[str, Any]:
    """The fields of a StepTable that do not come from a controller or its devices."""
    network, time_s, subsamples, firsts = samples[:4]
    own = subsamples[:, buses.positions]
    settled = buses.system.divider(network, buses.control.actuated).settled(subsamples)
    settling = buses.settling_in(network)
    controlled = np.where(settling, settled, own)
    own = np.where(settling & ~buses.settling, settled, own)  # where the machine has gone
    working = partial(is_working, buses.system.device_trips, buses.control.actuated)
    return {
        "network": network,
        "time_s": time_s,
        "held_s": np.diff(time_s, append=end_s),
        "in_control": time_s + SLACK_S >= buses.control.start_s,
        "available": working(time_s) & working(np.append(time_s[1:], end_s) - 2 * SLACK_S),
        "present": buses.present_in(network),
        "own_hz": own[firsts],
        "settled_hz": settled[firsts],
        "frequency_hz": controlled[firsts],
        "lowest_hz": np.minimum.reduceat(controlled, firsts),
        "highest_hz": np.maximum.reduceat(controlled, firsts),
        "all_frequency_hz": subsamples[firsts],
        "subsamples_hz": subsamples,
        "first_subsamples": firsts,
        "all_angle_rad": samples.angle_rad,
        "governor_pu": samples.governor_pu,
        "injection_pu": samples.injection_pu,
    }

"""Consecutive steps of a run as arrays, so that recording costs little per step and no memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import nan
from typing import Any, NamedTuple, Self

import numpy as np

from pmpc.adapter.decision import Decision
from pmpc.basics.arrays import Bools, Floats, Ints, floats
from pmpc.control.fallback import Fallback
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.plant.integrators.coasting import Samples
from pmpc.plant.plant import PlantRecord
from pmpc.scenario.control import Control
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
    """The record of one step of the closed loop. The controller's plan is not kept."""

    command_pu: Floats  # as it was sent
    estimate_hz: Floats | None
    foreseen_hz: Floats | None
    fallbacks: tuple[Fallback, ...]
    plant: PlantRecord
    seconds: float  # that the controller took

    @classmethod
    def of(cls, decision: Decision, sent: Floats, plant: PlantRecord, seconds: float) -> Self:
        estimate_hz = decision.estimate_hz
        return cls(sent, estimate_hz, decision.foreseen_hz, decision.fallbacks, plant, seconds)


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
    readings: Sequence[Measurement]  # as the controller got them; none where the plant coasted
    command_pu: Floats
    input_pu: Floats  # what is delivered, on average
    charge: Floats
    response_pu: Floats  # by [[response]]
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
    def of(cls, steps: Sequence[StepRecord], end_s: float, buses: ControlledBuses) -> "StepTable":
        commands, estimates, foreseen, fallbacks, plants, seconds = zip(*steps, strict=True)
        shown, truths, all_subsamples, delivered, charge, responded = zip(*plants, strict=True)
        network, at = truths[0].network, buses.positions
        governor = floats([truth.governor_pu for truth in truths])
        injection = floats([truth.injection_pu for truth in truths])
        if governor.shape[1] == len(network.governor_at):  # a user's plant may not report them
            injection -= governor @ network.governor_places
        samples = Samples(
            network,
            floats([truth.time_s for truth in truths]),
            np.concatenate(all_subsamples),
            np.cumsum([0, *map(len, all_subsamples[:-1])]),
            floats([truth.angle_rad for truth in truths]),
            governor,
            injection,
        )
        command, unknown = floats(commands)[:, at], np.full(len(network.buses), nan)

        def known(rows: Sequence[Floats | None]) -> Floats:
            return floats([unknown if row is None else row for row in rows])[:, at]

        return cls(
            **_of_the_grid(samples, end_s, buses),
            seconds=floats(seconds) * command.any(axis=1),
            fallbacks=[fallback for each in fallbacks for fallback in each],
            command_pu=command,
            input_pu=floats(delivered),
            charge=floats(charge),
            response_pu=floats(responded),
            estimate_hz=known(estimates),
            foreseen_hz=known(foreseen),
            readings=shown,
        )

    @classmethod
    def coasted(
        cls, samples: Samples, charge: Floats, end_s: float, buses: ControlledBuses
    ) -> "StepTable":
        """Build the table for steps that were simulated with no controller."""
        none = np.zeros((len(samples.time_s), len(charge)))
        return cls(
            **_of_the_grid(samples, end_s, buses),
            seconds=np.zeros(len(none)),
            fallbacks=[],
            command_pu=none,
            input_pu=none,
            charge=none + charge,
            response_pu=none[:, :0],
            estimate_hz=none + nan,
            foreseen_hz=none + nan,
            readings=(),
        )


def _of_the_grid(samples: Samples, end_s: float, buses: ControlledBuses) -> dict[str, Any]:
    """The fields of a StepTable that do not come from a controller or its devices."""
    network, time_s, subsamples, firsts = samples[:4]
    own = subsamples[:, buses.positions]
    settled = buses.system.divider(network, buses.control.actuated).settled(subsamples)
    settling = buses.settling_in(network)
    controlled = np.where(settling, settled, own)
    own = np.where(settling & ~buses.settling, settled, own)  # where the machine has gone
    return {
        "network": network,
        "time_s": time_s,
        "held_s": np.diff(time_s, append=end_s),
        "in_control": time_s + SLACK_S >= buses.control.start_s,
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

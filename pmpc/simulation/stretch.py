"""Consecutive steps of a run as arrays, so that recording costs little per step and no memory."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats, floats
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.setup import Setup
from pmpc.simulation.insight import Inner


class Step(NamedTuple):
    """One turn of the loop. `looks` is what `Plant.advance` returned."""

    now: Measurement
    input_pu: Floats
    looks: Floats
    inner: Inner | None  # None where the equipment is ideal
    seconds: float  # that the controller took


@dataclass(frozen=True, eq=False)
class Stretch:
    """Steps (rows) on one network. Columns are the controlled buses unless stated."""

    network: Network
    time_s: Floats
    held_s: Floats  # for how long each input acts
    seconds: Floats  # that the controller took, or 0 if it did not act
    in_control: Bools  # whether the controller has started
    present: Bools  # by column: false once the bus's machine has tripped
    command_pu: Floats
    input_pu: Floats  # what is delivered, on average
    inner: Inner | None
    own_hz: Floats  # just after the input acts
    settled_hz: Floats  # the same without the jump, where there is no inertia
    frequency_hz: Floats  # of those two, the one that the controller watches
    lowest_hz: Floats  # until the next sample
    highest_hz: Floats
    all_frequency_hz: Floats  # of every bus
    all_angle_rad: Floats
    governor_pu: Floats  # by governor
    injection_pu: Floats  # of every bus, without the governors

    @property
    def end_s(self) -> float:
        return float(self.time_s[-1] + self.held_s[-1])

    @classmethod
    def of(cls, steps: list[Step], end_s: float, setup: Setup) -> "Stretch":
        control, network = setup.scenario.control, steps[0].now.network
        at = network.positions(control.actuated)
        looks = np.concatenate([step.looks for step in steps])
        firsts = np.cumsum([0] + [len(step.looks) for step in steps[:-1]])
        own, settled = looks[:, at], setup.divider(network, control.actuated).settled(looks)
        controlled = np.where(setup.settling, settled, own)
        time_s = floats([step.now.time_s for step in steps])
        governor = floats([step.now.governor_pu for step in steps])
        injection = floats([step.now.injection_pu for step in steps])
        if governor.shape[1] == len(network.governor_at):  # a user's plant may not report them
            np.subtract.at(injection.T, network.governor_at, governor.T)
        commands = floats([step.input_pu for step in steps])[:, at]
        inner = steps[0].inner and Inner(*floats([step.inner for step in steps]).swapaxes(0, 1))
        return cls(
            network=network,
            time_s=time_s,
            held_s=np.diff(time_s, append=end_s),
            seconds=floats([step.seconds for step in steps]) * commands.any(axis=1),
            in_control=time_s + SLACK_S >= control.start_s,
            present=~np.isin(control.actuated, list(setup.lost(network))),
            command_pu=commands,
            input_pu=commands if inner is None else inner.delivered_pu,
            inner=inner,
            own_hz=own[firsts],
            settled_hz=settled[firsts],
            frequency_hz=controlled[firsts],
            lowest_hz=np.minimum.reduceat(controlled, firsts),
            highest_hz=np.maximum.reduceat(controlled, firsts),
            all_frequency_hz=looks[firsts],
            all_angle_rad=floats([step.now.angle_rad for step in steps]),
            governor_pu=governor,
            injection_pu=injection,
        )

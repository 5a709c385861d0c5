"""The frequencies that a verdict speaks of: at the machines, at the centres, and at the buses."""

from math import inf, nan
from typing import NamedTuple

import numpy as np

from pmpc.assessment.steps import ControlledBuses, StepTable
from pmpc.basics.arrays import Bools, Floats, Ints, floats, ints
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network


class Trace(NamedTuple):
    """Samples (rows) at some places (columns), with NaN at a place that is gone."""

    hz: Floats
    lowest: Floats  # until the next sample
    highest: Floats


class JudgedFrequencies(NamedTuple):
    time_s: Floats
    held_s: Floats
    traces: dict[str, Trace]  # by "machines", "centre", "controlled" and "protected"
    network: Network
    angle_rad: Floats  # by sample and node


class Places:
    """The islands are those that the last trip leaves, the heaviest first. Until it is cut off,
    each has the centre of inertia of the larger island that it is part of."""

    def __init__(self, buses: ControlledBuses) -> None:
        self._buses, first, last = buses, buses.system.network, buses.system.network_at(inf)
        control = buses.control
        self._protected = np.isin(control.actuated, control.protected)
        self._machines = first.machines
        order = np.argsort(-np.bincount(last.island, last.inertia), kind="stable")
        self.island = ints(np.argsort(order)[last.island])  # of each node
        by_inertia = np.argsort(-first.inertia, kind="stable")
        self._anchors = by_inertia[np.unique(self.island[by_inertia], return_index=True)[1]]
        self.nodes: dict[str, Ints] = {
            "machines": self._machines,
            "centre": self._anchors,
            "grid": self._anchors[:1],
            "lines": self._anchors[:1],
            "controlled": buses.positions,
            "protected": buses.positions[self._protected],
        }

    def buses(self, at: str) -> list[int]:
        """The bus of each such place. For a centre of inertia, that is a bus of its island."""
        return list(self._buses.system.network.homes[self.nodes[at]].tolist())

    def frequencies(self, steps: StepTable) -> JudgedFrequencies:
        controlled = Trace(steps.frequency_hz, steps.lowest_hz, steps.highest_hz)
        traces = self._traces(
            steps.network, steps.subsamples_hz, steps.first_subsamples, controlled
        )
        return JudgedFrequencies(
            steps.time_s, steps.held_s, traces, steps.network, steps.all_angle_rad
        )

    def last(self, end: Measurement) -> JudgedFrequencies:
        """The state after the last step. A bus that jumps has no frequency until an input acts."""
        network, buses, at = end.network, self._buses, self._buses.positions
        hertz = np.where(network.has_machine[at], end.frequency_hz[at], nan)
        if (settling := buses.settling_in(network)).any():
            divider = buses.system.divider(network, buses.control.actuated)
            hertz = np.where(settling, divider.settled(end.frequency_hz), hertz)
        controlled = Trace(*[hertz[None, :]] * 3)
        traces = self._traces(network, end.frequency_hz[None, :], ints([0]), controlled)
        return JudgedFrequencies(
            floats([end.time_s]), np.zeros(1), traces, network, end.angle_rad[None, :]
        )

    def _traces(
        self, network: Network, subsamples: Floats, firsts: Ints, controlled: Trace
    ) -> dict[str, Trace]:
        inertia = network.inertia[self._machines]
        running = network.has_machine[self._machines]
        speeds = np.where(running, subsamples[:, self._machines], 0.0)
        weights = inertia[:, None] * (
            network.island[self._machines, None] == network.island[self._anchors]
        )
        totals = weights.sum(axis=0)
        centres = speeds @ (weights / np.where(totals > 0, totals, 1))
        controlled = _where(self._buses.present_in(network), controlled)
        return {
            "machines": _where(running, _by_step(speeds, firsts)),
            "centre": _where(totals > 0, _by_step(centres, firsts)),
            "controlled": controlled,
            "protected": Trace(*(each[:, self._protected] for each in controlled)),
        }


def _by_step(subsamples: Floats, firsts: Ints) -> Trace:
    lowest, highest = (
        np.minimum.reduceat(subsamples, firsts),
        np.maximum.reduceat(subsamples, firsts),
    )
    return Trace(subsamples[firsts], lowest, highest)


def _where(there: Bools, trace: Trace) -> Trace:
    return trace if there.all() else Trace(*(np.where(there, each, nan) for each in trace))

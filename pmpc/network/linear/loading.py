"""How the devices' power loads the lines, and which lines it may overload."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pmpc.basics.arrays import Floats, Ints, floats, one_hot
from pmpc.network.equilibrium import Equilibrium
from pmpc.network.linear.kron import Kron, to_machines

_LARGEST_INFEEDS = 32  # whose loss is tried
_MATERIAL = 0.05  # of what a line carries at its limit; devices that add less cannot overload it
_CREDIBLE = 2  # times the largest infeed: the power that one or two events may move over a line


class LineLoading:
    """Each matrix has a row for each line, and a column for each device. It is for 1 pu, and counts
    from the line's start to its end."""

    def __init__(self, rest: Equilibrium, buses: Sequence[int], ratings_pu: Floats) -> None:
        """`ratings_pu` is the most that the device at each of the `buses` gives or takes."""
        self._network = network = rest.network
        self._rest, self._ratings_pu = rest, ratings_pu
        self._lines = slice(network.line_count)
        self._fed = one_hot(network.terminal[network.positions(buses)], len(network.buses))
        self.susceptance = network.susceptance[self._lines]
        self.rest_pu = self.susceptance * np.sin(rest.line_angles[self._lines])
        self._infeeds_pu = network.dispatch_pu * network.largest_share

    @cached_property
    def flows(self) -> Floats:
        """The flows once the oscillations have died away, and all machines share the power by their
        inertia."""
        return self._flows_of(self._fed)

    def angles_at_once(self) -> Floats:
        """The angles by which the lines turn before any machine has moved."""
        return self._across(self._to_machines.deflected(self._fed))

    def accelerations(self) -> Floats:
        """The rad/s² at which the machines then start to turn the lines."""
        network, kron = self._network, self._to_machines
        slopes = kron.passed_on(self._fed) / np.where(network.has_machine, network.inertia, 1)
        return network.angle_rate * self._across(kron.followed(slopes))

    def at_risk(self, limit_rad: float) -> Ints:
        """The lines that the devices can bring to this angle after any credible event. It errs on
        the side of too many."""
        event_pu = _CREDIBLE * self._infeeds_pu.max(initial=0) or np.abs(self.rest_pu).sum()
        added = np.abs(self.flows) @ np.minimum(self._ratings_pu, event_pu)
        most = self.susceptance * np.sin(limit_rad)
        reached = np.abs(self.rest_pu) + event_pu + np.minimum(added, event_pu)
        return np.flatnonzero((reached >= most) & (added > _MATERIAL * most))

    def overloaded(self) -> Ints:
        """The lines that cannot carry the devices' power after the loss of one machine, the worst
        first. The devices are taken to make up for the whole loss, as far as their ratings go, and
        to share it equally."""
        lost = np.argsort(-self._infeeds_pu)[:_LARGEST_INFEEDS]
        losses_pu = self._infeeds_pu[lost]
        alone = self.rest_pu[:, None] - losses_pu * self._flows_of(
            one_hot(lost, self._fed.shape[1])
        )
        given = np.minimum(self._ratings_pu[:, None], losses_pu / len(self._ratings_pu))
        most = np.where(self.susceptance > 0, self.susceptance, np.inf)[:, None]
        before, after = np.abs(alone) / most, np.abs(alone + self.flows @ given) / most
        loading = np.where(after > before + _MATERIAL, after, 0).max(axis=1, initial=0)
        return np.argsort(-loading)[: np.count_nonzero(loading >= 1)]

    @cached_property
    def _to_machines(self) -> Kron:
        return to_machines(self._network, self._rest.line_angles)

    @cached_property
    def _grounded(self) -> Kron:
        is_free = np.ones(len(self._network.buses), dtype=bool)
        is_free[self._network.references] = False
        return Kron(self._network, self._rest.line_angles, is_free)

    def _flows_of(self, powers: Floats) -> Floats:
        inertia = self._network.inertia
        angles = self._grounded.deflected(powers - inertia / inertia.sum())
        springs = self.susceptance * np.cos(self._rest.line_angles[self._lines])
        return springs[:, None] * self._across(angles)

    def _across(self, angles: Floats) -> Floats:
        return floats(self._network.incidence[self._lines] @ angles.T)

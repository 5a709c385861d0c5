"""The nonlinear swing model of a grid, under its disturbances and trips."""

from bisect import bisect_right
from math import ceil, inf
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats, Ints, ints
from pmpc.basics.jit import kernel
from pmpc.network.build import darkened
from pmpc.network.inverters import following
from pmpc.network.measurement import Measurement, changed
from pmpc.network.network import Network
from pmpc.plant.governors import LONGEST_S, GovernorDiagrams
from pmpc.plant.grid_forming import hold_limits
from pmpc.plant.integrators.adaptive import Adaptive
from pmpc.plant.integrators.coasting import Samples, coast
from pmpc.plant.integrators.fixed_step import FixedStep
from pmpc.plant.plant import Collapse
from pmpc.plant.pmu import PhaseHistory
from pmpc.plant.swing import (
    ANGLE,
    FREQUENCY,
    INERTIA,
    LOSS,
    OUTFLOW,
    OUTPUT,
    POWER,
    SUBSAMPLES,
    Swing,
)
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem

_FEWEST_COASTED = 3  # samples
_STILL_PU = 1e-12
_FITTED_S, _FITTED_SHARE = 1.0, 1 / 8  # at most, and of the time over which a parabola is close

# p is sampled at the start of a span and twice inside it, clear of any jump at its end.
_NODES = np.array([0.0, 0.355, 0.845])
_PARABOLA = np.linalg.inv(np.vander(_NODES, increasing=True))


class SwingGrid:
    """The grid as the swing model simulates it. Each event lands at its exact time."""

    warnings = ()

    def __init__(
        self, scenario: Scenario, system: PowerSystem, phases: PhaseHistory | None = None
    ) -> None:
        network, angle = system.network, system.equilibrium.angle_rad
        self._schedule, self._stages = system.schedule, list(system.stages)
        self._breaks = sorted(
            {*system.schedule.breaks_s.tolist(), *(s.start_s for s in system.stages), inf}
        )
        self._longest_s = min(system.schedule.longest_s, LONGEST_S)
        self._adapts = scenario.simulation.integrator == "adaptive"
        shown = (*scenario.control.actuated, *(scenario.simulation.record_buses or ()))
        self._watched = np.isin(network.buses, shown)
        self._rest_rad = angle
        self._follows_islands = scenario.simulation.islands == "follow"
        self._overloaded = ints([])  # the grid-forming units that have gone with their islands
        self._time_s, self._collapse = 0.0, list[Collapse]()
        self._first_losses = network.losses(angle)  # which the loads already cover
        self._given = np.zeros((3, len(angle)))  # p, as a parabola that lasts from and until:
        self._fitted_s, self._last = (0.0, 0.0), (np.zeros((3, len(angle))), 1.0)
        self.handed_over_s = list[float]()  # the intervals that the fixed steps could not follow

        frequency = system.initial_deviation_hz * network.has_machine
        self._diagrams = GovernorDiagrams(network, frequency)
        self._connect(network, angle, frequency, np.zeros(len(network.governor_at)))
        self._phases, self._reference_rad = phases, 0.0  # the angle that the others count from
        if phases:
            phases.begin(angle, system.divider(network, network.buses.tolist()).settled(frequency))
        self._trip()

    @property
    def notes(self) -> list[str]:
        times_s = self.handed_over_s
        return [f"The adaptive solver took over at times, first at {s:g} s." for s in times_s[:1]]

    @property
    def diagrams(self) -> Any:
        return self._diagrams.plain

    def measure(self) -> Measurement:
        if self._time_s > self._fitted_s[1] - SLACK_S:  # the next parabola may start with a jump
            self._fit(0.0)
        network, nodes = self._swing.network, self._swing.tables.nodes
        since_s = self._time_s - self._fitted_s[0]
        injection = _injection(self._given, since_s, nodes, network.governor_at, self._governor)
        return changed(
            self._first,
            self._time_s,
            angle_rad=nodes[ANGLE].copy(),
            frequency_hz=nodes[FREQUENCY].copy(),
            injection_pu=injection,
            governor_pu=self._governor.copy(),
        )

    def machine_pu(self) -> Floats:
        network = self._swing.network
        governed = network.governor_at, self._governor
        acceleration = _last_slope(*self._last)
        return _machine_pu(self._swing.tables.nodes, network.dispatch_pu, acceleration, *governed)

    def drive(self, power_pu: Floats, until_s: float) -> Floats:
        subsamples, from_s = list[Floats](), self._time_s
        while not subsamples or self._time_s < until_s - SLACK_S:
            if self._collapse:
                if subsamples:
                    break
                raise self._collapse[0]
            end_s = min(until_s, self._next_break_s())
            end_s = until_s if end_s > until_s - SLACK_S else end_s
            if (pieces := ceil((end_s - self._time_s) / self._longest_s - 1e-9)) > 1:
                end_s = self._time_s + (end_s - self._time_s) / pieces
            subsamples.append(self._move(power_pu, from_s, until_s, end_s))
            self._trip()
        return subsamples[0] if len(subsamples) == 1 else np.vstack(subsamples)

    def coast(self, times_s: Floats) -> Samples | None:
        """Advance with no input, to as many of these times as come before anything changes."""
        schedule, now_s, swing = self._schedule, self._time_s, self._swing
        times_s = times_s[times_s < self._next_break_s() - SLACK_S]
        if (
            len(times_s) < _FEWEST_COASTED
            or times_s[1] - times_s[0] > self._longest_s
            or (schedule.start_s <= times_s[-1] and now_s < schedule.constant_from_s - SLACK_S)
            or not isinstance(self._integrator, FixedStep)
            or len(swing.network.forming.at)
            or self._collapse
            or self._phases
        ):
            return None
        self._fit(0.0)
        parts = self._integrator, self._diagrams, self._given[0], self._governor
        samples, line = coast(swing, *parts, times_s)
        if not (done := len(samples.time_s)):
            return None
        self._time_s = float(times_s[done])
        self._last = samples.subsamples[-3:].copy(), self._time_s - samples.time_s[-1]
        self._note_slip(line)
        return samples

    def _note_slip(self, line: int) -> None:
        if line >= 0 and not self._collapse:
            across = f"the angle across {self._swing.network.line_names[line]} passed 180°"
            message = f"loss of synchronism at {self._time_s:g} s: {across}"
            self._collapse = [Collapse("out of step", message)]

    def _next_break_s(self) -> float:
        return self._breaks[bisect_right(self._breaks, self._time_s + SLACK_S)]

    def _connect(self, network: Network, angle: Floats, frequency: Floats, output: Floats) -> None:
        self._swing, self._governor = Swing(network, angle, frequency, output), output
        self._first = Measurement(self._time_s, network, angle, frequency, network.injection_pu)
        self._adaptive = Adaptive(self._swing)
        self._integrator = self._adaptive if self._adapts else FixedStep(self._swing, self._watched)
        self._diagrams.connect(network)
        self._is_partly_dark = not network.energized.all()
        self._fitted_s = self._time_s, self._time_s

    def _trip(self) -> None:
        while self._stages and self._stages[0].start_s <= self._time_s + SLACK_S:
            stage, before, nodes = (
                self._stages.pop(0),
                self._swing.network,
                self._swing.tables.nodes,
            )
            if stage.islanding:
                message = f"islanding at {stage.start_s:g} s: {stage.islanding}"
                self._collapse, self._stages = [Collapse("islanded", message)], []
            else:
                output = self._governor[np.isin(before.governor_unit, stage.network.governor_unit)]
                self._reconnect(stage.network, nodes, output)

    def _reconnect(self, network: Network, nodes: Floats, governor_pu: Floats) -> None:
        """The link of a grid-forming unit that has gone starts without an angle, and so stays."""
        if len(self._overloaded):
            network = darkened(following(network, self._overloaded))
        angle, links = nodes[ANGLE].copy(), network.forming_links
        gone = links[~network.has_machine[network.forming_nodes]]
        angle[network.start[gone]] = angle[network.end[gone]]
        self._connect(network, angle, nodes[FREQUENCY] * network.energized, governor_pu)

    def _lose(self, overloaded: Ints, time_s: float) -> None:
        """These grid-forming units cannot meet their islands' load, so those islands go dark."""
        network = self._swing.network
        if self._follows_islands and following(network, overloaded).energized.any():
            self._overloaded = np.union1d(self._overloaded, overloaded)
            self._reconnect(network, self._swing.tables.nodes, self._governor)
            return
        message = (
            f"overload at {time_s:g} s: every grid-forming unit is at its limit, no machine is "
            "left, and the load is not met"
        )
        self._collapse = [Collapse("overloaded", message)]

    def _fit(self, least_s: float) -> None:
        """Fit a parabola to the injection p from now on. It is fitted to differences, so that a
        constant stays exact."""
        close_s = min(_FITTED_S, _FITTED_SHARE * self._schedule.longest_s)
        span_s = max(least_s, min(close_s, self._next_break_s() - self._time_s))
        change = self._schedule.change(self._time_s + span_s * _NODES)
        self._given = _PARABOLA @ (change - change[0]) / span_s ** np.arange(3)[:, None]
        self._given[0] = self._swing.network.injection_pu + self._first_losses + change[0]
        self._given *= self._swing.network.energized
        self._fitted_s = self._time_s, self._time_s + span_s

    def _move(self, power_pu: Floats, from_s: float, until_s: float, end_s: float) -> Floats:
        """Integrate one interval of a `drive`, with no event inside it. Returns its sub-samples."""
        swing, now_s, span_s = self._swing, self._time_s, end_s - self._time_s
        nodes = swing.tables.nodes
        if end_s > self._fitted_s[1] + SLACK_S or now_s > self._fitted_s[1] - SLACK_S:
            self._fit(span_s)
        since_s = now_s - self._fitted_s[0]
        if self._is_partly_dark:
            power_pu = power_pu * swing.network.energized
        _set_power(nodes, self._given, since_s, power_pu, now_s - from_s, until_s - from_s)
        if span_s <= SLACK_S:
            rates = swing.rates(0.0, swing.state)
            return rates[None, : len(self._watched)] / swing.network.angle_rate
        if self._diagrams.count:
            self._diagrams.advance(nodes[FREQUENCY], span_s, self._governor, nodes[POWER])

        subsamples = np.empty((SUBSAMPLES + 1, len(self._watched)))
        if not self._integrator.integrate(span_s, subsamples):
            self.handed_over_s.append(now_s)
            self._adaptive.integrate(span_s, subsamples)
        self._reference_rad += swing.state[0]
        line = swing.finish(subsamples[-1])
        if self._phases:
            self._phases.add(now_s, end_s, nodes[ANGLE] + self._reference_rad, subsamples)
        overloaded = hold_limits(swing, subsamples, self._rest_rad)
        self._time_s, self._last = end_s, (subsamples[-3:].copy(), span_s)
        self._governor[swing.lags] = swing.tables.governors[OUTPUT]
        if len(overloaded):
            self._lose(overloaded, end_s)
        self._note_slip(line)
        return subsamples


@kernel
def _injection(given: Floats, since: float, nodes: Floats, at: Ints, governor: Floats) -> Floats:
    out = np.empty(given.shape[1])
    for i in range(len(out)):
        out[i] = given[0, i] + since * (given[1, i] + since * given[2, i]) - nodes[LOSS, i]
    for g in range(len(at)):
        out[at[g]] += governor[g]
    return out


@kernel
def _last_slope(subsamples: Floats, span: float) -> Floats:
    """The slope of each node's frequency, from the parabola through the last three sub-samples."""
    return (3 * subsamples[-1] - 4 * subsamples[-2] + subsamples[-3]) * (SUBSAMPLES / 2 / span)


@kernel
def _machine_pu(
    nodes: Floats, dispatch: Floats, acceleration: Floats, at: Ints, governor: Floats
) -> Floats:
    """The machines' electrical power: what the turbines give, less what accelerates the rotors."""
    out = np.empty(len(dispatch))
    for i in range(len(out)):
        out[i] = dispatch[i] - nodes[INERTIA, i] * acceleration[i] if nodes[INERTIA, i] else np.nan
    for g in range(len(at)):
        out[at[g]] += governor[g]
    return out


@kernel
def _set_power(
    nodes: Floats, given: Floats, given_since: float, sent: Floats, sent_since: float, span: float
) -> None:
    """Write p + u less the present flows into `nodes`, as a parabola in the time from now.

    The parabola of u has the start, the mean and the end in `sent`, over `span`. Where it would
    overshoot, the mean is held.
    """
    for i in range(nodes.shape[1]):
        first, slope, bend = sent[len(sent) // 2, i], 0.0, 0.0
        rise, bulge = sent[-1, i] - sent[0, i], 6 * (first - (sent[0, i] + sent[-1, i]) / 2)
        if abs(rise) > _STILL_PU and abs(bulge) <= abs(rise) and span > SLACK_S:
            first, slope, bend = sent[0, i], (rise + bulge) / span, -bulge / span**2
        now = given[0, i] + given_since * (given[1, i] + given_since * given[2, i])
        now += first + sent_since * (slope + sent_since * bend)
        nodes[POWER, i] = now - nodes[OUTFLOW, i] - nodes[LOSS, i]
        slope += given[1, i] + 2 * (given_since * given[2, i] + sent_since * bend)
        nodes[POWER + 1, i], nodes[POWER + 2, i] = slope, given[2, i] + bend

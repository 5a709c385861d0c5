"""The nonlinear swing model of a grid, under its disturbances and trips."""

from bisect import bisect_right
from math import inf, nan

import numpy as np

from pmpc.basics.arrays import Floats, Ints, ints
from pmpc.basics.errors import PmpcError
from pmpc.basics.structs import EMPTY
from pmpc.network.build import darkened
from pmpc.network.inverters import following
from pmpc.network.measurement import GOVERNOR
from pmpc.network.network import Network
from pmpc.plant.governors import LONGEST_S, diagrams_of
from pmpc.plant.grid_forming import HeldUnits
from pmpc.plant.integrators.adaptive import Adaptive
from pmpc.plant.integrators.fixed_step import fixed_step_for
from pmpc.plant.pmu import PhaseHistory
from pmpc.plant.state import DIVIDER, EVENT, FIT, INTEGRATE, Collapse, GridState, Log
from pmpc.plant.swing import ANGLE, FREQUENCY, SUBSAMPLES, Swing
from pmpc.plant.swing_drive import SwingDrive, show
from pmpc.plant.unit_storage import unit_storage_for
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem

_FITTED_S, _FITTED_SHARE = 1.0, 1 / 8  # at most, and of the time over which a parabola is close

# p is sampled at the start of a span and twice inside it, clear of any jump at its end.
_NODES = np.array([0.0, 0.355, 0.845])
_PARABOLA = np.linalg.inv(np.vander(_NODES, increasing=True))


class SwingGrid:
    """Serves the requests of `swing_drive.py`. Each event lands at its exact time."""

    warnings = ()

    def __init__(self, scenario: Scenario, system: PowerSystem, phases: PhaseHistory) -> None:
        network, angle = system.network, system.equilibrium.angle_rad
        self._schedule, self._stages = system.schedule, list(system.stages)
        self._breaks = sorted(
            {*system.schedule.breaks_s.tolist(), *(s.start_s for s in system.stages), inf}
        )
        shown = (*scenario.control.actuated, *(scenario.simulation.record_buses or ()))
        self._watched = np.isin(network.buses, shown)
        self._rest_rad = angle
        self._follows_islands = scenario.simulation.islands == "follow"
        self._overloaded = ints([])  # the grid-forming units that have gone with their islands
        self._first_losses = network.losses(angle)  # which the loads already cover
        self.collapse: Collapse | None = None
        self.handed_over_s = list[float]()  # the intervals that the fixed steps could not follow

        frequency = system.initial_deviation_hz * network.has_machine
        self.diagrams = diagrams_of(network, frequency)
        self.state = GridState(EMPTY, EMPTY, np.zeros(len(angle)), phases)
        self.swing = SwingDrive(
            diagrams=self.diagrams,
            storage=unit_storage_for(system.stored_units, network),
            acceleration=np.zeros(len(angle)),
            longest_s=min(system.schedule.longest_s, LONGEST_S),
            adapts=scenario.simulation.integrator == "adaptive",
        )  # type: ignore[call-arg]
        self._connect(network, angle, frequency, np.zeros(len(network.governor_at)))
        if phases.buses:
            phases.begin(angle, system.divider(network, network.buses.tolist()).settled(frequency))
        self._trip()
        self._fit(0.0)
        show(self.swing, self.state)

    @property
    def network(self) -> Network:
        return self._model.network

    @property
    def notes(self) -> list[str]:
        times_s = self.handed_over_s
        return [f"The adaptive solver took over at times, first at {s:g} s." for s in times_s[:1]]

    def serve(self, request: int, log: Log, power_pu: Floats, until_s: float) -> None:
        swing, time_s = self.swing, float(self.state.time_s)
        if request == FIT:
            self._fit(swing.end_s - time_s)
        elif request == INTEGRATE:
            self.handed_over_s += [time_s] * (not swing.adapts)
            subsamples = log.subsamples[log.filled : log.filled + SUBSAMPLES + 1]
            self._adaptive.integrate(swing.end_s - time_s, subsamples)
        elif request == DIVIDER:
            swing.held.connect(self.network, self._rest_rad)
        elif request == EVENT:
            self._take_events(time_s)
        else:
            raise PmpcError("a governor's block diagram has diverged; check its constants")

    def _take_events(self, time_s: float) -> None:
        network, line = self.network, self.swing.slipped
        if len(overloaded := self.swing.held.lost_nodes(network)):
            self._lose(overloaded, time_s)
        if line >= 0 and not self.collapse:
            across = f"the angle across {network.line_names[line]} passed 180°"
            self._collapse("out of step", f"loss of synchronism at {time_s:g} s: {across}")
        self._trip()

    def _collapse(self, status: str, message: str) -> None:
        self.collapse, self.state.has_collapsed = Collapse(status, message), True

    def _connect(self, network: Network, angle: Floats, frequency: Floats, output: Floats) -> None:
        swing, state = self.swing, self.state
        self._model = model = Swing(network, angle, frequency, output)
        self._adaptive = Adaptive(model)
        self.diagrams.connect(network)
        swing.storage.connect(network)
        swing.tables, swing.state, swing.lags = model.tables, model.state, model.lags
        swing.integrator = fixed_step_for(model, self._watched)
        swing.held = HeldUnits(*np.zeros((2, len(network.forming.at)), dtype=bool))
        swing.governor_pu, swing.dispatch_pu = output, network.dispatch_pu
        swing.energized = network.energized.astype(float)
        swing.fitted_until_s = state.time_s
        state.truth = np.full(GOVERNOR * len(angle) + len(output), nan)
        state.governed = network.governor_at

    def _trip(self) -> None:
        time_s = self.state.time_s
        while self._stages and self._stages[0].start_s <= time_s + SLACK_S:
            stage = self._stages.pop(0)
            if stage.islanding:
                self._collapse("islanded", f"islanding at {stage.start_s:g} s: {stage.islanding}")
                self._stages = []
            else:
                stays = np.isin(self.network.governor_unit, stage.network.governor_unit)
                self._reconnect(stage.network, self.swing.governor_pu[stays])
        self.swing.next_break_s = self._breaks[bisect_right(self._breaks, time_s + SLACK_S)]

    def _reconnect(self, network: Network, governor_pu: Floats) -> None:
        """The link of a grid-forming unit that has gone starts without an angle, and so stays."""
        if len(self._overloaded):
            network = darkened(following(network, self._overloaded))
        nodes, links = self._model.tables.nodes, network.forming_links
        angle, gone = nodes[ANGLE].copy(), links[~network.has_machine[network.forming_nodes]]
        angle[network.start[gone]] = angle[network.end[gone]]
        self._connect(network, angle, nodes[FREQUENCY] * network.energized, governor_pu)

    def _lose(self, overloaded: Ints, time_s: float) -> None:
        """These grid-forming units cannot meet their islands' load, so those islands go dark."""
        if self._follows_islands and following(self.network, overloaded).energized.any():
            self._overloaded = np.union1d(self._overloaded, overloaded)
            self._reconnect(self.network, self.swing.governor_pu)
            return
        message = (
            f"overload at {time_s:g} s: every grid-forming unit is at its limit, no machine is "
            "left, and the load is not met"
        )
        self._collapse("overloaded", message)

    def _fit(self, least_s: float) -> None:
        """Fit a parabola to the injection p from now on. It is fitted to differences, so that a
        constant stays exact."""
        swing, time_s, network = self.swing, self.state.time_s, self.network
        close_s = min(_FITTED_S, _FITTED_SHARE * self._schedule.longest_s)
        span_s = max(least_s, min(close_s, swing.next_break_s - time_s))
        change = self._schedule.change(time_s + span_s * _NODES)
        given = _PARABOLA @ (change - change[0]) / span_s ** np.arange(3)[:, None]
        given[0] = network.injection_pu + self._first_losses + change[0]
        swing.given = given * network.energized
        swing.fitted_from_s, swing.fitted_until_s = time_s, time_s + span_s

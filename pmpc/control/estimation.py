"""From the meters' readings to the state that each region plans on."""

from collections.abc import Sequence
from math import nan

import numpy as np

from pmpc.basics.arrays import Floats, Ints
from pmpc.basics.errors import InputError, listing
from pmpc.control.design import Design
from pmpc.control.estimator import Estimator, GridFilter
from pmpc.control.planner import Planner
from pmpc.network.measurement import Measurement

_BLIND = 0.1  # of the way from threshold to band: an estimate less sure than this gets a warning


class ExactState:
    """The paper's: every region reads the state itself, and hears of each trip."""

    missing_readings = 0
    warnings: Sequence[str] = ()

    def update(self, now: Measurement, delivered_pu: Floats) -> None:
        self.estimate = now

    def of(self, region: str) -> Measurement:
        return self.estimate


class EstimatedState:
    """Each region has an estimator, which reads only the meters inside it."""

    def __init__(self, design: Design, planners: Sequence[Planner]) -> None:
        self._design, self._network = design, design.system.network
        self._estimators: dict[str, tuple[Estimator, Ints]] = {}
        self._estimates: dict[str, Measurement] = {}
        self._own: dict[str, Ints] = {}  # the nodes whose estimate each region speaks for
        self.estimate: Measurement
        self.missing_readings, self.warnings = 0, list[str]()
        for planner in planners:
            self._add(planner)
        self._metered = np.unique(np.concatenate([at for _, at in self._estimators.values()]))

    def _add(self, planner: Planner) -> None:
        design, problem, network = self._design, planner.problem, self._network
        control, metering = design.control, design.equipment.meters
        inside = next((each.buses for each in design.regions if each.name == problem.region), None)
        meters = [bus for bus in metering.buses if inside is None or bus in inside]
        if not meters:
            raise InputError(
                f"sensor.buses: region {problem.region} has no meter; put one at any of bus "
                + listing(sorted(inside or ()))
            )
        ours = GridFilter(problem, planner.compiled, design, meters)
        estimator = ours if control.estimator is None else control.estimator(ours)
        self._estimators[problem.region] = estimator, network.positions(meters)
        self._own[problem.region] = np.flatnonzero(
            np.isin(network.homes, [*(inside or network.homes)])
        )
        for bus in (band.bus for band in problem.bands if estimator is ours):
            way_hz = np.abs(np.subtract(control.band_hz(bus), control.thresholds_hz(bus))).min()
            if (error_hz := ours.uncertainty_hz(bus)) > _BLIND * way_hz + metering.noise_hz:
                self.warnings.append(
                    f"The meters are too few to see bus {bus}: its estimate may be off by "
                    f"{1e3 * error_hz:.0f} mHz and more. Add it to sensor.buses."
                )

    def update(self, now: Measurement, delivered_pu: Floats) -> None:
        if self._estimates and now.time_s == self.estimate.time_s:
            return
        step_s, stride = self._design.control.step_s, self._design.equipment.meters.stride
        due = round(now.time_s / step_s) % stride == 0
        if due:
            self.missing_readings += int((~np.isfinite(now.frequency_hz[self._metered])).sum())
        unknown = np.full(len(delivered_pu), nan)
        whole = np.full((3, len(unknown)), nan)
        for name, (estimator, metered) in self._estimators.items():
            readings, own = unknown.copy(), self._own[name]
            readings[metered] = now.frequency_hz[metered] if due else nan
            seen = Measurement(now.time_s, self._network, unknown, readings, unknown)
            self._estimates[name] = found = estimator.step(seen, delivered_pu.copy())
            if not isinstance(found, Measurement):
                raise InputError("control.estimator: its step must return a pmpc.Measurement")
            whole[:, own] = found.angle_rad[own], found.frequency_hz[own], found.injection_pu[own]
        self.estimate = Measurement(now.time_s, self._network, *whole)

    def of(self, region: str) -> Measurement:
        return self._estimates[region]

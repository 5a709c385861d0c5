"""What a controller knows at a sample: of the grid, from its meters, and of its own devices."""

from math import nan

import numpy as np

from pmpc.basics.arrays import Floats, Ints, ints
from pmpc.basics.errors import InputError, listing
from pmpc.control.estimator import Estimator, KalmanFilter
from pmpc.control.planner import Planner
from pmpc.network.devices import Devices
from pmpc.network.measurement import Measurement
from pmpc.scenario.setup import Setup

_BLIND = 0.1  # of the way from threshold to band: an estimate less sure than this gets a warning


class Senses:
    """Nothing reports what the devices do. A twin of them works it out from the commands."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._rig, control = setup, setup.rig, setup.scenario.control
        self._controlled = setup.network.positions(control.actuated)
        self._column = {bus: at for at, bus in enumerate(control.actuated)}
        self._twin = Devices(list(self._rig.believed.values())) if self._rig.believed else None
        longest_s = max((each.delay_s for each in self._rig.believed.values()), default=0)
        self._sent = np.zeros((int(longest_s / control.step_s) + 2, len(self._controlled)))
        self._estimators: dict[str, tuple[Estimator, Ints]] = {}
        self._estimates: dict[str, Measurement] = {}
        self._metered, self._time_s = ints([]), nan
        self.delivered_pu = np.zeros(len(setup.network.buses))  # over the last step
        self.missing_readings = 0
        self.warnings: list[str] = []

    def add_estimator(self, planner: Planner) -> None:
        """For a region, which reads only the meters inside it."""
        setup, problem, control = self._setup, planner.problem, self._setup.scenario.control
        region = next((each for each in setup.regions if each.name == problem.region), None)
        meters = [bus for bus in self._rig.meters if region is None or bus in region.buses]
        if not meters:
            raise InputError(
                f"sensor.buses: region {problem.region} has no meter; put one at any of bus "
                + listing(sorted(region.buses if region else ()))
            )
        ours = KalmanFilter(problem, planner.compiled, setup, meters)
        estimator = ours if control.estimator is None else control.estimator(ours)
        self._estimators[problem.region] = estimator, setup.network.positions(meters)
        self._metered = np.union1d(self._metered, setup.network.positions(meters))
        for bus in (band.bus for band in problem.bands if estimator is ours):
            way_hz = np.abs(np.subtract(control.band_hz(bus), control.thresholds_hz(bus))).min()
            if (error_hz := ours.uncertainty_hz(bus)) > _BLIND * way_hz + self._rig.noise_hz:
                self.warnings.append(
                    f"The meters are too few to see bus {bus}: its estimate may be off by "
                    f"{1e3 * error_hz:.0f} mHz and more. Add it to sensor.buses."
                )

    def update(self, now: Measurement) -> None:
        """Catch up with a sample. To be told of it twice does no harm."""
        if now.time_s == self._time_s:
            return
        self._time_s, network = now.time_s, self._setup.network
        self.delivered_pu = delivered = np.zeros(len(network.buses))
        if self._twin is None:
            delivered[self._controlled] = self._sent[0]
        else:
            delivered[self._controlled] = self._twin.advance(now.time_s)[1]
        due = round(now.time_s / self._setup.scenario.control.step_s) % self._rig.stride == 0
        if due:
            self.missing_readings += int((~np.isfinite(now.frequency_hz[self._metered])).sum())
        unknown = np.full(len(delivered), nan)
        for name, (estimator, metered) in self._estimators.items():
            readings = unknown.copy()
            readings[metered] = now.frequency_hz[metered] if due else nan
            seen = Measurement(now.time_s, network, unknown, readings, unknown)
            self._estimates[name] = estimate = estimator.step(seen, delivered)
            if not isinstance(estimate, Measurement):
                raise InputError("control.estimator: its step must return a pmpc.Measurement")

    def state(self, region: str, now: Measurement) -> Measurement:
        return self._estimates.get(region, now)

    def devices(self, planner: Planner) -> dict[str, Floats]:
        """The fields of an Instant that tell of a region's devices."""
        if self._twin is None:
            return {}
        columns = [self._column[each.bus] for each in planner.problem.actuators]
        place = planner.compiled.givens["sent"]
        return {
            "sent": self._sent[: (place.stop - place.start) // len(columns), columns],
            "output": self._twin.output[columns],
            "room": self._twin.room[:, columns],
        }

    def note(self, command_pu: Floats) -> None:
        """Take note of the command that is sent now, for each bus."""
        self._sent[1:] = self._sent[:-1]
        self._sent[0] = command_pu[self._controlled]
        if self._twin is not None:
            self._twin.send(self._sent[0])

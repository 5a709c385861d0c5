"""From the meters' readings to the state that each region plans on."""

from collections.abc import Sequence
from math import inf, nan

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.basics.errors import InputError, listing
from pmpc.control.constants import CROSSING_S
from pmpc.control.design import Design
from pmpc.control.estimator import Estimator, GridFilter, RotorFilter
from pmpc.control.planner import Planner
from pmpc.control.screening import MISSING, STUCK, WILD, Meter, Screen
from pmpc.control.twin import DeviceTwin
from pmpc.network.measurement import Measurement, changed
from pmpc.network.network import Network

_BLIND = 0.1  # of the way from threshold to band: an estimate less sure than this gets a warning
_WILDEST = 0.2  # of the nominal frequency


def require_deviations(readings_hz: Floats, network: Network) -> None:
    known = readings_hz[np.isfinite(readings_hz)]
    if len(known) and (np.abs(known / network.nominal_hz - 1) < _WILDEST).all():
        raise InputError(
            f"the meters read about {known.mean():.4g} Hz, which is not a deviation; give "
            f"Measurement.frequency_hz less the nominal {network.nominal_hz:g} Hz"
        )


class ExactState:
    """The paper's: every region reads the state itself, and hears of each trip."""

    missing_readings = 0
    warnings: Sequence[str] = ()
    _begun = False

    def update(self, now: Measurement, twin: DeviceTwin) -> None:
        if not self._begun:
            require_deviations(now.frequency_hz[now.network.inertia > 0], now.network)
        self.estimate, self._begun = now, True

    def of(self, region: str) -> Measurement:
        return self.estimate

    def readings(self, region: str) -> tuple[Floats, float]:
        return self.estimate.frequency_hz, 0.0


class RegionState:
    """One region's estimator, and the readings that it is given: those of its own meters."""

    def __init__(self, design: Design, planner: Planner) -> None:
        problem, network, control = planner.problem, design.system.network, design.control
        metering, rotors = design.equipment.meters, design.rotors.get(problem.region)
        inside = next((each.buses for each in design.regions if each.name == problem.region), None)
        meters = rotors.nodes if rotors else [b for b in metering.buses if b in (inside or [b])]
        if not meters:
            raise InputError(
                f"sensor.buses: region {problem.region} has no meter; put one at any of bus "
                + listing(sorted(inside or ()))
            )
        ours = (RotorFilter if rotors else GridFilter)(problem, planner.compiled, design, meters)
        self._estimator: Estimator = ours if control.estimator is None else control.estimator(ours)
        self._network, self._powered = network, meters if rotors else []
        self._metered, self._machines = network.positions(meters), network.positions(self._powered)
        self._devices = network.positions(each.bus for each in problem.actuators)
        self.own = np.flatnonzero(np.isin(network.homes, [*(inside or network.homes)]))
        self._names = [f"frequency meter at bus {bus}" for bus in meters]
        self._names += [f"power meter at bus {bus}" for bus in self._powered]

        rate = np.abs([control.band_hz(each.bus) for each in problem.actuators]).min() / CROSSING_S
        frequency = Meter(metering.noise_hz, _WILDEST * network.nominal_hz, 0.0, rate)
        most_pu = np.abs(network.injection_pu).sum() + np.abs(network.dispatch_pu).sum()
        believed = design.equipment.as_believed(network).inertia[self._machines]
        power = [
            Meter(metering.power[bus], most_pu or inf, rate * inertia, 0.0)
            for bus, inertia in zip(self._powered, believed, strict=True)
        ]
        self._screen = Screen([frequency] * len(meters) + power)
        self._every_s = (metering.stride - 0.5) * control.step_s
        self._frame_s = self._seen_s = -inf
        self.frequency_hz, self.blind_s = network.unknown, 0.0  # the readings that count
        self.missing, self.warnings = 0, dict[tuple[int, ...], str]()
        for at, bus in enumerate(band.bus for band in problem.bands if self._estimator is ours):
            way_hz = np.abs(np.subtract(control.band_hz(bus), control.thresholds_hz(bus))).min()
            if (error_hz := ours.uncertainty_hz(bus)) > _BLIND * way_hz + metering.noise_hz:
                self.warnings[at,] = (
                    f"The meters are too few to see bus {bus}: its estimate may be off by "
                    f"{1e3 * error_hz:.0f} mHz and more. Add it to sensor.buses."
                )

    def update(self, now: Measurement, blank: Measurement, twin: DeviceTwin) -> None:
        """`blank` has only the time and the devices' power."""
        count, unknown = len(self._metered), self._network.unknown
        readings = np.concatenate([now.frequency_hz[self._metered], now.machine_pu[self._machines]])
        frequency, power = unknown.copy(), unknown.copy()
        if self._frame_s == -inf:
            self._seen_s = now.time_s
        if now.time_s - self._frame_s >= self._every_s or self._screen.is_new(readings):
            if self.frequency_hz is unknown:
                require_deviations(readings[:count], self._network)
            self._frame_s = now.time_s
            verdicts = self._screen.sift(readings, now.time_s, twin.acting(self._devices))
            if verdicts.any():
                self._note(verdicts.tolist(), now.time_s)
            frequency[self._metered], power[self._machines] = readings[:count], readings[count:]
            if not np.isnan(readings[:count]).all():
                self._seen_s, self.frequency_hz = now.time_s, frequency
        self.blind_s = now.time_s - self._seen_s - self._every_s
        seen = changed(blank, frequency_hz=frequency, machine_pu=power)
        self.estimate = self._estimator.step(seen, twin.delivered_pu.copy())
        if not isinstance(self.estimate, Measurement):
            raise InputError("control.estimator: its step must return a pmpc.Measurement")

    def _note(self, verdicts: list[int], time_s: float) -> None:
        for at, verdict in enumerate(verdicts):
            self.missing += verdict in (MISSING, WILD, STUCK)
            if verdict in (WILD, STUCK):
                fault = "is stuck" if verdict == STUCK else "gives a reading that cannot be true"
                said = f"The {self._names[at]} {fault} at {time_s:g} s. Such readings are skipped."
                self.warnings.setdefault((at, verdict), said)


class EstimatedState:
    def __init__(self, design: Design, planners: Sequence[Planner]) -> None:
        self._network, self._time_s = design.system.network, -inf
        self._regions = {each.problem.region: RegionState(design, each) for each in planners}

    @property
    def missing_readings(self) -> int:
        return sum(region.missing for region in self._regions.values())

    @property
    def warnings(self) -> list[str]:
        return [said for region in self._regions.values() for said in region.warnings.values()]

    def update(self, now: Measurement, twin: DeviceTwin) -> None:
        if now.time_s <= self._time_s:
            return
        self._time_s, unknown = now.time_s, self._network.unknown
        blank = Measurement(
            now.time_s, self._network, unknown, unknown, unknown, delivered_pu=twin.output_pu
        )
        angle, frequency, injection = np.full((3, len(unknown)), nan)
        for region in self._regions.values():
            region.update(now, blank, twin)
            found, own = region.estimate, region.own
            angle[own], frequency[own] = found.angle_rad[own], found.frequency_hz[own]
            injection[own] = found.injection_pu[own]
        self.estimate = changed(
            blank, angle_rad=angle, frequency_hz=frequency, injection_pu=injection
        )

    def of(self, region: str) -> Measurement:
        return self._regions[region].estimate

    def readings(self, region: str) -> tuple[Floats, float]:
        """The last frequencies that counted, by bus, and for how long more have been overdue."""
        return self._regions[region].frequency_hz, self._regions[region].blind_s

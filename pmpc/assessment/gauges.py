"""The frequency metrics of a run, such as nadir and RoCoF, taken over every step."""

from collections.abc import Mapping
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from pmpc.assessment.verdict.criteria import Criterion, Sampled
from pmpc.assessment.verdict.frequencies import JudgedFrequencies
from pmpc.assessment.verdict.judge import Judge
from pmpc.basics.arrays import Floats
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.system import PowerSystem


class Gauges:
    """Measures the frequency metrics of a run. The `Judge` decides whether limits are met."""

    def __init__(self, judge: Judge) -> None:
        self._judge, places = judge, judge.places
        kinds = ("machines", "centre", "controlled")
        self.levels = {at: Sampled(places, at) for at in kinds}
        self.slopes = {at: judge.rocof(at) for at in kinds}
        self._protected = np.isin(places.nodes["controlled"], places.nodes["protected"])
        self._outside_s = np.zeros(np.count_nonzero(self._protected))
        self._any_outside_s = 0.0
        self._final_hz = np.full(len(places.nodes["centre"]), nan)

    def add(self, frequencies: JudgedFrequencies) -> None:
        for gauge in (*self.levels.values(), *self.slopes.values()):
            gauge.add(frequencies)
        hertz = frequencies.traces["protected"].hz
        outside = self._judge.band.beyond(hertz, hertz) > ROUNDING_HZ
        self._outside_s += frequencies.held_s @ outside
        self._any_outside_s += float(frequencies.held_s @ outside.any(axis=1))
        self._final_hz = frequencies.traces["centre"].hz[-1]

    def buses(self) -> dict[str, Floats]:
        """The frequency metrics of each controlled bus, as columns of a table."""
        band, level = self._judge.band, self.levels["controlled"]
        sampled = band.beyond(level.lowest[self._protected], level.highest[self._protected])
        seen = np.where(np.isnan(band.worst), nan, 1.0)
        return {
            "nadir_hz": level.lowest,
            "zenith_hz": level.highest,
            "violation_hz": self.of_protected(np.maximum(sampled, 0) * seen),
            "violation_between_hz": self.of_protected(np.maximum(band.past, 0) * seen),
            "time_outside_s": self.of_protected(self._outside_s),
            "rocof_hz_per_s": np.nan_to_num(self.slopes["controlled"].worst),
        }

    def of_protected(self, values: Floats) -> Floats:
        """Expand values of the protected buses to all controlled buses, with NaN at the others."""
        every = np.full(len(self._protected), nan)
        every[self._protected] = values
        return every

    def figures(self) -> dict[str, Any]:
        """The frequency metrics for the summary. The nadir and the zenith are taken at the
        protected buses or, if no bus is protected, at the machines."""
        buses, machines, centre = self.buses(), self.levels["machines"], self.levels["centre"]
        lowest, highest = machines.lowest, machines.highest
        if self._protected.any():
            lowest, highest = (buses[key][self._protected] for key in ("nadir_hz", "zenith_hz"))
        slopes = self.slopes["centre"]
        worst_hz, worst_bus = self._worst(machines)
        steepest, steepest_bus = self._worst(self.slopes["machines"])
        return {
            "nadir_hz": np.fmin.reduce(lowest),
            "zenith_hz": np.fmax.reduce(highest),
            "max_violation_hz": _largest(buses["violation_hz"][self._protected]),
            "max_violation_between_hz": _largest(buses["violation_between_hz"][self._protected]),
            "time_outside_s": self._any_outside_s,
            "rocof_hz_per_s": self._worst(slopes)[0],
            "rocof_fall_hz_per_s": np.fmin.reduce(slopes.lowest, initial=0),
            "rocof_rise_hz_per_s": np.fmax.reduce(slopes.highest, initial=0),
            "worst_rocof_hz_per_s": steepest,
            "worst_rocof_bus": steepest_bus,
            "coi_nadir_hz": np.fmin.reduce(centre.lowest),
            "coi_zenith_hz": np.fmax.reduce(centre.highest),
            "worst_machine_bus": worst_bus,
            "worst_machine_hz": worst_hz,
            "rocof_window_s": self._judge.window_s,
            "final_hz": self._final_hz[0],
            "judged_deviation_hz": self._at_judged_places(self.levels),
            "judged_rocof_hz_per_s": self._at_judged_places(self.slopes),
        }

    def _at_judged_places(self, gauges: Mapping[str, Criterion]) -> float:
        """The worst value at the places that `limits.at` names."""
        if (at := self._judge.stated.at) != "protected":
            return self._worst(gauges[at])[0]
        return float(max(np.nan_to_num(gauges["controlled"].worst[self._protected]), key=abs))

    def _worst(self, gauge: Criterion) -> tuple[float, float]:
        """The worst value that the gauge has seen, and the bus at which it occurred."""
        at = int(gauge.past.argmax())
        if np.isnan(gauge.worst[at]):
            return 0.0, nan
        return float(gauge.worst[at]), self._judge.places.buses(gauge.at)[at]

    def islands(self, system: PowerSystem, complete: bool) -> pd.DataFrame:
        """One row for each island, with the frequency metrics of its centre of inertia. An island
        that is lost has no such metrics."""
        running, network = (
            system.stages[-1].left if system.stages else system.running,
            system.network,
        )
        island = dict(zip(network.buses.tolist(), self._judge.places.island.tolist(), strict=True))
        island |= {bus: island[next(iter(to))] for bus, to in network.reduced.items()}
        buses, machines, count = running.buses, running.machines, len(self._final_hz)
        of_buses, of_machines = buses.bus.map(island), machines.bus.map(island)
        inertia_mws = np.bincount(of_machines, machines.inertia_s * machines.rating_mva, count)
        overloaded = np.isnan(self._final_hz) & ~np.isnan(self.levels["centre"].lowest)
        live = np.where((inertia_mws > 0) & ~overloaded, 1.0, nan)
        return pd.DataFrame(
            {
                "island": np.arange(count) + 1,
                "buses": np.bincount(of_buses, minlength=count),
                "load_mw": np.bincount(of_buses, buses.load_mw, count),
                "inertia_mws": inertia_mws,
                "nadir_hz": self.levels["centre"].lowest * live,
                "zenith_hz": self.levels["centre"].highest * live,
                "rocof_hz_per_s": self.slopes["centre"].worst * live,
                "final_hz": self._final_hz,
                "verdict": [
                    self._verdict(at, complete) if live[at] == 1 else "lost" for at in range(count)
                ],
            }
        )

    def _verdict(self, island: int, complete: bool) -> str:
        broken = self._judge.broken_in(island)
        return (
            f"breaks {';'.join(broken)}"
            if broken
            else "within limits"
            if complete
            else "not judged"
        )


def _largest(values: Floats) -> float:
    """The largest violation of the band, or 0 if no bus has a band."""
    return float(np.fmax.reduce(values)) if len(values) else 0.0

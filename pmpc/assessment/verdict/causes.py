"""Why a controller did not keep the limit on RoCoF."""

from collections import deque
from math import inf

import numpy as np

from pmpc.assessment.steps import ControlledBuses, StepTable
from pmpc.assessment.verdict.criteria import Rocof
from pmpc.assessment.verdict.frequencies import JudgedFrequencies, Places
from pmpc.basics.arrays import Floats, floats

_AT_LIMIT = 0.99
_ANSWERED = 0.7  # of the energy that was asked for within the window


class RocofCause:
    """Judged from the window in which the limit is first broken."""

    def __init__(self, rocof: Rocof, window: int, places: Places, buses: ControlledBuses) -> None:
        control, base_mva = buses.control, buses.system.network.base_mva
        self._rocof, self._window = rocof, window
        self._places, self._protected = places, control.protected
        limits = [control.actuator(bus, base_mva).limit_pu for bus in control.actuated]
        self._limits = floats(limits).reshape(-1, 2).T
        self._recent = deque[Floats](maxlen=window)  # commands and powers
        self._is_known = control.scheme == "none"
        self.found = ""

    def add(self, steps: StepTable, frequencies: JudgedFrequencies) -> None:
        """After the criterion has had these steps."""
        if self._is_known:
            return
        first_s = self._rocof.first_s.min(initial=inf)
        self._recent.extend(np.stack([steps.command_pu, steps.input_pu], 1)[steps.time_s < first_s])
        if first_s < inf:
            self._is_known = True
            self.found = self._cause(frequencies, int(np.searchsorted(frequencies.time_s, first_s)))

    def _cause(self, frequencies: JudgedFrequencies, row: int) -> str:
        rocof, at = self._rocof, int(self._rocof.first_s.argmin())
        if rocof.at == "machines" and self._places.buses(rocof.at)[at] not in self._protected:
            return "unprotected"
        way = np.sign(rocof.closest[row])
        if way * frequencies.traces[rocof.at].hz[row, at] <= 0:
            return "returning"
        asked, given = -way * np.swapaxes(floats(self._recent), 0, 1)
        most = np.abs(self._limits[int(way < 0)])
        if ((given[-1] >= _AT_LIMIT * most) & (most > 0)).any():
            return "rating"
        return "late" if given.sum() <= _ANSWERED * asked.sum() else ""

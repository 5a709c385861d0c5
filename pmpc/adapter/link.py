"""All that passes between the regions: one price from each, and their mean a message later."""

from collections.abc import Sequence
from math import inf

import numpy as np

from pmpc.basics.arrays import floats
from pmpc.control.region import RegionController
from pmpc.control.sharing import mean_price
from pmpc.scenario.control import Control
from pmpc.scenario.schedule import SLACK_S


class Link:
    def __init__(self, control: Control) -> None:
        self._every_s = control.message_s
        self._lost_s = inf if control.sharing_lost_s is None else control.sharing_lost_s - SLACK_S
        self._due_s = -inf if control.sharing else inf
        self._on_its_way = 0.0

    def is_due(self, time_s: float) -> bool:
        return self._due_s <= time_s < self._lost_s

    def exchange(self, time_s: float, regions: Sequence[RegionController]) -> None:
        offers = floats([region.exchange(self._on_its_way) for region in regions])
        self._on_its_way = float(np.nan_to_num(mean_price(offers[np.isfinite(offers)])))
        self._due_s = time_s + self._every_s - SLACK_S

"""The kinds of [[disturbance]] that take a device or a meter out of service."""

from collections.abc import Iterable, Sequence
from math import inf
from typing import Literal

import numpy as np

from pmpc.basics.arrays import Bools, Floats
from pmpc.basics.errors import InputError, listing
from pmpc.basics.settings import Whole
from pmpc.scenario.disturbances import Lasting
from pmpc.scenario.schedule import SLACK_S


class EquipmentFailure(Lasting):
    bus: Whole


class DeviceTrip(EquipmentFailure):
    """The device at a bus gives no power from start_s, until end_s or for good."""

    kind: Literal["device-trip"] = "device-trip"


class MeterOutage(EquipmentFailure):
    """The meters at a bus give no reading from start_s, until end_s or for good."""

    kind: Literal["meter-outage"] = "meter-outage"


def require_present(
    disturbances: Sequence[object], kind: type[EquipmentFailure], buses: Iterable[int], what: str
) -> None:
    """Refuse a failure of this kind at any other bus than these."""
    known = sorted(set(buses))
    for index, each in enumerate(disturbances):
        if isinstance(each, kind) and each.bus not in known:
            elsewhere = (
                f"there is one at bus {listing(known)}" if known else "the scenario has none"
            )
            raise InputError(f"disturbance.{index}: bus {each.bus} has no {what}; {elsewhere}")


def is_working(
    failures: Iterable[EquipmentFailure], buses: Sequence[int], times_s: Floats
) -> Bools:
    """Whether the equipment of each bus (columns) is in service at each time (rows)."""
    working = np.ones((len(times_s), len(buses)), dtype=bool)
    for each in failures:
        is_out = (times_s >= each.start_s - SLACK_S) & (times_s < (each.end_s or inf) - SLACK_S)
        working &= ~np.outer(is_out, np.equal(buses, each.bus))
    return working

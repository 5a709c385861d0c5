"""When the devices and meters of the plant are out of service."""

from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import NamedTuple, TypeVar

from pmpc.basics.arrays import Table, records
from pmpc.basics.jit import kernel
from pmpc.scenario.failures import EquipmentFailure
from pmpc.scenario.schedule import SLACK_S

T = TypeVar("T")


class Downtime(NamedTuple):
    place: int  # of what has failed, among its kind
    start_s: float
    end_s: float


def downtimes(
    failures: Iterable[EquipmentFailure], parts: Sequence[T], depends_on: Callable[[T, int], bool]
) -> Table[Downtime]:
    """The downtimes of those parts that depend on the bus of a failure."""
    table: Table[Downtime] = records(
        Downtime,
        (
            Downtime(place, each.start_s, each.end_s or inf)
            for each in failures
            for place, part in enumerate(parts)
            if depends_on(part, each.bus)
        ),
    )
    return table


@kernel
def is_down(times: Table[Downtime], place: int, from_s: float, until_s: float) -> bool:
    """Whether a part is out of service at the first time, or goes out before the second."""
    for each in times:
        has_begun = each.start_s <= from_s + SLACK_S or each.start_s < until_s - SLACK_S
        if each.place == place and has_begun and from_s < each.end_s - SLACK_S:
            return True
    return False

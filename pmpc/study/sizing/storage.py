"""The storage that the devices need until secondary control has relieved them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, compress
from math import ceil, floor, log10

from pmpc.results.data import NO_STORAGE
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import Candidate, Storage
from pmpc.study.sizing.search import Asking, Found, Trial, covering

_AMPLE_H = 100.0  # at full power, which no event uses up
_RESERVES = (1.01, 1.03, 1.06, 1.1, 1.25, 1.5, 2.0)  # as multiples of the energy that is used
_CHECKED = 3  # events, which use most
_USES = ("given_mwh", "taken_mwh")


def with_storage(
    found: Found, candidates: Sequence[Candidate], events: Sequence[str]
) -> Asking[tuple[Found, Row]]:
    """The rating, and the figures of its storage or the reason why there are none.

    A rating may fail only late in an event, or only with storage, for which a controller plans
    otherwise. It is then searched for again, with every full trial followed to its end.
    """
    assert found.candidate
    ample = Storage(_AMPLE_H * found.rating_mw, 0.5)
    candidate = replace(found.candidate, storage=ample)
    rows = yield _whole_events(candidate, found.rating_mw, events)
    if not all(row.get("holds") for row in rows):
        fitted = [replace(each, storage=ample) for each in candidates]
        found = yield from covering(fitted, events, found.rating_mw)
        if not found.candidate:
            return found, {}
        rows = yield _whole_events(candidate := found.candidate, found.rating_mw, events)
    if reason := _failure(events, rows):
        return found, {"reason": reason}
    used = dict(zip(events, rows, strict=True))
    return found, (yield from _least(candidate, found.rating_mw, used))


def _whole_events(candidate: Candidate, rating_mw: float, events: Sequence[str]) -> list[Trial]:
    return [Trial(candidate, rating_mw, event, to_its_end=True) for event in events]


def _least(candidate: Candidate, rating_mw: float, used: dict[str, Row]) -> Asking[Row]:
    """From what each event has `used` of ample storage. A controller spares storage that runs low,
    so the answer is checked, and raised until it holds."""
    rows = used.values()
    given_mwh, taken_mwh = (max(row[key] for row in rows) for key in _USES)
    if not (used_mwh := given_mwh + taken_mwh):
        return {"storage_mwh": 0.0}
    heaviest = (sorted(used, key=lambda e: -used[e][key])[:_CHECKED] for key in _USES)
    events = list(dict.fromkeys(chain(*compress(heaviest, (given_mwh, taken_mwh)))))
    for reserve in _RESERVES:
        storage = Storage(_rounded_up(reserve * used_mwh), round(given_mwh / used_mwh, 3))
        checks = yield _whole_events(replace(candidate, storage=storage), rating_mw, events)
        if not (reason := _failure(events, checks)):
            return {
                "storage_mwh": storage.energy_mwh,
                "storage_charge": storage.charge,
                "ended_s": max(row["ended_s"] for row in rows),
            }
    return {"reason": reason}


def _failure(events: Sequence[str], rows: list[Row]) -> str:
    for event, row in zip(events, rows, strict=True):
        if not row.get("holds") or row["lasts"]:
            said = row.get("lasts") or f"with storage in the devices, {row['reason']}"
            return f"{NO_STORAGE}in {event}, {said}"
    return ""


def _rounded_up(value: float) -> float:
    """To three digits."""
    digit = 10.0 ** (floor(log10(value)) - 2)
    return float(f"{ceil(value / digit) * digit:.3g}")

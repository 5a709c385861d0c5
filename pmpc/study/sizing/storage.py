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


def with_storage(found: Found, events: Sequence[str]) -> Asking[tuple[Found, Row]]:
    """The rating, and the figures of its storage or the reason why there are none.

    A controller plans otherwise once its devices have storage. If the rating then fails, it is
    searched for again.
    """
    assert found.candidate
    ample = replace(found.candidate, storage=Storage(_AMPLE_H * found.rating_mw, 0.5))
    rows = yield [Trial(ample, found.rating_mw, event, True, True) for event in events]
    if not all(row.get("holds") for row in rows):
        again = yield from covering([ample], events, found.rating_mw)
        if again.candidate:
            found = again
            rows = yield [Trial(ample, found.rating_mw, event, True, True) for event in events]
    if reason := _failure(events, rows):
        return found, {"reason": reason}
    return found, (yield from _least(ample, found.rating_mw, dict(zip(events, rows, strict=True))))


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
        fitted = replace(candidate, storage=storage)
        checks = yield [Trial(fitted, rating_mw, event, True, True) for event in events]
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

"""The rating that each hour needs by itself, with the settings that were found for all hours.

Hours are sized in waves, the most unlike first. Each search starts from a regression on the hours
most like its own, so a few runs bracket it.
"""

from collections.abc import Sequence
from math import inf, nan, sqrt
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import Candidate
from pmpc.study.sizing.search import Asking, Found, Trial, rounded, side_by_side

RESERVES = ("inertia_mws", "headroom_mw", "loss_mw")  # the figures of an hour
_CLOSE = 0.98  # ratio of a failing rating to a holding one at which a search stops
_FIRST_WAVE = 2  # hours; each wave is half as large as all before it, whatever the number of cores
_NEIGHBOURS = 12
_RIDGE = 0.02  # on the slopes, for figures of unit spread
_LEAST_STRIDE, _BLIND_STRIDE = 1.015, 1.5  # the first is within `_CLOSE`, whatever the rounding
_LEAST_VIOLATION_HZ = 1e-3
_RANGE = (1e-4, 8.0)  # of the ratings that are tried, as multiples of the scale


class Hour(NamedTuple):
    """An hour that needs storage."""

    events: list[str]  # the most severe first
    alone: Row  # the run of that event without storage


def each_hour(
    candidate: Candidate, hours: dict[str, Hour], scale_mw: float, found: dict[str, Found]
) -> Asking[None]:
    """Enter each hour's outcome in `found`. `scale_mw` is about the rating of the worst hour."""
    names, figures = list(hours), _figures([each.alone for each in hours.values()])
    order, done, stride = _most_unlike_first(figures), 0, _BLIND_STRIDE
    while done < len(order):
        known = [at for at in order[:done] if found[names[at]].candidate]
        ratings = floats([found[names[at]].rating_mw for at in known])
        wave = order[done : done + max(_FIRST_WAVE, done // 2)]
        guesses = {
            names[at]: _guess_mw(figures[known] - figures[at], ratings) if known else scale_mw
            for at in wave
        }
        searches = {
            hour: _least(candidate, hours[hour].events, guess_mw, stride, scale_mw)
            for hour, guess_mw in guesses.items()
        }
        yield from side_by_side(searches, found)
        # The next searches stride as far as these guesses were off.
        errors = np.abs(np.log([found[hour].rating_mw / mw for hour, mw in guesses.items()]))
        stride = float(np.clip(np.exp(np.median(errors)), _LEAST_STRIDE, _BLIND_STRIDE))
        done += len(wave)


def _figures(alone: Sequence[Row]) -> Floats:
    """What tells the hours apart, each scaled to unit spread."""
    violation_hz = floats([row.get("max_violation_hz", 0) for row in alone])
    reserves = floats([[row.get(key, nan) for key in RESERVES] for row in alone])
    figures = np.column_stack([np.log(violation_hz + _LEAST_VIOLATION_HZ), reserves])
    figures = np.nan_to_num(figures, posinf=0, neginf=0)
    spread = figures.std(axis=0)
    return floats(figures / np.where(spread > 1e-9 * np.abs(figures).max(axis=0), spread, inf))


def _most_unlike_first(figures: Floats) -> list[int]:
    """The most severe hour, and then always the one that is furthest from all before it."""
    order, apart = [int(figures[:, 0].argmax())], np.full(len(figures), inf)
    while len(order) < len(figures):
        apart = np.minimum(apart, np.linalg.norm(figures - figures[order[-1]], axis=1))
        apart[order[-1]] = -1
        order.append(int(apart.argmax()))
    return order


def _guess_mw(offsets: Floats, ratings_mw: Floats) -> float:
    """A local linear regression of the logarithm of the rating. `offsets` are the figures of the
    hours that have been sized, less those of the new one."""
    distances = np.linalg.norm(offsets, axis=1)
    near = np.argsort(distances, kind="stable")[:_NEIGHBOURS]
    weights = 1 / (distances[near] + _RIDGE)
    slopes = offsets.shape[1]
    rows = np.column_stack([np.ones(len(near)), offsets[near]]) * weights[:, None]
    rows = np.vstack([rows, _RIDGE * np.eye(slopes, 1 + slopes, k=1)])
    wanted = np.pad(np.log(ratings_mw[near]) * weights, (0, slopes))
    fit = np.linalg.lstsq(rows, wanted, rcond=None)[0]
    return float(np.exp(fit[0]))


def _least(
    candidate: Candidate, events: Sequence[str], guess_mw: float, stride: float, scale_mw: float
) -> Asking[Found]:
    """Find the least rating for the first event. If another fails at it, go on with that one."""
    least_mw, most_mw = (rounded(share * scale_mw) for share in _RANGE)
    rating_mw = rounded(np.clip(guess_mw, least_mw, most_mw))
    failing, holding, event, binding = 0.0, inf, events[0], ""
    while True:
        [row] = yield [Trial(candidate, rating_mw, event, True)]
        if row.get("holds"):
            holding = rating_mw
        elif rating_mw >= most_mw:
            return Found(None, rating_mw, event, [row])
        else:
            failing, binding = rating_mw, row.get("binding", "")
        if failing >= _CLOSE * holding or holding <= least_mw:
            runs = yield [Trial(candidate, holding, each, True) for each in events]
            if all(row.get("holds") for row in runs):
                return Found(candidate, holding, event, runs, binding)
            event, row = next(
                each for each in zip(events, runs, strict=True) if not each[1].get("holds")
            )
            failing, holding, binding = holding, inf, row.get("binding", "")
        rating_mw = min(max(_next_rating(failing, holding, stride), least_mw), most_mw)
        stride = min(stride**2, _BLIND_STRIDE**4)


def _next_rating(failing: float, holding: float, stride: float) -> float:
    """A step outwards until the least rating is bracketed, and then the middle."""
    if holding == inf:
        return rounded(failing * stride)
    return rounded(sqrt(failing * holding) if failing else holding / stride)

"""The blocks of a diagram, for many units at once. Each call moves one block on by a step."""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np

_INSTANT_S = 1e-9
_SHORT_S = 1e-3
_ROUNDING = 1e-6


class Blocks:
    """Blocks are told apart by the order of their calls. At the first pass each settles on its
    input, and a limit that this passes is widened to it. Inputs and outputs are means over the
    step, so a chain of lags is stable however short they are."""

    def __init__(self) -> None:
        self.step_s: Any = _INSTANT_S
        self._states: list[list[Any]] = []
        self._kept: dict[str, Any] = {}
        self._next = 0
        self.widened: Any = False  # whether each unit starts past a limit

    def begin(self, step_s: Any) -> None:
        self.step_s, self._next = step_s, 0

    def swap(self, change: Callable[[Any], Any]) -> list[Any]:
        """Put `change` of each value that lasts from step to step in its place, and list them."""
        for state in self._states:
            state[0] = change(state[0])
        self._kept = {name: change(value) for name, value in self._kept.items()}
        return [*(state[0] for state in self._states), *self._kept.values()]

    def lag(self, value: Any, lag_s: Any, within: Any = None, rates: Any = None) -> Any:
        """1 / (1 + T s), with limits (low, high) on position and rate that do not wind up."""
        state = self._state(value, within)
        steps = self.step_s / np.maximum(lag_s, _INSTANT_S**2)
        part = -np.expm1(-steps)
        before, free = state[0], (value - state[0]) * part
        moved = self._move(state, free, rates)
        if within is None and rates is None:
            return value - moved / steps
        held = np.where(lag_s > self.step_s, before + moved / 2, state[0])
        return np.where(moved == free, value - moved / steps, held)

    def lead_lag(self, value: Any, lead_s: Any, lag_s: Any) -> Any:
        """(1 + T₁ s) / (1 + T₂ s). A lead without a lag gets one that is too short to show."""
        lag_s = np.where((lag_s <= 0) & (lead_s != 0), _SHORT_S, lag_s)
        lagged = self.lag(value, lag_s)
        return lagged + (value - lagged) * lead_s / np.where(lag_s > 0, lag_s, inf)

    def integral(self, rate: Any, start: Any, within: Any = None, rates: Any = None) -> Any:
        state = self._state(start, within)
        moved = self._move(state, rate * self.step_s, rates)
        return state[0] - moved / 2

    def slope(self, value: Any) -> Any:
        state = self._state(value)
        before, state[0] = state[0], value
        return (value - before) / self.step_s

    def limit(self, value: Any, low: Any, high: Any) -> Any:
        _, low, high = self._state(value, (low, high))
        return np.minimum(np.maximum(value, low), high)

    def dead_band(self, value: Any, width: Any) -> Any:
        """A dead band of ± `width`, without a step at its edge."""
        return value - np.minimum(np.maximum(value, -width), width)

    def uneven_band(self, value: Any, low: Any, high: Any) -> Any:
        """A dead band from −|low| to +|high|."""
        low, high = -np.abs(low), np.abs(high)
        return self.dead_band(value - (low + high) / 2, (high - low) / 2)

    def backlash(self, value: Any, width: Any) -> Any:
        state = self._state(value)
        state[0] = np.minimum(np.maximum(state[0], value - width), value + width)
        return state[0]

    def recall(self, name: str, start: Any) -> Any:
        """A signal that is fed back, as `keep` was given it a step ago."""
        return self._kept.get(name, start)

    def keep(self, name: str, value: Any) -> Any:
        self._kept[name] = value
        return value

    def _state(self, start: Any, within: Any = None) -> list[Any]:
        if self._next == len(self._states):
            limits = [np.minimum(within[0], start), np.maximum(within[1], start)] if within else []
            self._states.append([start, *limits])
            if within:  # a floor of infinity blocks a valve at its start
                past = np.maximum(
                    start - within[1], np.where(within[0] < inf, within[0] - start, 0)
                )
                self.widened = self.widened | (past > _ROUNDING)
        self._next += 1
        return self._states[self._next - 1]

    def _move(self, state: list[Any], change: Any, rates: Any) -> Any:
        if rates is not None:  # files write 0 for no limit
            down, up = (np.where(rate == 0, inf, np.abs(rate)) * self.step_s for rate in rates)
            change = np.minimum(np.maximum(change, -down), up)
        if len(state) > 1:
            change = np.minimum(np.maximum(change, state[1] - state[0]), state[2] - state[0])
        state[0] = state[0] + change
        return change


def curve(value: Any, xs: Any, ys: Any) -> Any:
    """Straight lines from the origin through the points that rise in both, and slope 1 beyond."""
    x, y, result = 0 * value, 0 * value, np.minimum(value, 0)
    for next_x, next_y in zip(xs, ys, strict=True):
        rises = (next_x > x) & (next_y > y)
        part = np.clip((value - x) / np.where(rises, next_x - x, inf), 0, 1)
        result = result + part * (next_y - y)
        x, y = np.where(rises, next_x, x), np.where(rises, next_y, y)
    return result + np.maximum(value - x, 0)

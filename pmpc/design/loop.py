"""The sampled loop of grid, devices, filters and plans while the bands bind, as one matrix.

Each signal of a step is written as its slopes in the loop's states: a row for each of its values.
"""

from collections.abc import Sequence
from math import exp
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pmpc.basics.arrays import Bools, Floats, Ints
from pmpc.design.linear_step import LinearRegion, LinearStep
from pmpc.network.linear.reduced import ReducedGrid

Modes = NDArray[np.complex128]  # in 1/s

STILL_PER_S = 0.002  # below which a mode does not move: it takes ten minutes to show
_NO_LAG_S = 1e-6
_LINK_LAGS = 3  # in a row, which stand for the age of a message and the time for which it is held


class Hardware(NamedTuple):
    """The devices as they act on the grid, which the regions may not know."""

    delay_s: Floats
    lag_s: Floats
    gain: float = 1.0  # on the power that reaches the grid, unknown to the devices

    def later(self, seconds: float) -> "Hardware":
        return self._replace(delay_s=np.maximum(self.delay_s + seconds, 0))


def _whole_steps(delay_s: float, step_s: float) -> tuple[int, float]:
    """A delay as a number of whole steps, and the fraction of a step that remains."""
    whole = int(delay_s / step_s + 1e-9)
    return whole, round(max(delay_s / step_s - whole, 0.0), 9)


class SampledGrid:
    """A grid with its devices, from one sample to the next. Their outputs are the last states."""

    def __init__(self, grid: ReducedGrid, devices: Ints, present: Bools, step_s: float) -> None:
        """`devices` are the positions of the devices' buses. A device that is not `present` gives
        no power."""
        self.grid, self.devices, self.present, self.step_s = grid, devices, present, step_s
        self.size = grid.rates.shape[1]
        self._held: dict[tuple[bytes, float], Floats] = {}

    def held(self, lag_s: Floats, part: float) -> Floats:
        """The states after this part of a step, from those at its start and from held commands."""
        if (key := (lag_s.tobytes(), part)) not in self._held:
            count, per_lag = len(lag_s), 1 / np.maximum(lag_s, _NO_LAG_S)
            rates = np.zeros((self.size + count, self.size + count))
            rates[: self.size - count, : self.size] = self.grid.rates
            outputs = np.arange(self.size - count, self.size)
            rates[outputs, outputs] = -per_lag
            rates[outputs, outputs + count] = per_lag * self.present
            self._held[key] = linalg.expm(rates * part * self.step_s)[: self.size]
        return self._held[key]

    def following(self, now: Floats, sent: Floats, hardware: Hardware) -> Floats:
        """The states at the next sample. `sent` holds the commands, indexed by their age in steps
        (0 for this step's) and by device."""
        whole_step = self.held(hardware.lag_s, 1.0)
        following = whole_step[:, : self.size] @ now
        for at, delay_s in enumerate(hardware.delay_s.tolist()):
            steps, part = _whole_steps(delay_s, self.step_s)
            newer = self.held(hardware.lag_s, 1 - part)[:, self.size + at]
            older = whole_step[:, self.size + at] - newer
            following += np.outer(hardware.gain * newer, sent[steps, at])
            following += np.outer(hardware.gain * older, sent[steps + 1, at])
        return following


class _States:
    """Hands out the loop's states, and gathers what each is a step later."""

    def __init__(self, size: int) -> None:
        self._identity, self._taken = np.eye(size), 0
        self.following = np.zeros((size, size))

    def take(self, count: int) -> tuple[Floats, Floats]:
        """Allocate `count` states. Returns their present values, and the rows for their next."""
        own = slice(self._taken, self._taken + count)
        self._taken += count
        return self._identity[own], self.following[own]

    def smoothed(self, signal: Floats, step_over_lag: float) -> Floats:
        """The signal after a first-order lag, which takes states of its own."""
        before, following = self.take(len(signal))
        following[:] = signal + exp(-step_over_lag) * (before - signal)
        return following

    def windowed(self, signal: Floats, weights: Floats) -> Floats:
        """A weighted sum of the signal's present and past values, which take further states."""
        total = weights[0] * signal
        for weight in weights[1:]:
            before, following = self.take(len(signal))
            following[:] = signal
            total, signal = total + weight * before, before
        return total


class LinearLoop:
    def __init__(self, plant: SampledGrid, regions: Sequence[LinearRegion], stride: int) -> None:
        """The meters are read at every `stride`-th step."""
        self._plant, self._stride = plant, stride
        self._regions = [_Connected(each, plant) for each in regions]
        self._sharing = [each for each in self._regions if each.sharers.any()]

    def size(self, hardware: Hardware) -> int:
        own = sum(region.size for region in self._regions) + _LINK_LAGS * bool(self._sharing)
        return self._plant.size + self._steps_back(hardware) * len(self._plant.devices) + own

    def modes(self, hardware: Hardware) -> Modes:
        matrix = self._step(hardware, reads=True)
        if self._stride > 1:
            matrix = (
                np.linalg.matrix_power(self._step(hardware, reads=False), self._stride - 1) @ matrix
            )
        values = linalg.eigvals(_in_the_loop(matrix), check_finite=False)
        values = values[np.abs(values) > 1e-6]
        modes = np.log(values.astype(complex)) / (self._stride * self._plant.step_s)
        return modes[np.abs(modes) > STILL_PER_S]  # drops an unobservable angle or disturbance

    def open_modes(self) -> Modes:
        """The open-loop modes: those of the grid without control."""
        rates = self._plant.grid.rates
        modes = linalg.eigvals(rates[:, : len(rates)])
        return modes[np.abs(modes) > STILL_PER_S]

    def _steps_back(self, hardware: Hardware) -> int:
        true = _whole_steps(hardware.delay_s.max(), self._plant.step_s)[0] + 1
        return max([true, *(region.steps_back for region in self._regions)])

    def _step(self, hardware: Hardware, reads: bool) -> Floats:
        plant, back, count = self._plant, self._steps_back(hardware), len(self._plant.devices)
        states = _States(size := self.size(hardware))
        grid, next_grid = states.take(plant.size)
        earlier, next_earlier = states.take(back * count)
        sent = np.vstack([np.zeros((count, size)), earlier]).reshape(back + 1, count, size)
        stepped = {
            region: region.stepped(states, grid, sent[1:], hardware.gain, reads)
            for region in self._regions
        }
        mean = self._mean_price(states, stepped) if self._sharing else np.zeros((1, size))
        for region, (step, outcome, next_own) in stepped.items():
            outcome += step.mean @ mean
            next_own[:], sent[0, region.planned] = (
                outcome[: len(next_own)],
                outcome[len(next_own) :],
            )
        next_grid[:] = plant.following(grid, sent, hardware)
        next_earlier[:] = sent[:-1].reshape(-1, size)
        return states.following

    def _mean_price(self, states: _States, stepped: dict["_Connected", "_Stepped"]) -> Floats:
        """The mean price as the link delivers it, where all prices are about equal."""
        offers = [
            stepped[each].outcome[stepped[each].step.prices][each.sharers].mean(axis=0)
            for each in self._sharing
        ]
        heard, lag_s = np.mean(offers, axis=0, keepdims=True), 1.5 * self._sharing[0].every_s
        for _ in range(_LINK_LAGS):
            heard = states.smoothed(heard, self._plant.step_s * _LINK_LAGS / lag_s)
        return heard


def _in_the_loop(matrix: Floats) -> Floats:
    """The matrix without the states that affect no other state, or that no other affects."""
    while True:
        links = matrix != 0
        np.fill_diagonal(links, False)
        if (kept := links.any(axis=0) & links.any(axis=1)).all():
            return matrix
        matrix = matrix[np.ix_(kept, kept)]


class _Stepped(NamedTuple):
    step: LinearStep
    outcome: Floats  # the region's next states and its commands, before the mean price is added
    following: Floats  # the loop's rows for those states


class _Connected:
    """One region at its place in the grid."""

    def __init__(self, region: LinearRegion, plant: SampledGrid) -> None:
        self._region, self.steps_back = region, region.steps_back
        located, places = region.located, plant.devices.tolist()
        self._columns = np.array([places.index(at) for at in located.devices.tolist()])
        self.planned = self._columns[located.design.posing.present]
        self._outputs = plant.size - len(places) + self._columns
        slopes, self._window = located.view.slopes(plant.grid), located.view.window
        self._there = np.isfinite(slopes.sum(axis=1))  # a machine that has tripped gives no reading
        self._readings = np.nan_to_num(slopes)
        sharing = located.design.sharing
        self.every_s, self.sharers = sharing.every_s, sharing.sharers["gain"] > 0
        if self.sharers.any():  # one whose device is gone has a price of 0, which does not count
            self.sharers &= sharing.counts_on @ plant.present[self._columns] > 0
        own = region.step(True, self._there, self.sharers).states.shape[1]
        self.size = own + (len(self._window) - 1) * len(slopes)

    def stepped(
        self, states: _States, grid: Floats, earlier: Floats, gain: float, reads: bool
    ) -> _Stepped:
        """`earlier` holds all past commands, by age and by device."""
        step = self._region.step(reads, self._there, self.sharers)
        own, following = states.take(step.states.shape[1])
        sent = earlier[: self.steps_back, self._columns].reshape(-1, earlier.shape[-1])
        outcome = step.states @ own + step.sent @ sent + step.reports @ grid[self._outputs] / gain
        outcome += step.readings @ states.windowed(self._readings @ grid, self._window)
        return _Stepped(step, outcome, following)

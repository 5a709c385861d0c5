"""The sampled loop of grid, devices, filters and plans while the bands bind, as one matrix.

Each signal of a step is written as its slopes in the loop's states: a row for each of its values.
"""

from collections.abc import Sequence
from functools import cached_property
from math import exp
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pmpc.basics.arrays import Bools, Floats, Ints
from pmpc.control.constants import PRICE_S, TREND_S
from pmpc.control.device_model import ReportingDeviceModel
from pmpc.control.filters import EstimateLayout, ExactFilter, FilterStep, StateObserver
from pmpc.design.law import Law
from pmpc.design.measurement_model import LocatedDesign
from pmpc.devices.bank import Device
from pmpc.network.linear.reduced import ReducedGrid

Modes = NDArray[np.complex128]  # in 1/s

STILL_PER_S = 0.002  # below which a mode does not move: it takes ten minutes to show
_NO_LAG_S = 1e-6
_LINK_LAGS = 3  # in a row, which stand for the age of a message and the time for which it is held


class LinearRegion(NamedTuple):
    located: LocatedDesign
    law: Law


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
        self._regions = [_Stepped(each, plant) for each in regions]
        self._sharing = [each for each in self._regions if each.sharers.any()]

    def size(self, hardware: Hardware) -> int:
        own = sum(region.size for region in self._regions)
        own += sum(len(each.sharers) for each in self._sharing)
        own += (_LINK_LAGS + 1) * bool(self._sharing)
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
        for region in self._regions:
            own = sent[1:, region.columns]
            sent[0, region.planned] = region.command(states, grid, own, hardware.gain, reads)
        if self._sharing:
            self._share(states, grid / hardware.gain, sent[0])
        next_grid[:] = plant.following(grid, sent, hardware)
        next_earlier[:] = sent[:-1].reshape(-1, size)
        return states.following

    def _share(self, states: _States, grid: Floats, commands: Floats) -> None:
        """Add the effect of power sharing's moving edges to the commands.

        All prices are taken to be equal, and each edge to move both ways, though it really moves
        only for a bus with a shortfall.
        """
        step_s, every_s = self._plant.step_s, self._sharing[0].every_s
        prices = [each.prices(states, grid) for each in self._sharing]
        offers = [
            own[each.sharers].mean(axis=0) for each, own in zip(self._sharing, prices, strict=True)
        ]
        heard = np.mean(offers, axis=0, keepdims=True)
        for lag_s in (*[1.5 * every_s / _LINK_LAGS] * _LINK_LAGS, PRICE_S):
            heard = states.smoothed(heard, step_s / lag_s)
        for each, own in zip(self._sharing, prices, strict=True):
            commands[each.planned] += each.from_shortfall(heard - own)


def _in_the_loop(matrix: Floats) -> Floats:
    """The matrix without the states that affect no other state, or that no other affects."""
    while True:
        links = matrix != 0
        np.fill_diagonal(links, False)
        if (kept := links.any(axis=0) & links.any(axis=1)).all():
            return matrix
        matrix = matrix[np.ix_(kept, kept)]


class _Stepped:
    """One region's control step, linearized: device model, filter, trend and control law."""

    def __init__(self, region: LinearRegion, plant: SampledGrid) -> None:
        self._design, self._law, self._step_s = region.located.design, region.law, plant.step_s
        places = plant.devices.tolist()
        self.columns = np.array([places.index(at) for at in region.located.devices.tolist()])
        self.planned = self.columns[self._design.present]
        self._outputs = plant.size - len(places) + self.columns
        self._readings = region.located.view.slopes(plant.grid)
        device_model = self._design.device_model
        self._believed = list(device_model.devices.values()) or [Device()] * device_model.count
        longest = max(_whole_steps(each.delay_s, self._step_s)[0] for each in self._believed)
        self.steps_back = max(longest + 2, self._design.planning.steps_back)
        self._window = region.located.view.window
        observer = self._design.filter
        self._observer = (
            None if isinstance(observer, ExactFilter) else cast(StateObserver, observer)
        )
        filtered = self._observer.matrix.shape[1] if self._observer else 0
        filtered += (len(self._window) - 1) * len(self._readings)
        self.size = 2 * device_model.count + filtered + 2 * len(self._design.trend.noise)
        sharing = self._design.sharing
        self.every_s, self.sharers = sharing.every_s, sharing.sharers["gain"] > 0
        if self.sharers.any():  # one whose device is gone has a price of 0, which does not count
            self.sharers &= sharing.counts_on @ plant.present[self.columns] > 0

    def prices(self, states: _States, grid: Floats) -> Floats:
        """The smoothed price of power at each of the region's buses."""
        sharing = self._design.sharing
        weights = sharing.counts_on * sharing.sharers["weight"]
        lag_s = max(sharing.sharers["smoothing_s"].max(), _NO_LAG_S)
        return states.smoothed(weights @ grid[self._outputs], self._step_s / lag_s)

    def from_shortfall(self, lack: Floats) -> Floats:
        """The change of the commands, from how far each bus's price is below the mean."""
        edges = self._design.edges
        inward = (self._design.sharing.sharers["gain"] * self.sharers)[:, None] * lack
        by_edge = self._law["inward"].reshape(len(self.planned), -1, 2, edges.samples)
        return by_edge[:, :, 0].sum(axis=2) @ inward[edges.own]

    def command(
        self, states: _States, grid: Floats, earlier: Floats, gain: float, reads: bool
    ) -> Floats:
        """The region's new commands. `earlier` holds its past ones, by age and by device."""
        design, law = self._design, self._law
        output, delivered = self._device_model(states, grid[self._outputs] / gain, earlier, reads)
        values = self._estimate(states, grid, output, delivered, reads)
        angle, frequency, injection, watched = (
            values[part] for part in EstimateLayout.of(design.planning.problem)
        )
        pending = earlier[: design.planning.steps_back, design.modelled]
        return (
            law["angle"] @ angle
            + law["frequency"] @ frequency
            + self._from_forecast(states, injection)
            + law["previous_input"] @ earlier[0, design.present]
            + law["settled"] @ watched[design.planning.settling]
            + law["sent"] @ pending.reshape(-1, earlier.shape[-1])
            + law["output"] @ output[design.modelled]
        )

    def _device_model(
        self, states: _States, reports: Floats, earlier: Floats, reads: bool
    ) -> tuple[Floats, Floats]:
        """The devices' power now, and on average over the last step."""
        before, output = states.take(len(self._believed))
        was_apart, apart = states.take(len(self._believed))
        delivered = np.zeros(output.shape)
        for at, device in enumerate(self._believed):
            steps, part = _whole_steps(device.delay_s, self._step_s)
            newer, older = earlier[steps, at], earlier[steps + 1, at]
            lag_steps = max(device.lag_s, _NO_LAG_S) / self._step_s
            kept, late = exp(-1 / lag_steps), exp(-(1 - part) / lag_steps)
            output[at] = kept * before[at] + (late - kept) * older + (1 - late) * newer
            delivered[at] = (
                part * older + (1 - part) * newer - lag_steps * (output[at] - before[at])
            )
        if isinstance(self._design.device_model, ReportingDeviceModel):
            apart[:] = reports - output if reads else was_apart
        return output + apart, delivered + (was_apart + apart) / 2

    @cached_property
    def _filter_steps(self) -> list[FilterStep]:
        """Without and with readings. The meters of a machine that has tripped give none."""
        assert self._observer
        there = np.isfinite(self._readings.sum(axis=1))
        return [self._observer.linear_step(reads, there) for reads in (False, True)]

    def _estimate(
        self, states: _States, grid: Floats, output: Floats, delivered: Floats, reads: bool
    ) -> Floats:
        readings = states.windowed(np.nan_to_num(self._readings) @ grid, self._window)
        if self._observer is None:
            return readings
        step = self._filter_steps[reads]
        before, state = states.take(len(step.own))
        state[:] = step.own @ before + step.readings @ readings
        state += step.delivered @ delivered + step.output @ output
        return self._observer.matrix @ state

    def _from_forecast(self, states: _States, injection: Floats) -> Floats:
        trend = self._design.trend
        by_step = self._law["forecast"].reshape(len(self.planned), -1, len(injection))
        if not len(trend.noise):
            return by_step.sum(axis=1) @ injection
        was_slow, slow = states.take(len(injection))
        slow[:] = injection + exp(-self._step_s / TREND_S) * (was_slow - injection)
        smooth = states.smoothed(injection, self._step_s / max(trend.smoothing_s, _NO_LAG_S))
        slope = (slow - was_slow) / self._step_s  # in full, though a plan takes only one sign
        return by_step.sum(axis=1) @ smooth + (by_step * trend.ahead_s).sum(axis=1) @ slope

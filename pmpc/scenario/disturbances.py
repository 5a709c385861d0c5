"""The kinds of [[disturbance]]. Each that changes the injection gives a Signal."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, inf, pi
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy import sparse

from pmpc.basics import limits
from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError, listing
from pmpc.basics.settings import NonNegative, Number, Positive, Settings, Whole
from pmpc.basics.units import power_text
from pmpc.files.tables import column_name, read_table
from pmpc.network.network import Network
from pmpc.scenario import values
from pmpc.scenario.schedule import SLACK_S, Signal
from pmpc.scenario.sites import Sites

# A column that looks like one of power is never ignored, so that a misspelt one is refused.
_OF_SERIES = re.compile(r"^time_s$|power|(^|_)([kmg]w|pu)")


@dataclass(frozen=True)
class Context:
    """What a disturbance needs to know to become a signal."""

    network: Network
    sites: Sites
    duration_s: float
    random: np.random.Generator
    key: str  # its place in the scenario, for errors

    def directions(self, buses: list[int]) -> sparse.csr_array:
        """Row j is one pu injected at buses[j], which may have been reduced away."""
        shares = [self.network.reduced.get(bus, {bus: 1.0}) for bus in buses]
        rows = [row for row, share in enumerate(shares) for _ in share]
        columns = self.network.positions([bus for share in shares for bus in share], self.key)
        columns = self.network.terminal[columns]
        parts = [part for share in shares for part in share.values()]
        shape = (len(buses), len(self.network.buses))
        return sparse.csr_array((parts, (rows, columns)), shape=shape)


def exactly_one(settings: Settings, *keys: str) -> None:
    if sum(getattr(settings, key) is not None for key in keys) != 1:
        raise ValueError(f"give exactly one of {', '.join(keys)}")


class AtBuses(Settings):
    bus: Whole | None = None
    buses: values.BusChoice | None = None

    def chosen(self, context: Context) -> list[int]:
        if (self.bus is None) == (self.buses is None):
            raise InputError(f"{context.key}: give exactly one of bus, buses")
        return context.sites.chosen(self.buses or (self.bus,), context.key)


class Lasting(Settings):
    """What lasts from start_s, until end_s or for good."""

    start_s: NonNegative = 0.0
    end_s: Positive | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise ValueError(f"end_s ({self.end_s:g}) must come after start_s ({self.start_s:g})")
        return self

    @property
    def edges_s(self) -> list[float]:
        return [self.start_s] if self.end_s is None else [self.start_s, self.end_s]


class _Timed(Lasting, AtBuses):
    def held(self, direction: sparse.csr_array, context: Context) -> Signal:
        """A constant change from start_s until end_s."""
        last_s = max((edge for edge in self.edges_s if edge < context.duration_s), default=0.0)
        return Signal(direction, self._lasts, self.edges_s, last_s)

    def _lasts(self, times: Floats) -> Floats:
        return _window(times, self.start_s, self.end_s or inf)


class _Sized(_Timed):
    """A change of the same power at each bus, or in proportion to each bus's p(0)."""

    power_pu: Number | None = None
    power_mw: Number | None = None
    amplitude: Number | None = None

    @model_validator(mode="after")
    def _sized(self) -> Self:
        exactly_one(self, "power_pu", "power_mw", "amplitude")
        return self

    def rows(self, context: Context) -> sparse.csr_array:
        buses, network = self.chosen(context), context.network
        directions = context.directions(buses)
        if self.amplitude is not None:
            own = floats([context.sites.injection_pu.get(bus, 0.0) for bus in buses])
            return sparse.csr_array(directions.multiply(self.amplitude * own[:, None]))
        return directions * (self.power_pu or (self.power_mw or 0.0) / network.base_mva)

    def together(self, context: Context) -> sparse.csr_array:
        return sparse.csr_array(self.rows(context).sum(axis=0)[None, :])


class Step(_Sized):
    kind: Literal["step"] = "step"

    def signal(self, context: Context) -> Signal:
        return self.held(self.together(context), context)


class Ramp(_Sized):
    """A change of power that grows from zero at start_s to its full size at end_s, and stays."""

    kind: Literal["ramp"] = "ramp"
    end_s: Positive

    def signal(self, context: Context) -> Signal:
        def shape(times: Floats) -> Floats:
            return np.interp(times, self.edges_s, [0.0, 1.0])

        return Signal(self.together(context), shape, self.edges_s, self.end_s)


class Sine(_Sized):
    kind: Literal["sine"] = "sine"
    period_s: Annotated[Positive, Field(ge=1e-3)]

    def signal(self, context: Context) -> Signal:
        start_s, end_s, period_s = self.start_s, self.end_s or inf, self.period_s

        def shape(times: Floats) -> Floats:
            return _wave(times, start_s, end_s, period_s)

        return Signal(self.together(context), shape, self.edges_s, end_s, period_s / 100)


class Noise(_Sized):
    """Independent normal values for each bus, drawn anew every interval_s. The size is their
    standard deviation."""

    kind: Literal["noise"] = "noise"
    interval_s: Annotated[Positive, Field(ge=1e-6)] = 0.1
    seed: Whole | None = None

    def signal(self, context: Context) -> Signal:
        rows = self.rows(context)
        end_s = min(self.end_s or inf, context.duration_s + self.interval_s)
        count = max(1, ceil((end_s - self.start_s) / self.interval_s - 1e-9))
        what = f"{context.key}, noise values"
        limits.require_at_most(
            count * rows.shape[0], limits.SIGNAL_VALUES, what, "raise interval_s"
        )
        random = context.random if self.seed is None else np.random.default_rng(self.seed)
        draws = random.standard_normal((count, rows.shape[0]))
        times = self.start_s + self.interval_s * np.arange(count)
        if self.end_s is not None:
            times, draws = np.append(times, self.end_s), np.vstack([draws, 0 * draws[:1]])
        return Signal(rows, _held(times, draws), times, self.end_s or inf)


class RandomStep(_Timed):
    """A step at one of the buses, of a size between two bounds, both drawn by the seed."""

    kind: Literal["random-step"] = "random-step"
    power_pu: values.Span | None = None
    power_mw: values.Span | None = None

    def signal(self, context: Context) -> Signal:
        base = context.network.base_mva
        bus = int(context.random.choice(self.chosen(context)))
        power = context.random.uniform(*(self.power_pu or floats(self.power_mw) / base))
        note = f"The seed drew a step of {power_text(power * base)} at bus {bus}."
        return replace(self.held(context.directions([bus]) * power, context), notes=(note,))

    @model_validator(mode="after")
    def _sized(self) -> Self:
        exactly_one(self, "power_pu", "power_mw")
        return self


class Series(AtBuses):
    """A table of time_s and power. Zero before its first row, and its last row holds on."""

    kind: Literal["series"] = "series"
    file: Annotated[Any, values.file_or(pd.DataFrame)]
    interpolation: Literal["linear", "hold"] = "linear"

    def table(self) -> pd.DataFrame:
        if isinstance(self.file, pd.DataFrame):
            return self.file
        table = read_table(Path(self.file), "time_s", _OF_SERIES.search)
        table.attrs["file"] = self.file
        return table

    def signal(self, context: Context) -> Signal:
        table = self.table()
        source = table.attrs.get("file", context.key)
        place = f"{source}, {'line' if 'file' in table.attrs else 'row'}"
        table = table.rename(columns=column_name)
        unused = [name for name in table if not _OF_SERIES.search(name)]
        notes = (f"Ignored columns of {Path(source).name}: {listing(unused)}.",) * bool(unused)
        table = table.drop(columns=unused).apply(pd.to_numeric, errors="coerce")
        if "time_s" not in table or table.shape[1] < 2 or table.empty:
            raise InputError(f"{source}: give the column time_s and one such as power_mw_<bus>")
        for row, column in np.argwhere(~(np.abs(floats(table)) < 1e12))[:1]:
            raise InputError(f"{place} {table.index[row]}: {table.columns[column]} has no number")
        times = floats(table.pop("time_s"))
        for row in np.flatnonzero(np.diff(times) <= 0)[:1] + 1:
            raise InputError(f"{place} {table.index[row]}: time_s must rise from row to row")

        rows = sparse.vstack([self._direction(name, source, context) for name in table]).tocsr()
        powers = floats(table)
        shape = _held(times, powers) if self.interpolation == "hold" else _joined(times, powers)
        return Signal(rows, shape, times, times[-1], notes=notes)

    def _direction(self, column: str, source: str, context: Context) -> sparse.csr_array:
        match = re.fullmatch(r"power_(mw|pu)(?:_(.+))?", column)
        named = [
            bus
            for bus, name in context.sites.names.items()
            if match and column_name(name) == match[2]
        ]
        if match is None or not (len(named) == 1 or (match[2] or "0").isdecimal()):
            raise InputError(
                f"{source}: the column '{column}' is none of power_mw, power_pu (at the "
                "disturbance's bus), power_mw_<bus> or power_pu_<bus>, by number or by name"
            )
        buses = [int(match[2])] if (match[2] or "").isdecimal() else named or self.chosen(context)
        unit = context.network.base_mva if match[1] == "mw" else 1.0
        return sparse.csr_array(context.directions(buses).sum(axis=0)[None, :] / unit)


class Function(AtBuses):
    """function(time_s) gives the change in pu: one value for all the buses, or one for each.
    It must be smooth between samples, except at breaks_s."""

    kind: Literal["function"] = "function"
    function: Callable[[float], Any]
    breaks_s: tuple[Number, ...] = ()

    def signal(self, context: Context) -> Signal:
        buses = self.chosen(context)

        def shape(times: Floats) -> Floats:
            rows = [floats(self.function(time)) for time in times.tolist()]
            for time, row in zip(times, rows, strict=True):
                if row.shape not in ((), (1,), (len(buses),)) or not np.isfinite(row).all():
                    raise InputError(
                        f"{context.key}: at {time:g} s the function gave {row}; "
                        "it must give one finite number, or one for each bus"
                    )
            return floats([np.broadcast_to(row, len(buses)) for row in rows])

        return Signal(
            context.directions(buses), shape, self.breaks_s, inf, 0.01, from_the_start=True
        )


def _window(times: Floats, start_s: float, end_s: float) -> Floats:
    return ((start_s < times + SLACK_S) & (times + SLACK_S <= end_s)).astype(np.float64)


def _wave(times: Floats, start_s: float, end_s: float, period_s: float) -> Floats:
    return _window(times, start_s, end_s) * np.sin((times - start_s) * (2 * pi / period_s))


def _held(times: Floats, rows: Floats) -> Callable[[Floats], Floats]:
    padded = np.vstack([0 * rows[:1], rows])
    return lambda at: padded[np.searchsorted(times, at + SLACK_S)]


def _joined(times: Floats, rows: Floats) -> Callable[[Floats], Floats]:
    value, since = _held(times, rows), _held(times, times[:, None])
    slope = _held(times, np.vstack([np.diff(rows, axis=0) / np.diff(times)[:, None], 0 * rows[:1]]))
    return lambda at: value(at) + slope(at) * (at[:, None] - since(at))

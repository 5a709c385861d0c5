"""Kinds of value that scenario keys share: intervals, values by bus, and files."""

import os
from collections.abc import Callable, Iterable, Mapping
from datetime import date, time
from math import inf, isfinite, isnan
from numbers import Integral, Real
from typing import Annotated, Any, TypeVar

import numpy as np
import pandas as pd
from pydantic import PlainValidator

from pmpc.basics import limits
from pmpc.basics.errors import InputError

T = TypeVar("T")
BUS_GROUPS = ("all", "generator", "non-generator")
BY_BUS = "by bus"  # marks the keys that take a table of buses


def native(value: Any) -> Any:
    """numpy's numbers and arrays as Python's, and a pandas Series as a dict."""
    if isinstance(value, pd.Series):
        return value.to_dict()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError("give a number")
    if value != value or (isinstance(value, int) and abs(value) > 1e300):
        raise ValueError("give a finite number")
    return float(value)


def _positive(value: Any) -> float:
    if not 0 < (number := _number(value)) < 1e12:
        raise ValueError("give a finite number above 0")
    return number


def _between(low: float, high: float, unit: str = "") -> Callable[[Any], float]:
    def check(value: Any) -> float:
        if not low <= (number := _number(value)) <= high:
            raise ValueError(f"give a number from {low:,g} to {high:,g}{unit}")
        return number

    return check


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("give true or false")
    return value


def _pair(value: Any) -> tuple[float, float]:
    if len(value) != 2:
        raise ValueError("give one number, or [low, high]")
    return _number(value[0]), _number(value[1])


def _band(value: Any) -> float | tuple[float, float]:
    if not isinstance(value, list | tuple):
        return _positive(value)
    low, high = _pair(value)
    if not -inf < low < 0 < high < inf:
        raise ValueError("give deviations from nominal as [low, high], with low < 0 < high")
    return low, high


def _limit(value: Any) -> float | tuple[float, float]:
    limit = _pair(value) if isinstance(value, list | tuple) else _number(value)
    low, high = interval(limit)
    if not low <= 0 <= high:
        raise ValueError("the limits must allow an input of 0")
    return limit


def _gain(value: Any) -> float | tuple[float, float]:
    if not isinstance(value, list | tuple):
        return _positive(value)
    low, high = _pair(value)
    return _positive(low), _positive(high)


def _span(value: Any) -> tuple[float, float]:
    low, high = _pair(value) if isinstance(value, list | tuple) else (inf, inf)
    if not (isfinite(low) and isfinite(high) and low <= high):
        raise ValueError("give [low, high]")
    return low, high


def _finite(value: Any) -> float:
    if isnan(number := _number(value)) or abs(number) > 1e6:
        raise ValueError("give a finite number")
    return number


def _by_bus(check: Callable[[Any], Any]) -> PlainValidator:
    def validate(value: Any) -> Any:
        if (value := native(value)) is None:
            return None
        if not isinstance(value, Mapping):
            return check(value)
        for key in map(str, value):
            if key != "default" and not (key.isascii() and key.isdigit()):
                raise ValueError(f"'{key}' is neither a bus number nor 'default'")
        checked = {}
        for key, item in value.items():
            try:
                checked[key if key == "default" else str(int(key))] = check(native(item))
            except ValueError as error:
                raise ValueError(f"{key} = {item!r}: {error}") from None
        return checked

    return PlainValidator(validate)


def _bus_list(value: Any) -> tuple[int, ...]:
    listed = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    buses = list(value) if listed else [value]
    if not buses or any(isinstance(b, bool) or not isinstance(b, Integral) for b in buses):
        raise ValueError("give a list of bus numbers, such as [30, 31]")
    if len(set(buses)) < len(buses):
        raise ValueError(f"bus {next(b for b in buses if buses.count(b) > 1)} is listed twice")
    return tuple(int(bus) for bus in buses)


def _bus_choice(value: Any) -> str | tuple[int, ...]:
    if not isinstance(value, str):
        return _bus_list(value)
    if value.strip().lower() not in BUS_GROUPS:
        raise ValueError(f"give a list of bus numbers, or one of {', '.join(BUS_GROUPS)}")
    return value.strip().lower()


def _regions(value: Any) -> str | tuple[tuple[int, ...], ...]:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    if not (
        isinstance(value, list | tuple) and value and all(hasattr(v, "__len__") for v in value)
    ):
        raise ValueError('give lists of bus numbers, such as [[1, 4], [2, 7]], or "auto"')
    return tuple(_bus_list(region) for region in value)


def _label(value: Any) -> str:
    """TOML reads a date or a number as such, even where it is meant as a name."""
    if isinstance(value, bool) or not isinstance(value, str | Real | date | time):
        raise ValueError("give its name, as in the table")
    return str(value)


def file_or(kind: type) -> PlainValidator:
    """A path, or the data itself as an object of this kind."""

    def validate(value: Any) -> Any:
        if isinstance(value, os.PathLike):
            return os.path.join(os.curdir, value)  # which no bundled name looks like
        if isinstance(value, str) and value.strip():
            return value.strip()
        if not isinstance(value, kind):
            raise ValueError(f"give a path (or, from Python, a {kind.__name__})")
        return value

    return PlainValidator(validate)


# Each of these is one value for all buses, or a table such as {default = 1, 30 = 2}.
PositiveByBus = Annotated[Any, _by_bus(_positive), BY_BUS]
WeightByBus = Annotated[Any, _by_bus(_between(0, 1e12)), BY_BUS]
DelayByBus = Annotated[Any, _by_bus(_between(0, limits.DELAY_S, " s")), BY_BUS]
ShareByBus = Annotated[Any, _by_bus(_between(0, 1)), BY_BUS]
PositiveShareByBus = Annotated[Any, _by_bus(_between(0.01, 1)), BY_BUS]
FlagByBus = Annotated[Any, _by_bus(_flag), BY_BUS]
BandByBus = Annotated[Any, _by_bus(_band), BY_BUS]
LimitByBus = Annotated[Any, _by_bus(_limit), BY_BUS]
GainByBus = Annotated[Any, _by_bus(_gain), BY_BUS]
NumberByBus = Annotated[Any, _by_bus(_finite), BY_BUS]

Label = Annotated[Any, PlainValidator(_label)]
Span = Annotated[Any, PlainValidator(_span)]
BusList = Annotated[Any, PlainValidator(_bus_list)]
BusChoice = Annotated[Any, PlainValidator(_bus_choice)]
Regions = Annotated[Any, PlainValidator(_regions)]


def interval(value: float | tuple[float, float]) -> tuple[float, float]:
    """A value as (low, high), where a single number x stands for [−x, x]."""
    return value if isinstance(value, tuple) else (-value, value)


def at_bus(value: Any, bus: int, default: T) -> T:
    """The value of a setting at one bus, whether it is given for all buses or as a table."""
    if isinstance(value, Mapping):
        return value.get(str(bus), value.get("default", default))
    return default if value is None else value


def named_buses(value: Any) -> list[int]:
    return [int(key) for key in value if key != "default"] if isinstance(value, Mapping) else []


def require_among(value: Any, buses: Iterable[int], key: str, role: str) -> None:
    for bus in sorted(set(named_buses(value)) - set(buses)):
        raise InputError(f"{key} names bus {bus}, which is not {role}")

"""Finding every bus that a scenario mentions, and replacing bus names by numbers."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from os import PathLike
from typing import Any

from pmpc.basics.errors import InputError
from pmpc.grids.grid import Grid
from pmpc.grids.names import BusNames
from pmpc.grids.read import read_grid
from pmpc.scenario import values

_ONE = ("bus", "from_bus", "to_bus", "meter_bus")
_SEVERAL = ("protected", "controlled", "regions", "record_buses", "buses")
_TABLES = (
    *("control", "device", "sensor", "belief", "limits"),
    *("simulation", "unit", "disturbance", "response"),
)
_WORDS = (*values.BUS_GROUPS, "auto")


def with_buses(tree: Mapping[str, Any], change: Callable[[Any, str], Any]) -> dict[str, Any]:
    """A copy of a scenario's tables, with `change(bus, key)` in place of each bus. Where a number
    may be written as text, `change` gets the number."""

    def one(bus: Any, key: str) -> Any:
        return change(int(bus) if isinstance(bus, str) and bus.strip().isdecimal() else bus, key)

    def several(buses: Any, key: str) -> Any:
        if _is_list(buses):
            return [several(each, key) if _is_list(each) else change(each, key) for each in buses]
        word = isinstance(buses, str) and buses.strip().lower() in _WORDS
        return buses if word or key.endswith("regions") else change(buses, key)

    def setting(name: str, value: Any, key: str) -> Any:
        if name in _ONE or name in _SEVERAL:
            return (one if name in _ONE else several)(value, key)
        if isinstance(by_bus := values.native(value), Mapping):
            return of_buses(by_bus, key)
        return value

    def of_buses(by_bus: Mapping[Any, Any], key: str) -> dict[Any, Any]:
        changed, spelt = {}, dict[Any, Any]()
        for bus, value in by_bus.items():
            new = bus if bus == "default" else one(bus, key)
            if new is not None and new in spelt:
                raise InputError(f"{key} names bus {new} twice, as {spelt[new]} and as {bus}")
            changed[new], spelt[new] = value, bus
        return changed

    def table(given: Any, key: str) -> Any:
        if isinstance(given, list | tuple):
            return [table(each, f"{key}.{at}") for at, each in enumerate(given)]
        if not isinstance(given, Mapping):
            return given
        return {name: setting(name, value, f"{key}.{name}") for name, value in given.items()}

    return {name: table(given, name) if name in _TABLES else given for name, given in tree.items()}


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


def numbered(tree: Mapping[str, Any], case: Any) -> tuple[dict[str, Any], dict[int, str]]:
    """A scenario's tables with bus names replaced by numbers, and the names that were used.

    The grid is read only if a name occurs. If the grid has no names, the text stays, and is refused
    as any other bad value."""
    used: dict[int, str] = {}

    @cache
    def names() -> BusNames:
        grid = read_grid(case.strip() if isinstance(case, str) else case)
        return BusNames(grid.buses, grid.name)

    def number(bus: Any, key: str) -> Any:
        if not (isinstance(bus, str) and isinstance(case, str | PathLike | Grid) and names()):
            return bus
        used[found := names().number(bus, key)] = bus
        return found

    return with_buses(tree, number), used

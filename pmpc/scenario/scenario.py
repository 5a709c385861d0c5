"""A scenario: the same tables and keys in Python as in TOML."""

import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeAlias

import pandas as pd
from pydantic import (
    Field,
    PrivateAttr,
    StrictBool,
    StrictStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from pmpc.basics import limits as sizes
from pmpc.basics.errors import InputError
from pmpc.basics.html_tables import facts_html
from pmpc.basics.settings import Count, Positive, Settings, Whole
from pmpc.files import bundled
from pmpc.files.output import FORMAT
from pmpc.files.toml import read_toml
from pmpc.grids.formats.tables.folder import holds_other_grid
from pmpc.grids.grid import Grid
from pmpc.grids.read import looks_like_grid, read_grid, read_snapshots
from pmpc.grids.snapshots import Snapshots
from pmpc.network.options import ModelOptions
from pmpc.scenario import buses, values
from pmpc.scenario.clock import Clock
from pmpc.scenario.control import Control
from pmpc.scenario.disturbances import Function, Noise, Ramp, RandomStep, Series, Sine, Step
from pmpc.scenario.failures import DeviceTrip, MeterOutage, require_present
from pmpc.scenario.hardware import Belief, DeviceSettings, SensorSettings
from pmpc.scenario.limits import Limits, RocofLimit
from pmpc.scenario.responses import Droop, Relay, Secondary, Shedding
from pmpc.scenario.trips import GeneratorTrip, InfeedTrip, LineTrip
from pmpc.scenario.units import AddedUnit

Disturbance = Annotated[
    Step
    | Ramp
    | Sine
    | Noise
    | RandomStep
    | Series
    | Function
    | GeneratorTrip
    | InfeedTrip
    | LineTrip
    | DeviceTrip
    | MeterOutage,
    Field(discriminator="kind"),
]
Response = Annotated[Droop | Relay | Shedding | Secondary, Field(discriminator="kind")]


class NetworkSettings(ModelOptions):
    case: Annotated[Any, values.file_or(Grid)]
    dynamics: Annotated[Any, values.file_or(pd.DataFrame)] | None = None
    dispatch: Annotated[Any, values.file_or(pd.DataFrame)] | None = None
    snapshot: values.Label | None = None

    def grid(self) -> Grid:
        """Read the grid at the chosen snapshot, which by default is the first."""
        if self.dispatch is None and self.snapshot is None:
            return read_grid(self.case, self.dynamics)
        snapshots = self.snapshots()
        return snapshots.grid(
            snapshots.first if self.snapshot is None else snapshots.place(self.snapshot)
        )

    def snapshots(self) -> Snapshots:
        return read_snapshots(self.case, self.dynamics, self.dispatch)


_MOST_FACTS = 20


class Simulation(Settings):
    duration_s: Positive = 10.0
    initial_deviation_hz: values.NumberByBus = 0.0
    seed: Whole = 0
    record_every: Count = 1
    record_buses: values.BusList | None = None
    record_lines: StrictBool | tuple[StrictStr | tuple[Whole, Whole], ...] | None = None
    rocof_window_s: Positive = 0.5
    islands: Literal["stop", "follow"] = "stop"
    plant: Literal["swing", "andes"] = "swing"
    integrator: Literal["auto", "adaptive"] = "auto"
    andes_loads: Literal["impedance", "power"] = "impedance"


class Scenario(Settings):
    """A network, a controller, disturbances and a duration; docs/scenarios.md lists the keys.

    Each table is given as a dict, and `disturbance` as a list of dicts.
    """

    format: Whole = FORMAT
    name: str = "scenario"
    network: NetworkSettings
    control: Control
    device: DeviceSettings | None = None
    sensor: SensorSettings | None = None
    belief: Belief | None = None
    limits: Limits | None = None
    unit: tuple[AddedUnit, ...] = ()
    disturbance: tuple[Disturbance, ...] = ()
    response: tuple[Response, ...] = ()
    simulation: Simulation = Field(default_factory=Simulation)

    if TYPE_CHECKING:  # which would otherwise ask for each table's class rather than a dict

        def __init__(self, /, **tables: Any) -> None: ...

    _bus_names: dict[int, str] = PrivateAttr(default_factory=dict)  # those that were given

    @model_validator(mode="wrap")
    @classmethod
    def _with_numbers(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        if not (isinstance(given, Mapping) and (network := given.get("network"))):
            return validate(given)
        case = (
            network.get("case") if isinstance(network, Mapping) else getattr(network, "case", None)
        )
        tree, names = buses.numbered(given, case)
        scenario = validate(tree)
        scenario._bus_names = names
        return scenario

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and given.get("format", FORMAT) != FORMAT:
            raise InputError(f"format is {given['format']!r}; this pmpc reads format {FORMAT}")
        return given

    @field_validator("unit", "disturbance", "response", mode="before")
    @classmethod
    def _listed(cls, given: Any, info: ValidationInfo) -> Any:
        listed = [given] if isinstance(given, Mapping) else given
        if not isinstance(listed, list | tuple):
            raise ValueError(f"write each one as a [[{info.field_name}]] table")
        return [
            {**each, "kind": str(each["kind"]).strip().lower()}
            if isinstance(each, Mapping) and "kind" in each
            else each
            for each in listed
        ]

    @model_validator(mode="after")
    def _equipment_fits(self) -> Self:
        for table in ("device", "belief"):
            for key, value in getattr(self, table) or ():
                values.require_among(value, self.control.actuated, f"{table}.{key}", "controlled")
        require_present(self.disturbance, DeviceTrip, self.control.with_device, "device")
        if self.control.estimator is not None and self.sensor is None:
            raise ValueError("control.estimator needs a [sensor] table, which says what it reads")
        if self.limits and self.limits.at == "protected" and not self.control.protected:
            raise ValueError('limits.at is "protected", but control.protected is not given')
        return self

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        steps = self.simulation.duration_s / self.control.step_s
        what = "simulation.duration_s / control.step_s"
        sizes.require_at_most(steps, sizes.STEPS, what, "simulate less, or in longer steps")
        per_bus = 2 + 2 * (self.device is not None) + (self.sensor is not None)
        per_bus += 2 * (self.sensor is not None and self.sensor.kind == "pmu")
        columns = 3 + per_bus * len(self.control.actuated) + len(self.simulation.record_buses or ())
        size = steps / self.simulation.record_every * columns
        remedy = "raise simulation.record_every"
        sizes.require_at_most(size, sizes.RECORDED_VALUES, "values to record", remedy)
        return self

    def _repr_html_(self) -> str:
        """A row for each table, with the keys that differ from their defaults."""
        facts = []
        for name, value in self:
            tables = value if isinstance(value, tuple) else (value,)
            for table in (each for each in tables if isinstance(each, Settings)):
                defaults = {key: each.default for key, each in type(table).model_fields.items()}
                said = (
                    f"{key} = {own.name if isinstance(own, Grid) else describe(own)}"
                    for key, own in table
                    if own is not None
                    and (key == "kind" or describe(own) != describe(defaults[key]))
                )
                facts.append((name, ", ".join(said) or "the defaults"))
        return facts_html(f"Scenario {self.name}", facts[:_MOST_FACTS])

    @property
    def clock(self) -> Clock:
        return Clock(self.control.step_s, self.simulation.duration_s)

    @property
    def has_secondary_control(self) -> bool:
        return any(isinstance(each, Secondary) for each in self.response)

    @property
    def recharged_buses(self) -> list[int]:
        """The buses whose device has storage, and recharges it."""
        keys = (self.device.energy_mwh, self.device.recharge_mw) if self.device else (None,)
        buses = self.control.with_device
        return [bus for bus in buses if all(values.at_bus(key, bus, 0) for key in keys)]

    @property
    def rocof_window(self) -> int:
        """The window over which RoCoF is measured, in steps."""
        steps = round(self.simulation.rocof_window_s / self.control.step_s)
        return min(max(1, steps), self.clock.steps)

    @property
    def rocof_limit(self) -> RocofLimit | None:
        """The RoCoF limit for the controller, or None if there is no limit or no controller."""
        limit = self.limits and self.limits.rocof_hz_per_s
        if not limit or self.control.scheme == "none":
            return None
        return RocofLimit(self.rocof_window, limit * self.rocof_window * self.control.step_s)

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """Make a copy of the scenario with some of its settings changed.

        Args:
            changes: New values by dotted key, as in {"control.safe_hz": 0.1}. A value of None
                unsets its key.

        Returns:
            A new, checked `Scenario`.
        """
        tree, names = _tree(self), self._bus_names
        for key in Control.model_fields.keys() - self.control.model_fields_set - _BY_BUS:
            tree["control"].pop(key, None)  # it stays unset, so that a sizing may choose it
        if self.sensor and "buses" not in self.sensor.model_fields_set:
            tree["sensor"].pop("buses", None)  # its default follows the kind
        if names and {"network", "network.case"} & {key.strip().lower() for key in changes}:
            tree = buses.with_buses(tree, lambda bus, _: names.get(bus, bus))  # for another grid
            return Scenario(**_changed(tree, changes))
        changed = Scenario(**_changed(tree, changes))
        changed._bus_names = names | changed._bus_names
        return changed


_BY_BUS = {
    key
    for table in (Control, DeviceSettings, Belief, Limits, Simulation)
    for key, field in table.model_fields.items()
    if values.BY_BUS in field.metadata
}

ScenarioSource: TypeAlias = str | os.PathLike[str] | Scenario


def load_scenario(source: ScenarioSource, changes: Mapping[str, Any] | None = None) -> Scenario:
    """Load and check a scenario, with some of its settings changed if you wish.

    Args:
        source: The path of a TOML file, the name of a bundled scenario, or a `Scenario`.
        changes: New values by dotted key. A value of None unsets its key.

    Returns:
        A frozen `Scenario`.

    Example:
        >>> scenario = pmpc.load_scenario("paper-ieee9", {"simulation.duration_s": 2})
        >>> scenario.simulation.duration_s
        2.0
    """
    if isinstance(source, Scenario):
        return source.replace(changes) if changes else source
    if not isinstance(source, str | os.PathLike):
        raise InputError("give a scenario as a path, a bundled name or pmpc.Scenario(**tables)")
    path = Path(source)
    if not os.path.isfile(path):
        path = bundled.scenarios().get(str(source).strip().lower(), path)
    try:
        if not os.path.exists(path):
            names = ", ".join(bundled.scenarios())
            raise InputError(f"{source}: no such scenario file; the bundled scenarios are {names}")
        tree = {"name": path.stem} | read_toml(path)
    except InputError as error:
        hint = f". If it is a grid, `pmpc init {source} > s.toml` writes a scenario for it"
        raise InputError(f"{error}{hint * looks_like_grid(path)}") from None
    try:
        return Scenario(**_with_paths(_changed(tree, changes or {}), path.resolve().parent))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _with_paths(tree: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Resolve a scenario's file paths. A grid beside the scenario goes before a bundled one."""
    events = tree.get("disturbance")
    places = [(tree.get("network"), key) for key in ("case", "dynamics", "dispatch")]
    places += [(each, "file") for each in (events if isinstance(events, list) else [events])]
    for table, key in ((table, key) for table, key in places if isinstance(table, dict)):
        if isinstance(file := table.get(key), os.PathLike):
            table[key] = _beside(folder, os.fspath(file))
        elif isinstance(file, str) and (file := file.strip()):
            home = key == "case" and bundled.grid(file)
            if not home or holds_other_grid(folder / file, than=home):
                table[key] = _beside(folder, file)
    return tree


def _beside(folder: Path, file: str) -> str:
    """Resolve a path from the scenario's folder or, failing that, from the working directory, so
    that `pmpc init grid.raw > elsewhere/s.toml` runs."""
    spellings = [os.path.expanduser(file), file.replace("\\", "/")]
    candidates = [root / spelling for root in (folder, Path.cwd()) for spelling in spellings]
    return str(next(filter(os.path.exists, candidates), candidates[0]))


def with_simulation(scenario: Scenario, **keys: float) -> Scenario:
    """A copy with these keys of [simulation] changed. It is not checked, since the limits on a
    run's length are there for its record."""
    return scenario.model_copy(update={"simulation": scenario.simulation.model_copy(update=keys)})


def holding(grid: Grid) -> dict[str, Any]:
    """The changes that make a scenario use this grid as it is, with no other data on top."""
    unset = dict.fromkeys(("network.dynamics", "network.dispatch", "network.snapshot"))
    return unset | {"network.case": grid}


def self_contained(scenario: Scenario, grids: dict[tuple[Any, ...], Grid]) -> Scenario:
    """A copy that holds the data of its files, and so runs on any machine. `grids` is a cache."""
    network, changes = scenario.network, dict[str, Any]()
    if scenario.simulation.plant == "andes":  # which reads the files itself
        return scenario
    overlays = describe([network.dynamics, network.dispatch, network.snapshot])
    if not isinstance(network.case, Grid) or any(each is not None for each in overlays):
        if (key := (network.case, *overlays)) not in grids:
            grids[key] = network.grid()
        changes = holding(grids[key])
    for index, each in enumerate(scenario.disturbance):
        if isinstance(each, Series):
            changes[f"disturbance.{index}.file"] = each.table()
    return scenario.replace(changes) if changes else scenario


def describe(value: Any) -> Any:
    """Settings as plain data for JSON. A table becomes its digest, and a function its name."""
    value = values.native(value)
    if isinstance(value, Settings):
        return {key: describe(item) for key, item in _stated(value)}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Grid):
        tables = describe([value.buses, value.lines, value.machines])
        return f"<grid {value.name} {_digest(f'{tables} {value.base_mva} {value.nominal_hz}')}>"
    if isinstance(value, pd.DataFrame):
        return f"<table {_digest(f'{list(value.columns)} {_cells(value)}')}>"
    if callable(value):
        return f"<function {getattr(value, '__qualname__', type(value).__qualname__)}>"
    return value


_UNSET_IF_EMPTY = ("protected", "unit")


def _stated(settings: Settings) -> list[tuple[str, Any]]:
    """The keys that have a value."""
    return [(k, v) for k, v in settings if v is not None and (k not in _UNSET_IF_EMPTY or len(v))]


def _cells(table: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    # pandas keeps each column that it has handed out, so they are taken from a copy.
    for each in (column.to_numpy() for _, column in table.copy(deep=False).items()):
        digest.update(each.tobytes() if each.dtype.kind in "biuf" else str(each.tolist()).encode())
    return digest.hexdigest()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _tree(value: Any) -> Any:
    """Settings as nested dicts and lists that may be changed."""
    if isinstance(value, Settings):
        return {key: _tree(item) for key, item in _stated(value)}
    if isinstance(value, list | tuple):
        return [_tree(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _tree(item) for key, item in value.items()}
    return value


def _changed(tree: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    for dotted, value in changes.items():
        *parents, last = steps = dotted.strip().lower().split(".")
        node: Any = tree
        for step, following in zip(parents, steps[1:], strict=True):
            slot = _slot(node, step, dotted)
            child = node[slot] if isinstance(node, list) else node.setdefault(slot, {})
            listed = isinstance(child, list) and (
                step in ("unit", "disturbance", "response") or step.isdigit()
            )
            if not (isinstance(child, dict) or listed):
                if not (following.isdigit() or following == "default" or step in _BY_BUS):
                    raise InputError(f"{dotted}: {step} is a value, and has no keys")
                node[slot] = {"default": child}  # one value for all buses becomes a table by bus
            node = node[slot]
        slot = _slot(node, last, dotted)
        node[slot] = _tree(value)
        if value is None:
            del node[slot]
    return tree


def _slot(node: dict[str, Any] | list[Any], step: str, dotted: str) -> Any:
    if isinstance(node, dict):
        return step
    if not (step.isdecimal() and int(step) < len(node)):
        raise InputError(f"{dotted}: there are {len(node)} of these; name one by its index from 0")
    return int(step)

"""The plant: devices, then the grid with its responses, then meters."""

from collections.abc import Sequence
from functools import partial
from math import ceil, inf, isfinite, nan
from operator import eq
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, Ints, floats, records
from pmpc.basics.copying import Copyable
from pmpc.basics.errors import InputError
from pmpc.basics.jit import load
from pmpc.basics.structs import EMPTY
from pmpc.devices.bank import (
    Device,
    commands_within,
    new_bank,
    storage_of,
    table_of_devices,
    unlimited_room,
)
from pmpc.network.measurement import GOVERNOR, Measurement, block_of, measurement_of
from pmpc.network.network import Network
from pmpc.plant.failures import downtimes
from pmpc.plant.governors import LONGEST_S, Diagrams
from pmpc.plant.meters import Meters
from pmpc.plant.recharging import recharging_for
from pmpc.plant.responses import Responder, Responses, responses_table
from pmpc.plant.sampling import DRIVEN, PlantState, is_bank_full, measure, run_samples
from pmpc.plant.settling import settling_of
from pmpc.plant.state import (
    COLLAPSED,
    DRIVE,
    SUPPLIES,
    Collapse,
    GridState,
    Log,
    Samples,
    add_subsamples,
    samples_of,
)
from pmpc.plant.swing import SUBSAMPLES
from pmpc.scenario.control import Control
from pmpc.scenario.recharging import Charger
from pmpc.scenario.responses import SAMPLE_S
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem


class Plant(Protocol):
    def measure(self) -> Measurement:
        """What the meters show now."""

    def advance(self, input_pu: Floats, until_s: float) -> Floats:
        """Hold a command, one value for each bus, until a time. Returns the frequency of each bus
        (columns) at one or more times on the way (rows); the first is just after it is sent."""


class GridModel(Protocol):
    """The swing model or ANDES."""

    state: GridState
    collapse: Collapse | None

    @property
    def network(self) -> Network: ...

    @property
    def notes(self) -> Sequence[str]: ...

    @property
    def warnings(self) -> Sequence[str]: ...

    @property
    def diagrams(self) -> Diagrams | None:
        """The governors' block diagrams, or None if they cannot be shown."""

    def serve(self, request: int, log: Log, power_pu: Floats, until_s: float) -> None:
        """Serve a request of the kernels, which are applying this power until this time."""


class InnerState(NamedTuple):
    """What a plant's `Measurement` does not show, and a projection of its future needs."""

    diagrams: Diagrams | None  # None if the grid model runs its own governors
    device_room: Floats  # the pu·s that each device can take, and give; infinite without storage
    responses: Floats  # for each unit: its output, when it was triggered, and its room as above
    unit_room: Floats  # likewise for each grid-forming unit with storage
    storage_ends_s: Floats  # when any storage first ran empty or full, or NaN


class SimulatedPlant(Copyable):
    """The devices, the grid with its frequency responses, and the meters. The kernels of
    `sampling.py` run them, and this class serves their requests."""

    def __init__(
        self,
        system: PowerSystem,
        control: Control,
        devices: dict[int, Device],
        responses: Responses,
        grid: GridModel,
        meters: Meters,
        chargers: dict[int, Charger],
    ) -> None:
        self._system, self._grid, self._buses = system, grid, control.actuated
        self._controlled, self._step_s = system.network.positions(control.actuated), control.step_s
        table = table_of_devices(devices.get(bus, Device()) for bus in self._buses)
        part_s = min(control.step_s, SAMPLE_S) if responses.stated or chargers else inf
        bank = new_bank(table, commands_within(table["delay_s"].max(initial=0), control.step_s))
        tripped = downtimes(system.device_trips, self._buses, eq)
        homes = [unit.bus for unit in responses.stated]
        banks = [
            (self._buses, table, bank, tripped),
            (homes, responses.devices, responses.bank, responses.tripped),
        ]
        recharging = partial(recharging_for, chargers, self._buses, system.network)
        self._state = PlantState(
            grid=grid.state,
            swing=getattr(grid, "swing", EMPTY),
            is_compiled=hasattr(grid, "swing"),
            devices=table,
            is_ideal=not devices,
            bank=bank,
            controlled=self._controlled,
            present=EMPTY,
            tripped=tripped,
            output=np.zeros(len(table)),
            responses=responses,
            recharging=tuple(recharging(*each) for each in banks if chargers),
            meters=meters,
            terminal=EMPTY,
            energized=EMPTY,
            power=np.zeros((3, len(system.network.buses))),
            part_s=min(part_s, control.step_s if devices else inf),
            log=EMPTY,
        )
        self.delivered_pu = np.zeros(len(system.network.buses))  # on average over the last advance
        load(run_samples)
        self._connect()
        measure(self._state)
        self.begin_log(1)

    def _connect(self) -> None:
        """Go on with the network that the grid model now has."""
        state, system = self._state, self._system
        self._network = network = self._grid.network
        lost = system.lost(network, self._buses)
        state.present = floats([bus not in lost for bus in self._buses])
        state.terminal, state.energized = network.terminal, network.energized.astype(float)
        state.meters.shown = state.grid.truth.copy()
        rotors = state.meters.rotors
        rotors.settling = settling_of(system.divider(network, rotors.buses))
        state.responses.connect(system, network)
        for each in state.recharging:
            each.connect(system, network, lost)
        state.has_changed = True

    @property
    def notes(self) -> Sequence[str]:
        return self._grid.notes

    @property
    def warnings(self) -> Sequence[str]:
        return self._grid.warnings

    @property
    def truth(self) -> Measurement:
        """The state as it is, without the meters."""
        grid = self._state.grid
        return measurement_of(float(grid.time_s), self._network, grid.truth.copy())

    @property
    def storage(self) -> Floats:
        return storage_of(self._state.devices, self._state.bank)

    @property
    def response_storage(self) -> Floats:
        """The energy storage of the frequency responses behind the devices, laid out as
        `storage`."""
        return self._state.responses.storage(self._buses)

    @property
    def unit_storage(self) -> Floats:
        """That of the grid-forming units that have any."""
        own = self._state.swing.storage
        return storage_of(own.devices, own.bank)

    @property
    def inner(self) -> InnerState:
        state, units = self._state, self._state.swing.storage
        responses, ends_s = state.responses.state()
        return InnerState(
            self._grid.diagrams,
            unlimited_room(state.devices, state.bank),
            responses,
            units.bank.room.reshape(2, -1).copy(),
            np.hstack([ends_s, self.storage[1:], self.unit_storage[1:]]).ravel(),
        )

    def responses(self) -> pd.DataFrame:
        own = self._state.responses
        return responses_table(own.stated, own.units, self._network.base_mva)

    def records(self, controlled: Ints) -> bool:
        """Whether the plant records these controlled buses, and still has its own `advance`."""
        return np.array_equal(controlled, self._controlled) and "advance" not in vars(self)

    def measure(self) -> Measurement:
        state = self._state
        return measurement_of(float(state.grid.time_s), self._network, state.meters.shown.copy())

    def advance(self, input_pu: Floats, until_s: float) -> Floats:
        command, time_s, log = floats(input_pu), self._state.grid.time_s, self._state.log
        if not time_s - SLACK_S <= until_s < inf:
            raise InputError(f"until_s is {until_s:g}, but the plant is at {time_s:g} s")
        if command.shape != self.delivered_pu.shape:
            raise InputError(f"give the plant one input for each of {len(self.delivered_pu)} buses")
        if self._state.has_changed or len(log.time_s) != 1:
            self.begin_log(1)
        log = self._state.log
        log.count = log.filled = 0
        self.run(command, floats([until_s]))
        self.delivered_pu = command
        self.delivered_pu[self._controlled] = log.delivered_pu[0]
        return log.subsamples[: log.filled].copy()

    def begin_log(self, samples: int) -> None:
        """Start a new log, with room for this many samples."""
        state, buses = self._state, len(self._network.buses)
        intervals = ceil(self._step_s / min(state.part_s, LONGEST_S) - 1e-6)
        has_meters = bool(state.meters.pmus or state.meters.rotors.buses)
        state.log = Log(
            time_s=np.empty(samples),
            subsamples=np.empty(((samples * intervals + 1) * (SUBSAMPLES + 1), buses)),
            first_subsamples=np.zeros(samples + 1, dtype=np.int64),
            angle_rad=np.empty((samples, buses)),
            governor_pu=np.empty((samples, len(state.grid.truth) - GOVERNOR * buses)),
            injection_pu=np.empty((samples, buses)),
            delivered_pu=np.empty((samples, len(self._buses))),
            charge=np.empty((samples, len(self._buses))),
            response_pu=np.empty((samples, state.responses.units["response"].max(initial=-1) + 1)),
            recharge_pu=np.empty((samples, len(self._buses))),
            unit_charge=np.empty((samples, len(state.swing.storage.units))),
            readings=np.empty((samples, GOVERNOR * buses * has_meters)),
        )
        self._logged, state.has_changed = self._network, False

    def samples(self) -> Samples:
        """The samples that have been finished since the log began."""
        return samples_of(self._state.log, self._logged)

    def run(self, command_pu: Floats, ends_s: Floats) -> bool:
        """Hold a command, and log a sample up to each of these times that the log has not reached
        yet. Returns False once a trip has changed the network, which needs a new log."""
        state = self._state
        while request := run_samples(state, command_pu, ends_s):
            if request == COLLAPSED:
                assert self._grid.collapse
                raise self._grid.collapse
            if request == SUPPLIES:
                self._supply()
                continue
            self._grid.serve(request, state.log, state.power, state.until_s)
            if request == DRIVE:
                state.stage = DRIVEN
            if self._grid.network is not self._network:
                self._connect()
        if self._network is self._logged:
            return True
        self._hold_tripped(ends_s[state.log.count - 1])
        return False

    def _supply(self) -> None:
        state, responses = self._state, self._state.responses
        for stream in (*state.meters.streams(), responses.noise):
            stream.top_up()
        for devices, bank in ((state.devices, state.bank), (responses.devices, responses.bank)):
            if is_bank_full(devices, bank):
                bank.sent = np.pad(bank.sent, ((0, len(bank.sent)), (0, 0)), "edge")
                bank.sent_s = np.pad(bank.sent_s, (0, len(bank.sent_s)), constant_values=-inf)
        state.grid.phases.make_room(SUBSAMPLES, state.grid.time_s)
        add_subsamples(state.log, SUBSAMPLES + 1)

    def _hold_tripped(self, until_s: float) -> None:
        """A step is judged on the network that it starts with. A machine that trips within it keeps
        its frequency until then, since that of its empty bus would jump."""
        log, left = self._state.log, self._system.network_at(until_s - 2 * SLACK_S)
        subsamples = log.subsamples[log.first_subsamples[log.count - 1] : log.filled]
        gone = self._logged.has_machine & ~left.has_machine
        subsamples[:, gone] = subsamples[0, gone]


class _UsersPlant:
    """A user's bare plant. All that is known of it is what its meters show."""

    def __init__(self, given: Plant, controlled: Ints) -> None:
        self._given, self._controlled, self.truth = given, controlled, given.measure()
        self.storage = np.full((3, len(controlled)), nan)
        self.unit_storage = np.zeros((3, 0))
        self.begin_log(0)

    @property
    def notes(self) -> Sequence[str]:
        return getattr(self._given, "notes", ())

    warnings = ()
    inner = None

    def responses(self) -> pd.DataFrame:
        return responses_table((), records(Responder, []), 1.0)

    def measure(self) -> Measurement:
        return self.truth

    def begin_log(self, samples: int) -> None:
        self._logged = self.truth.network
        self._steps: list[tuple[Measurement, Floats, Floats]] = []

    def run(self, command_pu: Floats, ends_s: Floats) -> bool:
        count = len(command_pu)
        for until_s in ends_s[len(self._steps) :].tolist():
            subsamples = floats(self._given.advance(command_pu, until_s))
            is_finite = subsamples.size and isfinite(np.vdot(subsamples, subsamples))
            if subsamples.shape[1:] != (count,) or not is_finite:
                wanted = f"one or more rows of {count} finite frequencies"
                raise InputError(f"the plant must give {wanted}")
            start, self.truth = self.truth, self._given.measure()
            self._steps.append((start, subsamples, command_pu[self._controlled]))
            if self.truth.network is not self._logged:
                return False
        return True

    def samples(self) -> Samples:
        network, count = self._logged, len(self._steps)
        starts, subsamples, delivered = zip(*self._steps, strict=True) if count else ((), (), ())

        def stacked(name: str) -> Floats:
            return floats([getattr(each, name) for each in starts])

        governor, injection = stacked("governor_pu"), stacked("injection_pu")
        if governor.shape[1:] == network.governor_at.shape:  # a user's plant may not report them
            injection -= governor @ network.governor_places
        return Samples(
            network,
            stacked("time_s"),
            np.concatenate([np.zeros((0, len(network.buses))), *subsamples]),
            np.cumsum([0, *map(len, subsamples)])[:-1],
            stacked("angle_rad"),
            governor,
            injection,
            floats(delivered),
            np.full((count, len(self._controlled)), nan),
            np.zeros((count, 0)),
            np.zeros((count, len(self._controlled))),
            np.zeros((count, 0)),
            floats([block_of(each)[: GOVERNOR * len(network.buses)] for each in starts]),
        )


RecordingPlant = SimulatedPlant | _UsersPlant


def as_plant(given: Plant, controlled: Ints) -> RecordingPlant:
    """A plant that records its steps: the given one, or a wrapper around it. `controlled` are the
    positions of the controlled buses."""
    if isinstance(given, SimulatedPlant) and given.records(controlled):
        return given
    return _UsersPlant(given, controlled)

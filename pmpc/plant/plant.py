"""The plant: devices, then the grid with its responses, then meters."""

from collections.abc import Sequence
from math import ceil, inf, isfinite, nan
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, Ints, floats
from pmpc.basics.copying import Copyable
from pmpc.basics.errors import InputError, PmpcError
from pmpc.basics.jit import kernel
from pmpc.devices.bank import Device, devices_for, unlimited_room
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.plant.integrators.coasting import Samples
from pmpc.plant.meters import Meters
from pmpc.plant.responses import ActiveResponses, NoResponses
from pmpc.scenario.control import Control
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

    @property
    def notes(self) -> Sequence[str]: ...

    @property
    def warnings(self) -> Sequence[str]: ...

    @property
    def diagrams(self) -> Any:
        """The state of the governors' block diagrams, or None if it cannot be shown."""

    def measure(self) -> Measurement: ...

    def machine_pu(self) -> Floats:
        """The electrical power of each bus's machines, or NaN where it has none."""

    def drive(self, power_pu: Floats, until_s: float) -> Floats:
        """Apply a power at each node until a time, and return frequencies as `Plant.advance` does.
        The power is one row if it is held, and otherwise three: at the start, on average and at the
        end."""

    def coast(self, times_s: Floats) -> Samples | None:
        """With no input, go on from the first of these times to as many as it can take at once."""


class Collapse(PmpcError):
    """The network has stopped being one synchronous system."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(status, message)
        self.status = status

    def __str__(self) -> str:
        return str(self.args[1])


class PlantRecord(NamedTuple):
    """What a plant did in one step."""

    shown: Measurement  # what its meters showed at the start
    truth: Measurement  # at its start
    subsamples: Floats  # what `advance` returns
    delivered_pu: Floats  # on average, by controlled bus
    charge: Floats  # at its start, by controlled bus
    response_pu: Floats  # on average, by [[response]]


class InnerState(NamedTuple):
    """What a plant's `Measurement` does not show, and a projection of its future needs."""

    diagrams: Any  # `GovernorDiagrams.plain`, or None if the grid model runs its own governors
    device_room: Floats  # the pu·s that each device can take, and give; infinite without storage
    responses: Floats  # for each unit: its output, when it was triggered, and its room as above
    storage_ends_s: Floats  # when any storage first ran empty or full, or NaN


class SimulatedPlant(Copyable):
    """The devices, the grid with its frequency responses, and the meters. Every part is always
    there, and an ideal part passes its input through."""

    def __init__(
        self,
        system: PowerSystem,
        control: Control,
        devices: dict[int, Device],
        responses: ActiveResponses | NoResponses,
        grid: GridModel,
        meters: Meters,
    ) -> None:
        self._system, self._responses, self._grid, self._meters = system, responses, grid, meters
        self._devices = devices_for(devices, len(control.actuated))
        self._controlled = system.network.positions(control.actuated)
        # A device's power is a parabola within each part of a step.
        self._part_s = min(control.step_s if devices else inf, responses.interval_s)
        self.truth, self._network = grid.measure(), system.network
        self._shown = self.truth
        self._buses, self._present = control.actuated, np.ones(len(control.actuated))
        self.delivered_pu = np.zeros(len(system.network.buses))  # on average over the last advance

    @property
    def notes(self) -> Sequence[str]:
        return self._grid.notes

    @property
    def warnings(self) -> Sequence[str]:
        return self._grid.warnings

    @property
    def storage(self) -> Floats:
        return self._devices.storage

    @property
    def response_storage(self) -> Floats:
        """The energy storage of the frequency responses behind the devices, laid out as
        `storage`."""
        return self._responses.storage(self._buses)

    @property
    def inner(self) -> InnerState:
        responses, ends_s = self._responses.state()
        ends_s = np.append(ends_s, self._devices.storage[1:])
        return InnerState(self._grid.diagrams, unlimited_room(self._devices), responses, ends_s)

    def responses(self) -> pd.DataFrame:
        return self._responses.table()

    def records(self, controlled: Ints) -> bool:
        """Whether the plant records these controlled buses, and still has its own `advance`."""
        return np.array_equal(controlled, self._controlled) and "advance" not in vars(self)

    def measure(self) -> Measurement:
        self._shown = self._meters.read(self.truth, self)
        return self._shown

    def of_machines(self) -> Floats:
        """The true electrical power of each bus's machines, for the meters."""
        return self._grid.machine_pu()

    def of_devices(self) -> Floats:
        """The true power of each bus's device, for the meters."""
        delivered = self._network.unknown.copy()
        delivered[self._controlled] = self._devices.output * self._present
        return delivered

    def advance(self, input_pu: Floats, until_s: float) -> Floats:
        command = floats(input_pu)
        if not self.truth.time_s - SLACK_S <= until_s < inf:
            raise InputError(f"until_s is {until_s:g}, but the plant is at {self.truth.time_s:g} s")
        if command.shape != self.delivered_pu.shape:
            raise InputError(f"give the plant one input for each of {len(self.delivered_pu)} buses")
        return self.run(command, until_s).subsamples

    def run(self, command_pu: Floats, until_s: float) -> PlantRecord:
        start, at, charge = self.truth, self._controlled, self._devices.storage[0]
        from_s, subsamples, delivered = start.time_s, [], np.zeros(len(command_pu))
        count = max(1, ceil((until_s - from_s) / self._part_s - 1e-6))
        responded = np.zeros(len(self._responses.given_pu))
        shown = self._shown
        self._devices.send(command_pu[at])
        for part in range(1, count + 1):
            end_s = until_s if part == count else from_s + (until_s - from_s) * part / count
            if self.truth.network is not self._network:  # a device may go with a trip
                self._network = self.truth.network
                lost = self._system.lost(self._network, self._buses)
                self._present = floats([bus not in lost for bus in self._buses])
            output, places = self._devices.advance(end_s), (at, self._network.terminal)
            power = _at_nodes(command_pu, output, self._present, *places, 1 / count, delivered)
            try:
                subsamples.append(
                    self._grid.drive(self._responses.add(power, self.truth, end_s), end_s)
                )
            except Collapse:
                if not subsamples:
                    raise
                break
            responded += self._responses.given_pu / count
            self.truth = self._responses.shown_in(self._grid.measure())
        self.delivered_pu = delivered
        all_subsamples = subsamples[0] if count == 1 else np.vstack(subsamples)
        if self.truth.network is not start.network:
            self._hold_tripped(all_subsamples, start.network, until_s)
        return PlantRecord(shown, start, all_subsamples, delivered[at], charge, responded)

    def coast(self, times_s: Floats) -> Samples | None:
        """Advance through many samples at once, as `GridModel.coast` does. It is for a plant to
        which no command has ever been sent."""
        if not isinstance(self._responses, NoResponses):
            return None
        if (samples := self._grid.coast(times_s)) is not None:
            self.truth = self._grid.measure()
            self._devices.send(np.zeros(len(self._buses)))
            self._devices.advance(self.truth.time_s)
        return samples

    def _hold_tripped(self, subsamples: Floats, before: Network, until_s: float) -> None:
        """A step is judged on the network that it starts with. A machine that trips within it keeps
        its frequency until then, since that of its empty bus would jump."""
        left = self._system.network_at(until_s - 2 * SLACK_S)
        gone = before.has_machine & ~left.has_machine
        subsamples[:, gone] = subsamples[0, gone]


@kernel
def _at_nodes(
    command: Floats,
    output: Floats,
    present: Floats,
    controlled: Ints,
    terminal: Ints,
    share: float,
    delivered: Floats,
) -> Floats:
    """The power at each node, for each row of the devices' output. A command at any other bus goes
    in as it is. Adds a share of the mean to `delivered`."""
    power, sent = np.zeros((len(output), len(command))), command.copy()
    for row in range(len(output)):
        for at, i in enumerate(controlled):
            sent[i] = output[row, at] * present[at]
        for i in range(len(sent)):
            power[row, terminal[i]] += sent[i]
            if row == len(output) // 2:
                delivered[i] += share * sent[i]
    return power


class _UsersPlant:
    """A user's bare plant. All that is known of it is what its meters show."""

    def __init__(self, given: Plant, controlled: Ints) -> None:
        self._given, self._controlled, self.truth = given, controlled, given.measure()
        self.storage = np.full((3, len(controlled)), nan)

    @property
    def notes(self) -> Sequence[str]:
        return getattr(self._given, "notes", ())

    warnings = ()
    inner = None

    def responses(self) -> pd.DataFrame:
        return NoResponses().table()

    def measure(self) -> Measurement:
        return self.truth

    def coast(self, times_s: Floats) -> None:
        return None

    def run(self, command_pu: Floats, until_s: float) -> PlantRecord:
        start, count = self.truth, len(command_pu)
        subsamples = floats(self._given.advance(command_pu, until_s))
        if (
            subsamples.shape[1:] != (count,)
            or not subsamples.size
            or not isfinite(np.vdot(subsamples, subsamples))
        ):
            raise InputError(f"the plant must give one or more rows of {count} finite frequencies")
        self.truth = self._given.measure()
        return PlantRecord(
            start, start, subsamples, command_pu[self._controlled], self.storage[0], np.zeros(0)
        )


RecordingPlant = SimulatedPlant | _UsersPlant


def as_plant(given: Plant, controlled: Ints) -> RecordingPlant:
    """A plant that records its steps: the given one, or a wrapper around it. `controlled` are the
    positions of the controlled buses."""
    if isinstance(given, SimulatedPlant) and given.records(controlled):
        return given
    return _UsersPlant(given, controlled)

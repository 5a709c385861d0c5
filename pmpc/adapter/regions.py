"""One region's controller at its place in the network. A user's hooks run between its kernels."""

from math import nan
from typing import cast

import numpy as np
from scipy import sparse

from pmpc.adapter.estimator import Estimator, KalmanEstimator, ask
from pmpc.adapter.feeding import fed_values
from pmpc.adapter.outcome import seen_by
from pmpc.adapter.warnings import GUARD_REASONS
from pmpc.basics.arrays import Floats, floats, unsigned
from pmpc.basics.errors import InputError
from pmpc.basics.loops import sums_of
from pmpc.basics.structs import EMPTY
from pmpc.control.fallback import Fallback
from pmpc.control.guard import UNCUT
from pmpc.control.references import Case
from pmpc.control.region import Inputs, Memory, RegionState, start_memory
from pmpc.control.step import (
    apply_plan,
    decide,
    estimate_state,
    follow_estimate,
    observe,
    screen,
    send_command,
    set_parameters,
)
from pmpc.control.strategy import StrategyMemory
from pmpc.control.wiring import Wiring, read_inputs
from pmpc.design.measurement_model import LocatedDesign
from pmpc.design.metered import MeterView
from pmpc.network.measurement import AVAILABLE, CHARGE, DELIVERED, Measurement, block_of, taps_of
from pmpc.network.network import Network
from pmpc.scenario.control import Control


class RegionController:
    """At each sample, call `observe`, and then `decide` or `stand_by`."""

    def __init__(
        self, located: LocatedDesign, network: Network, control: Control, has_forecast: bool
    ) -> None:
        self._has_forecast, self._strategy_memory = has_forecast, StrategyMemory()
        self._is_exact = not isinstance(located.view, MeterView)
        strategy = located.strategy
        self.memory = start_memory(located.design, strategy.problem, strategy.compiled)
        self.estimator: Estimator | None = None
        self.told: Measurement | None = None  # the state that the user's estimator gave last
        if control.estimator is not None and isinstance(located.view, MeterView):
            self.estimator = control.estimator(KalmanEstimator(located.view))
        self._given: Floats | None = None  # at this sample, by a user's feeds and policy
        self._connect(located, network)

    def _connect(self, located: LocatedDesign, network: Network) -> None:
        self.located, self._network = located, network
        self.devices, self.wiring = unsigned(located.devices), wiring_of(located, network)
        problem, planner = located.strategy.problem, located.strategy.planner
        inputs = Inputs(
            readings=np.zeros(len(self.wiring.readings.starts) - 1),
            reports=np.zeros(len(self.devices)),
            across_rad=np.zeros(len(located.lines.places)),
            forecast=np.zeros((problem.horizon_steps, len(problem.buses)))
            if self._has_forecast
            else EMPTY,
            charges=np.zeros(len(self.devices) * located.design.devices.takes_charges),
            available=np.zeros(len(self.devices) * located.design.devices.takes_status),
        )
        self.state = RegionState(located.design, self.memory, inputs, planner.program, planner.work)
        self._is_default = located.strategy.is_default

    def change_to(self, located: LocatedDesign, network: Network) -> None:
        """Go on with the design for another timing, or for what a trip has left of the network."""
        _fit_memory(self.memory, self.located, located)
        self._strategy_memory.inputs = None
        self._connect(located, network)

    def observe(self, now: Measurement, is_repeated: bool) -> None:
        """Only the exact state may change within one sample."""
        state = self.state
        if is_repeated and not self._is_exact:
            return
        if not read_inputs(self.wiring, block_of(now), state.inputs) and self._is_exact:
            raise InputError(f"the measurement at {now.time_s:g} s holds NaN or infinity")
        if is_repeated:
            estimate_state(state.design, state.memory, state.inputs.readings)
        elif self.estimator is None:
            observe(state, now.time_s)
        else:
            screen(state.design, state.memory, state.inputs, now.time_s)
            view = cast(MeterView, self.located.view)
            self.told = ask(self.estimator, view, self._network, state.memory)
            follow_estimate(state.design, state.memory, state.inputs.across_rad)

    def whole(self, now: Measurement) -> Measurement:
        """The whole network as the region takes it to be, for a forecast."""
        if self._is_exact:
            return now
        own = self.memory.devices.output, self.memory.filter.state
        return self.told or seen_by(self.located, self._network, now.time_s, own)

    def foresee(self, injection: Floats, forecast: Floats) -> None:
        """Take its part of a forecast for the whole network, which starts at `injection`."""
        own = self.located.view.foreseen(self.memory.estimate, injection, forecast)
        self.state.inputs.forecast[:] = own

    def take_data(self, now: Measurement, policy: Floats | None) -> None:
        """Call the extension's feeds, and take its part of a policy's inputs."""
        strategy = self.located.strategy
        parts = [fed_values(each, now) for each in strategy.compiled.feeds]
        if policy is not None:
            parts.append(policy[now.network.positions(a.bus for a in strategy.problem.actuators)])
        self._given = np.concatenate(parts) if parts else None

    def _set_given(self) -> None:
        if self._given is not None:
            first = self.state.program.places.fed
            self.state.work.values[first : first + len(self._given)] = self._given

    @property
    def extension_warnings(self) -> list[str]:
        said = [
            f"The mutable Param '{name}' of control.extension is read once, before the run, so any "
            "later change is ignored. pmpc.feed gives it a value at each sample."
            for name in self.located.strategy.compiled.unfed
        ]
        return said + self._strategy_memory.breaches.warnings(self.located.name)

    def decide(self, time_s: float) -> Fallback | None:
        """Work out the command, and return the record of a plan that falls back."""
        self._set_given()
        if self._is_default and decide(self.state, False):
            return None
        self._set_parameters()
        fallback = self.located.strategy.plan(self._strategy_memory, time_s)
        apply_plan(self.state)
        return fallback

    def case(self, time_s: float) -> Case:
        """The problem that `decide` would solve."""
        self._set_parameters()
        if self._is_default and self.state.work.best.cost < np.inf:
            self._strategy_memory.inputs = self.state.work.best.inputs.copy()
        return self.located.strategy.case(self._strategy_memory, time_s)

    def _set_parameters(self) -> None:
        state = self.state
        self._set_given()
        set_parameters(state.design, state.memory, state.inputs, state.work.values)

    def stand_by(self) -> None:
        """Ask nothing of the devices."""
        self.memory.command[:] = 0.0
        send_command(self.state.design, self.memory)

    def cut(self, time_s: float) -> Fallback | None:
        """The record of what the guard has done to the last command."""
        guard = self.memory.guard
        if guard.cut == UNCUT:
            return None
        reason, share = GUARD_REASONS[guard.cut], float(guard.share)
        return Fallback(time_s, self.located.name, "cut back", reason, None, nan, nan, share)

    @property
    def is_active(self) -> bool:
        """Whether the last step planned an input, now or later, or had no plan."""
        best = self.state.work.best
        return bool(best.cost != 0 or not best.exists)

    def measured_timing(self) -> dict[int, tuple[float, float]]:
        """The delay and the lag of each device whose reports have shown them, by bus."""
        buses = self._network.buses[self.located.devices].tolist()
        fits = zip(buses, self.memory.timing.fits, strict=False)
        return {bus: (float(f.delay_s), float(f.lag_s)) for bus, f in fits if f.delay_s >= 0}


def wiring_of(located: LocatedDesign, network: Network) -> Wiring:
    sums = {name: sums_of(rows) for name, rows in taps_by_input(located, network).items()}
    return Wiring(shift_rad=located.view.shift_rad, is_open=located.lines.open_in(network), **sums)


def taps_by_input(located: LocatedDesign, network: Network) -> dict[str, sparse.csr_array]:
    """For each field of a `Wiring`, the rows that make its inputs from a measurement's block."""
    model, devices = located.design.devices, located.devices
    return {
        "readings": located.view.taps,
        "reports": taps_of(network, DELIVERED, devices),
        "across": located.lines.taps(network),
        "charges": taps_of(network, CHARGE, devices if model.takes_charges else devices[:0]),
        "available": taps_of(network, AVAILABLE, devices if model.takes_status else devices[:0]),
    }


def _fit_memory(memory: Memory, before: LocatedDesign, after: LocatedDesign) -> None:
    """Convert the parts of a memory that a trip may give another size."""
    old, new = before.strategy, after.strategy
    bands = zip(old.problem.bands, memory.held, strict=True)
    held = {band.bus for band, is_held in bands if is_held}
    memory.held = np.array([band.bus in held for band in new.problem.bands], dtype=bool)
    known = dict(zip(old.compiled.carrying.names, memory.carried, strict=True))
    carrying = new.compiled.carrying
    memory.carried = floats([*map(known.get, carrying.names, carrying.start)])
    memory.estimate = start_memory(after.design, new.problem, new.compiled).estimate

"""The data of an open-loop problem. Frequency is a deviation in Hz, power is per unit."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from math import inf
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Interval: TypeAlias = tuple[float, float]

# Where the frequency of a controlled bus lies against its thresholds.
BELOW, BETWEEN, ABOVE = -1, 0, 1

# One of those three for each move (rows) and actuator (columns).
Pattern: TypeAlias = NDArray[np.int64]


@dataclass(frozen=True)
class Bus:
    """A bus with inertia M ≥ 0 and damping E, which is positive where M = 0."""

    number: int
    inertia: float
    damping: float
    terminal: int | None = None  # of a rotor: the bus at which its input goes in
    home: int | None = None  # of a grid-forming unit: the bus whose region it belongs to

    @property
    def has_machine(self) -> bool:
        """Whether the bus has inertia, from a synchronous machine or a grid-forming unit."""
        return self.inertia > 0


@dataclass(frozen=True)
class Line:
    """A line of susceptance b. Its angle λ and its flow count from `start` to `end`."""

    name: str
    start: int
    end: int
    susceptance: float
    damper_s: float = 0.0  # τ: it also carries b τ dλ/dt


@dataclass(frozen=True)
class DeviceDynamics:
    """What stands between a command u and the power that is delivered."""

    delay_s: float = 0.0
    lag_s: float = 0.0  # τ
    ramp_pu_per_s: float = inf  # r
    has_storage: bool = False  # whether its energy is limited


@dataclass(frozen=True)
class Actuator:
    """A controlled bus, i ∈ I^u."""

    bus: int
    threshold_hz: Interval  # ω^thr
    effort_weight: float = 1.0  # c
    limit_pu: Interval = (-inf, inf)  # u^min, u^max
    soft_limit: bool = False  # ξ, where there is a limit
    excess_weight: float = 100.0  # d
    # Machines and their shares, if the frequency that counts here is what is left once a jump has
    # died away. Otherwise it is the bus's own ω.
    follows: tuple[tuple[int, float], ...] = ()
    # Machines and their shares s, if the network is left out and the input reaches those at once.
    reaches: tuple[tuple[int, float], ...] = ()
    device: DeviceDynamics | None = None  # for all actuators of a problem, or for none
    move_weight: float = 0.0  # w
    hysteresis_hz: float = 0.0  # by which frequency must pass a threshold for an input to start

    @property
    def lag_s(self) -> float:
        return self.device.lag_s if self.device else 0.0

    @property
    def limited(self) -> bool:
        return self.limit_pu != (-inf, inf)

    @property
    def can_act(self) -> bool:
        """Whether the input may differ from 0. A protected bus without a device has an input too,
        which is held at 0."""
        return self.soft_limit or self.limit_pu != (0, 0)

    @property
    def saturates(self) -> bool:
        """Whether ξ = 0. An input without limits counts as ξ = 1, as in the paper's runs."""
        return self.limited and not self.soft_limit

    @property
    def hard_limit_pu(self) -> Interval:
        """The limits that no input passes, which are infinite if they are soft."""
        return self.limit_pu if self.saturates else (-inf, inf)


@dataclass(frozen=True)
class Band:
    """A protected bus, i ∈ I^ω."""

    bus: int
    safe_hz: Interval
    recovery_hz: float  # δ
    violation_weight: float = 500.0  # e
    barrier_gain: Interval = (1.0, 1.0)  # the reference law's lower and upper γ
    miss_weight: float = 0.0  # f; at 0 the band has no slack but γ, which is the paper's rule
    always_soft: bool = False  # whether κ = 1 throughout
    approach_s: float = 0.0  # T_c; if not 0, the band is on the frequency that a rotor heads for


@dataclass(frozen=True)
class Region:
    """The buses of an induced subgraph G_β. Its `guests` are modelled, but not controlled, here."""

    name: str
    buses: frozenset[int]
    guests: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Problem:
    """All that stays the same from one sample to the next, for a network or one region.

    A line with only one end among `buses` is a tie line.
    """

    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    actuators: tuple[Actuator, ...]
    bands: tuple[Band, ...]
    step_s: float  # T
    horizon_steps: int  # N
    angle_rate: float  # radians per second and Hz: 2π, or the paper's 1
    discretization: Literal["euler", "implicit", "midpoint"] = "implicit"
    region: str = "all"
    held_steps: tuple[int, ...] = ()  # the lengths of the long moves that end the horizon
    moving_edges: bool = False  # whether each sample says how far inside the bands to aim
    moving_limits: bool = False  # whether each sample caps the inputs, for the lines or a trip
    has_stability_set: bool = True
    has_policy: bool = False  # whether the effort counts from the inputs of a user's policy

    @property
    def cost_unit(self) -> float:
        """The solvers' tolerances suit efforts near 1. Others are solved in units of their own."""
        weight = max((each.effort_weight for each in self.actuators), default=1.0)
        return 1.0 if 1e-3 <= weight <= 1e3 else weight

    @property
    def moves(self) -> dict[int, int]:
        """Each step at which the inputs may change, and for how many steps they then stay."""
        lengths = (1,) * (self.horizon_steps - sum(self.held_steps)) + self.held_steps
        return dict(zip(accumulate(lengths, initial=0), lengths, strict=False))

    @cached_property
    def next_moves(self) -> NDArray[np.int64]:
        """For each move, the index of the move that is in force one step after its start."""
        starts = np.array(list(self.moves))
        return np.searchsorted(starts, starts + 1, side="right") - 1

    @cached_property
    def places(self) -> tuple[dict[int, int], dict[int, list[int]]]:
        """For each bus: its index in `buses`, and the indices of its lines in `lines`."""
        lines: dict[int, list[int]] = {}
        for at, line in enumerate(self.lines):
            for bus in (line.start, line.end):
                lines.setdefault(bus, []).append(at)
        return {bus.number: at for at, bus in enumerate(self.buses)}, lines

    @cached_property
    def terminals(self) -> dict[int, int]:
        """For each bus, the bus at which its input is injected."""
        return {bus.number: bus.terminal or bus.number for bus in self.buses}

    @cached_property
    def leaving(self) -> dict[int, list[tuple[Line, float]]]:
        """For each bus, its lines with their entries of Dᵀ Y: b at the start and −b at the end."""
        leaving: dict[int, list[tuple[Line, float]]] = {}
        for line in self.lines:
            leaving.setdefault(line.start, []).append((line, line.susceptance))
            leaving.setdefault(line.end, []).append((line, -line.susceptance))
        return leaving

    @cached_property
    def feeding(self) -> dict[int, list[tuple[int, float]]]:
        """For each bus, the controlled buses whose input reaches it, with the share that does."""
        feeding: dict[int, list[tuple[int, float]]] = {}
        for each in self.actuators:
            for bus, share in each.reaches or [(self.terminals[each.bus], 1)]:
                feeding.setdefault(bus, []).append((each.bus, share))
        return feeding

    @cached_property
    def _lines_by_name(self) -> dict[str, Line]:
        return {line.name: line for line in self.lines}

    def bus(self, number: int) -> Bus:
        return self.buses[self.places[0][number]]

    def line(self, name: str) -> Line:
        return self._lines_by_name[name]

    @property
    def delays(self) -> dict[int, tuple[int, float]]:
        """For each controlled bus, its delay in whole steps, and the part of a step beyond."""
        steps = {a.bus: a.device.delay_s / self.step_s if a.device else 0 for a in self.actuators}
        return {i: (int(d + 1e-9), max(d - int(d + 1e-9), 0.0)) for i, d in steps.items()}


_NONE = np.zeros(0)


class Parameters(NamedTuple):
    """All that is measured or forecast at one sample, in the order of the problem's tuples."""

    angle: NDArray[np.float64]  # sin λ₀ of each line, tie lines too
    frequency: NDArray[np.float64]  # ω₀ of each bus; read only where there is inertia
    forecast: NDArray[np.float64]  # p^fcst, steps × buses, without the tie-line flows
    previous_input: NDArray[np.float64]  # what each actuator has applied until now
    softened: NDArray[np.bool_]  # κ of each band
    yielding: bool = False  # whether the bands may be missed, as no input can hold them
    settled: NDArray[np.float64] = _NONE  # the settled frequency of each actuator that `follows`
    carried: NDArray[np.float64] = _NONE  # the states of `carry`, in order
    # The state of the devices, if the problem models any:
    sent: NDArray[np.float64] = _NONE  # u(−1), u(−2)… × actuators
    output: NDArray[np.float64] = _NONE  # what each delivers now
    room: NDArray[np.float64] = _NONE  # the energy each can absorb and deliver, in pu·s
    # With moving edges: ι ≥ 0, as bands × (lower, upper edge) × samples, in one row.
    inward: NDArray[np.float64] = _NONE
    # With moving limits: the least and the most input, as actuators × 2, in one row.
    caps: NDArray[np.float64] = _NONE
    fed: NDArray[np.float64] = _NONE  # the parameters of `feed`, in order
    policy: NDArray[np.float64] = _NONE  # what a user's policy asks of each actuator

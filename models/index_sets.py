"""The index sets that every problem shares: regions, buses, lines and time steps."""

from dataclasses import replace
from math import ceil

import pyomo.environ as pyo

from .data import Actuator, Problem, Region

_CHECK_S = 0.04  # between two checks of a band, a 2 Hz oscillation falls by 3% of its peak


def restrict(problem: Problem, region: Region) -> Problem:
    """The problem of one region: I_β, I^u_β and I^ω_β, with the lines that touch it."""
    own, inside = region.buses, region.buses | region.guests
    inside |= {problem.terminals[bus] for bus in inside}
    inside |= {bus.number for bus in problem.buses if bus.home in inside}
    buses, lines = problem.places
    touching = {at for bus in inside for at in lines.get(bus, ())}
    return replace(
        problem,
        region=region.name,
        buses=tuple(problem.buses[at] for at in sorted(buses[bus] for bus in inside)),
        lines=tuple(problem.lines[at] for at in sorted(touching)),
        actuators=tuple(_within(each, inside) for each in problem.actuators if each.bus in own),
        bands=tuple(band for band in problem.bands if band.bus in own),
    )


def _within(actuator: Actuator, inside: frozenset[int]) -> Actuator:
    """The actuator, following only the machines `inside` its region.

    The machines beyond a region are taken to move as those within it do.
    """
    shares = [(bus, share) for bus, share in actuator.follows if bus in inside]
    total = sum(share for _, share in shares)
    return replace(actuator, follows=tuple((bus, share / total) for bus, share in shares))


def index_sets(m: pyo.ConcreteModel, problem: Problem) -> None:
    """Attach the sets of a region's problem. The whole network is the region with no tie line."""
    horizon = problem.horizon_steps
    m.steps = pyo.Set(initialize=range(horizon), doc="k = 0…N−1")
    m.samples = pyo.Set(initialize=range(horizon + 1), doc="k = 0…N")
    m.move_steps = pyo.Set(initialize=list(problem.moves), doc="the steps at which u may change")

    m.buses = pyo.Set(initialize=[bus.number for bus in problem.buses], doc="I_β")
    m.inertial = pyo.Set(initialize=[bus.number for bus in problem.buses if bus.has_machine])
    m.inertialess = pyo.Set(initialize=[i for i in m.buses if i not in m.inertial])
    m.controlled = pyo.Set(initialize=[each.bus for each in problem.actuators], doc="I^u")
    m.protected = pyo.Set(initialize=[band.bus for band in problem.bands], doc="I^ω")
    m.settling_buses = pyo.Set(initialize=[each.bus for each in problem.actuators if each.follows])
    m.with_device = pyo.Set(initialize=[each.bus for each in problem.actuators if each.device])
    m.delay_steps = {i: whole for i, (whole, _) in problem.delays.items()}
    m.soft_limited = pyo.Set(
        initialize=[each.bus for each in problem.actuators if each.limited and each.soft_limit]
    )

    inner = {line.name: line.start in m.buses and line.end in m.buses for line in problem.lines}
    m.lines = pyo.Set(initialize=[name for name in inner if inner[name]], doc="E_β")
    m.tie_lines = pyo.Set(initialize=[name for name in inner if not inner[name]], doc="E'_β")

    # Without inertia, ω(k) follows from u(k): it is free at k = 0 and does not exist at k = N.
    m.bus_samples = pyo.Set(
        dimen=2,
        initialize=[(i, k) for i in m.buses for k in m.samples if k < horizon or i in m.inertial],
    )
    m.band_samples = pyo.Set(dimen=2, initialize=list(band_spans(m, problem)))


def band_spans(m: pyo.ConcreteModel, problem: Problem) -> dict[tuple[int, int], float]:
    """The samples at which each band is enforced, and the number of steps that each stands for.

    A band is enforced at the end of each move, after the delay. Within a long move, it is enforced
    often enough that no peak of an oscillation is missed.
    """
    wait, last = min(m.delay_steps.values(), default=0), problem.horizon_steps
    spans: dict[tuple[int, int], float] = {}
    for i in m.protected:
        smooth = i in m.inertial or i in m.settling_buses
        for k, length in problem.moves.items():
            parts = min(length, ceil(length * problem.step_s / _CHECK_S - 1e-9))
            for part in range(parts):
                sample = k + wait + (part + 1) * length // parts
                spans[i, min(sample, last) if smooth else k + part * length // parts] = (
                    length / parts
                )
    return spans

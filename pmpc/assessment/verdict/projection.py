"""The one-mass model of a run's last state, and the course that it takes from there."""

from collections.abc import Iterable
from math import inf
from typing import Any, NamedTuple

import numpy as np

from pmpc.assessment.steps import ControlledBuses
from pmpc.assessment.verdict.one_mass import IslandMass, LagGovernor, Masses, Reserve, project
from pmpc.basics.arrays import Floats, Ints, floats, ints, records
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.plant.governors import LONGEST_S, Diagrams
from pmpc.plant.plant import InnerState
from pmpc.scenario.failures import EquipmentFailure
from pmpc.scenario.responses import Unit
from pmpc.scenario.system import PowerSystem

_STRETCH_S = 10.0  # that is projected at a time; it is longer than a governor's oscillation
_MOST_STRETCHES = 90
LONGEST_RELIEF_S = 4 * 3600.0  # for which secondary control is followed
_STILL = 0.002  # of the deviation or the input, within which either counts as settled
_STILL_HZ, _STILL_PU = 1e-6, 1e-9
_LEAST_SHARE = 0.01  # of the busiest device's input, that an idle one is taken to get
_FAR_HZ = 1e3  # at which a grid-forming unit's droop would be full


class Projection(NamedTuple):
    """Its rows are times, and its columns the islands of the run's last network."""

    time_s: Floats
    frequency_hz: Floats
    input_pu: Floats  # of the ideal controller
    exhausted_s: dict[int, float]  # by bus: when its storage will run empty or full
    switches_s: list[float]  # when a triggered response will start or end
    spare_share: float  # the least part of its present room that any other storage keeps


class Start(NamedTuple):
    """What a projection needs to know of the end of a run."""

    now: Measurement
    centre_hz: Floats  # by island
    governor_pu: Floats  # as the plant reports them, or else as they are estimated
    input_pu: Floats | None  # the recent size of each device's input; None without a controller
    inner: InnerState | None  # None for a plant that does not show it


def projection_of(start: Start, buses: ControlledBuses, units: tuple[Unit, ...]) -> Projection:
    """Follow the one-mass model until it has settled and nothing more is due. Where it stands
    still until an event or the end of a storage, it skips ahead to that."""
    now, schedule = start.now, buses.system.schedule
    network, from_s = now.network, now.time_s
    masses, homes = _masses(start, buses, units)
    reserves, before = masses.reserves, masses.reserves.copy()
    live = np.eye(len(masses.islands))[network.island] * network.energized[:, None]
    directions = schedule.directions @ live
    constant = now.injection_pu @ live - schedule.weights(floats([from_s]))[0] @ directions
    constant -= start.governor_pu @ live[network.governor_at]
    responding = reserves[: len(units)]
    constant -= np.bincount(ints(responding["island"]), responding["output_pu"], len(constant))

    step_s = LONGEST_S if len(masses.diagrams.nodes) else 2 * LONGEST_S
    ahead_s = step_s * np.arange(1, round(_STRETCH_S / step_s) + 1)
    slowest_s = slowest_time_constant_s(network)
    most, stretches = _MOST_STRETCHES, []
    if integral_gain := sum(unit.integral_gain for unit in units):
        slowest_s = max(slowest_s, network.stiffness.sum() / integral_gain)
        most = round(LONGEST_RELIEF_S / _STRETCH_S)
    for _ in range(most):
        times_s = from_s + ahead_s
        injection = floats(constant + schedule.weights(times_s) @ directions)
        hertz, inputs = np.zeros((2, *injection.shape))
        project(masses, from_s, step_s, floats(injection), hertz, inputs)
        stretches.append((times_s, hertz, inputs))
        from_s = times_s[-1]
        if not np.isfinite(hertz[-1]).all():
            break
        if _is_still(hertz, _STILL_HZ, slowest_s) and _is_still(inputs, _STILL_PU, slowest_s):
            if (idle_s := _time_to_next_change(reserves, schedule.breaks_s, from_s)) == inf:
                break
            from_s += _skip(reserves, idle_s)

    exhausted = np.flatnonzero(reserves["exhausted_s"] < inf)
    switches_s = np.append(reserves["fired_s"], reserves["fired_s"] + reserves["duration_s"])
    times_s, hertz, inputs = map(np.concatenate, zip(*stretches, strict=True))
    return Projection(
        times_s,
        hertz,
        inputs,
        exhausted_s={homes[at]: float(reserves["exhausted_s"][at]) for at in exhausted},
        switches_s=switches_s[(switches_s > now.time_s) & (switches_s < inf)].tolist(),
        spare_share=_spare_share(np.delete(before, exhausted), np.delete(reserves, exhausted)),
    )


def slowest_time_constant_s(network: Network) -> float:
    """That of a governor, or of an island that only its load damps."""
    inertia, damping = (
        np.bincount(network.island, each) for each in (network.inertia, network.unlimited_damping)
    )
    drift_s = (inertia / np.maximum(damping, 1e-12)).max()
    return float(max(drift_s, network.governor_lag_s.max(initial=0)))


def _is_still(values: Floats, rounding: float, slowest_s: float) -> bool:
    """Whether they would hardly move if they went on like this for the slowest time constant."""
    moves = np.ptp(values, axis=0) * max(1.0, slowest_s / _STRETCH_S)
    return bool((moves <= _STILL * np.abs(values[-1]) + rounding).all())


def _time_to_next_change(reserves: Any, events_s: Floats, now_s: float) -> float:
    output = reserves["output_pu"]
    working = np.abs(output) > _STILL_PU
    room = np.where(output > 0, reserves["can_give"], reserves["can_take"])
    due_s = np.concatenate([events_s, reserves["fired_s"] + reserves["duration_s"]]) - now_s
    return float(
        np.append(due_s[due_s > 0], room[working] / np.abs(output[working])).min(initial=inf)
    )


def _skip(reserves: Any, idle_s: float) -> float:
    """Draw on the storage for all but the last second of this time. Returns the time skipped."""
    skipped_s = max(idle_s - 1.0, 0.0)
    reserves["can_give"] -= skipped_s * np.maximum(reserves["output_pu"], 0)
    reserves["can_take"] += skipped_s * np.minimum(reserves["output_pu"], 0)
    return skipped_s


def _spare_share(before: Any, after: Any) -> float:
    first, left = (np.append(each["can_take"], each["can_give"]) for each in (before, after))
    finite = (first > 0) & (first < inf)
    return float((left[finite] / first[finite]).min(initial=1))


def _masses(
    start: Start, buses: ControlledBuses, units: tuple[Unit, ...]
) -> tuple[Masses, list[int]]:
    """The model's tables, and the bus of each of its reserves. The responses come first."""
    network = start.now.network
    diagrams = start.inner.diagrams if start.inner else None
    is_lag = np.array([diagrams is None or not each for each in network.turbines], dtype=bool)
    columns = (
        network.island[network.governor_at],
        network.governor_gain,
        network.governor_lag_s,
        *network.governor_range,
        start.governor_pu,
    )
    reserves = [
        *_responses(start, buses.system, units),
        *_grid_forming(start, buses.system),
        *_devices(start, buses),
    ]
    masses = Masses(
        records(IslandMass, _islands(start, buses)),
        records(LagGovernor, floats(columns).T[is_lag].tolist()),
        records(Reserve, (reserve for _, reserve in reserves)),
        Diagrams() if diagrams is None else _on_islands(diagrams, network.island),
        np.zeros(network.island.max() + 1),
        np.zeros(network.island.max() + 2),
    )
    return masses, [bus for bus, _ in reserves]


def _on_islands(diagrams: Diagrams, island: Ints) -> Diagrams:
    """A copy in which each governor reads and feeds its island. One that has tripped gives none."""
    nodes, places = island[diagrams.nodes], np.minimum(diagrams.places, 0)
    return diagrams.replace(memory=diagrams.memory.copy(), nodes=nodes, places=places)


def _islands(start: Start, buses: ControlledBuses) -> list[IslandMass]:
    network, control = start.now.network, buses.control
    synchronous = network.inertia.copy()
    synchronous[network.forming_nodes] = 0.0
    inertia = np.bincount(network.island, synchronous)
    damping = np.bincount(network.island, network.unlimited_damping * network.energized)
    low_hz, high_hz = np.full(len(inertia), -inf), np.full(len(inertia), inf)
    lost = buses.system.lost(network, control.protected)
    for bus in set(control.protected) - lost:
        island, (low, high) = network.island[network.positions([bus])[0]], control.band(bus).safe_hz
        low_hz[island], high_hz[island] = max(low_hz[island], low), min(high_hz[island], high)
    return list(map(IslandMass, inertia, damping, low_hz, high_hz, start.centre_hz))


def _failed(failures: Iterable[EquipmentFailure], start: Start) -> set[int]:
    """The buses whose equipment is out of service at the start, or will be at any later time."""
    return {each.bus for each in failures if (each.end_s or inf) > start.now.time_s}


def _responses(
    start: Start, system: PowerSystem, units: tuple[Unit, ...]
) -> list[tuple[int, Reserve]]:
    network, found = start.now.network, []
    tripped, unread = _failed(system.device_trips, start), _failed(system.meter_outages, start)
    for at, unit in enumerate(units):
        assert start.inner
        node = unit.node_in(network)
        has_failed = unit.metered and (unit.bus in tripped or not unread.isdisjoint(unit.meter))
        output_pu, fired_s, can_take, can_give = start.inner.responses[:, at]
        reserve = Reserve(
            network.island[node],
            unit.device.low,
            unit.device.high,
            output_pu * network.energized[node],
            can_take,
            can_give,
            power_pu=unit.power_pu if network.energized[node] and not has_failed else 0.0,
            start_hz=unit.start_hz,
            full_hz=unit.full_hz,
            lag_s=unit.device.delay_s + unit.device.lag_s + unit.pickup_s,
            duration_s=unit.duration_s,
            fired_s=np.fmin(fired_s, inf),
            integral_gain=unit.integral_gain,
            integral_ramp=min(unit.integral_ramp, unit.device.ramp),
            integral_pu=output_pu,
        )
        found.append((unit.bus, reserve))
    return found


def _grid_forming(start: Start, system: PowerSystem) -> list[tuple[int, Reserve]]:
    """Each is a droop within its limits, with inertia while it is off them. The dispatch of a unit
    with storage draws on that storage."""
    network, found = start.now.network, []
    rooms = zip(system.stored_units, start.inner.unit_room.T if start.inner else (), strict=False)
    stored = {each.place: room for each, room in rooms}
    for at, node in enumerate(network.forming_nodes):
        if network.has_machine[node]:
            dispatch_pu = network.forming.start_pu[at] if at in stored else 0.0
            low, high = dispatch_pu + network.forming.range_pu[:, at]
            can_take, can_give = stored.get(at, (inf, inf))
            reserve = Reserve(
                network.island[node],
                low,
                high,
                dispatch_pu,
                can_take,
                can_give,
                dispatch_pu=dispatch_pu,
                power_pu=network.damping[node] * _FAR_HZ,
                start_hz=0.0,
                full_hz=_FAR_HZ,
                inertia=network.inertia[node],
            )
            found.append((int(network.homes[node]), reserve))
    return found


def _devices(start: Start, buses: ControlledBuses) -> list[tuple[int, Reserve]]:
    """The controller's devices go on sharing the input as they last did."""
    if start.input_pu is None:
        return []
    network, control, found = start.now.network, buses.control, []
    shares = start.input_pu / (start.input_pu.max(initial=0) or 1.0) + _LEAST_SHARE
    is_tripped = np.isin(control.actuated, list(_failed(buses.system.device_trips, start)))
    for at in np.flatnonzero(buses.present_in(network) & ~is_tripped):
        actuator = control.actuator(control.actuated[at], network.base_mva)
        low, high = actuator.limit_pu if actuator.saturates else (-inf, inf)
        take, give = start.inner.device_room[:, at] if start.inner else (inf, inf)
        reserve = Reserve(
            network.island[buses.positions[at]], low, high, 0.0, take, give, shares[at]
        )
        found.append((actuator.bus, reserve))
    return found

"""How each device's storage returns to its first state of charge, without causing an event.

To start or to stop a load is itself a disturbance. So recharging steps only by what the grid bears
within the thresholds. It ramps the rest as slowly as secondary control follows, and it gives way as
frequency nears a threshold.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.devices.bank import Device
from pmpc.network.network import Network
from pmpc.scenario import values
from pmpc.scenario.control import Control
from pmpc.scenario.response_units import ResponseUnits
from pmpc.scenario.responses import SAMPLE_S
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import PowerSystem

AFTER_S = 30.0

# Shares of the distance from nominal to a threshold:
_EDGE = 0.98  # at which the power is down to 0
_BY_STEP = 0.5  # by which the first step moves the steady frequency, and the last one its peak
_BY_RAMP = 0.4  # by which secondary control lags behind the ramp

_CLEAR_OF_BAND = 0.75  # of the way to the band's edge, past which the controller may act
_STIFFNESS = 5.0  # of the giving way, as a multiple of the grid's own response


class Charger(NamedTuple):
    """The settings of one bus. Powers are in pu."""

    power_pu: float
    after_s: float
    threshold_low_hz: float
    threshold_high_hz: float
    edge_low_hz: float  # at which it has given way wholly
    edge_high_hz: float
    gain: float  # the most power for each Hz that frequency is inside those edges
    first_pu: float  # the step with which it starts
    last_pu: float
    ramp: float


def chargers_of(
    scenario: Scenario, system: PowerSystem, devices: dict[int, Device], responses: ResponseUnits
) -> dict[int, Charger]:
    """The chargers of the devices that have both storage and `recharge_mw`, by bus."""
    stated, control = scenario.device, scenario.control
    buses = scenario.recharged_buses
    if stated is None or not buses:
        return {}
    network, chargers = system.network_at(inf), {}
    response = network.response_to_a_fall
    lag_s = _governor_lag_s(network)
    # Slow governors let a step take frequency much further than it settles.
    at_the_peak = min(response, sqrt(network.inertia.sum() * response / lag_s))
    secondary = responses.secondary.units
    following = min(sum(unit.integral_gain for unit in secondary) or inf, response / lag_s)
    fastest = sum(unit.integral_ramp for unit in secondary) or inf

    for bus, mass in zip(buses, _masses(system, network, buses), strict=True):
        device, edges_hz = devices[bus], _edges_hz(scenario, control, bus)
        room_hz = min(np.abs(edges_hz))
        power_pu = values.at_bus(stated.recharge_mw, bus, 0.0) / network.base_mva
        chargers[bus] = Charger(
            min(power_pu, max(-device.low, device.high)),
            values.at_bus(stated.recharge_after_s, bus, AFTER_S),
            *control.thresholds_hz(bus),
            *edges_hz,
            gain=min(_STIFFNESS * response / len(buses), mass / (2 * SAMPLE_S)),
            first_pu=min(_BY_STEP * response, at_the_peak) * room_hz / len(buses),
            last_pu=_BY_STEP * at_the_peak * room_hz / len(buses),
            ramp=min(_BY_RAMP * min(following * room_hz, fastest) / len(buses), device.ramp),
        )
    return chargers


def _governor_lag_s(network: Network) -> float:
    """The mean lag of the governors, or a second without any."""
    gains = network.governor_gain
    return max(float(gains @ network.governor_lag_s / (gains.sum() or 1)), 1.0)


def _masses(system: PowerSystem, network: Network, buses: list[int]) -> Floats:
    """The inertia that a power at each bus meets at first."""
    divider = system.divider(network, buses)
    per_mass = (divider.shares**2 / network.inertia[divider.machines]).sum(axis=1)
    return 1 / np.maximum(per_mass, 1 / network.inertia.sum())


def _edges_hz(scenario: Scenario, control: Control, bus: int) -> tuple[float, float]:
    """Recharging keeps inside the thresholds, clear of each band, and inside any tighter limit."""
    bounds = [np.multiply(_EDGE, control.thresholds_hz(bus))]
    bounds += [np.multiply(_CLEAR_OF_BAND, control.band(b).safe_hz) for b in control.protected]
    for key in ("deviation_hz", "steady_hz") if scenario.limits else ():
        if (given := getattr(scenario.limits, key)) is not None:
            sizes = given.values() if isinstance(given, dict) else [given]
            bounds += [np.multiply(_CLEAR_OF_BAND, values.interval(each)) for each in sizes]
    lows, highs = np.transpose(bounds)
    return float(lows.max()), float(highs.min())

"""The uncontrolled grid as a state-space model, for the tools of linear control."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats
from pmpc.basics.errors import InputError, suggestion
from pmpc.network.linear.divider import Divider
from pmpc.network.linear.secondary import SecondaryLoop
from pmpc.network.linear.state_space import electromechanical_modes, linear_grid
from pmpc.scenario.equipment import equipment_of
from pmpc.scenario.response_units import response_units_of
from pmpc.scenario.scenario import ScenarioSource, load_scenario
from pmpc.scenario.system import system_of

_GOVERNORS = ("lag", "diagram")


@dataclass(frozen=True, eq=False)
class LinearModel:
    """dx/dt = A x + B u and y = C x + D u, with u in pu and y in Hz."""

    A: Floats = field(repr=False)
    B: Floats = field(repr=False)
    C: Floats = field(repr=False)
    D: Floats = field(repr=False)
    states: list[str] = field(repr=False)
    inputs: list[str]
    outputs: list[str]
    modes: pd.DataFrame = field(repr=False)
    growth_per_s: float  # the largest real part of an eigenvalue


def linear_model(scenario: ScenarioSource, governors: str = "lag") -> LinearModel:
    """Linearize the uncontrolled grid at its equilibrium, for the tools of linear control.

    The model includes any secondary control, and no other [[response]].

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario.
        governors: "lag" models each governor as one first-order lag, and "diagram" by its block
            diagram.

    Returns:
        A state-space model with the matrices `A`, `B`, `C` and `D`, the names of its `states`,
        `inputs` and `outputs`, its electromechanical `modes`, and `growth_per_s`, the largest real
        part of an eigenvalue. The inputs are powers in pu at the controlled buses. The outputs
        are frequency deviations in Hz at the protected buses.

    Example:
        >>> scenario = pmpc.Scenario(network={"case": "ieee9"}, control={"protected": [2, 3]})
        >>> model = pmpc.linear_model(scenario)
        >>> model.outputs
        ['deviation_hz_2', 'deviation_hz_3']
        >>> bool(model.growth_per_s < 0)
        True
    """
    if governors not in _GOVERNORS:
        raise InputError(f"governors is {governors!r}; {suggestion(str(governors), _GOVERNORS)}")
    system = system_of(scenario := load_scenario(scenario))
    network, control, angle = system.network, scenario.control, system.equilibrium.angle_rad
    devices = equipment_of(scenario, system).devices
    loops = response_units_of(scenario, system, devices).secondary.loops(network)
    grid = linear_grid(network, angle, governors == "diagram", secondary=loops)
    rates, frequency = grid.rates, grid.frequency
    size, watched = len(rates), network.positions(control.protected)
    settled = Divider(network, angle, watched).settled(frequency.T).T
    settles = np.array([network.settles(bus) for bus in control.protected], dtype=bool)[:, None]
    outputs = np.where(settles, settled, frequency[watched])
    fed = size + network.terminal[network.positions(control.actuated)]

    buses, units = network.buses, system.running.machines.loc[network.governor_unit]
    names = [f"{unit.bus}_{unit.id}" for unit in units.itertuples()]
    angles = [f"angle_rad_{bus}" for bus in buses[: network.bus_count]]
    angles += [f"terminal_angle_rad_{bus}" for bus in buses[network.rotors]]
    inverters = [f"{bus}{mark}" for bus, mark in network.forming_labels]
    angles += [f"inverter_angle_rad_{name}" for name in inverters]
    machines = np.flatnonzero(network.has_machine[: network.bus_count])
    return LinearModel(
        rates[:, :size],
        rates[:, fed],
        outputs[:, :size],
        outputs[:, fed],
        states=[
            *angles[1:],
            *(f"deviation_hz_{bus}" for bus in buses[machines]),
            *(f"inverter_hz_{name}" for name in inverters),
            *(
                f"governor_state_{names[at]}_{number}" if number else f"governor_pu_{names[at]}"
                for at, number in grid.governors
            ),
            *_secondary_states(loops),
        ],
        inputs=[f"control_pu_{bus}" for bus in control.actuated],
        outputs=[f"deviation_hz_{bus}" for bus in control.protected],
        modes=electromechanical_modes(network, rates),
        growth_per_s=grid.least_damped().real,
    )


def _secondary_states(loops: list[SecondaryLoop]) -> Iterator[str]:
    counts = Counter[int]()
    for loop in loops:
        counts[loop.response] += 1
        name = f"{loop.response}" + f"#{counts[loop.response]}" * (counts[loop.response] > 1)
        yield f"secondary_pu_{name}"
        yield from (f"secondary_state_{name}_{n}" for n in range(1, len(loop.state_space()[0])))

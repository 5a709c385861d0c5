"""The margins of the linear loop: the controller as designed, on the true grid and equipment."""

from collections.abc import Iterator
from math import nan, pi
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmpc.basics import limits
from pmpc.basics.arrays import Floats
from pmpc.basics.errors import InputError
from pmpc.basics.progress import progress_bar
from pmpc.basics.threads import one_thread
from pmpc.design.check import (
    LONGEST_S,
    Margins,
    hardware_of,
    least_damped,
    margins_of,
    sampled_grid,
)
from pmpc.design.choice import linear_regions
from pmpc.design.design import Designer
from pmpc.design.loop import STILL_PER_S, Hardware, LinearLoop, Modes
from pmpc.network.linear.modes import Mode
from pmpc.network.linear.reduced import reduced_size
from pmpc.network.linear.secondary import SecondaryLoop
from pmpc.network.linear.state_space import linear_grid
from pmpc.network.network import Network
from pmpc.network.outlook import steady_state_of
from pmpc.results.data import MarginsData
from pmpc.scenario.scenario import ScenarioSource, describe, load_scenario
from pmpc.scenario.secondary import SecondaryControl
from pmpc.scenario.system import PowerSystem
from pmpc.scenario.trips import GeneratorTrip, stages
from pmpc.simulation.setup import Setup, resolve
from pmpc.solvers.inventory import versions

INTACT = "intact"
_HALVINGS = 4  # bisections, which find the delay margin to about 3%
_DELAYS, _LAGS = 13, 7  # points of the stability map over delay and lag
_FASTEST_PER_S = 10.0  # of the modes that are listed


class Contingency(NamedTuple):
    name: str
    network: Network
    angle_rad: Floats
    secondary: list[SecondaryLoop]


def margins(
    scenario: ScenarioSource, trips: bool = False, *, controller: Any = None, progress: bool = False
) -> MarginsData:
    """Check whether the linearized control loop is stable, and find its stability margins.

    The loop is linearized with its band constraints active, on the intact grid and after the
    scenario's trips. This is a local check, not a proof. With ideal devices and exact
    measurements, the paper's theorem covers the loop, and only the grid's own modes are reported.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario.
        trips: Whether to also check the grid after the loss of each machine.
        controller: Must be None. pmpc has no linear model of a controller of your own, so it
            raises `InputError` for one.
        progress: Whether to show a progress bar.

    Returns:
        A `MarginsResult`. Its table `margins` has one row for the intact grid and for each trip,
        `modes` lists the eigenvalues, and `timing` maps stability over device delay and lag.

    Example:
        >>> scenario = pmpc.Scenario(
        ...     network={"case": "ieee9"}, control={"protected": [2, 3]}, device={"delay_s": 0.04}
        ... )
        >>> summary = pmpc.margins(scenario).summary
        >>> summary["loop"], summary["stable"]
        ('closed', True)
    """
    scenario = load_scenario(scenario)
    if controller is not None or scenario.control.estimator is not None:
        what = "controller" if controller is not None else "estimator, control.estimator"
        raise InputError(f"margins need a linear law, which pmpc lacks for your {what}; run it")
    setup = resolve(scenario, check=False)
    if closed := _is_closed(setup):
        _require_small(setup)
        setup = setup.checked()
    cases, warnings = _cases(setup.system, setup.response_units.secondary, trips)
    with one_thread():
        found = _closed(setup, cases, progress) if closed else _open(cases)
    if any(each.kind != "secondary" for each in scenario.response):
        warnings.append(
            "The loop leaves out each [[response]] but secondary control, though one with delay "
            "can feed an oscillation."
        )
    if setup.system.failures_s:
        warnings.append("The loop has every device and meter in service. Run it to see a failure.")
    hardware = hardware_of(setup.equipment.devices, setup.scenario.control.actuated)
    summary = {
        "name": scenario.name,
        "status": "complete",
        "partial": False,
        "message": "",
        "stable": bool(found["margins"].stable.all()),
        "loop": "closed" if closed else "open",
        "delay_s": float(hardware.delay_s.max(initial=0)),
        "lag_s": float(hardware.lag_s.max(initial=0)),
        "assumptions": setup.assumptions,
        "warnings": [*setup.warnings, *warnings],
        "solvers": versions(),
        "scenario": describe(setup.scenario),
    }
    return MarginsData(summary, **found)


def _is_closed(setup: Setup) -> bool:
    """Whether to analyse the closed loop. With ideal equipment, the paper's theorem covers the
    loop, and only the grid's own modes remain to be checked."""
    control, equipment = setup.scenario.control, setup.equipment
    is_real = setup.design.beliefs.foresees or any(d.slow for d in equipment.devices.values())
    if is_real and control.scheme == "barrier":
        raise InputError("control.scheme is barrier, whose law is not linear; it has no margins")
    return is_real and control.scheme != "none" and bool(control.acting)


def _require_small(setup: Setup) -> None:
    control = setup.scenario.control
    delay_s = hardware_of(setup.equipment.devices, control.actuated).delay_s.max()
    commands = int((delay_s + LONGEST_S) / control.step_s * len(control.acting))
    states = (
        reduced_size(setup.system.network)
        + setup.design.measurement_model.filter_size(control)
        + commands
    )
    remedy = "study an equivalent of this grid, fewer devices or a longer control.step_s"
    limits.require_at_most(states, limits.MARGIN_STATES, "states in the linear loop", remedy)


def _cases(
    system: PowerSystem, secondary: SecondaryControl, trips: bool
) -> tuple[list[Contingency], list[str]]:
    """The intact grid and each contingency, at its equilibrium without control; and warnings."""
    first, first_rad = system.network, system.equilibrium.angle_rad
    cases, warnings = [Contingency(INTACT, first, first_rad, secondary.loops(first))], []
    for name, network, islanding in _trips(system, trips):
        if islanding:
            warnings.append(f"The case '{name}' is left out, as {islanding}.")
            continue
        if (angle_rad := steady_state_of(network, network.injection_pu).angle_rad) is None:
            warnings.append(
                f"In the case '{name}', the lines cannot carry the flows without control. It is "
                "taken at the angles of the intact grid, so its margins are optimistic."
            )
        angle_rad = first_rad if angle_rad is None else angle_rad
        cases.append(Contingency(name, network, angle_rad, secondary.loops(network)))
    return cases, warnings


def _trips(system: PowerSystem, each_machine: bool) -> Iterator[tuple[str, Network, str]]:
    units = system.running.units_mw()
    each_machine &= len(units) > 1
    for stage in system.stages:
        is_one_machine = len(stage.left.units_mw()) == len(units) - 1
        if not (each_machine and is_one_machine and stage.left.lines.equals(system.running.lines)):
            yield f"after the trip at {stage.start_s:g} s", stage.network, stage.islanding
    for bus, name in units if each_machine else ():
        trip = GeneratorTrip(bus=bus, id=name, start_s=0)
        (stage,), _, _ = stages(system.running, system.network, {"trips": trip}, follow=False)
        yield f"without machine {name} at bus {bus}", stage.network, stage.islanding


def _open(cases: list[Contingency]) -> dict[str, pd.DataFrame]:
    rows, modes = [], []
    for name, network, angle_rad, secondary in cases:
        grid = linear_grid(network, angle_rad, diagrams=True, secondary=secondary)
        own = np.linalg.eigvals(grid.own).astype(complex)
        mode = least_damped(own := own[np.abs(own) > STILL_PER_S])
        found = Margins(
            mode.real < STILL_PER_S, mode.real, abs(mode.imag) / (2 * pi), nan, nan, nan
        )
        rows.append({"case": name, **found._asdict()})
        modes.append(_listed(name, "open", own))
    table = pd.concat(modes, ignore_index=True)
    return {"margins": pd.DataFrame(rows), "modes": table, "timing": pd.DataFrame()}


def _closed(setup: Setup, cases: list[Contingency], progress: bool) -> dict[str, pd.DataFrame]:
    loops = _Loops(setup)
    rows, modes = [], []
    with progress_bar(len(cases) + 1, "margins", "case", progress) as bar:
        for case in cases:
            loop = loops.of(case)
            found, open_modes = margins_of(loop, loops.hardware, _HALVINGS), loop.open_modes()
            if case.secondary and (mode := least_damped(open_modes)).real >= STILL_PER_S:
                # Secondary control ends the input, and the loop is then the open one.
                found = Margins(False, *Mode.of(mode), 0.0, 0.0, nan)
            rows.append({"case": case.name, **found._asdict()})
            modes.append(_listed(case.name, "open", open_modes))
            modes.append(_listed(case.name, "closed", loop.modes(loops.hardware)))
            bar.update()
        table = pd.DataFrame(rows)
        weakest = table.sort_values(["later_s", "growth_per_s"], ascending=[True, False]).index[0]
        points = [
            {"case": cases[at].name, **point}
            for at in sorted({0, weakest})
            for point in _timing(loops.of(cases[at]), loops.hardware, table.later_s[0])
        ]
    listed = pd.concat(modes, ignore_index=True)
    return {"margins": table, "modes": listed, "timing": pd.DataFrame(points)}


class _Loops:
    """Builds linear loops of the true grid and the controller designed for the assumed model."""

    def __init__(self, setup: Setup) -> None:
        self._control, self._beliefs = setup.scenario.control, setup.design.beliefs
        self._first, self._designer = setup.system.network, Designer(setup.design)
        self.hardware = hardware_of(setup.equipment.devices, self._control.actuated)
        self._regions = linear_regions(self._designer, self._beliefs.network)

    def of(self, case: Contingency) -> LinearLoop:
        """The linear loop in one contingency. A controller that reads the exact state knows of the
        trip, and switches to a design for the new network."""
        regions = self._regions
        if case.network is not self._first and not self._beliefs.meters.buses:
            regions = linear_regions(self._designer, self._beliefs.belief.about_grid(case.network))
        network, angle_rad = case.network, case.angle_rad
        plant = sampled_grid(self._control, self._first, network, angle_rad, True, case.secondary)
        return LinearLoop(plant, regions, self._beliefs.meters.stride)


def _listed(case: str, loop: str, modes: Modes) -> pd.DataFrame:
    """A table of the modes, with one of each conjugate pair and the least damped first."""
    shown = modes[(modes.imag >= 0) & (modes.real > -_FASTEST_PER_S)]
    shown = shown[np.argsort(-shown.real)]
    figures = {"growth_per_s": shown.real, "frequency_hz": shown.imag / (2 * pi)}
    return pd.DataFrame({"case": case, "loop": loop, **figures})


def _timing(loop: LinearLoop, hardware: Hardware, later_s: float) -> Iterator[dict[str, Any]]:
    """The least damped mode over a range of device delays and lags, for a fixed controller.

    Each delay and lag is that of the slowest device, and the other devices shift by as much."""
    delay_s, lag_s = hardware.delay_s.max(), hardware.lag_s.max()
    longest_s = delay_s + min(max(1.6 * later_s, 0.1), LONGEST_S)
    for each_lag_s in np.linspace(0, max(3 * lag_s, 0.15), _LAGS):
        lagging = hardware._replace(lag_s=np.maximum(hardware.lag_s + each_lag_s - lag_s, 0))
        for each_delay_s in np.linspace(0, longest_s, _DELAYS):
            growth = least_damped(loop.modes(lagging.later(each_delay_s - delay_s))).real
            yield {
                "delay_s": each_delay_s,
                "lag_s": each_lag_s,
                "stable": growth < STILL_PER_S,
                "growth_per_s": growth,
            }

"""The result of one closed-loop run, beside that of the grid without control."""

from math import nan
from typing import Any

import numpy as np
import pandas as pd

from pmpc.adapter.controller import Idle
from pmpc.adapter.decision import Controller, Deciding, Stepping
from pmpc.assessment.verdict.harm import harm_of
from pmpc.basics.arrays import floats
from pmpc.basics.frames import table_of
from pmpc.control.fallback import Fallback
from pmpc.plant.plant import Plant
from pmpc.results.data import RunData
from pmpc.scenario.scenario import ScenarioSource, describe, load_scenario
from pmpc.simulation.finished import concluded, shed_mw, simulate
from pmpc.simulation.loop import close_loop
from pmpc.simulation.setup import Setup, resolve
from pmpc.solvers.inventory import versions

# With no input to hold, the uncontrolled run needs only as many samples as a plot does.
_BASELINE_STEPS = 500
_BASELINE_LONGEST_S = 0.05


def make_controller(scenario: ScenarioSource) -> Controller:
    """Build a scenario's controller, to use with a plant or a loop of your own.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario.

    Returns:
        A `Controller`. Once at every sample, call either `decide(measurement)` for a `Decision`,
        or `step(measurement)` for only the command, in pu at each bus.

    Example:
        >>> scenario = pmpc.Scenario(network={"case": "ieee9"}, control={"protected": [2, 3]})
        >>> controller, plant = pmpc.make_controller(scenario), pmpc.make_plant(scenario)
        >>> command_pu = controller.step(plant.measure())
        >>> bool(command_pu.any())  # a grid at rest needs no input
        False
    """
    return resolve(load_scenario(scenario)).controller()


def make_plant(scenario: ScenarioSource) -> Plant:
    """Build a scenario's simulated grid, with its disturbances, for a loop of your own.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario.

    Returns:
        A `Plant` at 0 s. `measure()` returns a `Measurement`, and `advance(input_pu, until_s)`
        simulates up to that time, holding one command for each bus.

    Example:
        >>> import numpy as np
        >>> plant = pmpc.make_plant("paper-ieee9")
        >>> input_pu = np.zeros(len(plant.measure().network.buses))
        >>> _ = plant.advance(input_pu, 0.1)
        >>> float(plant.measure().time_s)
        0.1
    """
    return resolve(load_scenario(scenario), check=False).plant()


def run(
    scenario: ScenarioSource,
    *,
    controller: Deciding | Stepping | None = None,
    plant: Plant | None = None,
    uncontrolled: bool = True,
    progress: bool = False,
) -> RunData:
    """Simulate a scenario in closed loop, and judge whether frequency stays in its safe band.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario.
        controller: A controller of your own, with `decide` or `step`, to replace the scenario's.
        plant: A plant of your own, at 0 s, to replace the scenario's.
        uncontrolled: Whether to also run the scenario without control, for comparison. That run
            is skipped if you give a `plant`.
        progress: Whether to show a progress bar.

    Returns:
        A `RunResult`, with a `summary` dict and tables such as `trajectory` and `audit`. A run
        that ends early, also by Ctrl-C, returns what it has, and `summary["status"]` says so.

    Example:
        >>> scenario = pmpc.Scenario(
        ...     network={"case": "ieee9"},
        ...     control={"protected": [2, 3], "margin_hz": 0.005},
        ...     disturbance=[{"kind": "step", "bus": 5, "power_mw": -60, "start_s": 0.5}],
        ...     simulation={"duration_s": 4},
        ... )
        >>> result = pmpc.run(scenario)
        >>> result.summary["status"]
        'complete'
        >>> result.summary["nadir_hz"] > result.summary["uncontrolled"]["nadir_hz"]
        True
    """
    finished = simulate(load_scenario(scenario), controller, plant, progress)
    setup, recorder, verdict = finished.setup, finished.recorder, finished.verdict
    baseline, baseline_figures = pd.DataFrame({"time_s": np.empty(0)}), None
    controlled = controller is not None or setup.scenario.control.scheme != "none"
    if uncontrolled and controlled and plant is None and finished.summary["status"] != "partial":
        baseline, baseline_figures = _uncontrolled(setup, progress)

    harm = harm_of(finished.summary, verdict.limits, baseline_figures)
    buses, findings, responses = recorder.buses(), finished.findings, finished.responses
    for at, name in enumerate(("measured_delay_s", "measured_lag_s")):
        buses[name] = floats([finished.timings.get(bus, (nan, nan))[at] for bus in buses.bus])
    summary = {
        "name": setup.scenario.name,
        "controller": None if controller is None else type(controller).__name__,
        **finished.summary,
        "controllers": {
            str(bus): {"peak_mw": peak_mw, "energy_mwh": energy_mwh}
            for bus, peak_mw, energy_mwh in zip(
                buses.bus, buses.peak_mw, buses.energy_mwh, strict=True
            )
        },
        "audit": dict(zip(findings.check, findings.status, strict=True)),
        "margins": setup.design.margins and setup.design.margins._asdict(),
        "uncontrolled": baseline_figures,
        "worse_than_none": harm,
        "seconds": finished.seconds,
        "step_seconds": recorder.step_seconds(),
        **provenance(setup),
        "assumptions": [*setup.assumptions, *finished.notes, *verdict.notes],
        "warnings": [
            *harm,
            *verdict.warnings,
            *finished.warnings,
            *setup.warnings,
            *finished.plant.warnings,
            *recorder.warnings(),
        ],
    }
    all_buses, lines = _network(setup)
    if len(finished.islands):
        all_buses["island"] = recorder.judge.places.island[: len(all_buses)] + 1
    if names := setup.system.sites.names:
        for table in (buses, all_buses, responses):
            table["bus_name"] = pd.Series(
                [names.get(bus, "") for bus in table.bus], table.index, str
            )
    fallbacks = fallbacks_table(recorder.fallbacks)
    tables = (recorder.trajectory(), buses, findings, fallbacks, baseline, all_buses, lines)
    more = (responses, verdict.limits, finished.islands, recorder.units.table())
    return RunData(summary, *tables, *more)


def provenance(setup: Setup) -> dict[str, Any]:
    """The entries that every summary has on its scenario, assumptions and solver versions."""
    return {
        "base_mva": setup.system.network.base_mva,
        "nominal_hz": setup.system.network.nominal_hz,
        "assumptions": setup.assumptions,
        "warnings": setup.warnings,
        "scenario": describe(setup.scenario),
        "solvers": versions(),
    }


def _uncontrolled(setup: Setup, progress: bool) -> tuple[pd.DataFrame, dict[str, Any]]:
    scenario = setup.scenario
    coarse_s = min(_BASELINE_LONGEST_S, scenario.simulation.duration_s / _BASELINE_STEPS)
    stride = max(1, int(coarse_s / scenario.control.step_s + 1e-9))
    changes = {
        "control.step_s": stride * scenario.control.step_s,
        "simulation.record_every": max(1, scenario.simulation.record_every // stride),
    }
    setup = setup.uncontrolled(scenario.replace(changes))
    plant, recorder, label = setup.plant(), setup.recorder(), "uncontrolled" if progress else None
    ending = close_loop(setup.scenario.clock, setup.buses, Idle(), plant, (recorder.add,), label)
    more = {"status": ending.status, "shed_mw": shed_mw(plant.responses())}
    verdict = concluded(setup, Idle(), plant, recorder, ending)
    figures = recorder.figures()
    kept = ("nadir_hz", "zenith_hz", "max_violation_hz", "time_outside_s", "rocof_hz_per_s")
    trajectory = recorder.trajectory().filter(regex="^time_s$|deviation_hz|settled_hz|^judged_")
    more |= {key: verdict.summary[key] for key in ("limits_broken", "unsettled", "dead_buses")}
    more["worst"] = dict(zip(verdict.limits.limit, verdict.limits.worst, strict=True))
    return trajectory, more | {key: figures[key] for key in (*kept, "worst_rocof_hz_per_s")}


def fallbacks_table(rows: list[Fallback]) -> pd.DataFrame:
    types = (float, str, str, str, "Int64", float, float, float)
    return table_of(rows, dict(zip(Fallback._fields, types, strict=True)))


def _network(setup: Setup) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The network as the report draws it."""
    network = setup.system.network
    homes: dict[int, list[str]] = {}
    for region in setup.design.regions:
        for bus in region.buses:
            homes.setdefault(bus, []).append(region.name)
    regions = [" ".join(homes.get(bus, [])) for bus in network.buses.tolist()]
    buses = pd.DataFrame({"bus": network.buses, "inertia": network.inertia, "regions": regions})
    lines = pd.DataFrame(network.line_buses.T, columns=["from_bus", "to_bus"])
    return buses[: network.bus_count].copy(), lines

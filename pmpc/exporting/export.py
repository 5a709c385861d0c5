"""From a scenario to a folder for each region, with its C and the evidence that it is the same."""

import os
import re
from collections.abc import Iterator
from math import nan
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmpc.adapter.controller import Predictive
from pmpc.adapter.decision import Controller, Decision
from pmpc.basics.arrays import Floats
from pmpc.basics.errors import InputError, PmpcError
from pmpc.basics.structs import Struct
from pmpc.basics.version import VERSION
from pmpc.control.cabinet import Cabinet, run_step
from pmpc.control.link import is_due
from pmpc.design.design import Design
from pmpc.exporting.c_data import DesignData
from pmpc.exporting.fmu import Toolchain, fmu_of
from pmpc.exporting.folder import write_export
from pmpc.exporting.signals import STATUSES, Terminals
from pmpc.exporting.templating import rendered
from pmpc.exporting.translation import translated
from pmpc.files.output import prepare_folder
from pmpc.network.measurement import Measurement
from pmpc.scenario.scenario import Scenario, ScenarioSource, load_scenario
from pmpc.simulation.loop import close_loop
from pmpc.simulation.setup import Setup, resolve

_TOLERANCE = 1e-4  # of the largest command
_MOST_VECTORS = 20_000
_HOOKS = ("estimator", "extension", "forecast", "reference", "solver", "policy")


def export(
    scenario: ScenarioSource, out: str | os.PathLike[str], fmu: bool = False, prefix: str = "pmpc"
) -> list[Path]:
    """Write each region's controller as C99, with test vectors from a run of the scenario.

    The C is translated from the kernels that pmpc itself runs. It needs meters: a scenario whose
    controller reads the exact state, uses Ipopt or calls a Python function is refused.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario.
        out: The folder, which gets a folder for each region. No file in it is overwritten, unless
            an earlier export wrote that file and it has not been changed.
        fmu: Whether to also write each region as an FMU for FMI 2.0 co-simulation.
        prefix: Of the C functions and files. `{region}` in it stands for the region's name, so that
            several regions can be linked into one program.

    Returns:
        The folder of each region, and then each FMU.

    Example:
        >>> scenario = pmpc.Scenario(
        ...     network={"case": "ieee9", "machine_reactance": True},
        ...     control={"protected": [2, 3]},
        ...     sensor={"kind": "pmu"},
        ...     belief={"adapt": False},
        ...     simulation={"duration_s": 1},
        ... )
        >>> [folder] = pmpc.export(scenario, "cabinet")
        >>> (folder / "src" / "pmpc.c").exists()
        True
    """
    scenario, folder = load_scenario(scenario), Path(out)
    _require_exportable(scenario)
    _prefix_for(prefix, "all")
    toolchain = Toolchain() if fmu else None
    prepare_folder(folder)
    setup = resolve(scenario.replace({"control.solver": "auto"}))
    witness = _Witness(setup)
    files: dict[str, str | bytes] = {}
    for region, terminals in witness.terminals.items():
        cabinets = witness.cabinets[region]
        facts = _facts(setup, witness, region) | {"prefix": _prefix_for(prefix, region)}
        own = _files(cabinets, terminals, facts) | {"check/vectors.txt": witness.vectors(region)}
        files |= {f"{region}/{name}": text for name, text in own.items()}
        if toolchain:
            files[f"{region}.fmu"] = fmu_of(own, facts, toolchain)
    write_export(folder, files)
    fmus = [folder / name for name in files if name.endswith(".fmu")]
    return [*(folder / region for region in witness.terminals), *fmus]


def _require_exportable(scenario: Scenario) -> None:
    control = scenario.control
    reasons = {
        f"control.{key} is a Python function": callable(getattr(control, key, None))
        for key in _HOOKS
    }
    reasons |= {
        'control.scheme is "none", which has no controller': control.scheme == "none",
        'control.method is "nonconvex", which needs Ipopt': control.method == "nonconvex",
        f'control.method is "{control.method}"; use "convex"': control.method != "convex",
        f'control.reference is "{control.reference}"; use "barrier" or "discrete"': (
            control.reference not in ("barrier", "discrete")
        ),
        f'control.forecast is "{control.forecast}", which knows the events to come; use "hold"': (
            control.forecast != "hold"
        ),
        'it reads the exact state; give it meters, such as [sensor] kind = "pmu"': (
            not scenario.sensor
        ),
    }
    for reason in filter(reasons.get, reasons):
        raise InputError(f"this controller cannot be exported: {reason}")


def _prefix_for(prefix: str, region: str) -> str:
    name = str(prefix).replace("{region}", region)
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,40}", name) or name in ("run", "math", "string"):
        raise InputError(
            f"the prefix '{prefix}' gives no name for C functions; start it with a letter, and use "
            "only letters, digits, _ and {region}"
        )
    return name


class _Witness(Controller):
    """Holds each region's cabinets, and what its inputs and commands were in a run."""

    def __init__(self, setup: Setup) -> None:
        control, network, clock = setup.scenario.control, setup.system.network, setup.scenario.clock
        deployment = setup.predictive().deployment
        timings = range(len(setup.design.slower_s))
        by_timing = [deployment.regions(timing, network) for timing in timings]
        self.designs = [deployment.designers[timing].design for timing in timings]
        self.terminals = {
            name: Terminals(located, network, control, alone=len(by_timing[0]) == 1)
            for name, located in by_timing[0].items()
        }
        self.cabinets = {
            name: [own.cabinet(regions[name]) for regions in by_timing]
            for name, own in self.terminals.items()
        }
        for name, regions in ((name, each) for each in by_timing for name in each):
            if not regions[name].strategy.is_default:
                raise InputError(
                    f"region {name} cannot be exported: its problem is too large for the built-in "
                    'solver; use scheme = "distributed", or a shorter horizon'
                )
        self.controller: Predictive = setup.predictive()
        self._rows: dict[str, list[Floats]] = {name: [] for name in self.terminals}
        clock = clock._replace(duration_s=clock.time_s(_MOST_VECTORS))
        ending = close_loop(clock, setup.buses, self, setup.plant(), ())
        if ending.status == "partial":
            raise KeyboardInterrupt
        if ending.status == "failed":
            raise PmpcError(f"the run for the test vectors has {ending.message}")
        self.warnings = [*setup.warnings, *self.controller.warnings]
        if ending.status != "complete":
            self.warnings.append(f"The scenario's run ends with {ending.message}.")

    def decide(self, now: Measurement) -> Decision:
        link = self.controller.link
        mean = link.on_its_way if is_due(link, now.time_s) else nan
        decision = self.controller.decide(now)
        for name, own in self.terminals.items():
            command_mw = decision.command_pu[own.places] * now.network.base_mva
            self._rows[name].append(np.hstack([now.time_s, own.signals(now, mean), command_mw]))
        return decision

    def rows(self, region: str) -> Floats:
        return np.array(self._rows[region])

    def vectors(self, region: str) -> str:
        return "".join(" ".join(map(repr, row)) + "\n" for row in self.rows(region).tolist())


def _files(cabinets: list[Cabinet], terminals: Terminals, facts: dict[str, Any]) -> dict[str, str]:
    data, prefix = DesignData(cabinets), facts["prefix"]
    columns = "direction", "index", "name", "unit", "meaning"
    signals = pd.DataFrame([*terminals.inputs, *terminals.outputs], columns=columns)
    return {
        f"src/{prefix}.h": rendered("interface.h", facts),
        f"src/{prefix}.c": rendered("interface.c", facts),
        f"src/{prefix}_runtime.h": rendered("runtime.h", {"index_type": data.index_type}),
        f"src/{prefix}_step.h": translated(run_step),
        f"src/{prefix}_design.h": data.text(),
        "check/check.c": rendered("check.c", facts),
        "check/Makefile": ".PHONY: check\ncheck:\n\t$(MAKE) -C .. check\n",
        "signals.csv": signals.to_csv(index=False, lineterminator="\n"),
        **{name: rendered(name, facts) for name in ("Makefile", "README.md", "LICENSE")},
    }


def _facts(setup: Setup, witness: _Witness, region: str) -> dict[str, Any]:
    """What the templates say of a region."""
    terminals, cabinets = witness.terminals[region], witness.cabinets[region]
    control, meters = setup.scenario.control, setup.design.beliefs.meters
    states, rows = [each.region for each in cabinets], witness.rows(region)
    solvers = [solver for each in states for solver in each.work.solvers]
    peak_mw = float(np.abs(rows[:, 1 + len(terminals.inputs) :]).max(initial=0))
    idle = "This region gives no command in the scenario's run, so `make check` shows little."
    return {
        "name": re.sub(r"[^\w .,:-]+", " ", setup.scenario.name),
        "region": region,
        "version": VERSION,
        "inputs": terminals.inputs,
        "outputs": terminals.outputs,
        "devices": terminals.devices,
        "statuses": STATUSES,
        "step_s": control.step_s,
        "frame_s": meters.stride * control.step_s,
        "age_s": meters.age_s,
        "link_s": control.message_s * terminals.has_link,
        "designs": len(cabinets),
        "timings": [
            [number, *_timing(design, terminals.devices)]
            for number, design in enumerate(witness.designs)
        ],
        "samples": len(rows),
        "peak_mw": peak_mw,
        "tolerance": _TOLERANCE,
        "warnings": [*witness.warnings, *[idle] * (peak_mw == 0)],
        "memory_kb": _kilobytes([states[0].memory]) + max(_kilobytes([s.work]) for s in states),
        "constants_kb": _kilobytes([part for s in states for part in (s.design, s.program)]),
        "decisions": max((len(each.solution) for each in solvers), default=0),
        "rows": max((len(each.sides) for each in solvers), default=0),
        "iterations": max(each.program.most_iterations for each in states),
    }


def _timing(design: Design, buses: list[int]) -> Iterator[str]:
    devices = [design.beliefs.devices[bus] for bus in buses if bus in design.beliefs.devices]
    for name in ("delay_s", "lag_s"):
        yield f"{1e3 * max((getattr(each, name) for each in devices), default=0):.0f}"
    if (margins := design.margins) is None or not margins.stable:
        yield from ("not checked" if margins is None else "**no**", "–", "–", "–")
        return
    yield (
        "as believed only" if any("may be unstable" in each for each in design.warnings) else "yes"
    )
    yield from (
        f"{1e3 * margins.later_s:.0f}",
        f"{1e3 * margins.sooner_s:.0f}",
        f"{margins.gain:g}",
    )


def _kilobytes(parts: list[Struct]) -> int:
    """Equal arrays are counted once if they are not all 0, as constants are shared."""
    blocks = [each for part in parts for each in part.blocks()]
    sizes = {each.tobytes() if any(each.tobytes()) else id(each): each.nbytes for each in blocks}
    return round(sum(sizes.values()) / 1e3)

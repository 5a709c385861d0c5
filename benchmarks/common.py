"""What the benchmark scripts share: options, fresh processes, and saving tables and plots."""

import multiprocessing
import os
import platform
import re
import resource
import sys
import tomllib
from argparse import ArgumentParser
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

import pandas as pd
from matplotlib.figure import Figure

import pmpc

T = TypeVar("T")


def options(description: str | None, grids: bool = False) -> ArgumentParser:
    parser = ArgumentParser(description=description)
    name = Path(sys.argv[0]).stem
    parser.add_argument("--out", type=Path, default=Path("results", "benchmarks", name))
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    if grids:
        folder = os.getenv("PMPC_GRIDS")
        about = "the folder with matpower/ and psse/ (default: $PMPC_GRIDS)"
        parser.add_argument("--grids", type=Path, default=folder, required=not folder, help=about)
    return parser


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = model[1] if model else platform.machine()
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def alone(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The function's value and the peak memory in MB, from a process that does nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def _measured(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    value, status = function(*arguments), Path("/proc/self/status")
    # On Linux, getrusage would count the peak of the parent too.
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    size = 1024 * int(peak[1]) if peak else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return value, size / 1e6


def show(table: pd.DataFrame, folder: Path, name: str) -> None:
    """Print a table, and keep it as CSV."""
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv", index=False)
    text = table.to_string(index=False, float_format="{:.4g}".format, na_rep="–")
    print(f"\n{name} ({machine()})\n{text}", flush=True)


def panels(*labels: str) -> tuple[Figure, Any]:
    """A figure with one panel for each label of the vertical axis."""
    figure = Figure(figsize=(9.5, 3.2), layout="constrained")
    row = figure.subplots(1, len(labels), squeeze=False)[0]
    for axes, label in zip(row, labels, strict=True):
        axes.set_ylabel(label)
        axes.grid(color="#e8ebef")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, row


def save(figure: Figure, folder: Path, name: str) -> None:
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"\nThe plot is {folder / name}.png")


def machine_trip(changes: dict[str, Any] | None = None) -> pmpc.Scenario:
    """IEEE 39, with governors and load damping, loses its 830 MW unit."""
    return pmpc.Scenario(
        name="ieee39-trip",
        network={"case": "ieee39"},
        control={"protected": [30, 31], "controlled": [3, 7, 25, 30, 31], "safe_hz": 0.2},
        disturbance=[{"kind": "generator-trip", "bus": 38, "start_s": 1}],
        simulation={"duration_s": 8},
    ).replace(changes or {})


def timed(function: Callable[..., T], *arguments: Any, **keys: Any) -> tuple[T, float]:
    started = perf_counter()
    return function(*arguments, **keys), perf_counter() - started


def drafted(file: Path) -> pmpc.Scenario:
    """The scenario that `pmpc init` writes for this grid file."""
    return pmpc.Scenario(**tomllib.loads(pmpc.draft_scenario(str(file))))


# The files of a grid, the protected buses, region_hops, and the bus whose machine trips.
_PUBLIC = {
    "activsg200": ("matpower/case_ACTIVSg200.m", [125, 126, 135, 136], 1, 189),
    "case118": ("matpower/case118.m", [10, 66, 69, 80], 0, 89),
    "data16m": ("pst/data16m.m", [64, 65, 66, 67], 2, 68),
    "ieee14": ("psse/ieee14.raw psse/ieee14.dyr", [2, 3, 6, 8], 2, 1),
    "ieee39": ("", [30, 32, 35, 38], 2, 39),
    "kundur": ("psse/kundur.raw psse/kundur_full.dyr", [2, 3, 4], 2, 1),
    "nordic60": ("matpower/case60nordic.m", [38, 45, 46, 60], 2, 52),
    "rts": ("matpower/case_RTS_GMLC.m", [123, 213, 223, 323], 0, 121),
}


def public_scenarios(grids: Path) -> dict[str, pmpc.Scenario]:
    """Eight public grids lose their largest unit, with typical devices and meters."""
    found = {}
    for name, (files, protected, hops, bus) in _PUBLIC.items():
        paths = dict(zip(("case", "dynamics"), (grids / f for f in files.split()), strict=False))
        control = {"scheme": "distributed", "regions": "auto", "margin_hz": 0.015}
        found[name] = pmpc.Scenario(
            name=name,
            network={"case": name, "losses": bool(paths), "machine_reactance": True} | paths,
            control=control | {"protected": protected, "region_hops": hops},
            device={"delay_s": 0.06, "lag_s": 0.05},
            sensor={"noise_hz": 0.002, "power": True},
            disturbance=[{"kind": "generator-trip", "bus": bus, "id": "1", "start_s": 1}],
        )
    return found


def on_pmus(scenario: pmpc.Scenario) -> pmpc.Scenario:
    """With a PMU at each device and no other meter, and with power sharing."""
    return scenario.replace({"sensor": {"kind": "pmu"}, "control.sharing": True})


def at_substations(scenario: pmpc.Scenario) -> pmpc.Scenario:
    """With the same number of devices, at the largest loads that have no machine."""
    grid = scenario.network.grid()
    running = grid.machines.bus[grid.machines.in_service > 0]
    loads = grid.buses[~grid.buses.bus.isin(running)]
    buses = loads.nlargest(len(scenario.control.protected), "load_mw").bus.tolist()
    return scenario.replace({"control.protected": buses})

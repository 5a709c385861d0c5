"""One function for each command. Each returns the exit status."""

import re
import sys
from argparse import Namespace
from itertools import count
from pathlib import Path
from typing import Any

import pmpc
from pmpc.api.results import Result
from pmpc.basics.errors import InputError, printable
from pmpc.files.output import prepare_folder, to_json
from pmpc.report.terminal import grid_text, page_of, solvers_text
from pmpc.results.data import UNFINISHED


def run(options: Namespace) -> int:
    scenario = _scenario(options)
    result = pmpc.run(scenario, uncontrolled=not options.no_report, progress=True)
    return _deliver(result, options, scenario.name)


def gap(options: Namespace) -> int:
    scenario = _scenario(options)
    result = pmpc.gap(
        scenario,
        **_gap_options(options),
        nonconvex=options.nonconvex,
        jobs=options.jobs,
        certificates=options.certificates,
        progress=True,
    )
    return _deliver(result, options, f"{scenario.name}-gap")


def sweep(options: Namespace) -> int:
    vary, study = _variations(options), _gap_options(options)
    result = pmpc.sweep(
        _scenario(options),
        vary,
        trips=options.trips,
        infeeds=options.infeeds,
        line_trips=options.line_trips,
        snapshots=options.snapshots,
        largest=options.largest,
        gap=study if options.gap or study else None,
        out=options.out,
        jobs=options.jobs,
        scheduler=options.scheduler,
        progress=True,
    )
    status = _deliver(result, options, "sweep")
    if (result.sweep.status == "refused").all():
        raise InputError(result.sweep.reason.iloc[0])
    return status or int(result.sweep.status.isin(UNFINISHED).all())


def size(options: Namespace) -> int:
    scenario = _scenario(options)
    options.out = options.out or _new_folder(f"{scenario.name}-size")
    keys = ("trips", "infeeds", "snapshots", "largest", "sites", "out", "jobs", "scheduler")
    where = {key: getattr(options, key) for key in (*keys, "device_trips", "each")}
    where["vary"] = _variations(options)
    return _deliver(
        pmpc.size(scenario, schemes=options.scheme, progress=True, **where), options, ""
    )


def margins(options: Namespace) -> int:
    scenario = _scenario(options)
    result = pmpc.margins(scenario, options.trips, progress=True)
    return _deliver(result, options, f"{scenario.name}-margins")


def export(options: Namespace) -> int:
    scenario = pmpc.load_scenario(options.scenario, dict(options.set))
    if options.fmu:
        print("pmpc: the first build for each platform may take a minute.", file=sys.stderr)
    written = pmpc.export(scenario, options.out, options.fmu, options.prefix)
    lines = [f"Wrote {each}" for each in written]
    for folder in (each for each in written if each.is_dir()):
        said = re.findall(
            r"^\*\*Warning\.\*\* (.*)", (folder / "README.md").read_text("utf-8"), re.M
        )
        lines += (f"  warning for region {folder.name}: {each}" for each in said)
    lines.append(f"To test one, run: make -C {written[0]} check")
    print(printable("\n".join([*lines, "The code has not run on real hardware."])))
    return 0


def replay(options: Namespace) -> int:
    scenario = _scenario(options)
    result = pmpc.replay(scenario, options.recording, progress=True)
    return _deliver(result, options, f"{scenario.name}-replay")


def paper(options: Namespace) -> int:
    _check_folder(options)
    return _deliver(pmpc.paper(progress=True), options, "paper")


def inspect(options: Namespace) -> int:
    facts = pmpc.inspect_grid(options.grid, options.dynamics, **_network_options(options))
    print(to_json(facts) if options.json else grid_text(facts), end="")
    return 0


def init(options: Namespace) -> int:
    print(pmpc.draft_scenario(options.grid, options.dynamics, **_network_options(options)), end="")
    return 0


def solvers(options: Namespace) -> int:
    from pmpc.solvers.inventory import solvers

    print(solvers_text(solvers()), end="")
    return 0


def _scenario(options: Namespace) -> "pmpc.Scenario":
    scenario = pmpc.load_scenario(options.scenario, dict(options.set))
    _check_folder(options)
    return scenario


def _variations(options: Namespace) -> dict[str, Any]:
    keys = [key for key, _ in options.vary]
    for key in {key for key in keys if keys.count(key) > 1}:
        raise InputError(f"--vary names {key} twice; give all its values at once")
    return dict(options.vary)


def _check_folder(options: Namespace) -> None:
    prepare_folder(Path(options.out or "results"))


def _gap_options(options: Namespace) -> dict[str, Any]:
    given = {key: getattr(options, key) for key in ("at", "samples", "proof_limit_s")}
    return {key: value for key, value in given.items() if value is not None}


def _network_options(options: Namespace) -> dict[str, Any]:
    for key, _ in options.set:
        if not key.startswith("network.") or key in ("network.case", "network.dynamics"):
            raise InputError(f"--set {key}: this command takes only the model's keys of [network]")
    return {key.removeprefix("network."): value for key, value in options.set if value is not None}


def _deliver(result: Result, options: Namespace, name: str) -> int:
    folder = Path(options.out) if options.out else _new_folder(name)
    try:
        result.save(folder, report=not options.no_report)
    finally:
        print(result)
    page = "" if options.no_report else f"; open {folder / 'report.html'}"
    print(printable(f"\nResults are in {folder}{page}"))
    if not sys.stdout.isatty():  # the summary holds them too, but it is not being read
        for warning in page_of(result).warnings:
            print(printable(f"pmpc: warning: {warning}"), file=sys.stderr)
    return int(result.summary["partial"])


def _new_folder(name: str) -> Path:
    """Never one that holds earlier results."""
    stem = re.sub(r"[^\w-]+", "-", name)[:80].strip("-") or "run"
    folders = (Path("results", stem + (f"-{n}" if n > 1 else "")) for n in count(1))
    return next(folder for folder in folders if not folder.exists())

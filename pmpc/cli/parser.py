"""The commands and their options. Nothing heavy is imported here."""

import re
import tomllib
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Sequence
from typing import Any

from pmpc.basics.version import VERSION

_INFEEDS = "with --trips, also each source that is no machine, such as an import"


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="pmpc",
        description="Model predictive control of transient frequency in power networks.",
        epilog="Start with: pmpc run ieee39-full",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pmpc {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    run = command("run", "simulate a scenario in closed loop")
    _scenario(run)
    _output(run)

    gap = command("gap", "set Q_cvx against Q_disc at states of a run")
    _scenario(gap)
    _gap_options(gap)
    gap.add_argument("--nonconvex", action="store_true", help="also close the loop with Ipopt")
    gap.add_argument(
        "--certificates", action="store_true", help="save each row for `pmpc verify` to check"
    )
    gap.add_argument("--jobs", type=int, metavar="N", help="processes (default: one a core)")
    _output(gap)

    verify = command("verify", "check the certificates of a gap study, with numpy alone")
    verify.add_argument("folder", help="of the study, or one certificate")

    sweep = command("sweep", "run a scenario, or its gap study, over a grid of settings")
    _scenario(sweep)
    _variations(sweep, "a key's values, as in control.horizon_steps=15,50 or simulation.seed=1..9")
    sweep.add_argument("--trips", action="store_true", help="also vary which machine trips")
    sweep.add_argument("--infeeds", action="store_true", help=_INFEEDS)
    sweep.add_argument("--line-trips", action="store_true", help="also vary which line trips")
    _hours(sweep)
    sweep.add_argument("--gap", action="store_true", help="make each point a gap study")
    _gap_options(sweep)
    _pool(sweep)
    _output(sweep, resumes=True)

    size = command(
        "size", "find the least storage with which each scheme keeps the band and limits"
    )
    _scenario(size)
    size.add_argument("--trips", action="store_true", help="for the loss of each machine")
    size.add_argument("--infeeds", action="store_true", help=_INFEEDS)
    size.add_argument(
        "--device-trips", action="store_true", help="also with any one device out of service"
    )
    _hours(size)
    size.add_argument(
        "--each", action="store_true", help="with --snapshots, also the rating of each hour alone"
    )
    size.add_argument(
        "--sites", type=_buses, metavar="A,B", help="one device, at each of these buses in turn"
    )
    _variations(size, "values that one rating must cover, such as network.inertia_scale=0.7,1")
    size.add_argument(
        "--scheme",
        action="append",
        metavar="NAME",
        help="only this one, such as tuned, droop, grid-forming or condenser; may be repeated",
    )
    _pool(size)
    _output(size)

    margins = command("margins", "check whether the linear loop is stable, and by how much")
    _scenario(margins)
    margins.add_argument("--trips", action="store_true", help="also after the loss of each machine")
    _output(margins)

    export = command("export", "write each region's controller as C, and perhaps as an FMU")
    _scenario(export)
    export.add_argument("--out", metavar="DIR", required=True, help="gets a folder for each region")
    export.add_argument("--fmu", action="store_true", help="also an FMU for FMI 2.0 co-simulation")
    export.add_argument(
        "--prefix", default="pmpc", metavar="NAME", help="of the C functions; it may hold {region}"
    )

    replay = command("replay", "run a scenario's controller on recorded readings")
    _scenario(replay)
    replay.add_argument("recording", help="a CSV file, with times and phase_deg_<bus> for each PMU")
    _output(replay)

    inspect = command("inspect", "show what a grid file holds, and what pmpc assumes of it")
    _grid(inspect)
    inspect.add_argument("--json", action="store_true", help="print JSON")
    _grid(command("init", "print a scenario for the trip of a grid's largest unit"))
    _output(command("paper", "run the paper's simulations and compare the figures"))
    command("solvers", "show which solvers are found, and how to get the others")
    return parser


def _scenario(parser: ArgumentParser) -> None:
    parser.add_argument("scenario", help="a TOML file, or a bundled name such as ieee39-loss")
    _changes(parser, "a key, as in control.safe_hz=0.1")


def _grid(parser: ArgumentParser) -> None:
    parser.add_argument("grid", help="a grid's file or folder, or a bundled name such as ieee39")
    parser.add_argument("--dynamics", metavar="FILE", help="a .dyr file, or a table of machines")
    _changes(parser, "a key of [network], as in network.nominal_hz=50")


def _changes(parser: ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--set",
        type=_change,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"change {what}; may be repeated",
    )


def _variations(parser: ArgumentParser, about: str) -> None:
    parser.add_argument(
        "--vary", type=_variation, action="append", default=[], metavar="KEY=A,B", help=about
    )


def _hours(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--snapshots", action="store_true", help="for each hour of network.dispatch, or of PyPSA"
    )
    parser.add_argument(
        "--largest", type=int, metavar="N", help="of the trips, only the N largest of each hour"
    )


def _pool(parser: ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, metavar="N", help="processes (default: one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")


def _gap_options(parser: ArgumentParser) -> None:
    states = parser.add_mutually_exclusive_group()
    states.add_argument(
        "--at", type=float, action="append", metavar="SECONDS", help="a time; may be repeated"
    )
    states.add_argument(
        "--samples", type=int, metavar="N", help="states at which the controller acts (default: 20)"
    )
    parser.add_argument(
        "--proof-limit",
        type=float,
        dest="proof_limit_s",
        metavar="SECONDS",
        help="for the proof and Ipopt on each row; 0 skips the proof (default: 20)",
    )


def _output(parser: ArgumentParser, resumes: bool = False) -> None:
    hint = "; a rerun resumes from it" if resumes else " (default: a new one under results/)"
    parser.add_argument("--out", metavar="DIR", required=resumes, help=f"folder for results{hint}")
    parser.add_argument(
        "--no-report", action="store_true", help="no plots, no page and no run without control"
    )


def _split(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise ArgumentTypeError(f"'{text}' is not KEY=VALUE")
    return key.strip().lower(), value.strip()


def _value(text: str) -> Any:
    """As in TOML, except that a word needs no quotes and nothing unsets the key."""
    try:
        return tomllib.loads(f"value = {text}")["value"] if text else None
    except (ValueError, RecursionError):
        if listed := re.fullmatch(r"\[([^\[\]]*)\]", text):
            return [_value(each.strip()) for each in listed[1].split(",")]
        return text


def _buses(text: str) -> list[int | str]:
    buses = filter(None, (each.strip() for each in text.split(",")))
    return [int(each) if each.isdecimal() else each for each in buses]


def _change(text: str) -> tuple[str, Any]:
    key, value = _split(text)
    return key, _value(value)


def _variation(text: str) -> tuple[str, Sequence[Any]]:
    key, values = _split(text)
    if span := re.fullmatch(r"(-?\d{1,12})\.\.(-?\d{1,12})", values):
        return key, range(int(span[1]), int(span[2]) + 1)
    listed = _value(f"[{values}]")
    if not isinstance(listed, list):  # lists of words without quotes
        listed = [_value(each.strip()) for each in re.split(r",(?![^\[]*\])", values)]
    return key, listed

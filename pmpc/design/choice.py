"""The boldest settings whose loop is stable with room."""

import hashlib
from collections import OrderedDict
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from pmpc.basics import limits
from pmpc.basics.threads import one_thread
from pmpc.design.beliefs import Beliefs
from pmpc.design.check import Margins, Trials, Weakness, is_stable, margins_of
from pmpc.design.constants import PACES
from pmpc.design.design import Design, Designer
from pmpc.design.law import law_of
from pmpc.design.loop import LinearRegion
from pmpc.network.network import Network
from pmpc.scenario.control import Control
from pmpc.solvers.reuse import Reweighing

_PLANNING = ("centralized", "distributed")
_KEPT = 32  # choices, for the other runs of a sizing or a sweep
# The keys of [control] that leave the linear loop as it is.
_APART = {
    *("limit_pu", "limit_mw", "soft_limit", "excess_weight", "start_s", "margin_hz", "recovery_hz"),
    *("threshold_hz", "forecast", "method", "solver", "solver_limit_s", "ipopt"),
    *("extension", "estimator", "sharing_lost_s", "reference"),
}


class Choice(NamedTuple):
    rung: int
    pace: float
    weakness: Weakness | None
    margins: Margins


_choices = OrderedDict[str, Choice]()


def linear_regions(designer: Designer, network: Network) -> list[LinearRegion]:
    return [LinearRegion(each, law_of(each.design.planning)) for each in designer.regions(network)]


def _at_pace(designer: Designer, regions: list[LinearRegion], pace: float) -> list[LinearRegion]:
    found = []
    for placed, law in regions:
        design = replace(placed.design, sharing=designer.sharing(placed.design.name, pace))
        found.append(LinearRegion(placed._replace(design=design), law))
    return found


def checked(design: Design) -> Design:
    """With real equipment, the design on the rung that the check chooses, and what it found."""
    control, beliefs = design.asked, design.beliefs
    if not (beliefs.foresees and control.acting and control.scheme in _PLANNING):
        return design
    trials = Trials(control, beliefs)
    if (size := trials.size + design.sight.filter_size(control)) > limits.LOOP_STATES:
        note = (
            f"The loop has about {size:,} states, and past {limits.LOOP_STATES:,} its stability is "
            "not checked. It has cautious settings."
        )
        return replace(design, notes=(*design.notes, note))

    if (key := _key(control, beliefs)) not in _choices:
        with one_thread():
            _choices[key] = _choose(design, trials)
        if len(_choices) > _KEPT:
            _choices.popitem(last=False)
    choice = _choices[key]
    chosen = design.on_rung(choice.rung)
    return replace(
        chosen,
        pace=choice.pace,
        notes=(*chosen.notes, *_notes(choice, control)),
        warnings=(*chosen.warnings, *_warnings(choice), *_on_sharing(choice, control)),
        margins=choice.margins,
    )


class _Tried(NamedTuple):
    rung: int
    designer: Designer
    regions: list[LinearRegion]  # without sharing
    weakness: Weakness | None


def _choose(design: Design, trials: Trials) -> Choice:
    """The rung comes first, so that sharing never costs any of the first answer to an event."""
    rung, designer, regions, weakness = _boldest(replace(design, pace=0.0), trials)
    paces = PACES if design.asked.sharing else ()
    sharing = ((pace, _at_pace(designer, regions, pace)) for pace in paces)
    harmless = (each for each in sharing if trials.weakness(each[1], unless=regions) is None)
    pace, regions = next(harmless, (0.0, regions))
    margins = margins_of(trials.loop(regions), trials.hardware, halvings=0)
    return Choice(rung, pace, weakness, margins)


def _boldest(design: Design, trials: Trials) -> _Tried:
    """If none has room, the boldest that is stable as believed. Failing that, the most cautious."""
    compiler = Reweighing()
    tried: dict[str, _Tried] = {}
    for rung in range(len(design.ladder)):
        candidate = design.on_rung(rung)
        if (settings := repr(candidate.control)) in tried:  # the user has fixed what would differ
            continue
        designer = Designer(candidate, compiler)
        regions = linear_regions(designer, design.beliefs.network)
        tried[settings] = found = _Tried(rung, designer, regions, trials.weakness(regions))
        if found.weakness is None:
            return found
    stable = (t for t in tried.values() if is_stable(trials.loop(t.regions), trials.hardware))
    return next(stable, found)


def _notes(choice: Choice, control: Control) -> list[str]:
    notes = []
    if control.sharing and choice.pace:
        notes.append(f"A bus takes over the power that it lacks at up to {choice.pace:g} /s.")
    if (margins := choice.margins).stable:
        notes.append(
            f"On the believed grid, the linear loop bears devices at least "
            f"{1e3 * margins.later_s:g} ms later or {1e3 * margins.sooner_s:g} ms sooner, and "
            f"{margins.gain:g} times their power."
        )
    return notes


def _warnings(choice: Choice) -> list[str]:
    if choice.weakness is None:
        return []
    advice = "If [control] fixes weights or times, leave them to the check; see `pmpc margins`."
    if choice.margins.stable:
        return [f"The loop may be unstable: {choice.weakness}. {advice}"]
    mode = complex(choice.margins.growth_per_s, 2 * np.pi * choice.margins.frequency_hz)
    return [f"The loop is unstable with these settings: {Weakness('as believed', mode)}. {advice}"]


def _on_sharing(choice: Choice, control: Control) -> list[str]:
    said = "The devices do not share their work: at any pace, that would make the loop unstable."
    return [said] if control.sharing and not choice.pace else []


def _key(control: Control, beliefs: Beliefs) -> str:
    settings = [(key, value) for key, value in control if key not in _APART]
    timing = [(bus, each.delay_s, each.lag_s) for bus, each in beliefs.devices.items()]
    told = settings, control.acting, timing, beliefs.has_devices, beliefs.meters
    digest = hashlib.sha256(repr(told).encode())
    for each in fields(Network):
        if isinstance(values := getattr(beliefs.network, each.name), np.ndarray | float):
            digest.update(np.asarray(values).tobytes())
    return digest.hexdigest()

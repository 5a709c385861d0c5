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
from pmpc.design.design import Design, Designer
from pmpc.design.law import law_of
from pmpc.design.loop import LinearLoop, LinearRegion
from pmpc.network.network import Network
from pmpc.scenario.control import Control
from pmpc.solvers.reuse import Reweighing

_PLANNING = ("centralized", "distributed")
_KEPT = 32  # choices, for the other runs of a sizing or a sweep
# The keys of [control] that leave the linear loop as it is.
_APART = {
    *("limit_pu", "limit_mw", "soft_limit", "excess_weight", "start_s", "margin_hz", "recovery_hz"),
    *("threshold_hz", "forecast", "method", "solver", "solver_limit_s", "ipopt"),
    *("extension", "estimator"),
}


class Choice(NamedTuple):
    rung: int
    weakness: Weakness | None
    margins: Margins


_choices = OrderedDict[str, Choice]()


def linear_regions(designer: Designer, network: Network) -> list[LinearRegion]:
    return [LinearRegion(each, law_of(each.design.planning)) for each in designer.regions(network)]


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
        notes=(*chosen.notes, *_notes(choice)),
        warnings=(*chosen.warnings, *_warnings(choice)),
        margins=choice.margins,
    )


def _choose(design: Design, trials: Trials) -> Choice:
    """If none has room, the boldest that is stable as believed. Failing that, the most cautious."""
    compiler = Reweighing()
    tried: dict[str, tuple[int, Weakness | None, LinearLoop]] = {}
    for rung in range(len(design.ladder)):
        candidate = design.on_rung(rung)
        if (settings := repr(candidate.control)) in tried:  # the user has fixed what would differ
            continue
        regions = linear_regions(Designer(candidate, compiler), design.beliefs.network)
        tried[settings] = found = rung, trials.weakness(regions), trials.loop(regions)
        if found[1] is None:
            break
    else:
        stable = (each for each in tried.values() if is_stable(each[2], trials.hardware))
        found = next(stable, found)
    rung, weakness, loop = found
    return Choice(rung, weakness, margins_of(loop, trials.hardware, halvings=0))


def _notes(choice: Choice) -> list[str]:
    if not (margins := choice.margins).stable:
        return []
    return [
        f"On the believed grid, the linear loop bears devices {1e3 * margins.later_s:g} ms later "
        f"or {1e3 * margins.sooner_s:g} ms sooner, and {margins.gain:g} times their power."
    ]


def _warnings(choice: Choice) -> list[str]:
    if choice.weakness is None:
        return []
    advice = "If [control] fixes weights or times, leave them to the check; see `pmpc margins`."
    if choice.margins.stable:
        return [f"The loop may be unstable: {choice.weakness}. {advice}"]
    mode = complex(choice.margins.growth_per_s, 2 * np.pi * choice.margins.frequency_hz)
    return [f"The loop is unstable with these settings: {Weakness('as believed', mode)}. {advice}"]


def _key(control: Control, beliefs: Beliefs) -> str:
    settings = [(key, value) for key, value in control if key not in _APART]
    timing = [(bus, each.delay_s, each.lag_s) for bus, each in beliefs.devices.items()]
    told = settings, control.acting, timing, beliefs.has_devices, beliefs.meters
    digest = hashlib.sha256(repr(told).encode())
    for each in fields(Network):
        if isinstance(values := getattr(beliefs.network, each.name), np.ndarray | float):
            digest.update(np.asarray(values).tobytes())
    return digest.hexdigest()

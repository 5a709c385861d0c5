"""Choosing the most aggressive tuning level whose loop is stable with a margin."""

import hashlib
from collections import OrderedDict
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from pmpc.basics import limits
from pmpc.basics.threads import one_thread
from pmpc.design.beliefs import Beliefs
from pmpc.design.check import Margins, StabilityCases, UnstableCase, is_stable, margins_of
from pmpc.design.constants import FIRST_GROWTH, GUARDED_PER_S, SHARING_RATES
from pmpc.design.design import Compiler, Design, Designer
from pmpc.design.linear_step import LinearRegion
from pmpc.design.measurement_model import LocatedDesign
from pmpc.design.power_meters import first_response_s
from pmpc.network.linear.modes import Mode
from pmpc.network.network import Network
from pmpc.scenario.control import Control
from pmpc.solvers.reuse import Reweighing

_PLANNING = ("centralized", "distributed")
_KEPT = 32  # choices, for the other runs of a sizing or a sweep
# The keys of [control] that leave the linear loop as it is.
_APART = {
    *("limit_pu", "limit_mw", "soft_limit", "excess_weight", "start_s", "margin_hz", "recovery_hz"),
    *("threshold_hz", "forecast", "method", "solver", "solver_limit_s", "ipopt"),
    *("extension", "estimator", "sharing_lost_s", "reference", "first_look_ahead_s"),
}


class Choice(NamedTuple):
    level: int
    sharing_rate: float
    unstable_case: UnstableCase | None
    margins: Margins
    first_look_ahead_s: float | None  # None if the first response is like the lasting one


_choices = OrderedDict[str, Choice]()


def linear_regions(designer: Designer, network: Network) -> list[LinearRegion]:
    return [LinearRegion(each) for each in designer.regions(network)]


def _at_sharing_rate(
    designer: Designer, regions: list[LinearRegion], sharing_rate: float
) -> list[LinearRegion]:
    found = []
    for located in (each.located for each in regions):
        design = located.design.replace(sharing=designer.sharing(located.name, sharing_rate))
        found.append(LinearRegion(located._replace(design=design)))
    return found


def checked(design: Design) -> Design:
    """The design at the tuning level that the stability check chooses, with the check's margins,
    notes and warnings. A design for ideal equipment is returned as it is."""
    control, beliefs = design.asked, design.beliefs
    if not (beliefs.foresees and control.acting and control.scheme in _PLANNING):
        return design
    trials = StabilityCases(control, beliefs)
    if (size := trials.size + design.measurement_model.filter_size(control)) > limits.LOOP_STATES:
        note = (
            f"The loop has about {size:,} states, and past {limits.LOOP_STATES:,} its stability is "
            "not checked. It has cautious settings."
        )
        return replace(design, notes=(*design.notes, note))

    compiler = Reweighing()
    if (key := _key(control, beliefs)) not in _choices:
        with one_thread():
            _choices[key] = _choose(design, trials, compiler)
        if len(_choices) > _KEPT:
            _choices.popitem(last=False)
    choice = _choices[key]
    chosen = _with_first_response(design.at_level(choice.level), choice.first_look_ahead_s)
    return replace(
        chosen,
        sharing_rate=choice.sharing_rate,
        notes=(*chosen.notes, *_notes(choice, control)),
        warnings=(*chosen.warnings, *_warnings(choice), *_on_sharing(choice, control)),
        margins=choice.margins,
        compiled=compiler.compiled,
    )


class _Tried(NamedTuple):
    level: int
    designer: Designer
    regions: list[LinearRegion]  # without sharing
    unstable_case: UnstableCase | None


def _choose(design: Design, trials: StabilityCases, compiler: Compiler) -> Choice:
    """Choose the tuning level, and then the sharing rate. In this order, power sharing never
    weakens the initial response to an event."""
    level, designer, regions, unstable_case = _fastest_stable(
        replace(design, sharing_rate=0.0), trials, compiler
    )
    first_s = _boldest_first_response(designer, trials)
    sharing_rates = SHARING_RATES if _shares(design.asked) else ()
    sharing = (
        (sharing_rate, _at_sharing_rate(designer, regions, sharing_rate))
        for sharing_rate in sharing_rates
    )
    harmless = (each for each in sharing if trials.unstable_case(each[1], unless=regions) is None)
    sharing_rate, regions = next(harmless, (0.0, regions))
    margins = margins_of(trials.loop(regions), trials.hardware, halvings=0)
    return Choice(level, sharing_rate, unstable_case, margins, first_s)


def _fastest_stable(design: Design, trials: StabilityCases, compiler: Compiler) -> _Tried:
    """The most aggressive tuning level that is stable in every case.

    If there is none, it is the most aggressive one that is stable on the grid as believed, and in
    no case grows too fast for the guard. Failing that, it is the most cautious one that is stable
    as believed, or the most cautious of all.
    """
    tried: dict[str, _Tried] = {}
    for level in range(len(design.tuning_levels)):
        candidate = design.at_level(level)
        if (settings := repr(candidate.control)) in tried:  # the user has fixed what would differ
            continue
        designer = Designer(candidate, compiler)
        regions = linear_regions(designer, design.beliefs.network)
        tried[settings] = found = _Tried(level, designer, regions, trials.unstable_case(regions))
        if found.unstable_case is None:
            return found
    stable = [t for t in tried.values() if is_stable(trials.loop(t.regions), trials.hardware)]
    guarded = (t for t in stable if not trials.unstable_case(t.regions, from_per_s=GUARDED_PER_S))
    return next(guarded, stable[-1] if stable else found)


def _boldest_first_response(lasting: Designer, trials: StabilityCases) -> float | None:
    """The longest look-ahead of a more aggressive tuning level with which, without smoothing, no
    mode grows by much within the first response. There is none if the user has set either."""
    design, asked = lasting.design, lasting.design.asked
    if asked.look_ahead_s is not None or asked.smoothing_s is not None:
        return None
    bolder = [each for each in design.tuning_levels[: design.level] if "look_ahead_s" in each]
    for look_ahead_s in dict.fromkeys(each["look_ahead_s"] for each in bolder):
        designer = lasting.for_same_problems(_with_first_response(design, look_ahead_s))
        located = designer.regions(design.beliefs.network)
        regions = [LinearRegion(_in_first_response(each)) for each in located]
        growth_per_s = FIRST_GROWTH / first_response_s(asked, design.beliefs)
        if trials.unstable_case(regions, from_per_s=growth_per_s) is None:
            return float(look_ahead_s)
    return None


def _with_first_response(design: Design, look_ahead_s: float | None) -> Design:
    first = {} if look_ahead_s is None else {"first_look_ahead_s": look_ahead_s}
    return replace(design, tuning_levels=[each | first for each in design.tuning_levels])


def _in_first_response(located: LocatedDesign) -> LocatedDesign:
    trend = located.design.trend.of_first_response()
    return located._replace(design=located.design.replace(trend=trend))


def _notes(choice: Choice, control: Control) -> list[str]:
    notes = []
    if control.sharing and choice.sharing_rate:
        time_s = 1 / choice.sharing_rate
        notes.append(f"Power sharing settles with a time constant of {time_s:.2g} s or more.")
    if (margins := choice.margins).stable:
        notes.append(
            f"On the believed grid, the linearized loop has a delay margin of at least "
            f"{1e3 * margins.later_s:g} ms and a gain margin of at least {margins.gain:g}. It also "
            f"stays stable with {1e3 * margins.sooner_s:g} ms less delay."
        )
    return notes


def _warnings(choice: Choice) -> list[str]:
    if choice.unstable_case is None:
        return []
    advice = (
        "If [control] sets weights or time constants, remove them, so that the stability check "
        "chooses them. `pmpc margins` shows the modes."
    )
    if choice.margins.stable:
        return [f"The loop may be unstable: {choice.unstable_case}. {advice}"]
    mode = Mode(choice.margins.growth_per_s, choice.margins.frequency_hz)
    return [
        f"The loop is unstable with these settings: {UnstableCase('as believed', mode)}. {advice}"
    ]


def _shares(control: Control) -> bool:
    """A single device has no one to share with."""
    return control.sharing and len(control.acting) > 1


def _on_sharing(choice: Choice, control: Control) -> list[str]:
    said = "Power sharing is off, because the loop would be unstable with it at any rate."
    return [said] if _shares(control) and not choice.sharing_rate else []


def _key(control: Control, beliefs: Beliefs) -> str:
    settings = [(key, value) for key, value in control if key not in _APART]
    timing = [(bus, each.delay_s, each.lag_s) for bus, each in beliefs.devices.items()]
    told = settings, control.acting, timing, beliefs.has_devices, beliefs.meters
    digest = hashlib.sha256(repr(told).encode())
    for each in fields(Network):
        if isinstance(values := getattr(beliefs.network, each.name), np.ndarray | float):
            digest.update(np.asarray(values).tobytes())
    return digest.hexdigest()

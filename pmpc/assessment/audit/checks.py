"""The paper's theorem, checked against what the plant did. docs/audit.md states each check."""

from math import inf, isnan, nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmpc.assessment.audit.evidence import Evidence
from pmpc.assessment.audit.worst import Worst
from pmpc.assessment.steps import ControlledBuses, Ending
from pmpc.basics.arrays import Bools, Floats
from pmpc.basics.errors import listing
from pmpc.basics.frames import table_of
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.equipment import Equipment

HELD, BROKEN, NOT_APPLICABLE = "held", "broken", "not applicable"

_ENERGY_ROUNDING = 1e-6  # as a fraction of the energy at the start of the steady tail
_ENERGY_FLOOR_HZ = 1e-6  # the energy of the whole network moving by this much is rounding too
_ROUNDING_PU = 1e-8
_MOST_AIDING = 0.25  # of the work that opposes the deviation; a lag alone gives far less
_QUIET_S = 2.0  # an input counts as ended after this long at zero: one slow grid oscillation


_COLUMNS: dict[str, object] = {"check": str, "status": str, "detail": str, "bus": "Int64"}
_COLUMNS |= {"time_s": float, "amount": float, "unit": str}


class Finding(NamedTuple):
    status: str
    detail: str = ""
    bus: int | None = None
    time_s: float = nan
    amount: float = nan
    unit: str = ""
    advice: str = ""  # which is added to the detail


class _Lapses(NamedTuple):
    """Why the setting voids each kind of guarantee, if it does."""

    timing: str = ""
    band: str = ""
    recovery: str = ""
    energy: str = ""
    ending: str = ""
    command: str = ""


def audit(
    evidence: Evidence, buses: ControlledBuses, equipment: Equipment, ending: Ending
) -> pd.DataFrame:
    checks = _Checks(evidence, buses, bool(equipment.devices))
    lapses = _outside_the_theorem(evidence, buses, equipment)
    guarantees = {
        "no input inside the thresholds": (checks.no_input_inside, lapses.timing),
        "input opposes the deviation": (checks.input_opposes, lapses.timing),
        "band is invariant": (checks.band_invariant, lapses.band),
        "return to the band": (checks.return_to_band, lapses.recovery),
        "energy does not rise": (checks.energy_not_rising, lapses.energy),
        "input ends": (checks.input_ends, lapses.ending),
    }
    if equipment.real:
        guarantees["command opposes the predicted deviation"] = (
            checks.command_opposes,
            lapses.command,
        )
        guarantees["devices keep their limits"] = checks.devices_keep_limits, ""
    why_none = "no bus is controlled" if evidence.end_s else "no step was simulated"
    names = list(guarantees)
    rows = [
        _unless(lapse, check())
        if evidence.end_s and evidence.buses
        else Finding(NOT_APPLICABLE, why_none)
        for check, lapse in guarantees.values()
    ]
    if ending.status == "out of step":  # every guarantee assumes synchronism
        names.append("the grid stays in step")
        rows.append(Finding(BROKEN, ending.message, None, evidence.end_s))
    cells = [
        (name, row.status, row.detail + row.advice, row.bus, row.time_s, row.amount, row.unit)
        for name, row in zip(names, rows, strict=True)
    ]
    return table_of(cells, _COLUMNS)


def _unless(lapse: str, found: Finding) -> Finding:
    if not lapse or found.status == NOT_APPLICABLE:
        return found
    seen = f"in this run, {found.detail}" if found.status == BROKEN else "this run kept it"
    return found._replace(status=NOT_APPLICABLE, detail=f"{lapse}; {seen}", advice="")


def _outside_the_theorem(
    evidence: Evidence, buses: ControlledBuses, equipment: Equipment
) -> _Lapses:
    control, (timing, model) = buses.control, equipment.outside_the_theorem()
    if control.scheme == "none" and isnan(evidence.last_input_s):
        return _Lapses()
    idle = (
        evidence.steady_tail is not None and not evidence.steady_tail.any_input
    )  # with no input in the steady tail, the grid alone keeps the energy from rising
    # An input at a terminal opposes the rotor's frequency, while its work goes with the terminal's.
    # It reaches the rotor at once only through the damper.
    network, work, reach, command = buses.system.network, "", "", ""
    if np.isin(network.positions(control.actuated), network.rotors).any():
        work = "the theorem needs inputs at the rotors, and not behind their reactance"
    protected = np.isin(network.rotors, network.positions(control.protected))
    if (network.damper[network.line_count :][: len(protected)][protected] == 0).any():
        reach = "behind a reactance, the theorem needs a damper at each protected machine"
    if control.without_device:
        model = model or "the theorem needs a device at each protected bus"
    if not control.stability and control.scheme not in ("barrier", "none"):
        timing = command = "control.stability is false, and only the stability set guarantees this"
        work = work or timing
    energy = timing or work
    return _Lapses(timing, model or reach, model or work, "" if idle else energy, energy, command)


class _Checks:
    def __init__(self, evidence: Evidence, buses: ControlledBuses, has_devices: bool) -> None:
        self._seen, self._control, network = evidence, buses.control, buses.system.network
        actuators = [self._control.actuator(bus, network.base_mva) for bus in evidence.buses]
        self._has_devices = has_devices
        self._saturates = np.array([each.saturates for each in actuators])
        jumps = ~network.has_machine[buses.positions] & ~buses.settling
        self._inertialess = set(np.array(evidence.buses)[jumps].tolist())

    def no_input_inside(self) -> Finding:
        seen = self._seen
        if seen.input_inside.amount.any():
            return self._at_worst(seen.input_inside, BROKEN, "an input of {:.3g} pu", "pu")
        if seen.outlasting.amount.max() > ROUNDING_HZ:
            detail = "at every sample; while an input is held, frequency gets {:.3g} Hz inside"
            return self._at_worst(seen.outlasting, HELD, detail, "Hz")
        return Finding(HELD)

    def input_opposes(self) -> Finding:
        if self._seen.input_aiding.amount.any():
            detail = "an input of {:.3g} pu has the sign of the deviation"
            return self._at_worst(self._seen.input_aiding, BROKEN, detail, "pu")
        return Finding(HELD)

    def band_invariant(self) -> Finding:
        seen, detail = self._seen, "frequency passes the band by {:.3g} Hz"
        if self._control.scheme == "none" and isnan(seen.last_input_s):
            return Finding(NOT_APPLICABLE, "there is no controller")
        if np.isinf(seen.entered_s).all():
            return Finding(NOT_APPLICABLE, "no protected bus is in its band while under control")
        left = seen.slip.amount > ROUNDING_HZ
        if not left.any():
            return Finding(HELD)
        if self._control.extension is not None and self._control.scheme != "barrier":
            why = "the theorem does not cover control.extension; "
            return self._at_worst(seen.slip, NOT_APPLICABLE, why + detail, "Hz")
        if self._saturates[left].all():
            why = "the input has a hard limit; "
            return self._at_worst(seen.slip, NOT_APPLICABLE, why + detail, "Hz")
        found = self._at_worst(seen.slip, BROKEN, detail, "Hz", among=~self._saturates)
        advice = "; the theorem needs a short enough step_s, and margin_hz makes room for the slip"
        if found.bus in self._inertialess:
            advice += "; without inertia, this bus follows its neighbours between samples"
        return found._replace(advice=advice)

    def return_to_band(self) -> Finding:
        seen = self._seen
        outside = seen.started_outside & seen.present
        if not outside.any():
            return Finding(NOT_APPLICABLE, "no protected bus is outside its band as control starts")
        stuck = outside & np.isinf(seen.entered_s)
        if not stuck.any():
            return Finding(HELD, f"back in the band by {seen.entered_s[outside].max():.4g} s")
        return self._overdue(stuck, seen.bands, seen.final_excess_hz, "Hz outside the band")

    def energy_not_rising(self) -> Finding:
        steady_tail, rise = self._seen.steady_tail, self._seen.energy_rise
        if steady_tail is None:
            return Finding(NOT_APPLICABLE, self._seen.why_no_steady_tail)
        if steady_tail.any_input and (why := self._why_unsettled()):
            return Finding(NOT_APPLICABLE, why)
        if steady_tail.input_on_settled:
            return Finding(NOT_APPLICABLE, "an input opposes a settled frequency, and not its jump")
        floor = steady_tail.equilibrium.network.inertia.sum() * _ENERGY_FLOOR_HZ**2
        amount, time_s = float(rise.amount[0]), float(rise.time_s[0])
        if amount > _ENERGY_ROUNDING * abs(steady_tail.first_energy) + floor:
            detail = f"it rises by {amount:.3g} at {time_s:.4g} s"
            return Finding(BROKEN, detail, None, time_s, amount, "pu·Hz·s")
        fall = f"from {steady_tail.first_energy:.3g} to {steady_tail.least_energy:.3g}"
        return Finding(
            HELD, f"{fall}, under the constant injection after {steady_tail.start_s:g} s"
        )

    def input_ends(self) -> Finding:
        seen = self._seen
        if isnan(seen.last_input_s):
            return Finding(HELD, "there is no input at any time")
        if why := self._why_unsettled():
            return Finding(NOT_APPLICABLE, why)
        if (acting := seen.final_input_pu > 0).any():
            return self._overdue(acting, seen.thresholds, seen.final_input_pu, "pu of input")
        last_s = seen.last_input_s
        if seen.end_s - last_s < max(_QUIET_S, seen.longest_pause_s):
            detail = f"the run is too short to tell: the input may only pause after {last_s:.4g} s"
            return Finding(NOT_APPLICABLE, detail)
        return Finding(HELD, f"none after {last_s:.4g} s")

    def command_opposes(self) -> Finding:
        seen = self._seen.equipment
        if seen.unforeseen:
            return Finding(NOT_APPLICABLE, "the controller reports no prediction")
        if seen.unjustified.amount.any():
            return self._at_worst(seen.unjustified, BROKEN, "a command of {:.3g} pu", "pu")
        if (feeding := seen.aiding > _MOST_AIDING * seen.opposing + _ROUNDING_PU).any():
            at = int(np.argmax(seen.aiding * feeding))
            share = seen.aiding[at] / (seen.aiding[at] + seen.opposing[at])
            bus = self._seen.buses[at]
            detail = (
                f"the prediction is wrong: {share:.0%} of the work at bus {bus} aids the deviation"
            )
            return Finding(BROKEN, detail, bus, nan, float(seen.aiding[at]), "pu·Hz·s")
        return Finding(HELD, "and the power that is delivered opposes the true one")

    def devices_keep_limits(self) -> Finding:
        if not self._has_devices:
            return Finding(NOT_APPLICABLE, "there is no [device] table")
        for what, past in self._seen.equipment.past.items():
            if past.amount.max() > _ROUNDING_PU:
                unit = "pu·s" if what == "storage" else "pu"
                return self._at_worst(past, BROKEN, f"past its {what} by {{:.3g}} {unit}", unit)
        return Finding(HELD, "the hard limit, the ramp limit and the storage")

    def _why_unsettled(self) -> str:
        """Which assumption of the stability result fails, if one does."""
        seen = self._seen
        if seen.steady_tail is None:
            return seen.why_no_steady_tail
        settled, (low, high) = seen.steady_tail.equilibrium.frequency_hz, seen.thresholds
        beyond = seen.present & ~((low < settled) & (settled < high))
        if beyond.any():
            buses = listing(np.array(seen.buses)[beyond], 3)
            return f"the grid alone settles at {settled:.3g} Hz, past the thresholds of bus {buses}"
        return ""

    def _overdue(self, pending: Bools, bounds: Floats, amounts: Floats, what: str) -> Finding:
        """Judge an input or a band violation that must end, but has not by the end of the run. The
        guarantee is broken only if the run has passed a deadline.

        While ω is past a bound at a distance d from ω^∞, the energy falls by at least E d² a
        second, and it cannot fall below zero. That sets the deadline.
        """
        seen, steady_tail = self._seen, self._seen.steady_tail
        if steady_tail is None or self._why_unsettled():
            return Finding(NOT_APPLICABLE, self._why_unsettled())
        if not steady_tail.starts_in_region:
            return Finding(NOT_APPLICABLE, "the state is outside the proven region of attraction")
        network = steady_tail.equilibrium.network
        distance = np.abs(bounds - steady_tail.equilibrium.frequency_hz).min(axis=0)
        fall = network.damping[network.positions(seen.buses)] * distance**2
        waits_s = np.divide(
            steady_tail.first_energy, fall, out=np.full(len(fall), inf), where=fall > 0
        )
        deadline_s = steady_tail.start_s + waits_s
        at = int(np.flatnonzero(pending)[deadline_s[pending].argmin()])
        state = f"{amounts[at]:.3g} {what} at bus {seen.buses[at]} as the run ends"
        if seen.end_s <= deadline_s[at]:
            status, detail = NOT_APPLICABLE, f"the run is too short to tell: still {state}"
        else:
            status, detail = BROKEN, f"{state}, past the deadline of {deadline_s[at]:.4g} s"
        unit = what.split()[0]
        return Finding(status, detail, seen.buses[at], seen.end_s, float(amounts[at]), unit)

    def _at_worst(
        self, worst: Worst, status: str, detail: str, unit: str, among: Bools | bool = True
    ) -> Finding:
        at = int(np.argmax(worst.amount * among))
        bus, time_s, amount = self._seen.buses[at], float(worst.time_s[at]), float(worst.amount[at])
        place = f" at bus {bus}, {time_s:.4g} s"
        return Finding(status, detail.format(amount) + place, bus, time_s, amount, unit)

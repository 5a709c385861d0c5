"""Puts into words what a region's kernels have noted in its memory."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from pmpc.basics.errors import listing
from pmpc.control.constants import BLIND_S
from pmpc.control.filters import PMUS
from pmpc.control.guard import BLIND, OSCILLATION
from pmpc.control.region import Memory
from pmpc.control.screening import CLOCK_STEP, MISSING, NO_RADIANS, STUCK, WILD
from pmpc.design.measurement_model import LocatedDesign
from pmpc.design.metered import MeterView
from pmpc.network.network import Network

GUARD_REASONS = {OSCILLATION: "its inputs may feed an oscillation", BLIND: "its meters are lost"}
_METER_FAULTS = {
    WILD: "gives a reading that cannot be true at {:g} s. Such readings are skipped.",
    STUCK: "is stuck at {:g} s. Such readings are skipped.",
}
_PMU_FAULTS = {
    MISSING: "has sent no frame by {:g} s. Give its phase in Measurement.phase_rad.",
    NO_RADIANS: "gives a phase past ±2π at {:g} s, which may be in degrees. It is skipped.",
    WILD: "gives a frame that cannot be true at {:g} s. Such frames are skipped.",
    STUCK: "is stuck at {:g} s. Such frames are skipped.",
    CLOCK_STEP: "has a step in its clock at {:g} s. The step is subtracted from its phase.",
}


def warnings_of(located: LocatedDesign, memory: Memory, network: Network) -> Iterator[str]:
    guard = memory.guard
    for time_s, what, reason in (
        (guard.oscillation_s, "switches to its backup", OSCILLATION),
        (guard.blind_s, "runs its commands down", BLIND),
    ):
        if not np.isnan(time_s):
            where = f"at {time_s:g} s in region {located.name}"
            yield f"The controller {what} {where}: {GUARD_REASONS[reason]}."
    if isinstance(located.view, MeterView):
        faults = _PMU_FAULTS if located.design.filter.reads == PMUS else _METER_FAULTS
        for at, verdict in np.argwhere(np.isfinite(memory.log.faults_s)):
            said = faults[verdict].format(memory.log.faults_s[at, verdict])
            yield f"The {located.view.meter_names[at]} {said}"
    unseen = list(compress(located.lines.places, np.isnan(memory.caps.angles["rad"])))
    if unseen and memory.devices.simulated.time_s >= BLIND_S:
        yield (
            f"No angle has come for line {listing(network.line_names[at] for at in unseen)}, so "
            "limits.angle_deg is not kept there. Give the phases of both ends in "
            "Measurement.phase_rad."
        )
    if memory.caps.stands_down_s > 0:
        yield (
            f"An oscillation takes a line past limits.angle_deg again and again, so region "
            f"{located.name} withdraws its power, until {memory.caps.stands_down_s:.3g} s."
        )
    if not np.isnan(memory.first_jump_s):
        yield (
            f"The time of the measurements goes back or jumps after {memory.first_jump_s:g} s. The "
            "controller takes each such sample to come one step after the last."
        )
    if located.strategy.warning:
        yield located.strategy.warning

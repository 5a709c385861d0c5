"""Finds each device's true delay and lag from its own reports of its power.

The commands drive a bank of simulated devices, one for each lag that is tried. Their past outputs
stand for each delay that is tried. The pair whose output has been closest to the reports is the
measured timing. The believed timing is among the pairs, so right beliefs fit without any error.

A region has designs for a few slower and faster devices. Once the reports rule out the timing of
the design in use, it asks for the design that is nearest to what it has measured.
"""

from math import inf, isnan, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Cube, Matrix, Record, Table, Vector, blank_records
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip, copy
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.constants import ECHO_S, LEAST_RESPONSES, LISTENING_S, MISFIT, RULED_OUT
from pmpc.devices.bank import LAST, Bank, Device, advance, new_bank, send

_SAME_S = 1e-9


class DeviceTiming(NamedTuple):
    """What the designs take one device's timing to be."""

    delay_s: float  # in this design
    lag_s: float
    believed_s: float  # the sum of both in the first design


class TimingFinder(Struct):
    """Without any trials, it finds nothing."""

    trials: Table[Device] = EMPTY  # by device, and then by lag
    delays_s: Matrix = EMPTY  # that are tried, by device
    steps_apart: int = 1  # from one of those delays to the next
    step_s: float = 0.0
    every_s: float = 0.0  # the time after which a report is new, even if it is the same
    timings: Table[DeviceTiming] = EMPTY
    sooner_s: float = inf  # by which the devices may be faster, for this design to stay in use
    later_s: float = inf
    slower_s: Vector = EMPTY  # by design: how much slower than believed it takes the devices to be
    design: int = 0  # the number of this design


class TimingFit(NamedTuple):
    """What is known of one device."""

    report: float = 0.0  # its last
    asked_s: float = -inf  # when it was last asked for any power
    listened_s: float = 0.0  # for how long it has been asked for power
    responses: int = 0  # how many of its reports have shown power
    energy: float = 0.0  # the sum of the squares of its reports
    delay_s: float = nan
    lag_s: float = nan
    misfit: float = inf  # the least share of `energy` that any timing has left unexplained


class TimingMemory(Struct):
    """Times count from the first sample."""

    trials: Bank
    command: Vector  # to the trials
    outputs: Matrix  # of the trials, by past step: a ring
    errors: Cube  # the sums of their squares, by device, delay and lag
    fits: Table[TimingFit]
    latest: int = 0  # the row of `outputs`
    report_s: float = -inf
    listens_until_s: float = -inf
    wanted: int = 0  # the number of the design that suits the measured timing
    in_use: int = 0  # that of the design which made the last step


def start_timing(finder: TimingFinder) -> TimingMemory:
    (devices, delays), trials = finder.delays_s.shape, len(finder.trials)
    return TimingMemory(
        trials=new_bank(finder.trials, finder.steps_apart + 3),
        command=np.zeros(trials),
        outputs=np.zeros((delays * finder.steps_apart, trials)),
        errors=np.zeros((devices, delays, trials // max(devices, 1))),
        fits=blank_records(TimingFit, devices),
    )


@kernel
def follow_timing(
    finder: TimingFinder, memory: TimingMemory, time_s: float, span_s: float, reports: Vector
) -> None:
    is_new = time_s - memory.report_s >= finder.every_s
    for at in range(len(memory.fits)):
        is_new = is_new or abs(reports[at] - memory.fits[at].report) > 0
        memory.fits[at].report = reports[at]
    if is_new:
        memory.report_s = time_s
    if time_s > memory.listens_until_s:
        return
    advance(finder.trials, memory.trials, time_s)
    for _ in range(round(clip(span_s / finder.step_s, 1, len(memory.outputs)))):
        memory.latest = (memory.latest + 1) % len(memory.outputs)
        copy(memory.trials.power[LAST], memory.outputs[memory.latest])
    is_ruled_out = False
    for at in range(len(memory.fits) if is_new else 0):
        own = memory.fits[at]
        if own.listened_s > LISTENING_S:
            continue
        if time_s <= own.asked_s + ECHO_S and abs(own.report) < inf:
            _add_errors(finder, memory, at)
        if own.responses >= LEAST_RESPONSES and _rules_out(finder, memory, at):
            is_ruled_out = True
    if is_ruled_out:
        _choose_design(finder, memory)


@kernel
def note_command(
    finder: TimingFinder, memory: TimingMemory, time_s: float, command: Vector
) -> None:
    """Pass a command on to the trials, while any device's timing is still being measured."""
    listens = False
    for at in range(len(memory.fits)):
        own = memory.fits[at]
        if command[at] != 0:
            own.listened_s += finder.step_s
            if own.listened_s <= LISTENING_S:
                own.asked_s = time_s
                listens = True
    if listens:
        if time_s > memory.listens_until_s:
            advance(finder.trials, memory.trials, time_s)
        memory.listens_until_s = time_s + ECHO_S
    if time_s <= memory.listens_until_s:
        for trial in range(len(memory.command)):
            memory.command[trial] = command[trial // memory.errors.shape[2]]
        send(memory.trials, memory.command)


@kernel
def _add_errors(finder: TimingFinder, memory: TimingMemory, at: int) -> None:
    own, lags = memory.fits[at], memory.errors.shape[2]
    own.responses += own.report != 0
    own.energy += own.report**2
    for delay in range(memory.errors.shape[1]):
        then = memory.outputs[(memory.latest - delay * finder.steps_apart) % len(memory.outputs)]
        for lag in range(lags):
            memory.errors[at, delay, lag] += (then[at * lags + lag] - own.report) ** 2


@kernel
def _rules_out(finder: TimingFinder, memory: TimingMemory, at: int) -> bool:
    """Enter a device's best timing, and return whether all within the margins are much worse.

    Reports that no timing explains as well as the earlier ones say nothing. Such are those of a
    device that has tripped.
    """
    own, lags = memory.fits[at], memory.errors.shape[2]
    best = inf
    best_within = inf
    best_delay_s = 0.0
    best_lag_s = 0.0
    for delay in range(memory.errors.shape[1]):
        for lag in range(lags):
            error = memory.errors[at, delay, lag]
            delay_s, lag_s = finder.delays_s[at, delay], finder.trials[at * lags + lag].lag_s
            if error < best:
                best = error
                best_delay_s = delay_s
                best_lag_s = lag_s
            if error < best_within and _is_within(finder, finder.timings[at], delay_s, lag_s):
                best_within = error
    if not best <= min(MISFIT, RULED_OUT * own.misfit + MISFIT**2) * own.energy:
        return False
    own.misfit = min(own.misfit, best / own.energy)
    own.delay_s = best_delay_s
    own.lag_s = best_lag_s
    return best_within > RULED_OUT * best + MISFIT / RULED_OUT * own.energy


@kernel
def _is_within(
    finder: TimingFinder, timing: Record[DeviceTiming], delay_s: float, lag_s: float
) -> bool:
    """Both the delay and the sum of delay and lag must lie within the design's margins."""
    later_s = delay_s - timing.delay_s
    slower_s = later_s + lag_s - timing.lag_s
    is_late_enough = min(later_s, slower_s) >= -finder.sooner_s - _SAME_S
    return is_late_enough and max(later_s, slower_s) <= finder.later_s + _SAME_S


@kernel
def _choose_design(finder: TimingFinder, memory: TimingMemory) -> None:
    """A device that is slower than designed for does more harm, so the slowest one decides."""
    slower_s = -inf
    for at in range(len(memory.fits)):
        own = memory.fits[at]
        if not isnan(own.delay_s):
            slower_s = max(slower_s, own.delay_s + own.lag_s - finder.timings[at].believed_s)
    for design in range(len(finder.slower_s)):
        nearest_s = abs(finder.slower_s[memory.wanted] - slower_s)
        if abs(finder.slower_s[design] - slower_s) < nearest_s - _SAME_S:
            memory.wanted = design

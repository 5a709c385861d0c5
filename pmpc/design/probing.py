"""Reads the slopes of a kernel's step off the kernel itself, by perturbing its memory."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import inf, nan

import numpy as np

from pmpc.basics.arrays import Bools, Floats, floats
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.constants import LOCKING_FRAMES, MEMORY_S
from pmpc.control.filters import (
    PMUS,
    ROTOR_METERS,
    Estimate,
    Filter,
    FilterMemory,
    run_filter,
    start_filter,
)
from pmpc.control.kalman import steady_memory


def slopes_of(
    step: Callable[[], object], memory: Struct, causes: Sequence[Floats], effects: Sequence[Floats]
) -> Floats:
    """How the `effects` after a step (rows) move with the `causes` before it (columns).

    Both are arrays that the step works on. It must be linear while any one cause is raised by 1.
    """
    blocks = [each.reshape(-1).view(np.uint8) for each in memory.blocks() if each.size]
    saved = [(each, each.copy()) for each in (*blocks, *causes)]

    def outcome(cause: Floats | None = None, at: int = 0) -> Floats:
        for block, before in saved:
            block[:] = before
        if cause is not None:
            cause[at] += 1
        step()
        return np.concatenate(effects)

    unperturbed = outcome()
    return (
        floats([outcome(each, at) for each in causes for at in range(len(each))]) - unperturbed
    ).T


def steady_filter(design: Filter, there: Bools | None = None) -> FilterMemory:
    """A filter's memory in steady state, a step before readings are due at the time 0.

    Of rotor meters, only those marked in `there` ever come.
    """
    memory = start_filter(design)
    memory.locks["frames"], memory.locks["last_s"] = LOCKING_FRAMES, -design.pmus.frame_s
    if design.reads == ROTOR_METERS:
        own, kalman = memory.observer, design.observer.kalman
        own.kalman, own.ahead_s = steady_memory(kalman, there), 0.0
        own.kalman.since, own.turbines["is_seen"] = kalman.stride - 1, True
        own.kalman.spread[:] = inf  # so that no reading is taken for a step of a turbine
    return memory


def variance_of(design: Filter, rows: Floats) -> Floats:
    """Of these rows times a filter's state, just after a reading, from the meters' noise alone."""
    leap, gain, noise, readings = _response_to_noise(design)
    variance = np.zeros(len(rows))
    for _ in range(readings):
        variance += (rows @ gain) ** 2 @ noise
        rows = rows @ leap
    return variance


@lru_cache(1)  # a design asks several times in a row
def _response_to_noise(design: Filter) -> tuple[Floats, Floats, Floats, int]:
    """A filter's next state from its state a reading earlier, and from the readings; their
    variances; and the number of readings over which their noise is summed."""
    if design.reads == PMUS:
        pmus = design.pmus
        step_s, stride = pmus.step_s, round(pmus.frame_s / pmus.step_s)
        noise, devices = np.full(len(pmus.rotors), pmus.noise_rad**2), pmus.shares.shape[1]
    else:
        kalman = design.observer.kalman
        step_s, stride = design.observer.step_s, kalman.stride
        noise, devices = kalman.noise, kalman.driven.shape[1]

    def slopes(readings: Floats) -> list[Floats]:
        memory, idle = steady_filter(design), np.zeros(devices)
        estimate = Estimate(EMPTY, EMPTY, EMPTY, np.zeros(len(design.matrix)))
        found = slopes_of(
            lambda: run_filter(design, memory, 0.0, step_s, readings, idle, idle, estimate),
            memory,
            [memory.state, readings],
            [memory.state],
        )
        return np.hsplit(found, [len(memory.state)])

    leap, gain = slopes(np.zeros(len(noise)))
    if stride > 1:
        leap = leap @ np.linalg.matrix_power(slopes(np.full(len(noise), nan))[0], stride - 1)
    return leap, gain, noise, round(MEMORY_S / step_s / stride / 3) + 1


def covariance_of(design: Filter) -> Floats:
    """Of the error in a filter's state."""
    if design.reads == PMUS:
        return np.diag(variance_of(design, np.eye(design.pmus.size)))
    return steady_memory(design.observer.kalman).covariance

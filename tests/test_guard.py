"""The guard, fed made-up readings and commands, with no run around it."""

from types import SimpleNamespace

import numpy as np
import pytest

from pmpc.basics.arrays import records
from pmpc.control.guard import Guard, GuardLimits

TIMES_S = 0.01 * np.arange(600)


def guarded(hertz, commands, blind_s=0.0):
    guard = Guard("all", records(GuardLimits, [GuardLimits(-0.2, 0.2, 0.02)]), np.array([0]), 2.5)
    memory, sent = guard.start(), []
    for time_s, *now in zip(*np.broadcast_arrays(TIMES_S, hertz, commands, blind_s), strict=True):
        command = np.array([now[1]])
        guard.restrain(
            memory, time_s, SimpleNamespace(counted=now[0][None], blind_s=now[2]), command
        )
        sent.append(command[0])
    return np.array(sent), list(memory.warnings)


def test_a_steady_command_passes_however_far_frequency_falls():
    sent, reasons = guarded(-0.2 * TIMES_S, 3.0)
    assert (sent == 3).all() and reasons == []


def test_commands_that_swing_while_frequency_swings_ever_further_are_cut():
    wave = np.sin(2 * np.pi * 2 * TIMES_S)
    sent, reasons = guarded(-0.15 - 0.05 * TIMES_S * wave, 1 + wave)
    assert sent[-100:].max() < 0.2 and reasons == ["its inputs may feed a swing"]


def test_without_readings_the_command_runs_down():
    sent, reasons = guarded(-0.1, 1.0, blind_s=TIMES_S)
    assert sent[[25, 50, 75]] == pytest.approx([1, 0.5, 0]) and reasons == ["its meters are lost"]

"""The screening of readings, with no run around it."""

import numpy as np
import pytest

from pmpc.basics.arrays import blank_records, records
from pmpc.control.screening import (
    STUCK,
    WILD,
    Meter,
    MeterHistory,
    Screen,
    screen_meters,
    start_log,
)

FREQUENCY = Meter(noise=0.002, most=12, jump=0, rate=3)
POWER = Meter(noise=0.01, most=50, jump=2, rate=0)


def screened(rows, meters, every_s=0.005, output=0.0):
    """What counts of these meters' readings, which come every 10 ms; and the log."""
    screen = Screen(records(Meter, meters), 1, every_s)
    history, log, counted = blank_records(MeterHistory, len(meters)), start_log(len(meters)), []
    for k, row in enumerate(rows):
        screen_meters(screen, history, log, 0.01 * k, np.array(row, float), np.array([output]))
        counted.append(log.counted.copy())
    return np.array(counted), log


def sifted(readings, meter=FREQUENCY, **more):
    counted, log = screened(np.reshape(readings, (-1, 1)), [meter], **more)
    return counted[:, 0].tolist(), log


def faults(log):
    return np.argwhere(np.isfinite(log.faults_s))[:, 1].tolist()


def noisy(values):
    return values + 0.002 * np.random.default_rng(0).standard_normal(len(values))


def test_a_noisy_fall_counts_whole():
    readings = noisy(-0.02 * np.arange(200.0))
    counted, memory = sifted(readings)
    assert counted == readings.tolist() and (memory.missing, faults(memory)) == (0, [])


@pytest.mark.parametrize("wild", [0.5, -60, 1e9])
def test_one_wild_frame_is_skipped_and_named(wild):
    readings = noisy(np.zeros(10))
    readings[5] = wild
    counted, memory = sifted(readings)
    assert np.flatnonzero(np.isnan(counted)).tolist() == [5] and memory.missing == 1
    assert faults(memory) == [WILD]


def test_a_violent_step_of_power_is_late_by_one_reading():
    counted, memory = sifted(noisy(np.repeat([1.0, 9.0], 5)), POWER)
    assert np.flatnonzero(np.isnan(counted)).tolist() == [5] and not faults(memory)


def test_a_noisy_meter_that_stands_still_is_stuck():
    counted, memory = sifted([0.01] * 20)
    assert np.isnan(counted[1:]).all() and memory.missing == 10
    assert memory.blind_s == pytest.approx(0.185)


@pytest.mark.parametrize(("output", "stuck"), [(0.0, False), (1.0, True)])
def test_an_exact_meter_may_stand_still_only_while_the_devices_do(output, stuck):
    _, memory = sifted([0.0] * 20, FREQUENCY._replace(noise=0), output=output)
    assert faults(memory) == [STUCK] * stuck


def test_a_reading_that_is_held_between_frames_counts_once():
    counted, memory = sifted(np.repeat(noisy(np.zeros(4)), 3), every_s=0.025)
    assert np.flatnonzero(np.isfinite(counted)).tolist() == [0, 3, 6, 9] and memory.missing == 0


def test_an_exact_meter_is_not_stuck_because_a_noisy_one_moves():
    rows = [(hertz, 2.5) for hertz in noisy(np.zeros(50))]
    counted, log = screened(rows, [FREQUENCY, POWER._replace(noise=0)])
    assert counted[-1, 1] == 2.5 and not faults(log)

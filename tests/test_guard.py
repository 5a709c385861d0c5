"""The guard, fed made-up readings and commands, with no run around it."""

import numpy as np
import pytest

import pmpc
from pmpc.basics.arrays import records
from pmpc.control.backup import BackupLaw
from pmpc.control.guard import Guard, restrain, start_guard
from pmpc.design.design import Designer
from pmpc.simulation.setup import resolve

TIMES_S = 0.01 * np.arange(1500)
WAVE = np.sin(2 * np.pi * 2 * TIMES_S)
LAW = BackupLaw(2.0, 1.0, -0.2, 0.2, -0.1, 0.1, -np.inf, np.inf)
SWING, LOST = "an oscillation", "lost meters"


def guarded(hertz, commands, blind_s=0.0, output=0.0, usual_pu=1.0):
    """The commands that are sent, and the reasons why any was changed."""
    guard = Guard(records(BackupLaw, [LAW]), np.array([usual_pu]), np.array([0]))
    memory, sent = start_guard(guard), []
    samples = np.column_stack(np.broadcast_arrays(TIMES_S, hertz, output, commands, blind_s))
    for row in samples:
        restrain(guard, memory, row[0], 0.01, row[1:2], row[2:3], row[4], row[3:4])
        sent.append(row[3])
    firsts_s = {SWING: memory.oscillation_s, LOST: memory.blind_s}
    return np.array(sent), [reason for reason, time_s in firsts_s.items() if time_s >= 0]


def test_a_steady_command_passes_however_far_frequency_falls():
    sent, reasons = guarded(-0.2 * TIMES_S, 3.0)
    assert (sent == 3).all() and reasons == []


def test_a_lasting_swing_inside_the_band_ends_and_the_power_stays():
    sent, reasons = guarded(-0.19 + 0.005 * WAVE, 3 + WAVE, output=3.0)
    assert sent[-500:] == pytest.approx(3, abs=0.05) and reasons == [SWING]


def test_the_gentle_law_gives_more_than_the_plan_ever_did_if_that_is_needed():
    output = np.where(TIMES_S < 6, 3.0, 30.0)  # with which frequency only just stands still
    sent, _ = guarded(-0.2, 3 + WAVE, output=output)
    assert sent[-1] == pytest.approx(30, rel=0.01)


@pytest.mark.parametrize(
    "commands",
    [
        3 + 3 * WAVE * np.exp(-TIMES_S),
        8.0 * (TIMES_S > 1) + 8 * (TIMES_S > 6) + 4 * WAVE * np.exp(-2 * ((TIMES_S - 1) % 5)),
        3 + 3 * np.sin(TIMES_S),
        3 + 3 * np.sin(np.pi * TIMES_S) * np.exp(-0.025 * np.pi * TIMES_S),
    ],
    ids=["dying away", "one event after another", "the governors' pace", "an inter-area mode"],
)
def test_what_is_no_lasting_swing_passes(commands):
    sent, reasons = guarded(-0.2, commands)
    assert (sent == commands).all() and reasons == []


def test_the_noise_that_the_design_expects_passes():
    commands = 5 + np.random.default_rng(0).normal(0, 0.5, len(TIMES_S))
    assert guarded(-0.2, commands, usual_pu=6.0)[1] == []


def test_the_plan_takes_over_again_once_all_is_calm():
    commands = np.where(TIMES_S < 7, 3 + WAVE, 7.0 * (TIMES_S > 14))
    sent, reasons = guarded(np.where(TIMES_S < 7, -0.2, 0.0), commands)
    assert reasons == [SWING] and sent[-1] == 7


def test_without_readings_the_command_runs_down():
    sent, reasons = guarded(-0.1, 1.0, blind_s=TIMES_S)
    assert sent[[25, 50, 75]] == pytest.approx([1, 0.5, 0]) and reasons == [LOST]


def test_the_guard_goes_by_the_believed_inertia():
    def mass(scale):
        scenario = pmpc.load_scenario("ieee39-full", {"belief.inertia_scale": scale})
        design = resolve(scenario, check=False).design
        return Designer(design).regions(design.beliefs.network)[0].design.guard.laws["mass"][0]

    assert mass(0.5) == pytest.approx(mass(1) / 2)


@pytest.mark.parametrize("scheme", ["centralized", "distributed", "barrier"])
def test_a_controller_that_is_blind_to_its_delay_is_stopped_within_its_second_cycle(scheme):
    """Left to its third, it would take frequency past 3 Hz."""
    blind = {"belief.delay_s": 0, "belief.lag_s": 0, "belief.adapt": False}
    blind["device.delay_s"] = 0.1
    scenario = pmpc.load_scenario("ieee39-real", blind | {"control.scheme": scheme})
    summary = pmpc.run(scenario, uncontrolled=False).summary
    assert summary["status"] == "complete" and summary["nadir_hz"] > -1

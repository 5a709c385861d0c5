"""Many samples in one compiled loop, for a grid that has no input and no event among them."""

from typing import Any, NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Ints
from pmpc.basics.jit import kernel
from pmpc.network.network import Network
from pmpc.plant.governors import GovernorDiagrams, advance
from pmpc.plant.integrators.fixed_step import FixedStep, integrate
from pmpc.plant.swing import (
    ANGLE,
    FREQUENCY,
    LOSS,
    OUTFLOW,
    OUTPUT,
    POWER,
    SUBSAMPLES,
    Swing,
    SwingTables,
    finish,
)


class Samples(NamedTuple):
    """What a grid did in some steps, each of which is a row."""

    network: Network
    time_s: Floats
    subsamples: Floats  # of all the steps
    first_subsamples: Ints
    angle_rad: Floats
    governor_pu: Floats
    injection_pu: Floats  # without the governors


def coast(
    state: Swing,
    integrator: FixedStep,
    diagrams: GovernorDiagrams,
    given_pu: Floats,
    governor_pu: Floats,
    times_s: Floats,
) -> tuple[Samples, int]:
    """Simulate without input from the first of these times on, as far as fixed steps are accurate.
    Returns the samples, and a line whose angle is past 180°, or −1."""
    steps, nodes = len(times_s) - 1, len(given_pu)
    subsamples, governors = (
        np.empty((steps, SUBSAMPLES + 1, nodes)),
        np.empty((steps, len(governor_pu))),
    )
    angles, injections = np.empty((2, steps, nodes))
    done, line = _coast(
        *integrator.plain,
        diagrams.plain,
        (state.state, state.lags, given_pu, governor_pu),
        np.diff(times_s),
        (subsamples, angles, governors, injections),
    )
    all_subsamples, firsts = (
        subsamples[:done].reshape(-1, nodes),
        np.arange(done) * (SUBSAMPLES + 1),
    )
    rows = angles[:done], governors[:done], injections[:done]
    return Samples(state.network, times_s[:done], all_subsamples, firsts, *rows), line


@kernel
def _coast(
    tables: Any, entries: Any, arrays: Any, diagrams: Any, now: Any, spans: Floats, out: Any
) -> tuple[int, int]:
    steps, memory, places, nominal_hz = diagrams
    state, lags, given, governor = now
    subsamples, angles, governors, injections = out
    net, before = SwingTables(*tables), memory.copy()
    nodes, outputs = net.nodes, net.governors[OUTPUT]
    for k in range(len(spans)):
        for i in range(len(given)):
            angles[k, i], injections[k, i] = nodes[ANGLE, i], given[i] - nodes[LOSS, i]
            nodes[POWER, i] = given[i] - nodes[OUTFLOW, i] - nodes[LOSS, i]
            nodes[POWER + 1, i] = nodes[POWER + 2, i] = 0.0
        _copy(governor, governors[k])
        _copy(memory, before)
        speeds, power = nodes[FREQUENCY], nodes[POWER]
        is_sound = not places.shape[1] or advance(
            steps, memory, places, speeds, nominal_hz, spans[k], governor, power
        )
        if not (is_sound and integrate(tables, entries, arrays, spans[k], state, subsamples[k])):
            _copy(before, memory)
            _copy(governors[k], governor)
            return k, -1
        line = finish(tables, state, subsamples[k, SUBSAMPLES])
        for at in range(len(lags)):
            governor[lags[at]] = outputs[at]
        if line >= 0:
            return k + 1, line
    return len(spans), -1


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for at in range(len(source)):
        target[at] = source[at]

"""The paper's drift v: how hard the grid drives a protected bus's frequency, as an input."""

from math import inf

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, ints
from pmpc.models import Problem
from pmpc.solvers.compiler import Compiled
from pmpc.solvers.reader import Label


def drift_rows(
    problem: Problem, compiled: Compiled, watched: sparse.csr_array, own: Ints, slopes: Floats
) -> tuple[sparse.csr_array, Floats]:
    """v for each move and band, as rows over the model's values, and the slope that it counts in.

    `own` gives each move and band its input, and its row of `watched`. `slopes` is how that bus's
    frequency at each sample (rows) moves with that input (columns).

    Where an input acts for one step in its bus's swing equation, v is the net power there. Any
    other v is the input that, held until the bus feels it, would move the frequency as far as it
    moves by itself. Under Euler's method the two are the same.
    """
    (moves, width), bands = compiled.shape, len(problem.bands)
    starts = ints([*problem.moves, problem.horizon_steps])
    # Right after a delay that ends within a step, an input has hardly acted. To make up for the
    # drift by then, it would have to be many times too large.
    lags = [
        each.lag_s / problem.step_s + 2 * problem.delays[each.bus][1]
        for each in (problem.actuators[at] for at in own[:bands])
    ]
    held = slopes.reshape(moves + 1, moves, bands)[:, ::-1].cumsum(axis=1)[:, ::-1]
    late_enough = (starts[:, None] - starts[:-1])[..., None] > np.round(lags)
    late_enough[-1] = True
    felt = (late_enough & (held > 0)).argmax(axis=0).ravel()
    slope = held.reshape(moves + 1, len(own))[felt, np.arange(len(own))]
    per_input = sparse.diags_array(1 / np.where(slope > 0, slope, inf))
    rise = per_input @ (watched[felt * width + own % width] - watched[own])
    power = _net_power(problem, compiled, compiled.decisions.start + own)
    return power + sparse.diags_array(1.0 * (np.diff(power.indptr) == 0)) @ rise, slope


def _net_power(problem: Problem, compiled: Compiled, inputs: Ints) -> sparse.csr_array:
    """What is left of the swing equation in which an input acts, with no input and with every state
    standing still. An input that acts elsewhere gets no entry."""
    driven, places = compiled.driven, compiled.variables
    used = set(driven.indices.tolist())
    names = {place: label for label, place in places.items() if place in used}
    rows_with, steps = (
        driven.tocsc(),
        [(k, band.bus) for k in problem.moves for band in problem.bands],
    )
    power = sparse.dok_array((len(inputs), driven.shape[1]))
    for at, (source, (k, bus)) in enumerate(zip(inputs.tolist(), steps, strict=True)):
        rows = rows_with.indices[rows_with.indptr[source] : rows_with.indptr[source + 1]]
        if len(rows) != 1:
            continue
        entries = slice(driven.indptr[rows[0]], driven.indptr[rows[0] + 1])
        terms = dict(zip(driven.indices[entries].tolist(), driven.data[entries], strict=True))
        if places.get(Label("frequency", (bus, k + 1))) in terms:
            per_input = terms.pop(source)
            for place, weight in terms.items():
                name, key = names.get(place, ("", None))
                if isinstance(key, tuple) and key[-1] == k + 1:
                    place = places.get(Label(name, (*key[:-1], k)), place)
                power[at, place] += weight / per_input
    return power.tocsr()

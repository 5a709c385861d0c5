"""Reads the data of the barrier law off a compiled problem."""

from typing import Any

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, ints, records
from pmpc.basics.loops import sums_of
from pmpc.control.barrier_law import BarrierLaw, LawBand
from pmpc.control.drift import drift_rows
from pmpc.models import Problem
from pmpc.solvers.compiler import Compiled


def barrier_law_of(problem: Problem, compiled: Compiled) -> BarrierLaw:
    (moves, width), bands = compiled.shape, law_bands(problem)
    count, columns = len(bands), bands["column"]
    own = (width * np.arange(moves)[:, None] + columns).ravel()
    watched, inputs = compiled.rows[compiled.watched_rows], compiled.decisions.start + own
    response, each = compiled.dynamics.response(watched, inputs), np.arange(len(own))
    slopes = _slopes(problem, response.reshape(moves + 1, width, moves, count), columns)
    drift, slope = drift_rows(problem, compiled, watched, own, slopes)

    by_move = np.arange(moves * width).reshape(moves, width), each.reshape(moves, count)
    order = np.hstack([by_move[0], by_move[1] + len(response)]).ravel()
    order = np.append(order, moves * width + np.arange(width))
    response = np.vstack([response, compiled.dynamics.response(drift, inputs)])[order]
    responses, places = _packed(response.T, count)
    return BarrierLaw(
        bands=bands,
        read=sums_of(sparse.vstack([watched, drift], "csr")[order]),
        responses=responses,
        first_moved=places[:, 0],
        first_response=places[:, 1],
        slope_at_once=slopes[own // width, each],
        slope_when_felt=slope,
        inward=_inward_places(problem, compiled).ravel(),
        caps=compiled.parameters["caps"].start + 2 * columns if problem.moving_limits else ints([]),
    )


def law_bands(problem: Problem) -> Any:
    columns = {each.bus: at for at, each in enumerate(problem.actuators)}
    bands = []
    for band in problem.bands:
        own = problem.actuators[columns[band.bus]]
        settings = *band.safe_hz, *own.threshold_hz, *band.barrier_gain, *own.hard_limit_pu
        bands.append(LawBand(columns[band.bus], *settings, band.approach_s > 0))
    return records(LawBand, bands)


def _inward_places(problem: Problem, compiled: Compiled) -> Ints:
    """The index of ι among the model's values, by move, band and edge.

    It is the ι of the first sample that the move acts on.
    """
    given, steps = compiled.parameters["inward"], problem.horizon_steps
    places = np.arange(given.start, given.stop).reshape(-1, 2, steps + 1)
    wait = min((whole for whole, _ in problem.delays.values()), default=0)
    samples = np.minimum(ints(list(problem.moves)) + wait + 1, steps)
    return ints(places[:, :, samples].transpose(2, 0, 1))


def _slopes(problem: Problem, response: Floats, columns: Ints) -> Floats:
    """How each band's frequency at each sample (rows) moves with its input of each move (columns).

    Only a share of an input at a terminal reaches its own rotor, and the rest reaches the others.
    If each made up for that by itself, together they would overshoot and diverge. So a rotor's
    slope is the sum of its shares of them all.
    """
    shared = {each.bus for each in problem.actuators if each.reaches}
    shared |= {bus.number for bus in problem.buses if bus.terminal}
    behind = np.array([band.bus in shared for band in problem.bands], dtype=bool)
    together = np.outer(behind, behind) | np.eye(len(behind), dtype=bool)
    slopes = np.einsum("sbmc,bc->smb", response[:, columns], together)
    return slopes.reshape(len(response), -1)


def _packed(responses: Floats, period: int) -> tuple[Floats, Ints]:
    """The rows without their leading zeros, and for each where it begins and where it is kept.
    Most are an earlier row, only later. Keeping those once keeps them in the processor's cache."""
    kept, size, places, latest = [np.zeros(0)], 0, [], [(np.zeros(0), 0)] * period
    for at, row in enumerate(responses):
        begin = int((row != 0).argmax()) if row.any() else len(row)
        tail, (earlier, place) = row[begin:], latest[at % period]
        rounding = 1e-12 * np.abs(tail).max(initial=0)
        if len(earlier) < len(tail) or (np.abs(earlier[: len(tail)] - tail) > rounding).any():
            latest[at % period], place, size = (tail, size), size, size + len(tail)
            kept.append(tail)
        places.append((begin, place))
    return np.concatenate(kept), ints(places).reshape(-1, 2)

"""Working out rows of a gap study, here or on all cores."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from pmpc.basics.errors import PmpcError
from pmpc.control.nonconvex import Nonconvex
from pmpc.control.planner import Planner
from pmpc.control.references import Case
from pmpc.models import Problem
from pmpc.scenario.control import Control
from pmpc.study.engine.pools import Pool, finished
from pmpc.study.engine.workers import pack
from pmpc.study.gaps.bracket import Bracket

_WORTH_WORKERS = 4  # rows; fewer are done before a process has started


_NONE: Any = None


class Outcome(NamedTuple):
    row: dict[str, Any]
    plans: pd.DataFrame
    warning: str
    certificate: bytes | None


class Effort(NamedTuple):
    """How far a row is worked out."""

    limit_s: float
    ipopt: bool = True
    certificate: bool = False


@dataclass
class _Bench:
    """Keeps each problem's models from one row to the next."""

    models: dict[Problem, tuple[Planner, Nonconvex]] = field(default_factory=dict)

    def outcome(self, case: Case, control: Control, effort: Effort) -> Outcome:
        problem = case.planner.problem
        if problem not in self.models:
            self.models[problem] = (
                case.planner,
                Nonconvex(case.planner, case.parameters, control.ipopt),
            )
        planner, nonconvex = self.models[problem]
        bracket = Bracket(case._replace(planner=planner), nonconvex)
        place = {"time_s": case.time_s, "region": problem.region}
        row = place | bracket.row(effort.limit_s, effort.ipopt)
        certificate = bracket.certificate(effort.limit_s) if effort.certificate else None
        return Outcome(row, bracket.plans(case.time_s), nonconvex.warning, certificate)


_bench = _Bench()  # of a worker, which serves one study


def _remote(problem: Problem, case: Case, control: Control, effort: Effort) -> Outcome:
    """Compute a row in a worker. The case comes without its planner, so the worker supplies one."""
    known = _bench.models.get(problem)
    planner = known[0] if known else Planner(problem, control.extension, control.solver_limit_s)
    return _bench.outcome(case._replace(planner=planner), control, effort)


def outcomes(
    cases: Sequence[tuple[Case, Effort]], control: Control, pool: Pool | None
) -> Iterator[tuple[int, Outcome]]:
    """The place of each case and its outcome, as it finishes, until Ctrl-C."""
    calls = {}
    if pool and len(cases) >= _WORTH_WORKERS:
        needed = control.model_copy(
            update={"forecast": "hold", "solver": "auto", "estimator": None, "reference": "barrier"}
        )
        with suppress(Exception):  # an extension that cannot be sent stays here
            calls = {
                at: pack(
                    _remote, case.planner.problem, case._replace(planner=_NONE), needed, effort
                )
                for at, (case, effort) in enumerate(cases)
            }
    if pool and calls:
        for at, future in finished(pool, calls.items()):
            if (error := future.exception()) is not None:
                raise PmpcError(f"the row at {cases[at][0].time_s:g} s failed: {error}")
            yield at, future.result()
        return
    bench = _Bench()
    with suppress(KeyboardInterrupt):
        for at, (case, effort) in enumerate(cases):
            yield at, bench.outcome(case, control, effort)

"""The public studies. Each is the function of a lower layer, with its data as a public result."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import ParamSpec, TypeVar

from pmpc.api.results import (
    GapResult,
    MarginsResult,
    PaperResult,
    ReplayResult,
    Result,
    RunResult,
    SizeResult,
    SweepResult,
)
from pmpc.results.data import Data
from pmpc.simulation.run import run as _run
from pmpc.study.gaps.study import gap as _gap
from pmpc.study.margins import margins as _margins
from pmpc.study.paper import paper as _paper
from pmpc.study.replay import replay as _replay
from pmpc.study.sizing.study import size as _size
from pmpc.study.sweep import sweep as _sweep

P = ParamSpec("P")
R = TypeVar("R", bound=Result)


def _giving(kind: type[R], study: Callable[P, Data]) -> Callable[P, R]:
    @wraps(study)
    def public(*arguments: P.args, **options: P.kwargs) -> R:
        return kind(**vars(study(*arguments, **options)))

    public.__module__ = __name__  # where pickle looks for it
    vars(public)["__signature__"] = signature(study).replace(return_annotation=kind)
    return public


run = _giving(RunResult, _run)
gap = _giving(GapResult, _gap)
margins = _giving(MarginsResult, _margins)
size = _giving(SizeResult, _size)
sweep = _giving(SweepResult, _sweep)
replay = _giving(ReplayResult, _replay)
paper = _giving(PaperResult, _paper)

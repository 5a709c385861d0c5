"""SCIP on a mixed-integer Pyomo model, in a process of its own.

SCIP has been seen to overrun its time limit, and only a process can be stopped from outside.
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from importlib.util import find_spec
from math import inf
from pathlib import Path
from time import perf_counter
from typing import Any

from pmpc.solvers.nl import load_values, write_nl

INSTALL = 'pip install ".[scip]" in the pmpc checkout'

_WORKER = Path(__file__).with_name("scip_worker.py")
_GRACE_S = 2.0  # for starting the process and reading the model


@dataclass(frozen=True)
class ScipAnswer:
    status: str  # "optimal", or why the search stopped
    bound: float = -inf  # no point costs less
    found: bool = False  # whether the model now holds a point that SCIP found


def available() -> bool:
    return find_spec("pyscipopt") is not None


def solve(model: Any, cutoff: float, until: float) -> ScipAnswer:
    """Search among the points that cost less than `cutoff`, until a time of `perf_counter`."""
    if not available():
        return ScipAnswer("not installed")
    with tempfile.TemporaryDirectory() as folder:
        problem, answer = Path(folder, "model.nl"), Path(folder, "answer.json")
        variables = write_nl(model, problem)
        limit_s = max(until - perf_counter(), 0.0)
        # -P keeps this folder off the worker's path, where its files would hide libraries.
        arguments = (_WORKER, problem, answer, f"{cutoff:.17g}", limit_s)
        command = [sys.executable, "-P", *map(str, arguments)]
        try:
            subprocess.run(
                command,
                timeout=limit_s + _GRACE_S,
                check=True,
                capture_output=True,
                stdin=subprocess.DEVNULL,
            )
        except subprocess.TimeoutExpired:
            return ScipAnswer("stopped at the time limit")
        except subprocess.CalledProcessError as error:
            last_words = error.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            return ScipAnswer(f"crashed with exit status {error.returncode}: {last_words[:200]}")
        report = json.loads(answer.read_text())
    if report["values"]:
        load_values(variables, (report["values"][str(at)] for at in range(len(variables))))
    return ScipAnswer(report["status"], report["bound"], bool(report["values"]))

"""Ipopt on a Pyomo model: the user's own executable, the IDAES one, or casadi's library."""

import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from math import inf
from pathlib import Path
from time import perf_counter
from typing import Any, Protocol

import pyomo.environ as pyo
from pyomo.opt import ReaderFactory, ResultsFormat

from pmpc.basics.errors import InputError
from pmpc.solvers.nl import load_values, write_nl
from pmpc.solvers.qp import TIME_OUT

_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 500, "mu_strategy": "adaptive"}
_MUMPS = {"mumps_pivot_order": 0}  # minimum degree, three times as fast on a chain of steps
_GRACE_S = 2.0
_TRIAL_S = 20.0
_NAMING = ("control.ipopt", "PMPC_IPOPT")


@dataclass(frozen=True)
class Executable:
    path: Path
    origin: str

    @property
    def named(self) -> bool:
        return self.origin in _NAMING


def find_executable(explicit: str | None = None) -> Executable | None:
    """Look for Ipopt at an explicit path, then on PATH, then in IDAES's folders of binaries."""
    for origin, given in zip(_NAMING, (explicit, os.getenv("PMPC_IPOPT")), strict=True):
        if given:
            found = shutil.which(os.path.expanduser(given))
            if found is None:
                raise InputError(f"{origin} is '{given}', which is not an executable file")
            return Executable(Path(found).absolute(), origin)
    if found := shutil.which("ipopt"):
        return Executable(Path(found).absolute(), "PATH")
    for root, below in (
        (os.getenv("IDAES_DATA"), "bin"),
        (os.path.expanduser("~"), ".idaes/bin"),
        (os.getenv("LOCALAPPDATA"), "idaes/bin"),
    ):
        if root and (found := shutil.which("ipopt", path=Path(root) / below)):
            return Executable(Path(found).absolute(), "IDAES")
    return None


def require_working(explicit: str | None) -> None:
    """An executable that the user has named must solve a trivial problem."""
    executable = find_executable(explicit)
    if executable is not None and executable.named:
        model = pyo.ConcreteModel()
        model.x = pyo.Var(initialize=0)
        model.floor = pyo.Constraint(expr=model.x >= 1)
        model.cost = pyo.Objective(expr=model.x**2)
        status = _Program(model, executable).solve(_TRIAL_S)
        if status != "optimal" or abs(model.x.value - 1) > 1e-3:
            cause = "its answer is wrong" if status == "optimal" else status
            raise InputError(f"{executable.origin} cannot solve a trivial problem: {cause}")


def version_of(executable: Executable) -> str:
    """The first line of the executable's `--version`. Raises what `subprocess.run` raises."""
    return run_executable(executable, ["--version"], _TRIAL_S).strip().partition("\n")[0]


class Ipopt(Protocol):
    name: str
    warning: str

    def solve(self, limit_s: float) -> str:
        """Start from the model's values and, if that converges, load the answer. Returns
        "optimal" or why not. Fixed values and bounds may change between calls; nothing else."""


def ipopt_for(model: Any, explicit: str | None = None) -> Ipopt:
    executable = find_executable(explicit)
    return _Library(model) if executable is None else _Program(model, executable)


class _Library:
    name, warning = "Ipopt (casadi)", ""

    def __init__(self, model: Any) -> None:
        import casadi

        variables = list(model.component_data_objects(pyo.Var))
        if not all(variable.is_continuous() for variable in variables):
            raise InputError("Ipopt takes no integer variables, and would relax them in silence")
        # Fixed variables go in as free ones with equal bounds, so one import serves all solves.
        fixed = [variable for variable in variables if variable.fixed]
        for variable in fixed:
            variable.unfix()
        builder = casadi.NlpBuilder()
        with tempfile.TemporaryDirectory() as folder:
            self._variables = write_nl(model, Path(folder, "model.nl"))
            builder.import_nl(str(Path(folder, "model.nl")))
        for variable in fixed:
            variable.fix()
        self._rows = {"lbg": builder.g_lb, "ubg": builder.g_ub}
        self._clock = _clock(casadi, len(self._variables), len(builder.g))
        options = {"expand": True, "print_time": False, "iteration_callback": self._clock}
        options["ipopt"] = _OPTIONS | _MUMPS
        self._solver = casadi.nlpsol("ipopt", "ipopt", builder, options)

    def solve(self, limit_s: float) -> str:
        if limit_s <= 0:
            return TIME_OUT
        self._clock.until = perf_counter() + limit_s
        bounds = [(v.value, v.value) if v.fixed else v.bounds for v in self._variables]
        found = self._solver(
            x0=[variable.value or 0.0 for variable in self._variables],
            lbx=[-inf if low is None else low for low, _ in bounds],
            ubx=[inf if high is None else high for _, high in bounds],
            **self._rows,
        )
        report = self._solver.stats()
        if report["return_status"] == "NonIpopt_Exception_Thrown":  # how casadi passes Ctrl-C on
            raise KeyboardInterrupt
        if report["return_status"] == "User_Requested_Stop":
            if perf_counter() < self._clock.until:  # Ctrl-C has struck within the clock
                raise KeyboardInterrupt
            return TIME_OUT
        if not report["success"]:
            return str(report["return_status"]).replace("_", " ").lower()
        load_values(self._variables, found["x"].full().ravel().tolist())
        return "optimal"


def _clock(casadi: Any, variables: int, rows: int) -> Any:
    """Stops Ipopt at a time that may change from solve to solve, which its options may not."""
    sizes = {"x": variables, "lam_x": variables, "g": rows, "lam_g": rows, "f": 1}

    class Deadline(casadi.Callback):
        until = inf

        def get_n_in(self) -> int:
            return int(casadi.nlpsol_n_out())

        def get_sparsity_in(self, at: int) -> Any:
            return casadi.Sparsity.dense(sizes.get(casadi.nlpsol_out(at), 0))

        def eval(self, _: Any) -> list[int]:
            return [int(perf_counter() > self.until)]

    clock = Deadline()
    clock.construct("clock", {})
    return clock


class _Program:
    """Ipopt as an executable. If it gives no answer, and the user did not name it, casadi's library
    takes over."""

    def __init__(self, model: Any, executable: Executable) -> None:
        self._model, self._executable = model, executable
        self.name, self.warning = f"Ipopt ({executable.origin})", ""
        self._instead: Ipopt | None = None

    def solve(self, limit_s: float) -> str:
        if self._instead is not None:
            return self._instead.solve(limit_s)
        if limit_s <= 0:
            return TIME_OUT
        until, said = perf_counter() + limit_s, ""
        with tempfile.TemporaryDirectory() as folder:
            variables = write_nl(self._model, Path(folder, "model.nl"))
            # Before 3.14, the command line knows only some of the options. This file takes all.
            options = (_OPTIONS | {"max_cpu_time": limit_s}).items()
            Path(folder, "ipopt.opt").write_text(
                "".join(f"{key} {value}\n" for key, value in options)
            )
            try:
                said = run_executable(
                    self._executable, ["model.nl", "-AMPL"], limit_s + _GRACE_S, folder
                )
                results = ReaderFactory(ResultsFormat.sol)(str(Path(folder, "model.sol")))
            except subprocess.TimeoutExpired:
                return TIME_OUT
            except subprocess.CalledProcessError as error:
                return self._no_answer(
                    f"{error.stdout} {error.stderr}".strip() or str(error), until
                )
            except (OSError, ValueError) as error:
                return self._no_answer(said.strip() or str(error), until)
        if re.search("(cpu|wall.?clock) time exceeded", str(results.solver.message), re.I):
            return TIME_OUT  # which has the code of an iteration limit
        status = str(results.solver.termination_condition)
        if status == "optimal":
            found = results.solution(0).variable
            load_values(variables, [found[f"v{at}"]["Value"] for at in range(len(variables))])
        return status

    def _no_answer(self, output: str, until: float) -> str:
        failure = (
            f'{self._executable.path} gave no answer; it said "{" ".join(output.split())[-300:]}"'
        )
        if self._executable.named:
            return failure
        self._instead = _Library(self._model)
        self.name, self.warning = self._instead.name, f"{failure}. The embedded Ipopt stands in."
        return self._instead.solve(until - perf_counter())


def run_executable(
    executable: Executable, arguments: list[str], limit_s: float, folder: str | None = None
) -> str:
    """Run Ipopt and return its output. The IDAES binaries need their folder on the library path."""
    environment = dict(os.environ)
    if executable.origin == "IDAES":
        for name in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "PATH"):
            folders = [str(executable.path.parent), environment.get(name, "")]
            environment[name] = os.pathsep.join(filter(None, folders))
    return subprocess.run(
        [executable.path, *arguments],
        cwd=folder,
        env=environment,
        timeout=limit_s,
        check=True,
        capture_output=True,
        text=True,
        errors="replace",
        stdin=subprocess.DEVNULL,
    ).stdout

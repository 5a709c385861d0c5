"""Ipopt on a Pyomo model: the user's own executable, the IDAES one, or casadi's library."""

import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any, Protocol

import pyomo.environ as pyo
from pyomo.opt import ReaderFactory, ResultsFormat

from pmpc.basics.errors import InputError
from pmpc.solvers.nl import load_values, write_nl

_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 500, "mu_strategy": "adaptive"}
_GRACE_S = 5.0


@dataclass(frozen=True)
class Executable:
    path: Path
    origin: str


def find_executable(explicit: str | None = None) -> Executable | None:
    """An explicit path, then PATH, then the folders in which IDAES puts its binaries."""
    for origin, given in (("control.ipopt", explicit), ("PMPC_IPOPT", os.getenv("PMPC_IPOPT"))):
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


class Ipopt(Protocol):
    name: str

    def solve(self) -> str:
        """Start from the model's values and, if that converges, load the answer. Returns
        "optimal" or why not. Fixed values and bounds may change between calls; nothing else."""


def ipopt_for(model: Any, limit_s: float, explicit: str | None = None) -> Ipopt:
    executable = find_executable(explicit)
    return _Library(model, limit_s) if executable is None else _Program(model, limit_s, executable)


class _Library:
    name = "Ipopt (casadi)"

    def __init__(self, model: Any, limit_s: float) -> None:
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
        options = {
            "expand": True,
            "print_time": False,
            "ipopt": _OPTIONS | {"max_wall_time": limit_s},
        }
        self._solver = casadi.nlpsol("ipopt", "ipopt", builder, options)

    def solve(self) -> str:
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
        if not report["success"]:
            return str(report["return_status"]).replace("_", " ").lower()
        load_values(self._variables, found["x"].full().ravel().tolist())
        return "optimal"


class _Program:
    def __init__(self, model: Any, limit_s: float, executable: Executable) -> None:
        self._model, self._limit_s, self._executable = model, limit_s, executable
        self.name = f"Ipopt ({executable.origin})"

    def solve(self) -> str:
        options = _OPTIONS | {"max_cpu_time": self._limit_s}
        with tempfile.TemporaryDirectory() as folder:
            variables = write_nl(self._model, Path(folder, "model.nl"))
            arguments = ["model.nl", "-AMPL", *(f"{key}={value}" for key, value in options.items())]
            try:
                run_executable(self._executable, arguments, self._limit_s + _GRACE_S, folder)
                results = ReaderFactory(ResultsFormat.sol)(str(Path(folder, "model.sol")))
            except subprocess.TimeoutExpired:
                return "time limit reached"
            except (OSError, ValueError, subprocess.CalledProcessError) as error:
                return f"{self._executable.path} gave no answer ({type(error).__name__})"
        status = str(results.solver.termination_condition)
        if status == "optimal":
            found = results.solution(0).variable
            load_values(variables, [found[f"v{at}"]["Value"] for at in range(len(variables))])
        return status


def run_executable(
    executable: Executable, arguments: list[str], limit_s: float, folder: str | None = None
) -> str:
    """Its output. The IDAES binaries need their own folder on the library path."""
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
    ).stdout

"""Which solvers are here, where they come from, and how to get the others."""

import subprocess
from functools import cache
from importlib import metadata

import pandas as pd

from pmpc.solvers import scip
from pmpc.solvers.ipopt import find_executable, version_of

_PACKAGES = ("pyomo", "highspy", "daqp", "casadi", "pyscipopt", "scipy", "numpy")


def versions() -> dict[str, str]:
    """The versions of the installed packages that a result depends on."""
    return {name: version for name, version in _versions() if version}


@cache
def _versions() -> list[tuple[str, str]]:
    return [(name, _version(name)) for name in _PACKAGES]


def ipopt_identity(explicit: str | None) -> str:
    """The executable that would be used, and its version."""
    executable = find_executable(explicit)
    try:
        return f"{executable.path} {version_of(executable)}" if executable else ""
    except (OSError, subprocess.SubprocessError):
        return f"{executable and executable.path}, which does not run"


def solvers() -> pd.DataFrame:
    """One row for each solver: whether it is found, where, and otherwise how to get it."""
    executable, again = find_executable(), "install pmpc again"
    rows = [
        ("HiGHS", "Q_cvx in gap studies; first fallback", *_package("highspy", again)),
        ("DAQP", "Q_cvx in the loop; branching", *_package("daqp", again)),
        ("Ipopt (casadi)", "Q_disc, if there is no executable", *_package("casadi", again)),
        ("SCIP", "gaps that branching leaves open", *_package("pyscipopt", scip.INSTALL)),
    ]
    if executable is None:
        how = "optional: set PMPC_IPOPT, put ipopt on PATH, or run `idaes get-extensions`"
        state = (False, how)
    else:
        try:
            said = version_of(executable)
            state = (True, f"{said}, at {executable.path} (from {executable.origin})")
        except (OSError, subprocess.SubprocessError) as error:
            state = (False, f"{executable.path} does not run ({error})")
    rows.insert(2, ("Ipopt (executable)", "Q_disc", *state))
    return pd.DataFrame(rows, columns=["solver", "used_for", "found", "detail"])


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return ""


def _package(name: str, how: str) -> tuple[bool, str]:
    if not _version(name):
        return False, how
    return True, f"{name} {_version(name)}, at {metadata.distribution(name).locate_file(name)}"

"""Model predictive control of transient frequency in power networks.

The names in `__all__` are the public API; docs/api.md describes them. Each is imported at its
first use, so that the command line answers at once.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING

from pmpc.basics.version import VERSION as __version__

# Started in a checkout, Python finds this folder first, but pmpc.models and pmpc.cases are only
# in the installed copy.
__path__ = extend_path(__path__, __name__)

if TYPE_CHECKING:
    from pmpc.api.results import (
        GapResult,
        PaperResult,
        RunResult,
        SizeResult,
        SweepResult,
        load_result,
    )
    from pmpc.api.studies import gap, paper, run, size, sweep
    from pmpc.basics.errors import InputError, PmpcError
    from pmpc.grids.grid import Grid
    from pmpc.grids.read import read_grid
    from pmpc.models.variables import carry
    from pmpc.network.measurement import Measurement
    from pmpc.scenario.scenario import Scenario, load_scenario
    from pmpc.scenario.survey import inspect_grid
    from pmpc.simulation.run import make_controller, make_plant
    from pmpc.solvers.qp import QpAnswer
    from pmpc.study.draft import draft_scenario
    from pmpc.study.gaps.study import open_loop_model
    from pmpc.study.linear import linear_model

__all__ = [
    "GapResult",
    "Grid",
    "InputError",
    "Measurement",
    "PaperResult",
    "PmpcError",
    "QpAnswer",
    "RunResult",
    "Scenario",
    "SizeResult",
    "SweepResult",
    "__version__",
    "carry",
    "draft_scenario",
    "gap",
    "inspect_grid",
    "linear_model",
    "load_result",
    "load_scenario",
    "make_controller",
    "make_plant",
    "open_loop_model",
    "paper",
    "read_grid",
    "run",
    "size",
    "sweep",
]  # fmt: skip

_HOMES = {
    "basics.errors": ("InputError", "PmpcError"),
    "models.variables": ("carry",),
    "grids.grid": ("Grid",),
    "grids.read": ("read_grid",),
    "network.measurement": ("Measurement",),
    "api.studies": ("gap", "paper", "run", "size", "sweep"),
    "api.results": (
        "GapResult",
        "PaperResult",
        "RunResult",
        "SizeResult",
        "SweepResult",
        "load_result",
    ),
    "scenario.scenario": ("Scenario", "load_scenario"),
    "scenario.survey": ("inspect_grid",),
    "study.linear": ("linear_model",),
    "study.draft": ("draft_scenario",),
    "simulation.run": ("make_controller", "make_plant"),
    "solvers.qp": ("QpAnswer",),
    "study.gaps.study": ("open_loop_model",),
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"pmpc.{home}"), name)
    raise AttributeError(f"module 'pmpc' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

"""Governors as block diagrams. A new model is one subclass of `Diagram` in a file of this folder.

A machine's `governor` is text: the model's name and then its constants, as in a .dyr record.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from pmpc.components.governors.diagram import Diagram

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

MODELS = Diagram.MODELS


def columns(model: str, constants: list[float], rating_mva: float) -> dict[str, Any]:
    """What a machine with this governor has in its row."""
    droop, lag_s = MODELS[model](constants).as_lag(rating_mva)
    text = " ".join([model, *map(repr, constants)])
    return {"droop_pu": droop, "governor_lag_s": lag_s, "governor": text if droop else ""}


def diagram_of(text: str) -> Diagram:
    """Parse one unit's `governor` text into its diagram. Raises ValueError if it is invalid."""
    name, *words = text.upper().replace(",", " ").split()
    if name not in MODELS:
        raise ValueError(f"{name} is none of {', '.join(sorted(MODELS))}")
    if len(words) != len(MODELS[name].CONSTANTS):
        raise ValueError(f"{name} takes {len(MODELS[name].CONSTANTS)} constants, not {len(words)}")
    return MODELS[name]([float(word) for word in words])

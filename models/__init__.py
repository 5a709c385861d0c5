"""The paper's optimization problems as Pyomo models.

This package takes frozen data and returns models. It imports nothing from the rest of pmpc.
"""

from .data import Actuator, Band, Bus, Line, Parameters, Problem, Region
from .problems import q_cvx, q_disc

__all__ = ["Actuator", "Band", "Bus", "Line", "Parameters", "Problem", "Region", "q_cvx", "q_disc"]

"""Which of an extension's constraints the barrier law has broken, where the QP had no solution."""

from dataclasses import dataclass, field

import numpy as np

from pmpc.basics.errors import counted
from pmpc.control.planner import Planner
from pmpc.control.plans import TOLERANCE


@dataclass
class Breaches:
    """By constraint, and by whether the command itself broke it or only the rest of its plan: the
    number of steps, and the largest amount."""

    found: dict[tuple[str, bool], tuple[int, float]] = field(default_factory=dict)

    def add(self, planner: Planner) -> None:
        """Take in the plan that is in the planner's workspace."""
        compiled, work = planner.compiled, planner.work
        if not len(rows := compiled.extension_rows):
            return
        decisions = work.best.decisions
        later = np.sqrt(np.arange(len(decisions))) * (
            np.arange(len(decisions)) >= compiled.shape[1]
        )
        planner.values_under(decisions + later)
        otherwise = work.rows[rows]
        planner.values_under(decisions)
        values = work.rows[rows]
        is_settled = np.isclose(values, otherwise, rtol=1e-12, atol=1e-12)
        past = np.maximum(compiled.lower[rows] - values, values - compiled.upper[rows])
        worst: dict[tuple[str, bool], float] = {}
        for at in np.flatnonzero(past > TOLERANCE):
            key = compiled.sources[rows[at]].component, bool(is_settled[at])
            worst[key] = max(worst.get(key, 0.0), float(past[at]))
        for key, amount in worst.items():
            steps, most = self.found.get(key, (0, 0.0))
            self.found[key] = steps + 1, max(most, amount)

    def warnings(self, region: str) -> list[str]:
        return [
            f"In region {region}, no plan could keep '{name}' of control.extension. "
            f"{'The commands pass' if is_real else 'The plans of the fallback pass'} it at "
            f"{counted(steps, 'step')}, by up to {most:.3g}."
            for (name, is_real), (steps, most) in self.found.items()
            if is_real or (name, True) not in self.found
        ]

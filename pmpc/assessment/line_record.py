"""The angle and the flow of the lines that the user asks for."""

import numpy as np

from pmpc.assessment.steps import StepTable
from pmpc.basics import limits
from pmpc.basics.arrays import Floats
from pmpc.network.network import Network
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.watched_lines import named_lines


class LineRecord:
    def __init__(self, scenario: Scenario, network: Network) -> None:
        named, key = scenario.simulation.record_lines or (), "simulation.record_lines"
        every = list(range(network.line_count))
        self._lines = every if isinstance(named, bool) else named_lines(network, named, key)
        count = 2 * len(self._lines) * scenario.clock.steps / scenario.simulation.record_every
        remedy = f"name fewer lines in {key}, or raise simulation.record_every"
        limits.require_at_most(count, limits.RECORDED_VALUES, "values to record", remedy)
        lines = [network.line_names[at] for at in self._lines]
        self.names = [f"{kind}_{line}" for kind in ("angle_deg", "flow_mw") for line in lines]

    def columns(self, steps: StepTable) -> list[Floats]:
        """Both count from the first bus in a line's name to the second."""
        network, lines = steps.network, self._lines
        if not len(lines):
            return []
        across = network.line_angles(steps.all_angle_rad)[:, lines]
        return [np.degrees(across), network.base_mva * network.susceptance[lines] * np.sin(across)]

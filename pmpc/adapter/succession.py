"""The change to a design for the devices' measured timing, once the believed one is ruled out.

The new regions catch up on the last measurements and commands, and take over at the next sample.
"""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from math import ceil

from pmpc.adapter.deployment import Deployment
from pmpc.basics.arrays import Floats
from pmpc.basics.errors import listing
from pmpc.control.constants import REPLAY_S
from pmpc.design.design import Design
from pmpc.design.timing import timing_finder
from pmpc.devices.bank import Device
from pmpc.network.measurement import Measurement

Timings = Mapping[int, tuple[float, float]]  # the delay and the lag, by bus


class Succession:
    def __init__(self, first: Design) -> None:
        self._adapts = first.beliefs.real and first.beliefs.belief.adapt
        self._past = deque[tuple[Measurement, Floats]](maxlen=ceil(REPLAY_S / first.asked.step_s))
        self._earlier: list[str] = []  # the warnings of the designs that have been replaced
        self._changed_s: float | None = None

    def after(
        self,
        current: Deployment,
        now: Measurement,
        command: Floats,
        deploy: Callable[[Timings], Deployment],
    ) -> Deployment:
        """Take in a step of the `current` regions, and return those that make the next."""
        if not self._adapts:
            return current
        self._past.append((now, command.copy()))
        if not any(each.controller.memory.timing.is_mistimed for each in current.adapters.current):
            return current
        successor = deploy(_for_all_devices(current))
        for measurement, sent in self._past:
            successor.adapters.observe(measurement, is_new=True)
            for adapter in successor.adapters.current:
                adapter.controller.send(sent[adapter.devices])
        _hand_over(current, successor)
        self._earlier += [said for each in current.regions for said in each.warnings]
        self._changed_s = now.time_s if self._changed_s is None else self._changed_s
        return successor

    def warnings(self, current: Deployment) -> list[str]:
        if self._changed_s is None:
            return []
        shown = listing(
            f"{1e3 * delay_s:.0f} ms and {1e3 * lag_s:.0f} ms at bus {bus}"
            for bus, (delay_s, lag_s) in current.timings().items()
        )
        said = (
            f"The devices' reports rule out the believed timing at {self._changed_s:g} s. Their "
            f"delay and lag are {shown}. The controller is designed anew for these within one "
            "sample, which it cannot do in real time. Put them in [belief]."
        )
        return [said, *self._earlier, *current.design.warnings]


def _for_all_devices(current: Deployment) -> Timings:
    """A device that has not shown its timing yet is taken to be off by as much as the slowest."""
    design, measured = current.design, current.timings()
    devices = {bus: design.beliefs.devices.get(bus, Device()) for bus in design.control.actuated}
    later_s = max(delay_s - devices[bus].delay_s for bus, (delay_s, _) in measured.items())
    guessed = {bus: (max(d.delay_s + later_s, 0.0), d.lag_s) for bus, d in devices.items()}
    return guessed | measured


def _hand_over(current: Deployment, successor: Deployment) -> None:
    """The measurement of the timing goes on, with the new design's margins. So does the count of
    what the storage has given."""
    design, before = successor.design, {each.design.name: each for each in current.regions}
    for region in successor.regions:
        old = before[region.design.name]
        buses = design.measurement_model.device_buses(design.control, region.design.name)
        finder = timing_finder(
            design.control, design.beliefs, buses, design.margins, old.design.timing
        )
        region.design = replace(region.design, timing=finder)
        region.memory.timing = replace(old.memory.timing, is_mistimed=False)
        region.memory.caps = old.memory.caps
        region.memory.screen.missing = old.memory.screen.missing
        region.memory.device_model.simulated.take_charge_of(old.memory.device_model.simulated)

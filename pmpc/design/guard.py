"""The guard's design: its backup controller, and the size of an oscillation that triggers it."""

from collections.abc import Sequence

import numpy as np

from pmpc.basics.arrays import Floats, floats, records, unsigned
from pmpc.control.backup import BackupLaw
from pmpc.control.constants import LEAST_OSCILLATION, SIGMAS, TREND_S
from pmpc.control.filters import EstimateLayout, Filter
from pmpc.control.guard import Guard
from pmpc.control.strategy import Strategy
from pmpc.control.trend import Trend
from pmpc.design.beliefs import Beliefs
from pmpc.design.constants import APPROACH, BACKUP_RAD_PER_S, QUICKEST_S
from pmpc.design.law import law_of
from pmpc.design.probing import variance_of
from pmpc.models import Problem
from pmpc.network.linear.divider import Divider
from pmpc.scenario.control import Control


def common_slopes(
    beliefs: Beliefs, buses: Sequence[int], acting: Sequence[int]
) -> dict[int, float]:
    """In Hz/s, how fast each bus's frequency starts to move when every device gives 1 pu. No bus is
    taken to be slower than the grid as a whole, which it soon follows."""
    network, angle_rad = beliefs.network, beliefs.rest.angle_rad
    watched = Divider(network, angle_rad, network.positions(buses))
    fed = Divider(network, angle_rad, network.terminal[network.positions(acting)])
    slopes = watched.shares @ (fed.shares.sum(axis=0) / network.inertia[fed.machines])
    least = max(len(acting), 1) / network.inertia.sum()
    return dict(zip(buses, np.maximum(slopes, least).tolist(), strict=True))


def command_noise(strategy: Strategy, observer: Filter, trend: Trend) -> Floats:
    """The standard deviation that the meters' noise gives each actuator's command, through the
    filter and the plan's law, while the devices give nothing."""
    law, layout = law_of(strategy), EstimateLayout.of(strategy.problem)
    settling = [bool(each.follows) for each in strategy.problem.actuators]
    angle, frequency, accelerating, watched = (observer.matrix[part] for part in layout)
    by_step = law["forecast"].reshape(len(watched), -1, len(accelerating))
    ahead = np.ones(by_step.shape[1])
    if trend.ahead_s.size:
        ahead += trend.ahead_s.max(axis=1) / TREND_S
    reading = law["angle"] @ angle + law["frequency"] @ frequency
    reading += law["settled"] @ watched[settling] + (by_step * ahead[:, None]).sum(1) @ accelerating
    return np.sqrt(variance_of(observer, reading))


def guard_of(
    control: Control,
    beliefs: Beliefs,
    problem: Problem,
    buses: Sequence[int],
    slopes: dict[int, float],
    noise_pu: Floats,
) -> Guard:
    """The guard of the region whose devices are at `buses`.

    A bus that is not protected keeps the narrowest band of the region, or no band if the region has
    none. `noise_pu` is the noise in each actuator's command.
    """
    actuators, bands = [each.bus for each in problem.actuators], {b.bus: b for b in problem.bands}
    narrowest = min(problem.bands, key=lambda band: np.ptp(band.safe_hz), default=None)
    laws, usual_pu, columns = [], [], []
    for bus in buses:
        band = bands.get(bus, narrowest)
        own = control.actuator(bus, beliefs.network.base_mva)
        acts = band is not None and bus in actuators
        low, high = band.safe_hz if band else own.threshold_hz
        columns.append(actuators.index(bus) if bus in actuators else 0)
        limit_pu = own.limit_pu if acts else (0.0, 0.0)
        mass = 1 / slopes[bus]
        laws.append(BackupLaw(mass, BACKUP_RAD_PER_S, low, high, *own.threshold_hz, *limit_pu))
        # The power that would move its bus across the band within T_c, or more if noise requires.
        moving_pu = mass * min(-low, high) / (APPROACH * max(beliefs.acting_s(bus), QUICKEST_S))
        usual_pu.append(max(moving_pu, SIGMAS / LEAST_OSCILLATION * noise_pu[columns[-1]]))
    return Guard(records(BackupLaw, laws), floats(usual_pu), unsigned(columns))

"""The constants of the design for real equipment. They are the same for all grids.

θ is a bus's response time: its delay, its lag, and the time to see a change. A band is the distance
from nominal to its nearer edge. docs/equipment.md gives the longer reasons.
"""

from math import pi

QUICKEST_S = 0.1  # the least θ that is counted on, as a delay is seldom known better than that

# With power meters.
APPROACH = 3  # θ, for the frequency to near its band's edge: an outer loop, slower than its device
SHARE_POWER = 0.6  # a share s counts as s to this power; the dampers pass on more than s at first
TREND_RAD = 1.5  # of its machine's swing, past which a trend is not carried on
TURBINE_RAD_PER_S = 2.0  # how fast the filter follows the turbine's power: about a governor's pace
STIFF = 30  # a miss costs as much as this many times the input that mends it

# With frequency alone.
FILTER_S = 0.02  # that the estimator takes to see a change
LOOK_S, LOOK_RESPONSES = 0.25, 1.5  # a quarter of a usual swing, once the device has answered
SMOOTH = 0.5  # a change of input, kept up for θ, costs this share of the input that it adds
# Radians by which a swing turns within θ. Over this range its phase is less and less sure, and the
# band gets softer until the input follows only the slow trend. A region, which cannot see what
# happens next door, doubts from the quarter turn at which a late input starts to feed the swing.
UNSURE_RAD = {"centralized": (1.1 * pi, 2 * pi), "distributed": (pi / 2, pi)}
FIRMEST, SOFTEST = 64, 1.6  # what stands for STIFF at the two ends of that range

# The filter and its readings.
WALK = 4.0  # bands a second, by which a push changes in a second; a step is seen in a few readings
DOUBT = 0.005  # of a band: the error of the model, counted as noise
HYSTERESIS = 2  # standard deviations of a reading, by which noise alone seldom passes a threshold
CROSSING_S = 0.06  # a reading that would cross the band sooner is held back until the next
WILDEST = 0.2  # of the nominal frequency: no meter shows a deviation as large

# The guard.
FURTHER = 0.1  # of the band: by less than this, frequency only slips past it
# Of the commands within the memory, below which they do not swing. With power meters, a sound
# answer to one event is itself two pulses: as the power jumps, and as frequency nears the edge.
FEW_CYCLES = {"frequency": 0.5, "power": 2.5}

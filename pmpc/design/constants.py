"""The constants of the design for real equipment. They are the same for all grids.

θ is a bus's response time: its delay, its lag, and the time to see a change. A band is the distance
from nominal to its nearer edge. docs/equipment.md gives the longer reasons.
"""

QUICKEST_S = 0.1  # the least θ that is counted on, as a delay is seldom known better than that

# With power meters.
APPROACH = 3  # time to approach the band's edge, in θ: an outer loop, slower than its device
SHARE_POWER = 0.6  # a share s counts as s to this power; the dampers pass on more than s at first
TURBINE_RAD_PER_S = 2.0  # bandwidth of the estimate of turbine power: about a governor's
STIFF = 30  # a violation of the band costs as much as this many times the input that removes it
FIRST_RESPONSE = 4  # in θ, within which the first response to an event fades into the lasting one
FIRST_GROWTH = 1.0  # within that time, a mode may grow by e to this power
SPREAD_STEPS = 2  # over which the command of a device with no lag is spread
MOST_OF_IT, MOST_MACHINES = 0.9, 10  # of a settled frequency, whose machines' meters a region reads
# The tuning levels that the stability check tries: the look-ahead as a share of the delay and lag,
# the smoothing of the accelerating power in units of θ, and the factor on T_c.
POWER_LEVELS = (
    *((ahead, 0, 1) for ahead in (1, 0.7, 0.5, 0.25, 0)),
    *((0, 0.25, 1), (0, 0.5, 1), (0, 1, 1), (0, 1, 2), (0, 1, 4), (0, 2, 4), (0, 4, 8)),
    (0, 8, 8),
)

# With PMUs. At a bus without a machine, the virtual rotor is that of a usual machine behind a long
# line. Its natural frequency is then about 1 Hz, and no higher than a device can respond to.
USUAL_INERTIA_S, USUAL_REACTANCE_PU, USUAL_DAMPER_S = 4.0, 0.9, 0.1
LEAST_DAMPING = 0.2  # the damping ratio of a virtual rotor whose machine has a weaker damper
IMPEDANCE_ERROR = 0.4  # the share of a device's own effect on its phase that may be left in it
NEARBY = 0.5  # of a bus's settled frequency, that the machines with PMUs must make up to be used
SUDDEN = 0.25  # of a band: a jump of phase that would move a virtual rotor so far is held back
SLOW_FRAME = 1.5  # cycles between frames, past which an event's jump may come whole in one frame
LARGEST_JUMP_RAD = 0.5  # with such frames, only a larger jump is taken for a step of the clock

# With frequency alone.
FILTER_S = 0.02  # the time that the estimator takes to detect a change
HORIZON_S = 0.25  # a quarter of a usual oscillation
HORIZON_RESPONSES = 1.5  # in θ, that the horizon is longer by, for the device to respond
SMOOTH = 0.5  # a change of input, kept up for θ, costs this share of the input that it adds
FIRM = 64  # takes the place of STIFF, at the most aggressive tuning level
# The tuning levels with a model of the network: the factor by which the band is softer, and the
# filter's time constant in units of θ.
NETWORK_LEVELS = (
    *((1, 0), (2, 0.15), (2, 0.3), (4, 0.3), (4, 0.45), (8, 0.45)),
    *((16, 0.45), (32, 0.6), (64, 1), (128, 1.5), (256, 2.5)),
)
SHARE_FACTOR = 2  # on a region's share s: it then answers the rate of change of frequency by half
# The tuning levels of a region: the filter's time constant in units of θ, and the factor on T_c.
REGION_LEVELS = (
    *((0.12, 1), (0.18, 1), (0.25, 1), (0.35, 1), (0.5, 1), (0.7, 1)),
    *((1, 1.5), (1.5, 2), (2.5, 3), (4, 4), (8, 8)),
)

# The stability check.
DELAY_ERROR_S = 0.03  # by which the delay may be off either way, as it is seldom known better
USED_MARGIN = 0.5  # of a delay margin, up to which a measured delay leaves the design as it is
REACTANCE_ERRORS = (0.7, 1.4)  # with PMUs, factors by which the reactances may be off
GUARDED_PER_S = 0.5  # a mode that grows more slowly than this leaves the guard time to act
MOST_TRIPS = 10  # machines whose loss is tried: those that take most of the devices' power

# The designs for other timings than the believed one.
TIMINGS_APART_S = 0.04  # at least, so that every timing is within the delay error of one of them
NEXT_TIMING = 1.2  # times as slow is the next, as margins grow with the response time
SLOWEST_S = 0.35  # by which the slowest is slower than believed, at least

# The guard.
BACKUP_RAD_PER_S = 1.0  # of the backup controller: too slow to excite a machine's oscillation

# The filter and its readings.
# The random walk of accelerating power, in bands/s per s. A step then shows in a few readings.
PROCESS_NOISE = 4.0
MODEL_ERROR = 0.005  # of a band: the error of the model, counted as noise
HYSTERESIS = 2  # standard deviations of a reading, by which noise alone seldom passes a threshold
CROSSING_S = 0.06  # a reading that would cross the band sooner is held back until the next
LARGEST_DEVIATION = 0.2  # of the nominal frequency: no meter shows a deviation as large

# The edges.
MOST_INWARD = 0.8  # of the way from an edge to its threshold, past which no input is allowed
# The rates, in 1/s, at which a bus may take over its shortfall in power sharing. The stability
# check tries each in turn. A rate faster than the mean price is communicated would only cost
# energy.
SHARING_RATES = (4.0, 2.8, 2.0, 1.4, 1.0, 0.7, 0.5, 0.25, 0.1)
# Of a bus's shortfall: the most that its inertia may take at a sharing rate of 1.
MOST_AT_ONCE = 0.5
ROCOF_RESERVE = 0.05  # of the limit: a reserve for the overshoot between samples
ROCOF_DELAY_RESERVE = 0.5  # more, times the share of the window before the devices respond
ROCOF_MOST_RESERVE = 0.5  # the largest reserve, as a share of the limit
ROCOF_THRESHOLD = 0.125  # of what frequency may change within a window

# The lines' angles.
ANGLE_AIM = 0.9  # of the limit: the rest is a reserve for the overshoot of an oscillation
ANGLE_THRESHOLD = 0.5  # of that aim, below which a line sets no cap
ANGLE_GAIN = 0.3  # of the power that would bring a line to its aim, that the devices may add
ANGLE_AHEAD_S = 0.5  # the longest extrapolation of an angle: a quarter of the slowest oscillation
ANGLE_CROSSOVER = 0.5  # in 1/θ, of the loop that this extrapolation closes
WITHOUT_MACHINE = 1.5  # times as much of a device's power may take a line once its machine is lost
LOADS = 0.05  # of a device's power; if a line carries less of it, that line does not cap it

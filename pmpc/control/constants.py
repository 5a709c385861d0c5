"""The constants of a region's step. They are the same for all grids.

The size of a band is the distance from nominal to its nearer edge. docs/equipment.md gives the
longer reasons.
"""

# The readings and the filter.
SIGMAS = 6  # standard deviations, which noise is taken never to reach
STUCK_READINGS = 10  # equal readings in a row, more than a coarse meter gives by chance
INERTIA_ERROR = 0.5  # the share by which a machine's acceleration may differ from the model's
LOCKING_FRAMES = 3  # of a PMU, whose mean frequency a virtual rotor starts at
TREND_S = 0.06  # the time over which the accelerating power is smoothed to find its trend

MEMORY_S = 3.0  # the time in which the filter forgets its past, as a grid does an oscillation

# The guard.
BLIND_S = 0.25  # after this time without a reading, the commands ramp to 0 within twice this time
# A command oscillates if this many half-cycles in a row do not shrink: twice what an event gives.
HALF_CYCLES = 8
LASTING_S = 3.0  # how long those half-cycles must last: as long as an event takes to its nadir
GROWN = 1.5  # half-cycles that grow to this multiple of the first need not last for LASTING_S
DYING = 0.73  # a half-cycle shrinks if below this share of the one before: a damping ratio of 5%
FADED = 0.5  # below this share of the first half-cycle, the count restarts: the oscillation decays
LONGEST_HALF_CYCLE_S = 2.0  # a slower rise and fall is the governors', which the plan cannot feed
SLOWER = 3  # a cycle more than this many times as long as the last belongs to another event
LEAST_OSCILLATION = 0.5  # of the power that moves a bus across its band in T_c; less is noise
VIOLENT = 6  # a growing half-cycle counts twice if it exceeds this multiple of that power
STANDING_BY = 4.0  # on standby, the backup's observer runs this many times as fast, to be ready
IDLE_S = 3.0  # after this time without an input, the plan takes over from the backup again
RETRY_S = 30.0  # after this time on the backup, the plan takes over in any case

# Sharing.
PRICE_S = 0.5  # the time over which a price is smoothed, so that oscillations hardly move it
SILENCE = 2.5  # the link counts as lost after this many message intervals without a message
ENDURANCE_S = 20.0  # storage is low if it would not last this long, a governor's response time
HIGHEST_PRICE = 10.0  # the largest multiple of its price that a device with low storage offers

"""The constants of a region's step. They are the same for all grids.

A band is the distance from nominal to its nearer edge. docs/equipment.md gives the longer reasons.
"""

# The readings and the filter.
SIGMAS = 6  # which noise never reaches
STUCK_READINGS = 10  # equal ones, which a coarse meter does not give by chance
INERTIA_ERROR = 0.5  # the share by which a machine may move otherwise than its power says
TREND_S = 0.06  # over which the push is smoothed to find its trend

MEMORY_S = 3.0  # within which the filter forgets its past, as a grid does a swing

# The guard.
BLIND_S = 0.25  # without any reading, after which the commands run down within twice that time
LEGS = 8  # of a command in a row, none shrinking, that make a swing: twice what an event gives
DYING = 0.85  # of the leg before, below which a leg shrinks
LONGEST_LEG_S = 1.5  # a slower rise and fall is the governors', which the plan cannot feed
LEAST_SWING = 0.5  # of the power that moves a bus across its band in T_c; less is noise
VIOLENT = 6  # times that power, past which a leg that grows counts twice
GENTLE_RAD_PER_S = 3.0  # of the gentle law's observer: below the swings of machines
CALM_S = 3.0  # without an input, after which the plan takes over again
RETRY_S = 30.0  # after which it does so in any case

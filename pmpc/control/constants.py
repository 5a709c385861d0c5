"""The constants of a region's step. They are the same for all grids.

A band is the distance from nominal to its nearer edge. docs/equipment.md gives the longer reasons.
"""

# The readings and the filter.
SIGMAS = 6  # which noise never reaches
STUCK_READINGS = 10  # equal ones, which a coarse meter does not give by chance
INERTIA_ERROR = 0.5  # the share by which a machine may move otherwise than its power says
TREND_S = 0.06  # over which the push is smoothed to find its trend

# The guard.
MEMORY_S = 3.0  # within which the filter and the guard forget their past, as a grid does a swing
BLIND_S = 0.25  # without any reading, after which the commands run down within twice that time
RECOVERY_S = 10.0  # in which a ceiling rises by a factor e: many swings, so that a repeat is seen

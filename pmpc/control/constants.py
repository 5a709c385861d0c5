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
HALF_CYCLES = (
    8  # of a command in a row, none shrinking, that make a swing: twice what an event gives
)
LASTING_S = 3.0  # for which they go on, as long as an event takes to reach its nadir
GROWN = 1.5  # times their first, past which they need not
DYING = 0.73  # of the leg before, below which a leg shrinks: a swing that is damped by 5%
FADED = 0.5  # of their first, below which the count starts again: the swing dies, if slowly
LONGEST_HALF_CYCLE_S = 2.0  # a slower rise and fall is the governors', which the plan cannot feed
SLOWER = 3  # times the last cycle, past which a cycle belongs to another event
LEAST_OSCILLATION = 0.5  # of the power that moves a bus across its band in T_c; less is noise
VIOLENT = 6  # times that power, past which a leg that grows counts twice
STANDING_BY = 4.0  # times as fast, the gentle law follows while it feeds nothing, and so is ready
IDLE_S = 3.0  # without an input, after which the plan takes over again
RETRY_S = 30.0  # after which it does so in any case

# Sharing.
PRICE_S = 0.5  # over which a price is smoothed, so that the machines' swings hardly move it
SILENCE = 2.5  # times between messages, after which the link counts as lost
ENDURANCE_S = 20.0  # a store is short if it would not last this long, which is a governor's answer
DEAREST = 10.0  # times its price, that a short store offers

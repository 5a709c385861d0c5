"""The constants of a region's step. They are the same for all grids.

The size of a band is the distance from nominal to its nearer edge. docs/equipment.md gives the
longer reasons.
"""

# The clock.
SHORTEST_SPAN = 1e-3  # of a step: a clock that moves less than this stands still
LONGEST_GAP_S = 60.0  # between two samples; a clock that moves further has jumped

# The readings and the filter.
SIGMAS = 6  # standard deviations, which noise is taken never to reach
STUCK_READINGS = 10  # equal readings in a row, more than a coarse meter gives by chance
INERTIA_ERROR = 0.5  # the share by which a machine's acceleration may differ from the model's
LOCKING_FRAMES = 3  # of a PMU, whose mean frequency a virtual rotor starts at
TREND_S = 0.06  # the time over which the accelerating power is smoothed to find its trend

MEMORY_S = 3.0  # the time in which the filter forgets its past, as a grid does an oscillation

# The guard.
BLIND_S = 0.25  # after this time without a reading, the commands ramp to 0 within twice this time
GROWING_HALF_CYCLES = 8  # in a row make a growing oscillation: twice what an event gives
LASTING_HALF_CYCLES = 12  # in a row make a lasting one: a damping of 2% would have halved it
LASTING_S = 5.0  # and they must last this long, as a machine's own mode may have less damping
FADED = 0.5  # of the largest half-cycle: below it the oscillation dies away, and the count restarts
SLOWER = 3  # times the mean so far: a half-cycle that takes longer belongs to another mode
GROWN = 1.5  # half-cycles that grow by this factor need not last, as they would soon do harm
LONGEST_HALF_CYCLE_S = 2.0  # a slower rise and fall is the governors', which the plan cannot feed
LEAST_OSCILLATION = 0.5  # of the power that moves a bus across its band in T_c; less is noise
STANDING_BY = 4.0  # on standby, the backup's observer runs this many times as fast, to be ready
IDLE_S = 3.0  # after this time without an input, the plan takes over from the backup again
RETRY_S = 30.0  # after this time on the backup, the plan takes over in any case

# Sharing.
PRICE_S = 0.5  # the time over which a price is smoothed, so that oscillations hardly move it
SILENCE = 2.5  # the link counts as lost after this many message intervals without a message
ENDURANCE_S = 20.0  # storage is low if it would not last this long, a governor's response time
HIGHEST_PRICE = 10.0  # the largest multiple of its price that a device with low storage offers

# The lines' angles.
LATELY_S = 1.0  # over which a device's power is smoothed for its cap: about an oscillation's period
SWUNG_BACK = 0.75  # of its limit: an angle that falls below this from past it is in a large swing

# The devices' timing.
DELAYS_APART_S = 0.01  # the delays that are tried lie about this far apart, or else a step
MORE_DELAY_S = 0.6  # by which the longest of them exceeds the believed one
LAGS_S = (0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.065, 0.08, 0.1, 0.125, 0.16, 0.2, 0.25, 0.32, 0.5, 1)
LISTENING_S = 3.0  # of commands, after which a device's timing is taken as found
ECHO_S = 2.0  # after a command, for which a device's reports may still show it
LEAST_RESPONSES = 4  # reports with power, before two unknowns are fitted to them
MISFIT = 0.05  # of the reports' sum of squares: a timing with a larger error does not explain them
RULED_OUT = 4.0  # times the best timing's error, above which another one is ruled out

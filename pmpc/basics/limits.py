"""Limits on the size of the input, checked before the memory is taken."""

from pmpc.basics.errors import InputError

FILE_BYTES = 200_000_000
SCENARIO_BYTES = 5_000_000
BUSES = 200_000
HORIZON_STEPS = 5_000
STEPS = 20_000_000
RECORDED_VALUES = 200_000_000
SIGNAL_VALUES = 100_000_000  # samples × buses of one noise disturbance
MODEL_VARIABLES = 3_000_000  # over the Pyomo models of all regions
DENSE_ENTRIES = 150_000_000  # over the compiled problems of all regions
DELAY_S = 2.0  # also of a lag, and between readings; a grid's nadir comes little later
RESPONSE_DELAY_S = 60
LINK_S = 10.0  # between two messages of the regions
ESTIMATED_STATES = 1_500  # buses and twice the machines, in one region
LINEAR_STATES = 2_000  # of a dense linear model, whose modes then take some seconds
CHECKED_STATES = 1_000  # of a linear model whose modes every run works out, in under a second
LOOP_STATES = 500  # of a closed loop whose stability each design checks, in a few seconds
MARGIN_STATES = 1_200  # of a closed loop whose margins are asked for
SWEEP_POINTS = 100_000


def require_at_most(size: float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,.0f} is past the limit of {limit:,}; {remedy}")

"""A `Divider` for the kernels."""

import numpy as np

from pmpc.basics.arrays import Given, Indices, Matrix, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import dot
from pmpc.basics.structs import Struct
from pmpc.network.linear.divider import Divider


class Settling(Struct):
    positions: Indices
    light: Indices  # those of them that have no inertia
    machines: Indices
    shares: Matrix  # of each machine in the frequency of each light bus (rows)
    speeds: Vector
    settled_hz: Vector  # the outcome


def settling_of(divider: Divider) -> Settling:
    machines = divider.machines if len(divider.light) else divider.machines[:0]
    spare = np.zeros(len(machines)), np.zeros(len(divider.positions))
    return Settling(divider.positions, divider.light, machines, divider.between.T, *spare)


@kernel
def settle(own: Settling, frequency_hz: Given) -> None:
    for at in range(len(own.positions)):
        own.settled_hz[at] = frequency_hz[own.positions[at]]
    for at in range(len(own.machines)):
        own.speeds[at] = frequency_hz[own.machines[at]]
    for at in range(len(own.light)):
        own.settled_hz[own.light[at]] = dot(own.shares[at], own.speeds)

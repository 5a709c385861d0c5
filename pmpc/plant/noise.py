"""Seeded noise for the kernels, which Python draws ahead in batches."""

import numpy as np

from pmpc.basics.arrays import Vector
from pmpc.basics.jit import kernel
from pmpc.basics.structs import Struct

_BATCH = 4096


class NoiseStream(Struct):
    """Numbers from the standard normal distribution."""

    values: Vector
    each: int  # the most that is used at one time
    used: int = 0
    random: np.random.Generator = None  # type: ignore[assignment]

    def top_up(self) -> None:
        if self.used + self.each > len(self.values):
            fresh = self.random.standard_normal(max(_BATCH, 4 * self.each))
            self.values, self.used = np.append(self.values[self.used :], fresh), 0


def noise_stream(seed: int, stream: int, each: int) -> NoiseStream:
    new = NoiseStream(np.zeros(0), each, 0, np.random.default_rng([seed, stream]))
    new.top_up()
    return new


@kernel
def draw(noise: NoiseStream) -> float:
    noise.used += 1
    return noise.values[noise.used - 1]


@kernel
def runs_short(noise: NoiseStream) -> bool:
    return noise.used + noise.each > len(noise.values)

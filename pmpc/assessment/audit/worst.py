"""The worst moment of each bus in a run."""

from math import nan

import numpy as np

from pmpc.basics.arrays import Bools, Floats


class Worst:
    """For each column, the largest amount so far and its time."""

    def __init__(self, columns: int) -> None:
        self.amount, self.time_s = np.zeros(columns), np.full(columns, nan)

    def add(self, time_s: Floats, amounts: Floats, where: Bools | bool = True) -> None:
        amounts = np.where(where, amounts, 0.0)
        larger = amounts.max(axis=0) > self.amount
        self.time_s[larger] = time_s[amounts.argmax(axis=0)][larger]
        self.amount[larger] = amounts.max(axis=0)[larger]

"""What all formats share: how units are named, which values are placeholders, kinds of note."""

import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmpc.basics.arrays import Bools, floats

# Star points of three-winding transformers are numbered from here, above any bus of PSS/E.
FIRST_STAR_POINT = 1_000_000_001

_LEAST_PLACEHOLDER = 9998  # some tools store 9999 in single precision, and write 9998.9998


class FrequencyNote(str):
    """Says that the nominal frequency is assumed. It lapses once the user gives one."""


class OmissionNote(str):
    """Says that given data are not used, which may be why a grid makes no sense."""


class SetPointNote(str):
    """Says that the powers are set-points, so that no surplus among them stands for losses."""


class IdleNote(str):
    """Says that the file does not tell whether its idle machines spin."""


class SnapshotNote(str):
    """Says which of many snapshots this is, in others of which an idle machine may run."""


def machine_id(given: object) -> str:
    """Identifiers match whatever their case, quotes or padding, and 1.0 is 1. Empty if there is
    none."""
    if isinstance(given, float):
        return "" if np.isnan(given) else f"{given:g}"
    text = "" if given is None else str(given).strip("'\" ").upper()
    return whole[1] if (whole := re.fullmatch(r"(\d+)[.,]0+", text)) else text


def is_placeholder(size: ArrayLike, output_mw: ArrayLike) -> Bools:
    """What files write for a size that they do not know: 9999, 10000, 99999 and so on, or as large
    a number beside a far smaller output. A whole area as one unit may truly be that large."""
    large = np.where(floats(size) >= _LEAST_PLACEHOLDER, floats(size), np.nan)
    round_ = np.abs(large / 10 ** np.log10(large).round() - 1) < 1e-3
    return np.asarray(round_ | (large > 10 * np.abs(floats(output_mw))))


def capacity_mw(machines: pd.DataFrame) -> pd.Series:
    """`max_mw` where it is credible, and NaN elsewhere. A 0 is, unless the unit gives power."""
    most = floats(machines.max_mw)
    credible = (
        (most > 0) | ((most == 0) & (floats(machines.generation_mw) <= 0))
    ) & ~is_placeholder(most, machines.generation_mw)
    return pd.Series(np.where(credible, most, np.nan), machines.index)

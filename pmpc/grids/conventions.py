"""What all formats share: how units and star points are named, and the kinds of note."""

import re

import numpy as np

from pmpc.basics.errors import counted

# Star points of three-winding transformers are numbered from here, above any bus of PSS/E.
FIRST_STAR_POINT = 1_000_000_001


class FrequencyNote(str):
    """Says that the nominal frequency is assumed. It lapses once the user gives one."""


class OmissionNote(str):
    """Says that given data are not used, which may be why a grid makes no sense."""


class WarningNote(str):
    """Says that data are not used which would change how frequency moves. It is a warning too."""


class SetPointNote(str):
    """Says that the powers are set-points, so that no surplus among them stands for losses."""


class IdleNote(str):
    """Says that the file does not tell whether its idle machines spin."""


class SnapshotNote(str):
    """Says which of many snapshots this is. A machine that is idle here may run in another."""


def machine_id(given: object) -> str:
    """Identifiers match whatever their case, quotes or padding, and 1.0 is 1. Empty if there is
    none."""
    if isinstance(given, float):
        return "" if np.isnan(given) else f"{given:g}"
    text = "" if given is None else str(given).strip("'\" ").upper()
    return whole[1] if (whole := re.fullmatch(r"(\d+)[.,]0+", text)) else text


class StabilizerNote(str):
    """Says that the file has power system stabilizers, which the swing model leaves out."""


def listed_mw(source_sizes: str) -> list[float]:
    """The powers in a cell of a bus's `source_sizes`."""
    return [float(each) for each in source_sizes.split()]


def stabilizer_notes(count: int, source: str) -> list[str]:
    said = f"The swing model leaves out the {counted(count, 'stabilizer')} of {source}."
    return [StabilizerNote(said)] if count else []

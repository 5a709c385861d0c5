"""What every kind of unit states: its place in the swing model, and its defaults."""

from typing import Any, ClassVar

import pandas as pd

from pmpc.basics.errors import InputError


class Kind:
    KINDS: ClassVar[dict[str, type["Kind"]]] = {}
    NAME: ClassVar[str]

    SYNCHRONOUS = False  # its inertia is part of its bus's rotor
    TURBINE = False  # it has a governor, unless its data say otherwise
    FORMS = False  # it is a rotor of its own, whose link keeps it within min_mw and max_mw

    def __init_subclass__(cls, name: str) -> None:
        cls.KINDS[name], cls.NAME = cls, name

    @classmethod
    def columns(cls, units: pd.DataFrame, source: str) -> dict[str, Any]:
        """The columns in which this kind overrides what these rows of the machines give."""
        return {}

    @classmethod
    def require(
        cls, units: pd.DataFrame, source: str, column: str, valid: pd.Series, need: str
    ) -> None:
        for unit in units[~valid].itertuples():
            value = getattr(unit, column)
            raise InputError(
                f"{source}: the {column} of the {cls.NAME} unit at bus {unit.bus}, id {unit.id}, "
                f"is {'not given' if pd.isna(value) else f'{value:g}'}; give {need}"
            )

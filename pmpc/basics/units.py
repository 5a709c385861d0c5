"""Powers and energies in text for people, in the unit that suits their size."""

from typing import NamedTuple


class Prefix(NamedTuple):
    """The prefix of a power or an energy, and the factor that converts MW or MWh to it."""

    letter: str
    factor: float


def prefix_for(largest: float) -> Prefix:
    """Kilo for values in MW or MWh whose largest is below 1, and otherwise mega."""
    return Prefix("k", 1e3) if 0 < abs(largest) < 0.9995 else Prefix("M", 1.0)


def power_text(power_mw: float) -> str:
    """A power as text, such as '1,250 MW' or '35 kW'."""
    return _text(power_mw, "W")


def energy_text(energy_mwh: float) -> str:
    """An energy as text, such as '1.25 MWh' or '2.54 kWh'."""
    return _text(energy_mwh, "Wh")


def _text(value: float, unit: str) -> str:
    letter, factor = prefix_for(value)
    digits = ",.0f" if abs(value) >= 999.5 else ".4g" if letter == "M" else ".3g"
    return f"{factor * value:{digits}} {letter}{unit}"

"""How a report names a bus."""

from typing import Any

from pmpc.results.data import RunData


def called(result: RunData, bus: Any) -> str:
    """The name of a bus in a report: 'bus 3', or 'bus 3 (north)' if the grid names it."""
    table = result.network_buses
    name = "".join(table.bus_name[table.bus == bus]) if "bus_name" in table else ""
    return f"bus {bus:.0f}" + f" ({name})" * bool(name)


def label(result: RunData, bus: Any) -> str:
    """The name of a bus in a plot: shortened, and with dollar signs escaped, because text between
    them would be set as a formula."""
    text = called(result, bus)
    return (text if len(text) <= 32 else f"{text[:30]}…)").replace("$", r"\$")

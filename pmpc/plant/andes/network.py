"""A scenario's network, stated to ANDES element by element.

ANDES's own reader of raw files misses revisions, bases and DC lines. So it gets the network that
pmpc has read, with the voltages and reactive power that the swing model has no use for.
"""

from math import radians
from pathlib import Path
from typing import Any

from pmpc.basics.errors import counted
from pmpc.components import kinds
from pmpc.files.text import read_text
from pmpc.grids.conventions import FIRST_STAR_POINT
from pmpc.grids.formats.powerio.balanced import link_power
from pmpc.grids.formats.psse import raw_file
from pmpc.network.build import InService


def add_network(system: Any, raw: Path, running: InService) -> tuple[list[str], list[str]]:
    """Add the network to ANDES, with lines and machines named by their rows in the grid. Returns
    the names of the loads that stand for DC lines, and warnings."""
    flow, left_out = raw_file.power_flow(raw, read_text(raw))
    base, live = flow.base_mva, set(running.buses.bus.tolist())
    system.config.mva, system.config.freq = base, running.grid.nominal_hz
    # Every impedance is in pu of its buses' voltage, so one rated voltage serves them all.
    same = {"Sn": base, "Vn": 1.0}

    voltages = {each["id"]: (each["vm"], each["va"]) for each in flow.buses}
    for star, each in enumerate(flow.transformers_3w, start=FIRST_STAR_POINT):
        voltages[star] = each["star_vm"], each["star_va"]
        if star in live:
            system.add("Shunt", bus=star, g=each["mag_g"], b=each["mag_b"], **same)
    for bus in running.buses.bus.tolist():
        system.add("Bus", idx=bus, Vn=1.0, v0=voltages[bus][0], a0=radians(voltages[bus][1]))

    for each in flow.loads:
        if each["in_service"] and each["bus"] in live:
            system.add("PQ", bus=each["bus"], Vn=1.0, p0=each["p"] / base, q0=each["q"] / base)
    for each in flow.shunts:
        if each["in_service"] and each["bus"] in live:
            system.add("Shunt", bus=each["bus"], g=each["g"] / base, b=each["b"] / base, **same)
    _add_lines(system, flow, running)
    _add_generators(system, flow, running)

    links, ends = [link for link in flow.hvdc if link["in_service"]], list[str]()
    for link in links:
        sent, received = link_power(link)
        for bus, power in ((link["from"], sent), (link["to"], -received)):
            if bus in live:
                ends.append(system.add("PQ", bus=bus, Vn=1.0, p0=power / base, q0=0.0))
    warnings = [f"ANDES runs without the {name} of {raw.name}." for name in left_out]
    if ends:
        lines = counted(len(links), "DC line")
        warnings.append(f"ANDES runs {lines} at constant power, and with no reactive power.")
    return ends, warnings


def _add_lines(system: Any, flow: Any, running: InService) -> None:
    """ANDES gives both ends of a line the shunt of the first. So only what they have alike goes
    with the line, and the rest stays at their buses."""
    for line in running.lines.itertuples():
        alike = 0.0
        if line.Index < len(flow.branches):
            given = flow.branches[line.Index]
            alike = max(given["b_fr"], given["b_to"])
            for bus, end in ((line.from_bus, "fr"), (line.to_bus, "to")):
                if (rest := (given[f"g_{end}"], given[f"b_{end}"] - alike)) != (0, 0):
                    system.add("Shunt", bus=bus, g=rest[0], b=rest[1], Sn=flow.base_mva, Vn=1.0)
        system.add(
            "Line",
            idx=line.Index,
            bus1=line.from_bus,
            bus2=line.to_bus,
            r=line.resistance_pu,
            x=line.reactance_pu,
            tap=line.tap or 1.0,
            phi=radians(line.shift_deg),
            Sn=flow.base_mva,
            Vn1=1.0,
            Vn2=1.0,
            b1=alike,
            b2=alike,
        )


def _add_generators(system: Any, flow: Any, running: InService) -> None:
    """Add the generators to ANDES's power flow. The slack is one synchronous machine, since any
    other unit would go on holding its angle."""
    units, buses, records = running.machines, running.buses, flow.generators
    spinning = units[kinds.has_rotor(units)]
    at_slack = spinning[spinning.bus.isin(buses.bus[buses.slack > 0])]
    slack = (at_slack if len(at_slack) else spinning).generation_mw.idxmax()
    for unit in units.itertuples():
        record = records[unit.Index]
        values = {key: record[name] / flow.base_mva for key, name in _POWERS.items()}
        values |= {"idx": unit.Index, "subidx": unit.Index, "bus": unit.bus, "v0": record["vg"]}
        values |= {"Sn": unit.rating_mva, "Vn": 1.0, "p0": unit.generation_mw / flow.base_mva}
        if unit.Index == slack:
            system.add("Slack", a0=system.Bus.get("a0", unit.bus), **values)
        else:
            system.add("PV", **values)


_POWERS = {"q0": "qg", "pmax": "pmax", "pmin": "pmin", "qmax": "qmax", "qmin": "qmin"}

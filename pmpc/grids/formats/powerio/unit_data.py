"""What an exchange format says of its equipment, and powerio does not pass on."""

import json
import re
from pathlib import Path
from typing import Any

from pmpc.basics.errors import InputError, counted
from pmpc.grids import unit_types
from pmpc.grids.formats.powerio import balanced
from pmpc.grids.formats.powerio.balanced import Tables
from pmpc.grids.formats.psse import raw_equipment


def add(kind: str, path: Path, text: str, module: Any, network: Any, tables: Tables) -> list[str]:
    """Write ids, unit types and further equipment into the tables. Returns notes."""
    types = [each["energy_source"] for each in network.generators]
    own, notes = list[str](), list[str]()
    if kind == "psse-rawx":
        own, notes = _rawx(path, json.loads(text)["network"], tables)
    elif kind == "powerworld":
        own = _powerworld(text)
    elif kind == "powerworld-pwb":
        notes = _powerworld_binary(module, network, tables)
    elif kind in ("xiidm", "jiidm"):
        _require_no_dc_grid(path, network.detailed_connectivity or {})
    if len(own) == len(types):
        types = [f"{a} {b}" for a, b in zip(own, types, strict=True)]
    marked = list(map(unit_types.is_converter, types))
    return notes + unit_types.mark_converters(tables.machines, marked, "their type")


def _rawx(path: Path, network: dict[str, Any], tables: Tables) -> tuple[list[str], list[str]]:
    """The units' types, and notes."""

    def rows(name: str) -> list[dict[str, Any]]:
        part = network.get(name, {"fields": [], "data": []})
        return [dict(zip(part["fields"], row, strict=False)) for row in part["data"]]

    buses, lines, machines = tables
    units, branches = rows("generator"), rows("acline") + rows("transformer")
    if len(units) == len(machines):
        machines["id"] = [each.get("machid") for each in units]
        machines["source_reactance_pu"] = [each.get("zx", 1.0) for each in units]
        machines["step_up_pu"] = [each.get("xt") for each in units]
    balanced.name_circuits(
        lines, [(b["ibus"], b["jbus"], b.get("ckt")) for b in branches if not b.get("kbus")]
    )
    feeding = [load for load in rows("load") if load.get("dgenm") and load.get("stat") != 0]
    notes = balanced.split_generation(buses, [(f["ibus"], f.get("dgenp") or 0) for f in feeding])
    of_load = {bus["ibus"] for bus in rows("bus") if bus.get("ide") == 1}
    notes += balanced.drop_at_load_buses(machines, of_load)
    notes += raw_equipment.add(path, rows, tables)
    return ["wind" if each.get("wmod") else "" for each in units], notes


def _powerworld(text: str) -> list[str]:
    found = re.search(
        r"(?:DATA\s*\(\s*Gen\s*,\s*\[|^Gen\s*\()(.*?)[\])].*?\{(.*?)\}", text, re.I | re.S | re.M
    )
    if found is None:
        return []
    names = [name.strip().lower() for name in found[1].split(",")]
    at = next(
        (at for at, name in enumerate(names) if name.endswith(("unittype", "fueltype"))), None
    )
    body = re.sub(r"<SUBDATA.*?</SUBDATA>|//[^\n]*", "", found[2], flags=re.I | re.S)
    words = re.findall(r'"[^"]*"|[^\s,]+', body)
    return [] if at is None else [word.strip('"') for word in words[at :: len(names)]]


def _powerworld_binary(module: Any, network: Any, tables: Tables) -> list[str]:
    """Mend the units of a .pwb file, and return notes. No layout of that format tells the units'
    types, and the older layouts do not tell which units are open."""
    notes = [
        "A .pwb file tells no unit's type, so wind and sun count as machines with inertia; "
        "save it as .aux, or give them an inertia_s of 0 in network.dynamics."
    ]
    idle = [not (each["pg"] or each["qg"]) for each in network.generators]
    if any(idle) and any("read as in service" in each.message for each in module.diagnostics):
        tables.machines.loc[idle, "in_service"] = False
        notes.append(f"Took {counted(sum(idle), 'unit')} with no MW and no Mvar to be open.")
    return notes


def _require_no_dc_grid(path: Path, details: dict[str, Any]) -> None:
    """Refuse converters with DC nodes of their own, unlike the two stations of an hvdcLine."""
    for kind in ("voltage_source_converters", "line_commutated_converters"):
        for each in details.get(kind) or ():
            raise InputError(
                f"{path}: pmpc cannot read the converter '{each['component']['local_id']}' of a "
                "DC grid; replace it by an hvdcLine, or by a load"
            )

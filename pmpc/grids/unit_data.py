"""What an exchange format says of its units, and powerio does not pass on."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics.errors import counted
from pmpc.files.tables import read_table
from pmpc.files.text import read_text
from pmpc.grids import balanced
from pmpc.grids.balanced import Tables

_CONVERTER = re.compile(r"wind|solar|photovolt|batter|^(pv|wp|wt|w[1-4]|wnd|sun|ba|es)\b", re.I)


def add(kind: str, path: Path, text: str, network: Any, tables: Tables) -> list[str]:
    """Write ids, unit types and inertia into the tables. Returns notes."""
    machines, types = tables.machines, [each["energy_source"] for each in network.generators]
    own, notes = list[Any](), list[str]()
    if kind == "psse-rawx":
        own, notes = _rawx(json.loads(text)["network"], tables)
    elif kind == "pandapower-json":
        own = _pandapower(json.loads(text)["_object"], len(machines))
    elif kind == "pypsa-csv":
        table = read_table(path / "generators.csv", "name", lambda _: False)
        own = list(table.get("carrier", []))
    elif kind == "powerworld":
        own = _powerworld(text)
    elif kind == "cgmes" and path.is_dir():
        notes = _cgmes_inertia(path, network, machines)
    if len(own) == len(types):
        types = [f"{a} {b}" for a, b in zip(own, types, strict=True)]
    marked = [bool(_CONVERTER.search(each)) for each in types]
    return notes + balanced.mark_converters(machines, marked, "their type")


def _rawx(network: dict[str, Any], tables: Tables) -> tuple[list[str], list[str]]:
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
    return ["wind" if each.get("wmod") else "" for each in units], notes


def _pandapower(net: dict[str, Any], count: int) -> list[str]:
    """Generators come first, and static ones last. Those are converters."""

    def types(name: str) -> list[str]:
        table = json.loads(net[name]["_object"]) if name in net else {"columns": [], "data": []}
        return [
            str(dict(zip(table["columns"], r, strict=False)).get("type")) for r in table["data"]
        ]

    rotating, static = types("gen"), ["pv"] * len(types("sgen"))
    return rotating + [""] * (count - len(rotating) - len(static)) + static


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


def _cgmes_inertia(folder: Path, network: Any, machines: pd.DataFrame) -> list[str]:
    """H and D from the dynamics profile, which are on the machine's rating."""
    row = {each["uid"].lstrip("_"): at for at, each in enumerate(network.generators)}
    found = 0
    for file in (each for each in folder.iterdir() if each.suffix.lower() == ".xml"):
        for _, body in re.findall(
            r"<cim:(SynchronousMachine\w+)\s(.*?)</cim:\1>", read_text(file), re.S
        ):
            unit = re.search(
                r'Dynamics\.SynchronousMachine\s+rdf:resource="(?:#_?|urn:uuid:)([^"]+)', body
            )
            values = dict(
                re.findall(r"MachineDynamics\.(inertia|damping)>\s*(\d[\d.eE+-]*)\s*<", body)
            )
            if unit and unit[1] in row and "inertia" in values:
                machines.loc[row[unit[1]], ["inertia_s", "damping_pu"]] = (
                    float(values["inertia"]),
                    float(values.get("damping", 0)),
                )
                found += 1
    said = f"Took the inertia of {counted(found, 'machine')} from the dynamics profile."
    return [said] if found else []

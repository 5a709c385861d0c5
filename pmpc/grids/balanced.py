"""From powerio's balanced network, which MATPOWER and PSS/E files both become, to tables."""

import io
from collections import Counter
from typing import Any

import pandas as pd
import powerio

from pmpc.basics.errors import counted
from pmpc.grids.grid import FIRST_STAR_POINT


def parse(text: str, format_: str) -> Any:
    return powerio.parse(io.StringIO(text), format=format_)


def tables(network: Any, notes: list[str]) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Buses, lines and machines, in the order of the file. Adds to `notes`."""
    load: Counter[int] = Counter()
    for each in network.loads:
        load[each["bus"]] += each["p"] * each["in_service"]
    shunts = [each for each in network.shunts if each["g"] and each.get("in_service", True)]
    for each in shunts:
        load[each["bus"]] += each["g"]
    if shunts:
        total = sum(each["g"] for each in shunts)
        notes.append(f"Shunt conductance counts as {total:,.1f} MW of load, at 1 pu voltage.")

    infeed: Counter[int] = Counter()
    links = [link for link in network.hvdc if link["in_service"]]
    for link in links:
        infeed[link["from"]] -= link["pf"]
        infeed[link["to"]] += link["pt"]
    if links:
        notes.append(f"Took {counted(len(links), 'DC link')} as constant injections.")

    buses = [
        (b["id"], load[b["id"]], infeed[b["id"]], b["kind"] == "REF", b["kind"] != "ISOLATED")
        for b in network.buses
    ]
    lines = [
        (b["from_id"], b["to_id"], b["x"], b["tap"], b["shift"], b["in_service"])
        for b in network.branches
    ]
    lines += [(s["from_id"], s["to_id"], 0.0, 1.0, 0.0, s["closed"]) for s in network.switches]
    for star, transformer in enumerate(network.transformers_3w, start=FIRST_STAR_POINT):
        live = transformer["in_service"]
        buses.append((star, 0, 0, False, live))
        x12, x23, x31 = (pair["x"] for pair in transformer["z"])
        legs = (x12 + x31 - x23) / 2, (x12 + x23 - x31) / 2, (x23 + x31 - x12) / 2
        closed = transformer["extras"].get("winding_in_service", [True] * 3)
        for winding, x, on in zip(transformer["windings"], legs, closed, strict=True):
            lines.append((winding["bus"], star, x, winding["tap"], winding["shift"], live and on))
    machines = [
        (g["bus"], g["pg"], g["mbase"], g["pmax"], g["in_service"]) for g in network.generators
    ]
    frames = (
        pd.DataFrame(buses, columns=["bus", "load_mw", "generation_mw", "slack", "in_service"]),
        pd.DataFrame(
            lines, columns=["from_bus", "to_bus", "reactance_pu", "tap", "shift_deg", "in_service"]
        ),
        pd.DataFrame(
            machines, columns=["bus", "generation_mw", "rating_mva", "max_mw", "in_service"]
        ),
    )
    unlimited = pd.to_numeric(frames[2].max_mw, errors="coerce")
    frames[2]["max_mw"] = unlimited.where(unlimited.abs() < 1e9)
    return frames

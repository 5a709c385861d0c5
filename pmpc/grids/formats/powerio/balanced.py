"""From powerio's balanced network, which most formats become, to tables."""

import io
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from math import copysign
from typing import Any, NamedTuple

import pandas as pd
import powerio

from pmpc.basics.errors import counted, listing
from pmpc.grids.conventions import FIRST_STAR_POINT, listed_mw, machine_id

# The formats in which positive power of storage goes into the grid. In the others it charges.
_STORES_GIVE = ("pypsa-csv", "xiidm", "jiidm", "cgmes")
_LINE = ("from_bus", "to_bus", "reactance_pu", "tap", "shift_deg")
_DECIMALS = 9  # of a listed source, so that it reads alike from a text file
_LARGEST = 1e9  # past which a file means no value, as with the largest float


class Tables(NamedTuple):
    buses: pd.DataFrame
    lines: pd.DataFrame
    machines: pd.DataFrame


class Contents(NamedTuple):
    """The arguments of a Grid."""

    buses: pd.DataFrame
    lines: pd.DataFrame
    machines: pd.DataFrame
    base_mva: float
    nominal_hz: float
    name: str
    notes: tuple[str, ...]


def parse(text: str, format_: str) -> Any:
    return powerio.parse(io.StringIO(text), format=format_)


def tables(network: Any) -> tuple[Tables, list[str]]:
    """The tables of buses, lines and machines in the order of the file, and notes on them."""
    notes = []
    load: Counter[int] = Counter()
    for each in network.loads:
        load[each["bus"]] += each["p"] * each["in_service"]
    shunts = [(e["bus"], e["g"]) for e in network.shunts if e["g"] and e.get("in_service", True)]
    if str(network.source_format).startswith("psse"):  # which has shunts at a line's ends too
        for each in (each for each in network.branches if each["in_service"]):
            ends = (each["from_id"], each["g_fr"]), (each["to_id"], each["g_to"])
            shunts += [(bus, g * network.base_mva) for bus, g in ends if g]
    for bus, power_mw in shunts:
        load[bus] += power_mw
    if shunts:
        total = sum(power_mw for _, power_mw in shunts)
        notes.append(f"Shunt conductance counts as {total:,.1f} MW of load, at 1 pu voltage.")

    infeeds = []
    links = [link for link in network.hvdc if link["in_service"]]
    for link in links:
        sent, received = link_power(link)
        infeeds += [(link["from"], -sent), (link["to"], received)]
    if links:
        notes.append(f"Took {counted(len(links), 'DC link')} as constant injections.")
    for each in network.storage:
        sign = 1 if network.source_format in _STORES_GIVE else -1
        infeeds.append((each["bus"], sign * each.get("ps", 0) * each.get("in_service", True)))

    buses = [
        (b["id"], load[b["id"]], 0.0, b["kind"] == "REF", b["kind"] != "ISOLATED")
        for b in network.buses
    ]
    lines = [
        (b["from_id"], b["to_id"], b["x"], b["tap"], b["shift"], b["in_service"], b["r"])
        for b in network.branches
    ]
    lines += [(s["from_id"], s["to_id"], 0.0, 1.0, 0.0, s["closed"], 0.0) for s in network.switches]
    for star, transformer in enumerate(network.transformers_3w, start=FIRST_STAR_POINT):
        live = transformer["in_service"]
        buses.append((star, 0, 0, False, live))
        z12, z23, z31 = (complex(pair["r"], pair["x"]) for pair in transformer["z"])
        legs = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
        closed = transformer["extras"].get("winding_in_service", [True] * 3)
        for winding, z, on in zip(transformer["windings"], legs, closed, strict=True):
            ratio = winding["tap"], winding["shift"]
            lines.append((winding["bus"], star, z.imag, *ratio, live and on, z.real))
    machines = [
        (g["bus"], g["pg"], g["mbase"], g["pmax"], g["pmin"], g["in_service"])
        for g in network.generators
    ]
    frames = Tables(
        pd.DataFrame(buses, columns=["bus", "load_mw", "generation_mw", "slack", "in_service"]),
        pd.DataFrame(lines, columns=[*_LINE, "in_service", "resistance_pu"]),
        pd.DataFrame(
            machines,
            columns=["bus", "generation_mw", "rating_mva", "max_mw", "min_mw", "in_service"],
        ),
    )
    add_power(frames.buses, "generation_mw", infeeds)
    for column in ("rating_mva", "max_mw", "min_mw"):
        frames.machines[column] = stated(frames.machines[column])
    return frames, notes


def stated(sizes: pd.Series) -> pd.Series:
    """The sizes as numbers, with NaN where a file writes infinity or a number that stands for
    it."""
    numbers = pd.to_numeric(sizes, errors="coerce")
    return numbers.where(numbers.abs() < _LARGEST)


def add_power(buses: pd.DataFrame, column: str, powers: Iterable[tuple[int, float]]) -> None:
    """Add each (bus, MW) to this column. Where a bus's generation comes to have several sources,
    they are listed, as each can be lost alone."""
    added = defaultdict[int, list[float]](list)
    for bus, power_mw in powers:
        added[bus].append(float(power_mw))
    parts = [added.get(bus, []) for bus in buses.bus.tolist()]
    if column == "generation_mw":
        listed = buses.get("source_sizes", [""] * len(buses))
        buses["source_sizes"] = list(map(_with_sources, listed, buses[column], parts))
    buses[column] = buses[column] + list(map(sum, parts))


def _with_sources(listed: str, generation_mw: float, more_mw: list[float]) -> str:
    before_mw = listed_mw(listed) or [float(generation_mw)]
    powers_mw = list(filter(None, (round(each, _DECIMALS) for each in before_mw + more_mw)))
    return " ".join(map(repr, powers_mw)) if len(powers_mw) > 1 else ""


def link_power(link: dict[str, Any]) -> tuple[float, float]:
    """What a DC link takes in and gives out. A file that is not solved leaves the far end at 0."""
    sent, received, extras = link["pf"], link["pt"], link.get("extras") or {}
    if (ohms := extras.get("psse_dc_rdc")) and (kilovolts := extras.get("psse_dc_vschd")):
        if sent == received:
            loss = ohms * (sent / kilovolts) ** 2
            at_inverter = extras.get("psse_dc_setvl_at_inverter")
            return (sent + loss, sent) if at_inverter else (sent, sent - loss)
    elif link["loss0"] or link["loss1"] or not received:
        return sent, sent - link["loss0"] - link["loss1"] * sent
    return sent, copysign(received, sent or received)  # PSLF counts both ends into the link


def split_generation(buses: pd.DataFrame, feeding: list[tuple[int, float]]) -> list[str]:
    """Separate distributed generation from the load, off which powerio has taken it. Only the load
    gives damping. Returns notes."""
    for column in ("load_mw", "generation_mw"):
        add_power(buses, column, feeding)
    total = sum(power_mw for _, power_mw in feeding)
    said = f"Distributed generation of {total:,.1f} MW has no inertia and no governor."
    return [said] if total else []


def drop_at_load_buses(machines: pd.DataFrame, buses: Collection[int]) -> list[str]:
    if not (stray := machines.bus.isin(buses) & machines.in_service).any():
        return []
    machines.loc[stray, "in_service"] = False
    units = listing(f"{u.bus} id {machine_id(u.id)}" for u in machines[stray].itertuples())
    return [
        f"The running unit at bus {units} is left out, as its bus has type 1. Some tools count "
        "it; to do so, give the bus type 2."
    ]


def name_circuits(lines: pd.DataFrame, named: list[tuple[int, int, Any]]) -> None:
    """Give lines the ids of records with the same ends, in order."""
    ids = defaultdict(list)
    for start, end, name in reversed(named):
        ids[frozenset((abs(start), abs(end)))].append(name)
    pairs = map(frozenset, zip(lines.from_bus, lines.to_bus, strict=True))
    lines["id"] = [ids[ends].pop() if ids[ends] else None for ends in pairs]

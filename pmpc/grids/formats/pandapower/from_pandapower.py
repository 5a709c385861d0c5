"""A pandapower network in memory. pandapower resolves it, by its own DC power flow."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, counted, listing
from pmpc.basics.extras import quietly, require
from pmpc.grids import unit_types
from pmpc.grids.conventions import FIRST_STAR_POINT, SetPointNote
from pmpc.grids.formats.powerio import balanced

UNITS = ("gen", "ext_grid", "sgen")  # in the order in which those of one bus get their ids
SET_POINTS = SetPointNote("The powers are the set-points, and the slack takes what is left.")

_LOADS = ("load", "motor", "ward", "xward", "shunt")
_UNREAD = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc")
_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
# The columns of a branch in pandapower's internal case, which are MATPOWER's.
_BRANCH = {"resistance_pu": 2, "reactance_pu": 3, "tap": 8, "shift_deg": 9}
_STATUS = 10
_NO_OHMS = 1e-9  # stands in for 0, by which its power flow would divide


def contents(given: Any) -> balanced.Contents:
    library = require("pandapower", "Grid.from_pandapower")
    if not isinstance(given, library.pandapowerNet):
        raise InputError(f"give a pandapower network, not a {type(given).__name__}")
    name = str(given.name or "pandapower")
    for kind in (kind for kind in _UNREAD if kind in given):
        for index in given[kind].index[given[kind].in_service.astype(bool)]:
            raise InputError(
                f"{name}: pmpc cannot read {kind} {index}, which bears on the flows; replace it "
                "by loads or an impedance, or take it out of service"
            )
    with quietly("pandapower", f"{name}: pandapower cannot solve its DC power flow") as said:
        net = _solved(library, copy.deepcopy(given))
    lines, stars = _lines(net)
    machines = pd.concat([_units(net, kind) for kind in UNITS], ignore_index=True)
    kinds = [kind for kind in UNITS for _ in range(len(net[kind]))]
    notes = marked(machines, kinds, [row for kind in UNITS for row in net[kind].to_dict("records")])
    notes += [f"pandapower says: {each}" for each in dict.fromkeys(said)]
    if "controller" in net and len(net.controller):
        notes.append("pandapower's controllers are not run.")
    buses = pd.concat([_buses(net), stars], ignore_index=True)
    return balanced.Contents(buses, lines, machines, net.sn_mva, net.f_hz, name, tuple(notes))


def marked(machines: pd.DataFrame, kinds: list[str], rows: list[dict[str, Any]]) -> list[str]:
    """Static generators are converters, and so are generators of such a type. Returns notes."""
    static = [
        unit_types.is_converter(row.get("type"), row.get("name"))
        or (kind == "sgen" and not unit_types.is_machine_sgen(row))
        for kind, row in zip(kinds, rows, strict=True)
    ]
    notes = [SET_POINTS, *unit_types.mark_converters(machines, static, "their type or name")]
    if spun := sum(k == "sgen" and not s for k, s in zip(kinds, static, strict=True)):
        notes.append(
            f"Took {counted(spun, 'controllable sgen')} without a type to spin, as pandapower "
            "converts a bus's further machines to those."
        )
    outer = machines.bus[(np.array(kinds) == "ext_grid") & machines.in_service.astype(bool)]
    said = (
        f"The external grid at bus {listing(outer)} counts as one machine. If it stands for a "
        "larger system, give its rating_mva and inertia_s in network.dynamics."
    )
    return notes + [said] * bool(len(outer))


def _solved(library: Any, net: Any) -> Any:
    """Run the DC power flow. An island without a slack gets its largest generator as one."""
    for kind, plain in (("asymmetric_load", "load"), ("asymmetric_sgen", "sgen")):
        for each in net[kind].itertuples():  # which a DC power flow would leave out
            power_mw = (each.p_a_mw + each.p_b_mw + each.p_c_mw) * each.scaling
            getattr(library, f"create_{plain}")(net, each.bus, power_mw, in_service=each.in_service)
        net[kind] = net[kind].iloc[:0]
    short = net.line.x_ohm_per_km * net.line.length_km == 0
    net.line.loc[short, "r_ohm_per_km"] *= net.line.length_km[short]
    net.line.loc[short, ["x_ohm_per_km", "length_km"]] = _NO_OHMS, 1.0
    topology = require("pandapower.topology", "Grid.from_pandapower")
    running = net.gen[net.gen.in_service]
    slacks = {*net.ext_grid.bus[net.ext_grid.in_service], *running.bus[running.slack.astype(bool)]}
    graph = topology.create_nxgraph(net, include_dclines=False)
    for island in (islands := list(topology.connected_components(graph))):
        if not island & slacks and len(own := running.p_mw[running.bus.isin(island)]):
            net.gen.loc[own.idxmax(), "slack"] = True
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.0  # at which the flow takes its shunts
    library.rundcpp(net)
    for island in islands:
        _keep_set_points(net, island)
    return net


def _keep_set_points(net: Any, island: set[int]) -> None:
    """Restore the set-points of an island's slacks if they balance its load. pandapower shares the
    load among several slacks by the lines' angles even then."""
    slacks = net.gen.slack.astype(bool) & net.gen.in_service & net.gen.bus.isin(island)
    outer = net.ext_grid.in_service & net.ext_grid.bus.isin(island)
    given = (net.gen.p_mw * net.gen.scaling)[slacks]
    needed = net.res_gen.p_mw[slacks].sum() + net.res_ext_grid.p_mw[outer].sum()
    if len(given) and np.isclose(given.sum(), needed):
        net.res_gen.loc[slacks, "p_mw"], net.res_ext_grid.loc[outer, "p_mw"] = given, 0.0


def _powers(net: Any, kind: str, at: str = "bus", column: str = "p_mw") -> list[tuple[int, float]]:
    """Each element's bus, and its result."""
    power_mw = net[f"res_{kind}"][column].reindex(net[kind].index).astype(float).fillna(0.0)
    return list(zip((net[kind][at] + 1).tolist(), power_mw.tolist(), strict=True))


def _buses(net: Any) -> pd.DataFrame:
    slacks = [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.slack.astype(bool)]]
    own = {
        "name": net.bus.name,
        "slack": net.bus.index.isin(slacks),
        "in_service": net.bus.in_service,
    }
    buses = pd.DataFrame({"bus": net.bus.index + 1, "load_mw": 0.0, "generation_mw": 0.0} | own)
    balanced.add_power(buses, "load_mw", [each for kind in _LOADS for each in _powers(net, kind)])
    taken = _powers(net, "storage") + _powers(net, "dcline", "from_bus", "p_from_mw")
    taken += _powers(net, "dcline", "to_bus", "p_to_mw")
    balanced.add_power(buses, "generation_mw", [(bus, -power_mw) for bus, power_mw in taken])
    return buses


def _units(net: Any, kind: str) -> pd.DataFrame:
    table = net[kind].reindex(columns=["bus", "sn_mva", "max_p_mw", "min_p_mw", "in_service"])
    return pd.DataFrame(
        {
            "bus": table.bus.astype(int) + 1,
            "generation_mw": np.array([power_mw for _, power_mw in _powers(net, kind)], float),
            "rating_mva": balanced.stated(table.sn_mva).astype(float),
            "max_mw": balanced.stated(table.max_p_mw).astype(float),
            "in_service": table.in_service.astype(bool),
            "min_mw": balanced.stated(table.min_p_mw).astype(float),
        }
    )


def _lines(net: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of lines, and the star points of the three-winding transformers.

    pandapower moves an end that is switched off to a bus of its own, and makes one bus of those
    that a switch joins. Here the buses keep their numbers, and the switch is kept.
    """
    lookups, branches = net._pd2ppc_lookups, net._ppc["branch"].real

    def part(rows: Any, *ends: Any) -> pd.DataFrame:
        live = rows[:, _STATUS] > 0
        for side, numbers in enumerate(map(np.asarray, ends)):
            own = numbers < FIRST_STAR_POINT
            live[own] &= rows[own, side] == lookups["bus"][numbers[own] - 1]
        columns = {
            "from_bus": np.asarray(ends[0]),
            "to_bus": np.asarray(ends[1]),
            "in_service": live,
        }
        return pd.DataFrame(columns | {name: rows[:, at] for name, at in _BRANCH.items()})

    def rows_of(kind: str) -> Any:
        return branches[slice(*lookups["branch"].get(kind, (0, 0)))]

    parts = [part(rows_of(k), *(net[k][e].astype(int) + 1 for e in _ENDS[k])) for k in _ENDS]
    stars = FIRST_STAR_POINT + np.arange(len(net.trafo3w))
    high, middle, low = (net.trafo3w[f"{side}_bus"].astype(int) + 1 for side in ("hv", "mv", "lv"))
    legs = np.concatenate([high, stars, stars]), np.concatenate([stars, middle, low])
    parts.append(part(rows_of("trafo3w"), *legs))
    couplers = net.switch[net.switch.et == "b"]
    start, end = couplers.bus.astype(int) + 1, couplers.element.astype(int) + 1
    live = net.bus.index[net.bus.in_service]
    resisting = (couplers.z_ohm > 0) & couplers.closed
    resisting &= couplers.bus.isin(live) & couplers.element.isin(live)
    parts.append(part(rows_of("switch"), start[resisting], end[resisting]))
    plain = {"from_bus": start, "to_bus": end, "in_service": couplers.closed, "reactance_pu": 0.0}
    parts.append(pd.DataFrame(plain)[~resisting])
    lines = pd.concat([each for each in parts if len(each)] or parts[:1], ignore_index=True)
    star_points = pd.DataFrame({"bus": stars, "in_service": net.trafo3w.in_service.to_numpy()})
    return lines[lines.from_bus != lines.to_bus], star_points

"""A scenario's machines and their controls, stated to ANDES in a form that it reads right."""

import tempfile
from collections import Counter, defaultdict
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from pmpc.basics.errors import InputError, counted, listing
from pmpc.components import kinds
from pmpc.components.governors import MODELS, diagram_of
from pmpc.files.text import read_text
from pmpc.grids.conventions import machine_id
from pmpc.grids.formats.psse import dyr_models
from pmpc.grids.formats.psse.dyr import machine_constants, records, unwrapped
from pmpc.grids.formats.psse.dyr_converters import (
    FIRST_OF_POWER,
    FLAG,
    LIMITED_PLANT,
    LINE,
    PLANT_CONTROLLERS,
    is_read,
)
from pmpc.network.build import InService

_EVENTS = ("TOGGLE", "TOGGLER", "FAULT", "ALTER")
_EXACT = ("GENCLS", "GENROU", "GENSAL")  # a salient pole is a round rotor with X′q = Xq
_QUICK_PU_PER_S = 1.0  # a limit on a plant's rate of power that no frequency response reaches
_FAR = 1e3  # pu, for a limit that is not there
_SHORT_S = 0.01  # for a winding that is not there


def add_dynamics(system: Any, dyr: Path, running: InService) -> tuple[list[str], list[str]]:
    """Every unit that has a rotor in the swing model gets one here. Returns notes and warnings."""
    rows = {(unit.bus, unit.id): unit.Index for unit in running.machines.itertuples()}
    machines, governors = dict[int, tuple[str, dict[str, float]]](), dict[int, str]()
    others, events = list[tuple[int, str, list[str]]](), 0
    for line, name, fields in records(dyr, read_text(dyr)):
        model, role, given = unwrapped(name, fields)
        events += model in _EVENTS
        named = fields[0].isdecimal() and len(fields) > 2 and model not in _EVENTS
        if (row := rows.get((int(fields[0]), machine_id(fields[2]))) if named else None) is None:
            continue
        if model in dyr_models.MACHINES:
            machines[row] = model, machine_constants(dyr, line, model, given)
        elif model in PLANT_CONTROLLERS and is_read(model, given):
            others.append((row, "REPCA1", _plant_fields(dyr, running, row, given)))
        elif (
            model in MODELS
            or role == dyr_models.USER_GOVERNOR
            or dyr_models.GOVERNORS.fullmatch(model)
        ):
            governors[row] = model
        else:
            others.append((row, model, given))

    changed = defaultdict[str, list[int]](list)  # the buses at which each thing is done
    for unit in running.machines[kinds.has_rotor(running.machines)].itertuples():
        for said in (
            _add_machine(system, unit, *machines.get(unit.Index, ("", {})), running),
            _add_governor(system, unit, governors.get(unit.Index, ""), running.grid.base_mva),
        ):
            changed[said].append(unit.bus)
    for unit in running.machines[
        running.machines.governor.str.startswith(LIMITED_PLANT)
    ].itertuples():
        plant = diagram_of(unit.governor)
        if any(0 < abs(rate) < _QUICK_PU_PER_S for rate in (plant.dpmax, plant.dpmin)):
            changed["lets a plant's power change faster than its record allows"].append(unit.bus)
    _add_others(system, dyr, others, running, changed)
    notes = [f"Left out {counted(events, 'event')} of {dyr.name}."] * bool(events)
    said_of = ((said, dict.fromkeys(buses)) for said, buses in changed.items() if said)
    return notes, [f"ANDES {said}, at bus {listing(buses)}." for said, buses in said_of]


def _plant_fields(dyr: Path, running: InService, row: int, given: list[str]) -> list[str]:
    """A plant controller's fields as ANDES takes them: powers on the system's base, and limits as
    changes."""
    unit, fields = running.machines.loc[row], list(given)
    if not unit.governor:
        fields[FLAG] = "0"
        return fields
    if not any(float(bus) for bus in fields[LINE]):
        raise InputError(
            f"{dyr}: ANDES cannot run the REPCA1 at bus {unit.bus}, as it names no line whose "
            "power it holds"
        )
    c, scale = diagram_of(unit.governor), unit.rating_mva / running.grid.base_mva
    start = unit.generation_mw / unit.rating_mva
    powers = {key: getattr(c, key) for key in ("femax", "femin", "ddn", "dup")}
    powers |= {"pmax": max(c.pmax - start, 0), "pmin": min(c.pmin - start, 0)}
    for key, value in powers.items():
        fields[FIRST_OF_POWER + c.CONSTANTS.index(key)] = repr(float(value * scale))
    return fields


def _link_converters(system: Any, rows: dict[str, list[int]]) -> None:
    """Link each converter's controls to it, as ANDES finds a converter by its bus alone. `rows` are
    the units of each model's records."""
    converters = {
        gen: idx
        for model in system.RenGen.models.values()
        for gen, idx in zip(model.gen.v, model.idx.v, strict=True)
    }
    controls = {}
    for name, model in system.RenExciter.models.items():
        for at, row in enumerate(rows[name]):
            model.reg.v[at], controls[row] = converters[row], model.idx.v[at]
    for at, row in enumerate(rows["REPCA1"]):
        system.REPCA1.ree.v[at] = controls[row]


def _add_machine(
    system: Any, unit: Any, model: str, given: dict[str, float], running: InService
) -> str:
    """Add a machine to ANDES, and return in words how it differs from its record. A step-up
    transformer adds to every reactance."""
    own = {"idx": f"machine {unit.Index}", "gen": unit.Index, "bus": unit.bus, "Vn": 1.0}
    own |= {"Sn": unit.rating_mva, "M": 2 * unit.inertia_s, "D": given.get("d", 0.0)}
    if "xd" not in given:
        source = unit.source_reactance_pu * bool(model) or running.options.default_reactance_pu
        system.add("GENCLS", xd1=source + unit.step_up_pu, **own)
        return "" if model else "runs a classical machine with the defaults, as none is given"
    xd2 = given.get("xd2", given["xd1"])
    reactances = {key: given[key] for key in ("xd", "xq", "xd1")} | {
        "xq1": given.get("xq1", given["xq"]),
        "xd2": xd2,
        "xq2": given["xq2"] or given["xq"],
        "xl": given.get("xl", xd2 / 2),
    }
    times = {f"T{key[1:]}0": given.get(key) or _SHORT_S for key in ("td1", "td2", "tq1", "tq2")}
    reactances = {key: value + unit.step_up_pu for key, value in reactances.items()}
    system.add("GENROU", S10=given["s10"], S12=given["s12"], **own, **reactances, **times)
    return "" if model in _EXACT else f"lacks {model}, and runs GENROU with its constants"


def _add_governor(system: Any, unit: Any, recorded: str, base_mva: float) -> str:
    """Add a unit's governor to ANDES, and return in words how it differs from its record. ANDES
    takes some constants on the system's base."""
    if not unit.droop_pu > 0:
        return ""
    own: dict[str, Any] = {"syn": f"machine {unit.Index}"}
    model, scale = unit.governor.partition(" ")[0], unit.rating_mva / base_mva
    c = diagram_of(unit.governor) if model else None
    if c and model in ("TGOV1", "GAST", "IEESGO", "HYGOV"):
        names = {key.lower(): key for key in getattr(system, model).num_params}
        names |= {"r": "R", "rt": "r", "dturb": "Dt"}
        own |= {names[key]: value for key, value in zip(c.CONSTANTS, c.constants, strict=True)}
        if model == "IEESGO":
            short, long = sorted((c.t1, c.t3))  # its lead needs the second lag
            own |= {"K1": c.k1 * scale, "T1": short, "T3": long or _SHORT_S}
        if model == "TGOV1" and c.t2:
            own["T3"] = c.t3 or _SHORT_S
        if model == "HYGOV":  # `correct_dashpots` does the rest
            rate = (c.velm or _FAR) * c.tr * (c.rt / scale + 1)
            own |= {"Tw": c.tw / scale, "Dt": c.dturb / scale, "VELM": rate}
        system.add(model, **own)
        return ""
    if c and model in ("IEEEG1", "WSIEG1"):  # whose shares ANDES scales to a sum of 1
        own |= {"T1": c.t1 or _SHORT_S * bool(c.t2), "T2": c.t2, "T3": c.t3 or _SHORT_S}
        own |= {key.upper(): getattr(c, key) * c.total for key in ("k", "pmax", "pmin")}
        opening, closing = ((abs(rate) or _FAR) * c.total * scale for rate in (c.uo, c.uc))
        for at, (lag_s, share) in enumerate(c.stages):
            own |= {f"T{4 + at}": lag_s, f"K{1 + 2 * at}": share, f"K{2 + 2 * at}": 0.0}
        system.add("IEEEG1", UO=opening, UC=-closing, **own)
        return "" if model == "IEEEG1" else "lacks WSIEG1, and runs IEEEG1 with no dead band"
    most = (unit.generation_mw + unit.headroom_mw) / unit.rating_mva
    least = (unit.generation_mw - unit.footroom_mw) / unit.rating_mva
    limits = {"VMAX": min(most, _FAR), "VMIN": max(least, -_FAR)}
    lag = {"R": unit.droop_pu, "T1": max(unit.governor_lag_s, _SHORT_S), "T2": 1.0, "T3": 1.0}
    system.add("TGOV1", Dt=0.0, **own, **limits, **lag)
    if not recorded:
        return "runs the default governor, as none is given"
    return f"lacks {recorded}, and runs one lag with its droop" + " assumed" * (not model)


def correct_dashpots(system: Any) -> None:
    """ANDES's HYGOV lacks the factor 1 / (r Tr) on its integral. Call this once it has started."""
    hydro, times = system.HYGOV, system.dae.Tf
    for at, time_s in zip(hydro.gtpos.a.tolist(), np.multiply(hydro.r.v, hydro.Tr.v), strict=True):
        times[at] = system.TDS.Teye[at, at] = float(time_s)


def _add_others(
    system: Any,
    dyr: Path,
    given: list[tuple[int, str, list[str]]],
    running: InService,
    changed: dict[str, list[int]],
) -> None:
    """Exciters, stabilizers and converters go through ANDES's own reader."""
    import yaml
    from andes.io.psse import read_add

    known = yaml.safe_load((files("andes") / "io" / "psse-dyr.yaml").read_text("utf-8"))
    buses, kept, excited = running.machines.bus, list[str](), Counter[int]()

    rows = defaultdict[str, list[int]](list)

    def group(model: str) -> str:
        return str(getattr(system, known[model]["destination"]).group) if model in known else ""

    for row, model, constants in sorted(given, key=lambda each: group(each[1]) == "PSS"):
        said = ""
        if model not in known:
            said = f"lacks {model}, and runs without it"
        elif len(constants) != len(known[model]["inputs"]) - 2:
            said = f"cannot read {model} with {len(constants)} constants, and runs without it"
        elif group(model) == "PSS" and not excited[row]:
            said = f"runs without {model}, which has no exciter"
        else:
            kept.append(f"{buses[row]} '{model}' {row} {' '.join(constants)} /")
            rows[known[model]["destination"]].append(row)
            excited[row] += group(model) == "Exciter"
            if known[model]["destination"] != model:
                said = f"lacks {model}, and runs a default {known[model]['destination']}"
        changed[said].append(buses[row])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rest.dyr").write_text("\n".join(kept) + "\n", "utf-8")
        try:
            system.link_ext_param(system.GENROU)
            done = not kept or read_add(system, str(Path(folder, "rest.dyr")))
            _link_converters(system, rows)
        except (ValueError, KeyError, IndexError, TypeError):
            done = False
    if not done:
        models = listing(sorted({text.split("'")[1] for text in kept}), 20)
        raise InputError(f"{dyr}: ANDES cannot connect these models to their machines: {models}")

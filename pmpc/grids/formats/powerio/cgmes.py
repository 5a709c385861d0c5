"""CGMES: the profiles of a folder or an archive, and what powerio leaves out of them."""

import io
import re
import zipfile
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics import limits
from pmpc.basics.errors import InputError, counted, listing
from pmpc.files.text import read_text, text_of
from pmpc.grids.formats.powerio.balanced import Tables, add_power

_OBJECT = re.compile(r"""<cim:(\w+)\s+rdf:(?:ID|about)=["']([^"']+)["']\s*>(.*?)</cim:\1>""", re.S)
_PROPERTY = re.compile(r"""<cim:\w+\.(\w+)\s*(?:rdf:resource=["']([^"']+)["']\s*/>|>([^<]*)<)""")
_GROUND = re.compile(
    r"(<cim:DCGround\s+rdf:ID=[^>]*[^/]>)((?:(?!ratedUdc).)*?</cim:DCGround>)", re.S
)
_PROFILE = re.compile(r"<md:Model\.profile>([^<]*)<")
_ANY_VOLTAGE = "<cim:DCConductingEquipment.ratedUdc>1</cim:DCConductingEquipment.ratedUdc>"
# Equipment that is part of a bus or of the topology, or that takes no active power.
_INERT = re.compile(
    r"BusbarSection|Junction|Ground\w*|PetersenCoil|SurgeArrester|StaticVarCompensator"
    r"|\w*(Breaker|Switch|Disconnector)|Fuse|Jumper|Cut|Clamp|Recloser|Sectionaliser"
)
_TRUE = ("true", "1")
_NESTED = 2  # an archive may hold an archive for each profile

Objects = dict[str, dict[str, str]]  # by id: the properties from all profiles, and "class"


def profiles(path: Path) -> dict[str, str]:
    """The text of each CGMES profile, by the name of its file."""
    found: dict[str, str] = {}
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.is_file() and file.suffix.lower() == ".zip":
            _unpack(file, file.read_bytes(), found, _NESTED)
        elif file.is_file() and file.suffix.lower() == ".xml" and file.stat().st_size:
            found[f"{file.stem}.xml"] = read_text(file)
    # A ground carries no power, but powerio insists on its voltage.
    return {n: _referring(_GROUND.sub(rf"\1{_ANY_VOLTAGE}\2", text)) for n, text in found.items()}


def _referring(text: str) -> str:
    """The SSH profile defines nothing, but PowerFactory writes it as if it did."""
    named = _PROFILE.findall(text)
    if named and all("SteadyStateHypothesis" in each for each in named):
        return re.sub(r"""rdf:ID=(["'])#?""", r"rdf:about=\1#", text)
    return text


def _unpack(path: Path, data: bytes, found: dict[str, str], depth: int) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for each in archive.infolist():
                name = Path(each.filename.replace("\\", "/"))
                size = each.file_size + sum(map(len, found.values()))
                limits.require_at_most(size, limits.FILE_BYTES, f"{path}, bytes", "reduce the grid")
                if name.suffix.lower() == ".zip" and depth > 1:
                    _unpack(path, archive.read(each), found, depth - 1)
                elif name.suffix.lower() == ".xml" and not name.name.startswith("."):
                    suffix = f"-{len(found)}" * (f"{name.stem}.xml" in found)
                    found[f"{name.stem}{suffix}.xml"] = text_of(
                        archive.read(each), path / name.name
                    )
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path}: cannot unpack it ({error})") from None


def complete(path: Path, texts: dict[str, str], network: Any, tables: Tables) -> list[str]:
    """Add inertia, and the equipment that powerio passes over. Returns notes."""
    objects: Objects = defaultdict(dict)
    for text in texts.values():
        for kind, name, body in _OBJECT.findall(text):
            values = {key: _id(to) or value.strip() for key, to, value in _PROPERTY.findall(body)}
            objects[_id(name)] = {"class": kind} | values | objects[_id(name)]
    objects = dict(objects)
    return _inertia(objects, network, tables) + _other_equipment(path, objects, network, tables)


def _id(reference: str) -> str:
    return reference.removeprefix("urn:uuid:").lstrip("#_")


def _inertia(objects: Objects, network: Any, tables: Tables) -> list[str]:
    """H and D from the dynamics profile, which are on the machine's rating."""
    row = {_id(each["uid"]): at for at, each in enumerate(network.generators)}
    given = [e for e in objects.values() if e.get("SynchronousMachine") in row and "inertia" in e]
    for each in given:
        values = pd.to_numeric([each["inertia"], each.get("damping", "0")], errors="coerce")
        tables.machines.loc[row[each["SynchronousMachine"]], ["inertia_s", "damping_pu"]] = values
    said = f"Took the inertia of {counted(len(given), 'machine')} from the dynamics profile."
    return [said] if given else []


def _other_equipment(path: Path, objects: Objects, network: Any, tables: Tables) -> list[str]:
    """Converters, motors and the like are constant power, which CGMES counts as a load's."""
    kinds = "loads generators shunts branches switches transformers_3w storage"
    read = {_id(each["uid"] or "") for kind in kinds.split() for each in getattr(network, kind)}
    buses = {_id(each["uid"] or ""): each["id"] for each in network.buses}
    terminals = defaultdict(list)
    for each in objects.values():
        if each["class"] == "Terminal" and each.get("connected", "true") in _TRUE:
            terminals[each.get("ConductingEquipment", "")].append(each)
    taken = []
    for name in sorted(terminals.keys() & objects.keys() - read):
        element, [terminal, *others] = objects[name], terminals[name]
        if _INERT.fullmatch(element["class"]) or element.get("inService", "true") not in _TRUE:
            continue
        called = f"{element['class']} '{element.get('name', name)}'"
        node = terminal | objects.get(terminal.get("ConnectivityNode", ""), {})
        try:
            bus = buses[terminal.get("TopologicalNode") or node["TopologicalNode"]]
            power_mw = float(element.get("p") or element["activePower"])
        except (KeyError, ValueError):
            bus = None
        if bus is None or others:
            raise InputError(
                f"{path}: pmpc cannot read {called}, which bears on the flows; give the SSH and "
                "TP profiles, or replace it by loads, generators or lines"
            )
        if element["class"] == "AsynchronousMachine" and power_mw > 0:
            add_power(tables.buses, "load_mw", [(bus, power_mw)])
        else:
            add_power(tables.buses, "generation_mw", [(bus, -power_mw)])
        taken.append(called)
    return [f"Took as constant power: {listing(taken)}."] * bool(taken)

"""Each format that goes through powerio gives the model of the raw file that it was made from."""

import json
import re
from pathlib import Path
from string import ascii_uppercase

import powerio
import pytest

import pmpc

FORMATS = {
    "psse-rawx": "g.rawx",
    "pslf": "g.epc",
    "powerworld": "g.aux",
    "pandapower-json": "g.json",
    "pypsa-csv": "pypsa",
    "cgmes": "cgmes",
    "xiidm": "g.xiidm",
    "ucte": "g.uct",
}


def emitted(source, kind):
    powerio.emit(powerio.parse(str(source)), kind, FORMATS[kind])
    return Path(FORMATS[kind])


def figures(case):
    facts = pmpc.inspect_grid(case, nominal_hz=60)
    keys = "model_buses model_lines model_machines load_mw largest_unit_mw largest_angle_deg"
    return {key: facts[key] for key in keys.split()}, facts["inertia_mws"]


@pytest.mark.parametrize("kind", FORMATS)
def test_it_gives_the_model_of_the_raw_file(faults, kind):
    (theirs, inertia), (ours, rated) = (
        figures(emitted(faults / "three.raw", kind)),
        figures(faults / "three.raw"),
    )
    # UCTE puts 230 kV on its 220 kV level. It and PyPSA have no rating, so the capacity serves.
    ours["largest_angle_deg"] *= (230 / 220) ** 2 if kind == "ucte" else 1
    assert theirs == pytest.approx(ours, rel=2e-3)
    assert inertia == pytest.approx(4 * 1200 / 0.9 if kind in ("ucte", "pypsa-csv") else rated)


@pytest.mark.parametrize("label", ["", "TAPE\n"])
def test_the_common_data_format(faults, label):
    def bus(number, kind, load, generation):
        powers = f"{load:9.1f}{0:10.1f}{generation:8.1f}{0:8.1f}"
        name = f"{number:4} BUS {number:<8}  1  1 {kind:2}"
        return f"{name} 1.000    0.0{powers}   230.0  1.000     0.0     0.0   0.0    0.0        0"

    def branch(start, reactance):
        rest = "     0     0     0    0 0  0.0       0.0 0.0    0.0     0.0    0.0   0.0"
        return f"{start:4}    4  1  1 1 0{0:10.5f}{reactance:11.5f}{0:10.4f}{rest}"

    rows = [
        " 01/01/20 A MADE-UP GRID        100.0  2020 W THREE MACHINES",
        "BUS DATA FOLLOWS                             4 ITEMS",
        *(bus(1, 3, 0, 300), bus(2, 2, 0, 300), bus(3, 2, 0, 200), bus(4, 0, 800, 0), "-999"),
        "BRANCH DATA FOLLOWS                          4 ITEMS",
        *(branch(1, 0.04), branch(1, 0.2), branch(2, 0.04), branch(3, 0.04), "-999", "END OF DATA"),
    ]
    Path("g.cdf").write_text(label + "\n".join(rows) + "\n")
    assert figures("g.cdf")[0] == pytest.approx(figures(faults / "three.raw")[0])


def edited(path, change):
    path.write_text(change(path.read_text()))


def test_rawx_keeps_ids_wind_units_and_distributed_generation(faults):
    assert pmpc.inspect_grid(emitted(faults / "dgen.raw", "psse-rawx"))["load_mw"] == 1100
    case = json.loads(Path("g.rawx").read_text())
    units = case["network"]["generator"]
    units["data"][2][units["fields"].index("wmod")] = 1
    Path("g.rawx").write_text(json.dumps(case))
    assert pmpc.inspect_grid("g.rawx", faults / "two.dyr")["inertia_mws"] == 5000


def test_pypsas_carrier_tells_a_converter(faults):
    def carriers(text):
        ends = (",carrier", ",gas", ",solar", ",onwind")
        return "\n".join(map("".join, zip(text.splitlines(), ends, strict=True)))

    edited(emitted(faults / "three.raw", "pypsa-csv") / "generators.csv", carriers)
    assert pmpc.inspect_grid("pypsa")["governors"] == 1


def test_powerworlds_and_xiidms_unit_types_do_too(faults):
    def typed(text):
        text = re.sub(
            r'(500 "Closed")',
            r'\1 "ST (Steam)"',
            text.replace("GenStatus]", "GenStatus, GenUnitType]"),
        )
        return text.replace("ST (Steam)", "W3 (Wind Turbine, Type 3)", 1)

    edited(emitted(faults / "three.raw", "powerworld"), typed)
    edited(
        emitted(faults / "three.raw", "xiidm"), lambda text: text.replace('"OTHER"', '"SOLAR"', 1)
    )
    assert [pmpc.inspect_grid(name)["governors"] for name in ("g.aux", "g.xiidm")] == [2, 2]


def test_pandapowers_static_generators_are_converters(faults):
    case = json.loads(emitted(faults / "three.raw", "pandapower-json").read_text())
    static = {
        "columns": ["bus", "p_mw", "q_mvar", "sn_mva", "scaling", "in_service"],
        "index": [0],
        "data": [[3, 50, 0, 60, 1, True]],
    }
    case["_object"]["sgen"] = case["_object"]["gen"] | {"_object": json.dumps(static), "dtype": {}}
    Path("g.json").write_text(json.dumps(case))
    facts = pmpc.inspect_grid("g.json")
    assert (facts["inertia_mws"], facts["load_mw"]) == (6000, pytest.approx(850))


def test_cgmes_with_a_dc_ground(faults):
    [equipment] = emitted(faults / "three.raw", "cgmes").glob("*EQ.xml")
    before, name = figures(equipment), "<cim:IdentifiedObject.name>G</cim:IdentifiedObject.name>"
    ground = f'<cim:DCGround rdf:ID="_ground">{name}</cim:DCGround></rdf:RDF>'
    edited(equipment, lambda text: text.replace("</rdf:RDF>", ground))
    assert figures(equipment) == before


def test_cgmes_gives_inertia_in_its_dynamics_profile(faults):
    [equipment] = emitted(faults / "three.raw", "cgmes").glob("*EQ.xml")
    unit = re.search(r'SynchronousMachine rdf:ID="([^"]+)', equipment.read_text())[1]
    model = f"""<cim:SynchronousMachineSimplified rdf:ID="_dynamics">
    <cim:RotatingMachineDynamics.inertia>7</cim:RotatingMachineDynamics.inertia>
    <cim:SynchronousMachineDynamics.SynchronousMachine rdf:resource="#{unit}"/>
    </cim:SynchronousMachineSimplified></rdf:RDF>"""
    edited(equipment, lambda text: text.replace("</rdf:RDF>", model))
    assert pmpc.inspect_grid(equipment)["inertia_mws"] == 500 * (7 + 4 + 4)


@pytest.mark.parametrize(
    "name", ["g.rawx", "g.epc", "g.aux", "g.json", "g.xiidm", "g.uct", "g.cdf", "g.pwb"]
)
def test_a_file_of_something_else_is_refused(name):
    Path(name).write_text("minutes of the meeting\n")
    with pytest.raises(pmpc.InputError, match=name):
        pmpc.read_grid(name)


def test_a_pypsa_table_as_a_spreadsheet_saves_it(faults):
    folder = emitted(faults / "three.raw", "pypsa-csv")
    expected, lines = figures(folder), folder / "lines.csv"
    lines.write_text(lines.read_text().replace(",", ";").replace(".", ","), "utf-16")
    assert figures(folder) == expected
    edited(folder / "loads.csv", lambda text: text.replace("800", "800 MW"))
    with pytest.raises(pmpc.InputError, match=r"loads.csv, line 2: p_set is '800 MW'"):
        figures(folder)


def test_a_steady_state_profile_may_name_its_objects_as_if_it_defined_them(faults):
    folder = emitted(faults / "three.raw", "cgmes")
    [profile], before = folder.glob("*SSH.xml"), figures(folder)
    assert 'rdf:about="#' in profile.read_text()
    edited(profile, lambda text: text.replace('rdf:about="#', 'rdf:ID="'))
    assert figures(folder) == before


def test_many_remarks_of_one_kind_make_one_note(faults):
    [equipment] = emitted(faults / "three.raw", "cgmes").glob("*EQ.xml")
    before = pmpc.read_grid(equipment).notes
    objects = "".join(f'<cim:Unheard{c} rdf:ID="_{c}"></cim:Unheard{c}>' for c in ascii_uppercase)
    edited(equipment, lambda text: text.replace("</rdf:RDF>", f"{objects}</rdf:RDF>"))
    notes = pmpc.read_grid(equipment).notes
    assert len(notes) <= len(before) + 1
    assert any("UnheardA" in note and "So too" in note for note in notes)

"""Seeded properties of the parsers that pmpc writes itself."""

from pathlib import Path

import pytest
from grid_files import FILES, READ_AS, write_all
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pmpc
from pmpc.files.tables import read_table
from pmpc.grids.formats.matlab import syntax
from pmpc.grids.formats.psse.dyr import read_dyr

# Each example writes all that it reads, so one folder serves them all.
in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])

numbers = st.floats(-1e9, 1e9)
tables = st.integers(2, 4).flatmap(
    lambda width: st.lists(st.lists(numbers, min_size=width, max_size=width), min_size=1)
)


@in_one_folder
@given(tables, st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]))
def test_a_table_reads_back(rows, style):
    delimiter, mark = style
    header = [f"c{at}" for at in range(len(rows[0]))]
    cells = [[f"{value:.17e}".replace(".", mark) for value in row] for row in rows]
    Path("t.csv").write_text("\n".join(delimiter.join(row) for row in [header, *cells]))
    assert read_table(Path("t.csv"), "c0", header.count).to_numpy().tolist() == rows


@given(
    tables,
    st.sampled_from([" ", ", ", "\t", " ... goes on\n "]),
    st.sampled_from([";", "\n", "; % it's a note; with [ in it\n", "\n%{\n1 2\n%}\n"]),
)
def test_a_matlab_matrix_reads_back(rows, between, row_end):
    body = row_end.join(between.join(map(repr, row)) for row in rows)
    [statement] = syntax.assignments(Path("t.m"), f"bus = [{body}];")
    assert syntax.matrix(statement, 1).to_numpy().tolist() == rows


@given(
    st.dictionaries(st.integers(1, 999_997), st.floats(0.1, 99), min_size=1),
    st.sampled_from([" ", ",", " ,\n  "]),
)
def test_dyr_records_read_back(inertia, between):
    records = [
        between.join([f"{bus} 'GENCLS'", "1", repr(h), "0 /\n"]) for bus, h in inertia.items()
    ]
    table, _ = read_dyr(Path("t.dyr"), "".join(records), {}, set())
    assert dict(zip(table.bus, table.inertia_s, strict=True)) == inertia


@pytest.mark.parametrize("name", [*READ_AS, "s.toml", "load.csv"])
@in_one_folder
@given(data=st.data())
def test_any_damage_gives_a_result_or_a_message(name, data):
    write_all(Path())
    text = FILES[name]
    start = data.draw(st.integers(0, len(text)))
    lost = data.draw(st.sampled_from([0, 1, 5, 40, len(text)]))
    junk = data.draw(st.text("0123456789.,;-eE'\"[]()=/% \nx", max_size=4))
    Path(name).write_text(text[:start] + junk + text[start + lost :], "utf-8")
    try:
        if name in READ_AS:
            assert pmpc.inspect_grid(*READ_AS[name])["inertia_mws"] > 0
        else:
            assert pmpc.make_plant("s.toml").measure().time_s == 0
    except pmpc.InputError as error:
        assert "\n" not in str(error)

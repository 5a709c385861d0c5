"""The manual: its examples run, its links lead somewhere, and it leaves no name out."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
from grid_files import write_all

import pmpc
from pmpc.scenario.limits import Limits
from pmpc.scenario.responses import Droop, Relay, Secondary, Shedding
from pmpc.scenario.scenario import Disturbance
from pmpc.scenario.units import AddedUnit

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def blocks_of(page):
    return re.findall(r"^```(sh|python|toml|csv)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def quoted_in(name):
    return set(re.findall(r"`([\w.-]+)", text_of(name)))


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(blocks_of, PAGES)], ids=lambda page: page.name)
def test_the_examples_run_in_their_order(page, tmp_path):
    """A data block names its file in its first line. The install commands have their own tests."""
    write_all(tmp_path)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    names = {"__name__": "__main__"}
    for language, code in blocks_of(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for command in re.findall(r"^pmpc .*", code.replace("\\\n", ""), re.M):
                if command.startswith("pmpc size ieee39-loss"):
                    continue  # takes minutes, and test_size.py runs it
                options = {"env": os.environ | {"PATH": path}, "capture_output": True, "text": True}
                done = subprocess.run(command, shell=True, **options)
                assert done.returncode == 0, f"{command}\n{done.stderr}"
        else:
            file = Path(code.split()[1])
            file.parent.mkdir(exist_ok=True)
            file.write_text(code, "utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda s: s.name)
def test_the_worked_examples_run(script):
    """Each asserts its own outcome, or writes files that are checked here."""
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    if script.stem == "own_graphs":
        assert "wheel &" in Path("graphs/gaps.tex").read_text() and Path("graphs/gaps.pdf").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_every_scenario_key_is_explained():
    fields = pmpc.Scenario.model_fields
    kinds = [*get_args(get_args(Disturbance)[0]), Droop, Relay, Shedding, Secondary]
    tables = [*(fields[name].annotation for name in ("network", "control", "simulation")), *kinds]
    names = {key for table in tables for key in table.model_fields}
    names |= set(AddedUnit.model_fields)
    names |= {kind.model_fields["kind"].default for kind in kinds}
    assert names - quoted_in("scenarios.md") == set()
    for table in ("device", "sensor", "belief"):
        assert set(get_args(fields[table].annotation)[0].model_fields) <= quoted_in("equipment.md")


def test_every_limit_is_explained():
    assert set(Limits.model_fields) <= quoted_in("verdict.md")


def test_every_public_name_is_explained():
    assert set(pmpc.__all__) - quoted_in("api.md") == {"__version__"}


def test_every_figure_of_a_result_is_explained():
    summary = pmpc.run(pmpc.load_scenario("gap-none", {"simulation.duration_s": 0.1})).summary
    columns = pmpc.gap("gap-none", at=0, proof_limit_s=0).gap.columns
    assert {*summary, *columns} - quoted_in("results.md") == set()


def test_every_equation_has_its_function():
    places = re.findall(r"`([\w/]+\.py): (\w+)`", text_of("equations.md"))
    assert places
    for file, function in places:
        source = ROOT / ("pmpc" if "/" in file else "models") / file
        assert f"def {function}(" in source.read_text("utf-8")

"""Certificates of a gap study, and the check that trusts nothing else of pmpc."""

import ast
import subprocess
import sys
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest

import pmpc
from pmpc.results import verify

WIDE = pmpc.load_scenario("gap-wide", {"simulation.duration_s": 0.3})


@pytest.fixture(scope="module")
def study():
    return pmpc.gap(WIDE, at=[0, 0.1], certificates=True, jobs=1)


def arrays_of(study, row=0):
    return dict(np.load(BytesIO(study.certificates[row])))


def test_each_row_has_a_file_that_proves_its_figures(study, cli):
    study.save("o", report=False)
    outcome = cli("verify", "o")
    assert outcome.status == 0 and "2 of 2 certificates hold" in outcome.out
    for at, row in study.gap.iterrows():
        x = arrays_of(pmpc.load_result("o"), at)
        assert x["z"] @ x["H"] @ x["z"] / 2 + x["g"] @ x["z"] + x["c"] == pytest.approx(row.q_disc)
        assert row.q_relaxed < 0.9 * row.q_disc < x["bound"] <= row.q_disc * (1 + 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gap-none", "ieee39-real"])
def test_rows_that_are_closed_without_duality_get_one_too(name, cli):
    scenario = pmpc.load_scenario(name, {"simulation.duration_s": 1.5})
    (result := pmpc.gap(scenario, at=[0, 1.4], certificates=True, jobs=1)).save("o", report=False)
    assert cli("verify", "o").status == 0
    for at, row in result.gap.iterrows():
        assert row.q_relaxed - 1e-6 <= arrays_of(result, at)["bound"] <= row.q_disc + 1e-6


SPOILED = {
    "negative multiplier": lambda x: {"on_low": x["on_low"] - 1e-3},
    "other multipliers": lambda x: {"on_low": 0.5 * x["on_low"]},
    "not convex": lambda x: {"on_high": x["on_high"] + 1e9},
    "multiplier of no bound": lambda x: {"on_upper": x["on_upper"] + 1e-9},
    "NaN multiplier": lambda x: {"on_lower": np.nan * x["on_lower"]},
    "plan past a row": lambda x: {"z": 0.99 * x["z"]},
    "plan inside a threshold": lambda x: {"z": x["z"] + 1e-3 * x["U"].sum(axis=0)},
    "NaN plan": lambda x: {"z": np.nan * x["z"]},
    "no plan": lambda x: {"z": np.zeros(0)},
    "cost": lambda x: {"cost": 0.99 * x["cost"]},
    "bound": lambda x: {"bound": 1.0001 * x["bound"]},
    "endless bound": lambda x: {"bound": np.inf},
    "NaN bound": lambda x: {"bound": np.nan},
    "wrong shape": lambda x: {"G": x["G"][1:]},
}


@pytest.mark.parametrize("how", SPOILED)
def test_a_spoiled_file_is_caught(study, cli, how):
    x = arrays_of(study)
    np.savez("0.npz", **x)
    np.savez("1.npz", **x | SPOILED[how](x))
    outcome = cli("verify", ".")
    assert outcome.status == 1 and "1.npz: FAILS" in outcome.out and "1 of 2" in outcome.out


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("executed"),)


def test_loading_one_executes_nothing(study, cli):
    np.savez("0.npz", **arrays_of(study) | {"z": np.array([Trap()], dtype=object)})
    assert cli("verify", ".").status == 1 and not Path("executed").exists()


def test_a_folder_without_any_is_bad_input(cli):
    assert cli("verify", ".").status == 2


def test_a_rerun_leaves_no_certificate_of_the_earlier_study(study):
    study.save("o", report=False)
    pmpc.gap(WIDE, at=0, proof_limit_s=1).save("o", report=False)
    assert not list(Path("o").rglob("*.npz"))


def test_the_check_is_short_and_needs_only_numpy(study):
    source = Path(verify.__file__).read_text("utf-8")
    imports = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Import | ast.ImportFrom)]
    names = {getattr(each, "module", None) or each.names[0].name for each in imports}
    assert names - sys.stdlib_module_names == {"numpy"} and len(source.splitlines()) < 100
    study.save("o", report=False)
    code = "import sys, pmpc.cli as c; c.main(['verify', 'o']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "hold" in loaded and not {"pyomo", "scipy", "numba", "pandas"} & set(loaded.split())

"""Finding and calling an Ipopt executable. A script around casadi's library stands in for one,
and $PMPC_TEST_IPOPT may name a real one."""

import os
import sys

import pyomo.environ as pyo
import pytest

import pmpc
from pmpc.solvers.ipopt import find_executable, ipopt_for
from pmpc.study.points import Fingerprinter

# As strict as Ipopt 3.13: its command line knows few options, and its file none of 3.14's.
STAND_IN = """
import sys
if "--version" in sys.argv:
    sys.exit(print("Ipopt 3.13.2 (stand-in)"))
KEYWORDS = {"tol", "max_iter", "max_cpu_time", "mu_strategy", "print_level"}
for key in (each.partition("=")[0] for each in sys.argv[2:] if each != "-AMPL"):
    if key not in KEYWORDS:
        sys.exit(f'Unknown keyword "{key}"')
options = dict(line.split() for line in open("ipopt.opt"))
for key in options.keys() - KEYWORDS - {"sb"}:
    sys.exit(print(f'Read Option: "{key}". It is not a valid option.'))
import casadi
nlp = casadi.NlpBuilder()
nlp.import_nl(sys.argv[1])
chosen = {"mu_strategy": options["mu_strategy"], "tol": float(options["tol"])}
solver = casadi.nlpsol("s", "ipopt", nlp, {"expand": True, "ipopt": chosen})
found = solver(x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=nlp.g_lb, ubg=nlp.g_ub)
values, said, code = found["x"].full().ravel().tolist(), "Optimal Solution Found", 0
if not solver.stats()["success"]:
    said, code = "Restoration Phase Failed.", 501
head = [f"Ipopt 3.13.2: {said}", "", "Options", 3, 1, 1, 0, len(nlp.g), 0, *[len(values)] * 2]
open("model.sol", "w").write("\\n".join(map(str, [*head, *values, f"objno 0 {code}", ""])))
"""
BROKEN = "raise SystemExit('libgfortran is missing')"


@pytest.fixture(autouse=True)
def no_ipopt(tmp_path, monkeypatch):
    for name in ("PMPC_IPOPT", "IDAES_DATA", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))


def install(folder, script=STAND_IN):
    folder.mkdir(parents=True)
    (folder / "ipopt").write_text(f"#!{sys.executable}\n{script}")
    (folder / "ipopt").chmod(0o755)
    return folder / "ipopt"


@pytest.fixture(params=["stand-in", "real"])
def put_ipopt(request):
    """A function that installs a working one in a folder."""
    if request.param == "stand-in":
        return install
    if not (real := os.getenv("PMPC_TEST_IPOPT")):
        pytest.skip("PMPC_TEST_IPOPT does not name an Ipopt executable")

    def link(folder):
        folder.mkdir(parents=True)
        (folder / "ipopt").symlink_to(real)
        return folder / "ipopt"

    return link


def test_the_order_of_the_search(tmp_path):
    assert find_executable() is None
    for folder, origin in (("home/.idaes/bin", "IDAES"), ("path", "PATH")):
        path = install(tmp_path / folder)
        assert (find_executable().path, find_executable().origin) == (path, origin)
    own = install(tmp_path / "own")
    assert find_executable(str(own)).path == own
    with pytest.raises(pmpc.InputError, match="not an executable"):
        find_executable("missing")


@pytest.mark.slow
def test_an_executable_solves_q_disc(tmp_path, put_ipopt):
    put_ipopt(tmp_path / "home/.idaes/bin")
    result = pmpc.gap("gap-wide", at=0, proof_limit_s=0)
    [row] = result.gap.itertuples()
    assert (row.ipopt_status, result.summary["warnings"]) == ("optimal", [])
    assert row.q_disc_ipopt == pytest.approx(390.615, rel=1e-5)


@pytest.mark.slow
def test_an_executable_closes_the_loop_as_the_library_does(tmp_path, put_ipopt):
    changes = {"control.method": "nonconvex", "simulation.duration_s": 0.02}
    scenario = pmpc.load_scenario("gap-wide", changes)
    named = scenario.replace({"control.ipopt": str(put_ipopt(tmp_path / "own"))})
    ours, theirs = (pmpc.run(each, uncontrolled=False).summary for each in (scenario, named))
    assert theirs["fallback_steps"] == 0
    assert theirs["control_cost"] == pytest.approx(ours["control_cost"], rel=1e-3)


def test_one_that_was_found_and_gives_no_answer_gives_way(tmp_path):
    install(tmp_path / "path", BROKEN)
    result = pmpc.gap("gap-wide", at=0, proof_limit_s=0)
    assert result.gap.q_disc_ipopt[0] == pytest.approx(390.615, rel=1e-5)
    [warning] = result.summary["warnings"]
    assert "libgfortran is missing" in warning and "embedded" in warning


@pytest.mark.parametrize("study", [pmpc.run, pmpc.gap])
def test_one_that_was_named_must_solve_a_trivial_problem(study, tmp_path):
    changes = {
        "control.ipopt": str(install(tmp_path / "own", BROKEN)),
        "control.method": "nonconvex",
    }
    with pytest.raises(pmpc.InputError, match=r"control\.ipopt cannot solve.*libgfortran"):
        study(pmpc.load_scenario("gap-wide", changes))


def test_a_later_failure_of_one_that_was_named_is_its_own(tmp_path, monkeypatch):
    script = STAND_IN.replace(
        "import casadi", f"if len(open(sys.argv[1]).read()) > 5e3: {BROKEN}\nimport casadi"
    )
    monkeypatch.setenv("PMPC_IPOPT", str(install(tmp_path / "own", script)))
    result = pmpc.gap("gap-wide", at=0, proof_limit_s=0)
    assert "gave no answer" in result.gap.ipopt_status[0]
    assert "Ipopt found no point" in str(result)


def test_time_outs_are_called_so_and_set_ipopt_aside(tmp_path):
    values = "open('model.sol', 'w').write('Ipopt: Maximum CPU Time Exceeded.\\n\\nOptions\\n"
    install(tmp_path / "path", values + "3\\n1\\n1\\n0\\n0\\n0\\n0\\n0\\nobjno 0 401\\n')")
    changes = {"control.method": "nonconvex", "simulation.duration_s": 0.12}
    reasons = pmpc.run(pmpc.load_scenario("gap-wide", changes)).fallbacks.reason.tolist()
    assert reasons[:3] == 3 * ["Ipopt: time limit reached"]
    assert set(reasons[3:]) == {"Ipopt: set aside after 3 time-outs in a row"}


def test_the_embedded_ipopt_stops_at_its_time():
    model = pmpc.open_loop_model("gap-wide", "q_disc")
    assert ipopt_for(model).solve(1e-9) == "time limit reached"


def test_a_suffix_on_the_model_changes_nothing():
    def with_duals(m):
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
        m.dual[m.swing[3, 0]] = 1.0

    scenario = pmpc.load_scenario("gap-wide", {"control.extension": with_duals})
    table = pmpc.gap(scenario, at=0, proof_limit_s=0).gap
    assert table.q_disc_ipopt[0] == pytest.approx(390.615, rel=1e-5)


def test_another_executable_or_version_is_another_point_of_a_sweep(tmp_path):
    scenario = pmpc.load_scenario("gap-wide")
    prints = [Fingerprinter()(scenario, None)]
    path = install(tmp_path / "path")
    prints.append(Fingerprinter()(scenario, None))
    path.write_text(path.read_text().replace("3.13.2", "3.14.0"))
    assert len({*prints, Fingerprinter()(scenario, None)}) == 3


def test_solvers_says_what_is_found_and_how_to_get_the_rest(cli, tmp_path):
    out = cli("solvers").out
    assert "HiGHS: found" in out
    assert "Ipopt (executable): not found" in out
    assert "idaes get-extensions" in " ".join(out.split())
    path = install(tmp_path / "path")
    assert str(path) in cli("solvers").out

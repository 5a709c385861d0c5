"""The pages and plots."""

import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest
from common import machine_trip
from matplotlib.figure import Figure

import pmpc

HOSTILE = '=cmd|"<script>alert(1)</script><img src=x onerror=alert(1)>$\\frac{$'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    scenario, root = pmpc.load_scenario("gap-none", {"name": HOSTILE}), tmp_path_factory.mktemp("r")
    pmpc.run(scenario).save(root / "run")
    pmpc.gap(scenario, at=0, proof_limit_s=0).save(root / "gap")
    pmpc.sweep(scenario, {"name": [HOSTILE, "plain"]}, jobs=1).save(root / "sweep")
    pmpc.size(scenario, schemes=["barrier", "foresight"], jobs=1).save(root / "size")
    return root


@pytest.mark.parametrize("kind", ["run", "gap", "sweep", "size"])
def test_a_page_is_self_contained_and_names_stay_text(folders, kind):
    page = Page(folders / kind / "report.html")
    assert HOSTILE in page.text
    assert "img" in page.tags and "script" not in page.tags
    assert all(link.startswith("data:") for link in page.links)


def test_no_name_is_a_formula_in_csv(folders):
    assert pd.read_csv(folders / "sweep" / "sweep.csv").name[0] == f"'{HOSTILE}"
    assert pmpc.load_result(folders / "sweep").sweep.name[0] == HOSTILE


def test_the_verdict_comes_first(folders):
    text = Page(folders / "run" / "report.html").text
    parts = ["Without control", "Inputs", "Network", "Audit of", "Assumptions"]
    assert sorted(parts, key=text.index) == parts


def test_the_api_gives_the_plots_of_the_data(folders):
    result = pmpc.load_result(folders / "run")
    figures = result.figures()
    drawn = {line.get_label(): line.get_ydata() for line in figures["frequency"].axes[0].lines}
    assert all(isinstance(figure, Figure) for figure in figures.values())
    assert drawn["bus 3"].tolist() == result.trajectory.deviation_hz_3.tolist()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="no chromium on PATH")
@pytest.mark.parametrize("kind", ["run", "gap", "sweep", "size"])
def test_a_browser_opens_the_page_without_complaint(folders, kind, tmp_path):
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --enable-logging=stderr --dump-dom"
    ).split()
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    page = (folders / kind / "report.html").as_uri()
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}", page]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert 'class="verdict' in shown.stdout
    # The page's policy forbids every request, and the console tells of each that it blocks.
    assert not re.findall(r".*:CONSOLE.*", shown.stderr)


def test_the_verdict_tells_of_the_machines_that_are_not_protected():
    running = [*range(30, 38), 39]
    scenario = machine_trip({"simulation.record_buses": running})
    result = pmpc.run(scenario, uncontrolled=False)
    lowest = result.trajectory[[f"deviation_hz_{bus}" for bus in running]].min()
    centre_hz, text = result.trajectory.coi_deviation_hz.min(), " ".join(str(result).split())
    assert (centre_hz, lowest.min()) == pytest.approx((-0.30, -0.38), abs=0.01)
    assert f"inertia reaches {centre_hz:+.3f} Hz" in text and "of the sample time" in text
    assert f"{lowest.min():+.3f} Hz, at bus {lowest.idxmin()[-2:]}" in text
    remark = "outside the band, but the bus is not protected"
    for band_hz, outside in ((0.25, True), (1, False)):
        changes = {"control.safe_hz": band_hz, "control.margin_hz": 0.02}
        result = pmpc.run(scenario.replace(changes), uncontrolled=False)
        assert (result.summary["worst_machine_hz"] < -band_hz) == outside
        assert (remark in " ".join(str(result).split())) == outside


def test_a_run_says_what_its_disturbances_were():
    events = [
        {"kind": "generator-trip", "bus": 38, "start_s": 0.05},
        {"kind": "ramp", "buses": [3, 4], "power_mw": -1200, "end_s": 9},
        {"kind": "random-step", "buses": "all", "power_pu": [1, 2]},
    ]
    scenario = machine_trip({"disturbance": events, "simulation.duration_s": 0.1})
    text = str(pmpc.run(scenario, uncontrolled=False))
    assert "generator trip at bus 38, at 0.05 s" in text
    assert "ramp of -1,200 MW at 2 buses, from 0 to 9 s" in text
    assert "random step of +1 to +2 pu at all buses" in text


def test_the_fall_is_kept_apart_from_a_faster_rebound():
    steps = [
        {"kind": "step", "bus": 5, "power_mw": power_mw, "start_s": start_s}
        for power_mw, start_s in ((-50, 0.1), (200, 1))
    ]
    network = {"case": "ieee9", "governors": False, "damping_pu_per_hz": 0.001}
    summary = pmpc.run(
        pmpc.Scenario(
            network=network,
            control={"protected": [1], "scheme": "none"},
            disturbance=steps,
            simulation={"duration_s": 2},
        )
    ).summary
    per_mw = 60 / 2 / pmpc.inspect_grid("ieee9")["inertia_mws"]
    assert summary["rocof_fall_hz_per_s"] == pytest.approx(-50 * per_mw, rel=0.02)
    assert summary["rocof_hz_per_s"] == summary["rocof_rise_hz_per_s"]
    assert summary["rocof_hz_per_s"] == pytest.approx(150 * per_mw, rel=0.02)


def test_each_device_shows_its_use_of_its_limit():
    result = pmpc.run(pmpc.load_scenario("gap-none", {"control.limit_mw": 400}))
    buses = result.controllers
    assert buses.limit_used.tolist() == pytest.approx((buses.peak_mw / 400).tolist())
    assert "of limit" in str(result)


def test_a_rerun_leaves_no_stale_plot_and_touches_no_file_of_the_users():
    short = {"simulation.duration_s": 0.1}
    pmpc.run(pmpc.load_scenario("gap-none", short | {"device.energy_mwh": 1})).save("o")
    assert Path("o/charge.png").exists()
    mine = {"estimates.png": b"mine", "steps.csv": b"mine", "notes.txt": b"mine"}
    for name, content in mine.items():
        Path("o", name).write_bytes(content)
    plain = pmpc.run(pmpc.load_scenario("gap-none", short))
    plain.save("o")
    assert not Path("o/charge.png").exists() and Path("o/inputs.png").exists()
    plain.save("o", report=False)
    assert [path.name for path in Path("o").glob("*.png")] == ["estimates.png"]
    assert {name: Path("o", name).read_bytes() for name in mine} == mine

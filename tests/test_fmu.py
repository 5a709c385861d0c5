"""The FMU, as FMPy sees and runs it."""

import sys
import zipfile

import numpy as np
import pytest
from exported import Cabinets, names_of
from test_export import NINE, REGIONS

import pmpc
from pmpc.exporting import fmu as packing

SCENARIO = NINE.replace(REGIONS)


class Instance:
    def __init__(self, file, unpacked):
        from fmpy import read_model_description
        from fmpy.fmi2 import FMU2Slave

        described = read_model_description(file)
        self._at = {each.name: each.valueReference for each in described.modelVariables}
        self.inputs, self.outputs = (names_of(file.with_suffix(""), way) for way in ("in", "out"))
        self._fmu = FMU2Slave(guid=described.guid, unzipDirectory=unpacked, modelIdentifier="pmpc")
        self._fmu.instantiate()
        self._fmu.setupExperiment(startTime=0)
        self._fmu.enterInitializationMode()
        self._fmu.exitInitializationMode()

    def step(self, time_s, inputs):
        self._fmu.setReal([self._at[name] for name in self.inputs], inputs)
        self._fmu.doStep(time_s, 0.01)
        outputs = self._fmu.getReal([self._at[name] for name in self.outputs])
        return self._fmu.getInteger([self._at["status"]])[0], outputs


@pytest.mark.slow
def test_fmpy_finds_nothing_wrong_and_closes_the_loop_twice_at_once(tmp_path):
    fmpy = pytest.importorskip("fmpy")
    from fmpy.validation import validate_fmu

    files = [each for each in pmpc.export(SCENARIO, tmp_path, fmu=True) if each.suffix == ".fmu"]
    assert [validate_fmu(str(each)) for each in files] == [[], []]
    assert "sources/pmpc_step.h" in zipfile.ZipFile(files[0]).namelist()
    unpacked = {each: fmpy.extract(each, tmp_path / f"{each.stem}-files") for each in files}
    scenarios = [SCENARIO, SCENARIO.replace({"disturbance.0.power_mw": 60})]
    cabinets = [Cabinets([Instance(*each) for each in unpacked.items()], s) for s in scenarios]
    plants, sent = [pmpc.make_plant(each) for each in scenarios], [[], []]
    for k in range(SCENARIO.clock.steps):
        for own, plant, commands in zip(cabinets, plants, sent, strict=True):
            commands.append(own.step(plant.measure()))
            plant.advance(commands[-1], 0.01 * (k + 1))
    for scenario, commands in zip(scenarios, sent, strict=True):
        expected = pmpc.run(scenario).trajectory[["command_pu_2", "command_pu_3"]].to_numpy()
        apart = np.array(commands)[:, 1:3] - expected[: len(commands)]
        assert abs(apart).max() < 1e-4 * np.nanmax(abs(expected))


@pytest.mark.parametrize(("absent", "said"), [("fmpy", "from FMPy"), ("ziglang", "a C compiler")])
def test_what_is_missing_is_named_before_any_work(monkeypatch, cli, absent, said):
    found = sys.modules["pytest"].__spec__
    monkeypatch.setattr(packing, "find_spec", lambda name: None if name == absent else found)
    monkeypatch.setenv("CC", "no-such-compiler")
    status, _, err = cli("export", "ieee39-pmu", "--out", "out", "--fmu")
    assert status == 2 and said in err and "pip install" in err

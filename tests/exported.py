"""Builds exported regions, and drives them as a vendor would: by signals.csv and their README."""

import ctypes
import shutil
import subprocess
from math import nan

import numpy as np
import pandas as pd
import pytest

import pmpc

STRICT = "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")


def compile_c(*arguments):
    done = subprocess.run(["cc", *STRICT, *arguments, "-lm"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]


def names_of(folder, direction):
    signals = pd.read_csv(folder / "signals.csv")
    own = signals[signals.direction == direction]
    assert own["index"].tolist() == list(range(len(own)))
    return own.name.tolist()


class Region:
    """One region of a library that holds several."""

    def __init__(self, library, folder):
        self.inputs, self.outputs = names_of(folder, "in"), names_of(folder, "out")
        self._step, prefix = library[f"r{folder.name}_step"], f"r{folder.name}"
        self.memory = np.full(library[f"{prefix}_memory_size"]() // 8 + 1, nan)
        library[f"{prefix}_start"](self.memory.ctypes)

    def step(self, time_s, inputs):
        given, outputs = np.array(inputs, float), np.zeros(len(self.outputs))
        self.memory = self.memory.copy()  # as it may be moved between two steps
        arguments = self.memory.ctypes, ctypes.c_double(time_s), given.ctypes, outputs.ctypes
        return self._step(*arguments), outputs


def linked(scenario, folder):
    """All the regions of a scenario, from one library."""
    folders = pmpc.export(scenario, folder, prefix="r{region}")
    sources = [each / "src" / f"r{each.name}.c" for each in folders]
    compile_c("-shared", "-fPIC", *sources, "-o", folder / "all.so")
    return [Region(ctypes.CDLL(folder / "all.so"), each) for each in folders]


class Cabinets(pmpc.Controller):
    """Some regions, and the link between them."""

    def __init__(self, regions, scenario):
        control = scenario.control
        self.regions, self._every = regions, round(control.message_s / control.step_s)
        self._samples, self._mean, self.statuses, self.outputs = 0, 0.0, 0, {}

    def step(self, now):
        is_due, offers = self._samples % self._every == 0, []
        self._samples += 1
        for region in self.regions:
            mean = self._mean if is_due else nan
            inputs = [mean if n == "mean_price" else _reading(now, n) for n in region.inputs]
            status, outputs = region.step(now.time_s, inputs)
            self.statuses |= status
            self.outputs |= dict(zip(region.outputs, outputs, strict=True))
            offers.append(self.outputs.get("offer_price", nan))
        if is_due:
            offers = np.nan_to_num(offers)
            self._mean = offers @ abs(offers) / abs(offers).sum() if offers.any() else 0.0
        command_mw = [self.outputs.get(f"command_mw_{bus}", 0.0) for bus in now.network.buses]
        return np.array(command_mw) / now.network.base_mva


def _reading(now, name):
    kind, bus = name.rsplit("_", 1)
    value = getattr(now, kind.replace("_mw", "_pu"))[now.network.positions([int(bus)])[0]]
    return value * now.network.base_mva if kind.endswith("_mw") else value

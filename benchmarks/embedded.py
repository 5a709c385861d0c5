"""One exported region of ieee39-pmu: on this computer, and on an emulated Cortex-M7.

It needs a C compiler, ziglang and qemu-system-arm. The emulator counts instructions, not cycles.
"""

import ctypes
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import options, show, timed

import pmpc

FIRMWARE = Path(__file__).with_name("firmware")
CASES: dict[str, dict[str, Any]] = {
    "as bundled": {},
    "limits and an empty storage": {"control.limit_mw": 100, "device.energy_mwh": 0.1},
    "200 ms believed as 60": {"device.delay_s": 0.2, "belief.delay_s": 0.06},
}
_CORE = "-target", "thumb-freestanding-eabihf", "-mcpu=cortex_m7+fp_armv8d16"
_BOARD = "-M", "mps2-an500", "-nographic", "-semihosting", "-icount", "shift=0", "-nic", "none"


def lacking() -> str | None:
    """What has to be installed first, if anything."""
    if not find_spec("ziglang"):
        return 'ziglang is not installed: pip install ".[fmu]"'
    absent = [name for name in ("cc", "qemu-system-arm") if not shutil.which(name)]
    return f"{absent[0]} is not installed" if absent else None


def emulated(region: Path) -> dict[str, int]:
    """The figures that the firmware prints after it has replayed the region's test vectors."""
    rows, image = np.loadtxt(region / "check" / "vectors.txt"), region / "firmware.elf"
    np.hstack([len(rows), rows.ravel()]).astype("<f8").tofile(region / "vectors.bin")
    devices = pd.read_csv(region / "signals.csv").name.str.startswith("command_mw").sum()
    flags = "-Os", "-std=gnu99", "-ffunction-sections", "-Wl,--gc-sections", f"-DDEVICES={devices}"
    sources = FIRMWARE / "main.c", region / "src" / "pmpc.c"
    paths = f"-I{FIRMWARE}", f"-I{region / 'src'}", "-Wl,-e,reset", "-T", FIRMWARE / "board.ld"
    zig = sys.executable, "-m", "ziglang", "cc"
    subprocess.run([*zig, *_CORE, *flags, *paths, *sources, "-o", image], check=True)
    loader = f"loader,file={region / 'vectors.bin'},addr=0x60000000"
    done = subprocess.run(
        ["qemu-system-arm", *_BOARD, "-kernel", image, "-device", loader],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
    )
    printed = [line.split() for line in (done.stdout + done.stderr).splitlines()]
    figures = {words[0]: int(words[1]) for words in printed if len(words) == 2}
    if "error_ppb" not in figures:
        raise RuntimeError(f"the firmware stopped without its figures: {done.stderr}")
    return figures


def native_us(region: Path) -> float:
    """The median time of the steps at which the region gives a command."""
    sources = FIRMWARE / "timed.c", region / "src" / "pmpc.c"
    flags = "-O2", "-shared", "-fPIC", f"-I{region / 'src'}"
    subprocess.run(["cc", *flags, *sources, "-o", region / "timed.so", "-lm"], check=True)
    library = ctypes.CDLL(str(region / "timed.so"))
    rows = np.loadtxt(region / "check" / "vectors.txt")
    memory, seconds = np.zeros(library.pmpc_memory_size() // 8 + 1), np.zeros(len(rows))
    library.time_steps(memory.ctypes, rows.ctypes, *rows.shape, seconds.ctypes)
    return float(1e6 * np.median(seconds[rows[:, -1] != 0]))


def python_us(scenario: pmpc.Scenario) -> float:
    """The median time of a step at which there is a command, for all regions together."""
    controller, plant, seconds = pmpc.make_controller(scenario), pmpc.make_plant(scenario), []
    for k in range(scenario.clock.steps):
        command, took_s = timed(controller.step, plant.measure())
        seconds += [took_s] * bool(command.any())
        plant.advance(command, scenario.control.step_s * (k + 1))
    return float(1e6 * np.median(seconds))


def figures_of(changes: dict[str, Any], folder: Path) -> dict[str, float]:
    scenario = pmpc.load_scenario("ieee39-pmu", changes)
    regions = pmpc.export(scenario, folder)
    times = {"native_us": native_us(regions[0]), "python_us": python_us(scenario) / len(regions)}
    return emulated(regions[0]) | times


if __name__ == "__main__":
    parser = options(__doc__)
    chosen = parser.parse_args()
    if reason := lacking():
        parser.error(reason)
    with tempfile.TemporaryDirectory() as scratch:
        table = pd.DataFrame(
            {"case": case} | figures_of(CASES[case], Path(scratch, str(at)))
            for at, case in enumerate(list(CASES)[: 1 if chosen.quick else None])
        )
    show(table, chosen.out, "embedded")

"""The uncontrolled centre of inertia beside that of ANDES, and what real governors cost in time."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import options, panels, save, show
from threadpoolctl import threadpool_limits

import pmpc

THREE = Path(__file__).parents[1] / "tests" / "faults" / "three.raw"
REFERENCE = "ANDES"
MODELS: dict[str, dict[str, Any]] = {
    REFERENCE: {"simulation.plant": "andes", "simulation.andes_loads": "power"},
    "pmpc": {"network.losses": True, "network.load_damping": 0},
    "no losses": {"network.load_damping": 0},
    "linear": {"network.governors": "linear", "network.load_damping": 0},
    "ANDES, impedances": {"simulation.plant": "andes"},
}


class Case(NamedTuple):
    name: str
    raw: Path
    dyr: Path
    bus: int
    power_mw: float


def public_cases(grids: Path) -> list[Case]:
    """Steps of 1 to 4% of the load. The last grid comes with ANDES."""
    ours, theirs = grids / "psse", Path(str(files("andes"))) / "cases"
    return [
        Case("kundur", ours / "kundur.raw", ours / "kundur_full.dyr", 7, 100),
        Case("ieee14", ours / "ieee14.raw", ours / "ieee14.dyr", 4, 10),
        Case("wecc", ours / "wecc.raw", ours / "wecc_full.dyr", 4, 600),
        Case("npcc", theirs / "npcc/npcc.raw", theirs / "npcc/npcc_full.dyr", 6, 600),
    ]


def without_rate_limits(case: Case, folder: Path) -> Case:
    """ANDES takes the rate limits of IEEEG1 to be on the system's base, and not the machine's."""
    records = [each.split() for each in case.dyr.read_text().split("/")]
    for words in records:
        if words[1:2] == ["'IEEEG1'"]:
            words[9:11] = "1000", "-1000"
    (dyr := folder / "free.dyr").write_text("/\n".join(" ".join(words) + " " for words in records))
    return case._replace(name=f"{case.name}, no rate limits", dyr=dyr)


def mix(seed: int, folder: Path) -> Case:
    """Three machines with seeded governors. ANDES's HYGOV lacks a factor 1 / (r Tr), and it and the
    rate limits of IEEEG1 depend on the base. So r Tr = 1, and machines are on the system's base."""
    random, records = np.random.default_rng(seed), []
    u = random.uniform
    for bus, output in enumerate((0.6, 0.6, 0.4), start=1):
        droop, most, temporary, high = (
            u(0.04, 0.06),
            output + u(0.02, 0.3),
            u(0.2, 0.5),
            u(0.2, 0.4),
        )
        governors = {
            "TGOV1": [droop, u(0.1, 0.6), most, 0, u(1, 3), u(5, 9), u(0, 1)],
            "GAST": [droop, u(0.2, 0.5), u(0.1, 0.3), 3, 1, 2, most, 0, 0],
            "IEESGO": [0.2, 0, u(0.1, 0.3), 0.25, u(5, 9), 0.4, 1 / droop, 0.7, 0.4, most, 0],
            "IEEEG1": [0, 0, 1 / droop, 0.2, 0, u(0.1, 0.3), u(0.02, 0.2), -1, most, 0,
                       0.3, high, 0, u(5, 9), 0.7 - high, 0, 0.5, 0.3, 0, 0, 0, 0],
            "HYGOV": [droop, temporary, 1 / temporary, 0.05, 0.3, 0.2, 1, 0,
                      u(0.5, 1.2), 1.1, 0, 0.08],
        }  # fmt: skip
        model = random.choice(list(governors)[: 4 if bus == 1 else 5])
        records.append(f"{bus} 'GENCLS' 1 {u(4, 7)} 0 /")
        records.append(f"{bus} '{model}' 1 {' '.join(map(str, governors[model]))} /")
    case = Case(f"mix {seed}", folder / "mix.raw", folder / f"{seed}.dyr", 4, u(20, 60))
    case.raw.write_text(THREE.read_text().replace("0, 100.00, 33", "0, 500.00, 33"))
    case.dyr.write_text("\n".join(records) + "\n")
    return case


def centre(case: Case, changes: dict[str, Any], seconds: float) -> pd.Series:
    scenario = pmpc.Scenario(
        network={"case": case.raw, "dynamics": case.dyr},
        control={"scheme": "none", "protected": [case.bus], "step_s": 0.05},
        disturbance=[{"kind": "step", "bus": case.bus, "power_mw": -case.power_mw}],
        simulation={"duration_s": seconds},
    )
    with threadpool_limits(1):
        result = pmpc.run(scenario.replace(changes))
    curve = result.trajectory.set_index("time_s").coi_deviation_hz
    return curve if result.summary["status"] == "complete" else curve * np.nan


def nadirs(cases: list[Case], models: list[str], seconds: float) -> tuple[pd.DataFrame, Any]:
    with ProcessPoolExecutor() as pool:
        jobs = {
            (c.name, m): pool.submit(centre, c, MODELS[m], seconds) for c in cases for m in models
        }
    curves = pd.DataFrame({key: job.result() for key, job in jobs.items()})
    table = curves.min().unstack().loc[[case.name for case in cases], models]
    table["difference_%"] = 100 * (table["pmpc"] / table[REFERENCE] - 1)
    return table.rename_axis("grid").reset_index(), curves


def speed(grids: Path, seconds: float) -> pd.DataFrame:
    scenario = pmpc.Scenario(
        network={
            "case": grids / "psse/ACTIVSg2000.RAW",
            "dynamics": grids / "psse/ACTIVSg2000_dynamics.dyr",
        },
        control={"scheme": "none", "protected": [7098]},
        disturbance=[{"kind": "step", "bus": 7098, "power_mw": -1200, "start_s": 0.1}],
        simulation={"duration_s": seconds},
    )
    runs = {
        str(kind): pmpc.run(scenario.replace({"network.governors": kind})).summary
        for kind in ("linear", True)
    }
    rows = [(kind, run["nadir_hz"], sum(run["seconds"].values())) for kind, run in runs.items()]
    table = pd.DataFrame(rows, columns=["governors", "nadir_hz", "seconds"])
    return table.assign(times_linear=table.seconds / table.seconds[0])


if __name__ == "__main__":
    chosen = options(__doc__, grids=True).parse_args()
    until_s = 5 if chosen.quick else 15
    with tempfile.TemporaryDirectory() as scratch:
        public = public_cases(chosen.grids)
        public.insert(3, without_rate_limits(public[2], Path(scratch)))
        public = public[: 1 if chosen.quick else None]
        table, curves = nadirs(public, list(MODELS), until_s)
        show(table, chosen.out, "andes")
        mixes = [mix(seed, Path(scratch)) for seed in range(2 if chosen.quick else 12)]
        show(nadirs(mixes, [REFERENCE, "pmpc", "linear"], until_s)[0], chosen.out, "mixes")
    figure, row = panels("centre of inertia, Hz", *[""] * (len(public) - 1))
    for axes, case in zip(row, public, strict=True):
        look = {"style": ["-", "--"], "legend": axes is row[0], "xlabel": "time, s"}
        curves[case.name][[REFERENCE, "pmpc"]].plot(ax=axes, **look)
        axes.set_title(case.name, size=10)
    save(figure, chosen.out, "andes")
    show(speed(chosen.grids, 0.2 if chosen.quick else 10), chosen.out, "speed")

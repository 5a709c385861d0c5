"""Compare the uncontrolled grid with ANDES: centre of inertia, machine oscillations, and modes."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import options, panels, save, show
from scipy import linalg
from threadpoolctl import threadpool_limits

import pmpc
from pmpc.plant.andes.grid import AndesGrid
from pmpc.plant.pmu import PhaseHistory
from pmpc.simulation.setup import resolve

THREE = Path(__file__).parents[1] / "tests" / "faults" / "three.raw"
REFERENCE = "ANDES"
SWING_S = 5
_OURS = {"network.losses": True, "network.load_damping": 0}
MODELS: dict[str, dict[str, Any]] = {
    REFERENCE: {"simulation.plant": "andes", "simulation.andes_loads": "power"},
    "pmpc": _OURS | {"network.machine_reactance": True},
    "no reactance": _OURS,
    "no losses": {"network.load_damping": 0, "network.machine_reactance": True},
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


def mix(seed: int, folder: Path) -> Case:
    """Three machines with seeded governors."""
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
            "HYGOV": [droop, temporary, u(3, 6), 0.05, 0.3, 0.2, 1, 0,
                      u(0.5, 1.2), 1.1, 0, 0.08],
        }  # fmt: skip
        model = random.choice(list(governors)[: 4 if bus == 1 else 5])
        records.append(f"{bus} 'GENCLS' 1 {u(4, 7)} 0 /")
        records.append(f"{bus} '{model}' 1 {' '.join(map(str, governors[model]))} /")
    case = Case(f"mix {seed}", THREE, folder / f"{seed}.dyr", 4, u(20, 60))
    case.dyr.write_text("\n".join(records) + "\n")
    return case


def scenario_of(case: Case, model: str, seconds: float = SWING_S) -> pmpc.Scenario:
    machines = pmpc.read_grid(case.raw).machines
    return pmpc.Scenario(
        network={"case": case.raw, "dynamics": case.dyr},
        control={"scheme": "none", "protected": [case.bus], "step_s": 0.05},
        disturbance=[{"kind": "step", "bus": case.bus, "power_mw": -case.power_mw}],
        simulation={
            "duration_s": seconds,
            "record_buses": {*machines.bus[machines.in_service > 0]},
        },
    ).replace(MODELS[model])


def frequencies(case: Case, model: str, seconds: float) -> pd.DataFrame:
    """The frequency of the centre of inertia, and each machine's deviation from it."""
    scenario = scenario_of(case, model, seconds)
    with threadpool_limits(1):
        result = pmpc.run(scenario)
    table = result.trajectory.set_index("time_s")
    centre = table.coi_deviation_hz * (1 if result.summary["status"] == "complete" else np.nan)
    machines = scenario.simulation.record_buses or ()
    swings = {bus: table[f"deviation_hz_{bus}"] - centre for bus in machines}
    return pd.DataFrame({"centre": centre} | swings)


Runs = dict[tuple[str, str], pd.DataFrame]


def runs(cases: list[Case], models: list[str], seconds: float) -> Runs:
    with ProcessPoolExecutor() as pool:
        jobs = {(c.name, m): pool.submit(frequencies, c, m, seconds) for c in cases for m in models}
    return {key: job.result() for key, job in jobs.items()}


def nadirs(found: Runs) -> pd.DataFrame:
    table = pd.Series({key: run.centre.min() for key, run in found.items()}).unstack(sort=False)
    table["difference_%"] = 100 * (table["pmpc"] / table[REFERENCE] - 1)
    return table.rename_axis("grid").reset_index()


def trips(case: Case, seconds: float) -> pd.DataFrame:
    """How much shallower loads of constant impedance make the nadir, for the trip of each unit."""
    machines, rows = pmpc.read_grid(case.raw).machines, []
    for unit in machines[machines.in_service > 0].itertuples():
        trip = {"disturbance": [{"kind": "generator-trip", "bus": unit.bus, "id": unit.id}]}
        row = {"bus": unit.bus, "loss_mw": unit.generation_mw}
        for model in ("pmpc", REFERENCE, "ANDES, impedances"):
            scenario = scenario_of(case, model, seconds).replace(trip | {"control.protected": None})
            summary = pmpc.run(scenario).summary
            row[model] = summary["coi_nadir_hz"] if summary["status"] == "complete" else np.nan
        rows.append(row | {"shallower_%": 100 * (1 - row["ANDES, impedances"] / row["pmpc"])})
    return pd.DataFrame(rows)


def swings_of(run: pd.DataFrame) -> pd.DataFrame:
    return run.drop(columns="centre").loc[:SWING_S]


def swing_errors(found: Runs) -> pd.DataFrame:
    """Compare each machine's oscillation about the centre of inertia with ANDES's. The error is the
    norm over all machines and times, and the peak ratio is the median over the machines."""
    rows = []
    for (grid, model), run in found.items():
        if model in ("pmpc", "no reactance"):
            ours, theirs = swings_of(run), swings_of(found[grid, REFERENCE])
            error = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
            rows.append((grid, model, error, (ours.abs().max() / theirs.abs().max()).median()))
    return pd.DataFrame(rows, columns=["grid", "model", "swing_error", "peak_ratio"])


def modes(case: Case) -> pd.DataFrame:
    """pmpc's modes beside as many of ANDES's: those in which machine speeds participate most."""
    ours = pmpc.linear_model(scenario_of(case, "pmpc")).modes
    setup = resolve(scenario_of(case, REFERENCE))
    plant = AndesGrid(setup.scenario, setup.system, setup.response_units.directions, PhaseHistory())
    system = plant._system
    system.TDS.fg_update(system.exist.pflow_tds)
    system.j_update(system.exist.pflow_tds)
    values, left, right = linalg.eig(np.array(system.EIG.calc_As()), left=True)
    parts = np.abs(left * right)
    speeds = np.isin(system.EIG.x_name, np.array(system.dae.x_name)[plant._speeds])
    swinging = parts[speeds].sum(axis=0) / parts.sum(axis=0) * (values.imag > 2 * np.pi * 0.2)
    theirs = values[np.argsort(-swinging)[: len(ours)]]
    theirs = theirs[np.argsort(theirs.imag)]
    without = pmpc.linear_model(scenario_of(case, "no reactance")).modes.frequency_hz
    return ours.assign(
        grid=case.name,
        andes_hz=theirs.imag / (2 * np.pi),
        andes_damping=-theirs.real / np.abs(theirs),
        no_reactance_hz=without,
    )


def plot(found: Runs, cases: list[Case], folder: Path) -> None:
    """Plot each grid's centre of inertia, and its machine that oscillates most in ANDES."""
    for name, label in (("andes", "centre of inertia, Hz"), ("swings", "one machine's swing, Hz")):
        figure, row = panels(label, *[""] * (len(cases) - 1))
        for axes, case in zip(row, cases, strict=True):
            bus = swings_of(found[case.name, REFERENCE]).abs().max().idxmax()
            for model, style in (("no reactance", "0.75"), (REFERENCE, "C0"), ("pmpc", "C1--")):
                run = found[case.name, model]
                axes.plot(
                    run.centre if name == "andes" else swings_of(run)[bus], style, label=model
                )
            axes.set_title(case.name + f", bus {bus}" * (name == "swings"), size=10)
            axes.set_xlabel("time, s")
        figure.legend(handles=row[0].lines, loc="outside lower center", ncols=3, frameon=False)
        save(figure, folder, name)


def speed(case: Case, seconds: float) -> pd.DataFrame:
    """Time the loop without control, at the usual step. ANDES runs its full model."""
    rows = []
    for model in ("pmpc", "pmpc", REFERENCE, "pmpc"):  # the first loads the kernels
        changes = {"control.step_s": 0.01, "simulation.record_buses": None}
        summary = pmpc.run(scenario_of(case, model, seconds).replace(changes)).summary
        rows.append({"grid": case.name, "plant": model} | summary["seconds"])
    table = pd.DataFrame(rows[1:]).groupby(["grid", "plant"], as_index=False, sort=False).mean()
    return table.assign(times_pmpc=table.loop / table.loop[0])


if __name__ == "__main__":
    chosen = options(__doc__, grids=True).parse_args()
    until_s = 5 if chosen.quick else 15
    public = public_cases(chosen.grids)[: 1 if chosen.quick else None]
    done = runs(public, list(MODELS), until_s)
    show(nadirs(done), chosen.out, "andes")
    show(swing_errors(done), chosen.out, "swings")
    show(pd.concat(map(modes, public[:2])), chosen.out, "modes")
    plot(done, public, chosen.out)
    for case in public[1:2]:
        show(trips(case, until_s), chosen.out, "trips")
    with tempfile.TemporaryDirectory() as scratch:
        mixes = [mix(seed, Path(scratch)) for seed in range(2 if chosen.quick else 12)]
        show(nadirs(runs(mixes, [REFERENCE, "pmpc"], until_s)), chosen.out, "mixes")
    show(speed(public[-1], 0.2 if chosen.quick else 10), chosen.out, "speed")

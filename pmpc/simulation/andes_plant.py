"""ANDES's full model of a raw and dyr pair, as a plant."""

import logging
import re
import tempfile
from math import ceil, pi
from pathlib import Path
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats, floats, ints
from pmpc.basics.errors import InputError, counted, listing
from pmpc.files.text import read_text
from pmpc.grids.dyr import records
from pmpc.grids.grid import machine_id
from pmpc.network.measurement import Measurement
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.setup import Setup
from pmpc.scenario.trips import Stage
from pmpc.simulation.plant import Collapse

_STEP_S = 0.01  # at most
_JUMP_S = 1e-4  # a short step, over which the network takes up a change of power
_EVENTS = ("TOGGLE", "TOGGLER", "FAULT", "ALTER")
_KINDS = ("step", "random-step", "generator-trip", "line-trip")


class AndesPlant:
    """Steps and devices are loads of constant power. A bus without a machine shows the settled
    frequency of the machines.

    ANDES's angles come from a network with losses and voltages, and do not balance the swing
    model. So `injection_pu` is the one with which each bus does there what it does in ANDES.
    """

    def __init__(self, setup: Setup) -> None:
        _require_supported(setup.scenario)
        self._setup, self._network, self._stages = setup, setup.network, list(setup.stages)
        self.notes = ["The plant is ANDES, with its own damping, governors and losses."]
        self._system = system = _loaded(setup.scenario, self.notes)
        network, control = setup.network, setup.scenario.control
        driven = np.abs(setup.schedule.directions).sum(axis=0) + np.abs(setup.fleet.directions).sum(
            axis=0
        )
        self._fed = np.union1d(np.flatnonzero(driven), network.positions(control.actuated))
        known = {bus: at for at, bus in enumerate(system.Bus.idx.v)}
        for bus in network.buses[self._fed].tolist():
            if bus not in known:
                raise InputError(f"simulation.plant: ANDES has no bus {bus}")
            system.add("PQ", idx=f"pmpc {bus}", bus=bus, Vn=system.Bus.Vn.v[known[bus]], p0=0, q0=0)
        self._start(len(self._fed))
        self._angles = ints([known.get(bus, 0) for bus in network.buses.tolist()])

        self._models = [model for model in system.SynGen.models.values() if model.n]
        self._units = [(model, idx) for model in self._models for idx in model.idx.v]
        buses = [bus for model in self._models for bus in model.bus.v]
        self._at = network.positions(buses, "simulation.plant, a machine of ANDES")
        self._speeds = np.concatenate([[], *(model.omega.a for model in self._models)]).astype(int)
        self._mass = np.concatenate([[], *(model.M.v * model.u.v for model in self._models)])
        if len(missing := np.setdiff1d(network.buses[network.inertia > 0], buses)):
            raise InputError(
                f"simulation.plant: ANDES has no machine model at bus {listing(missing)}, and "
                "would hold the frequency there; add one to the dyr file"
            )
        if (lacking := len(network.governor_at) - system.TurbineGov.n) > 0:
            self.notes.append(f"ANDES runs without {counted(lacking, 'governor')} that pmpc has.")
        self._time_s, self._held, self._power = 0.0, *np.zeros((2, len(network.buses)))
        self._left, self._collapse = setup.equipment, list[Collapse]()
        self._jumped = False
        self._trip()

    def measure(self) -> Measurement:
        network, frequency = self._network, self._frequency()
        angle = self._system.dae.y[self._system.Bus.a.a[self._angles]]
        speeding = self._system.dae.f[self._speeds] * (self._mass > 0)
        needed = np.bincount(self._at, speeding, len(angle)) + network.damping * frequency
        injection = network.outflow(angle) + needed - self._held
        return Measurement(self._time_s, network, angle - angle[0], frequency, injection)

    def drive(self, power_pu: Floats, until_s: float) -> Floats:
        if self._collapse:
            raise self._collapse[0]
        schedule, self._held, looks = self._setup.schedule, power_pu[1], [self._frequency()]
        while self._time_s < until_s - SLACK_S and not self._collapse:
            events = [*schedule.breaks_s, *(stage.start_s for stage in self._stages), until_s]
            end_s = min(each for each in events if each > self._time_s + SLACK_S)
            left_s = end_s - self._time_s
            self._inject()
            self._integrate(left_s / ceil(left_s / _STEP_S - 1e-6))
            looks.append(self._frequency())
            self._trip()
        return floats(looks)

    def _start(self, fed: int) -> None:
        system, loads = self._system, self._system.PQ
        system.setup()
        # Half of each kind, so that each load can then be made wholly one or the other.
        loads.config.p2p, loads.config.p2i, loads.config.p2z = 0.5, 0.0, 0.5
        if not system.PFlow.run():
            raise InputError("simulation.plant: ANDES finds no power flow for this grid")
        system.TDS.config.no_tqdm = 1
        system.TDS.init()
        if system.TDS.test_ok is False:
            self.notes.append(
                "ANDES does not start at rest: some of its models begin past a limit."
            )
        kind = self._setup.scenario.simulation.andes_loads
        loads.Ppf.v *= 2 * (kind == "power")
        loads.Req.v *= 2 * (kind == "impedance")
        self._loads = slice(loads.n - fed, None)
        self.notes.append(f"Its loads are of constant {kind}.")

    def _inject(self) -> None:
        power = self._held + self._setup.schedule.change(floats([self._time_s]))[0]
        self._system.PQ.Ppf.v[self._loads] = -2 * power[self._fed]
        self._jumped = self._jumped or bool((power != self._power).any())
        self._power = power

    def _integrate(self, span_s: float) -> None:
        """The trapezoidal rule would spread a jump over a whole step."""
        system, first_s = self._system, min(_JUMP_S, span_s / 2) * self._jumped
        for step_s in filter(None, (first_s, span_s - first_s)):
            system.TDS.h = step_s
            system.dae.t += step_s
            if not system.TDS.itm_step():
                raise Collapse("failed", f"ANDES fails to converge at {self._time_s:.4g} s")
        self._time_s, self._jumped = round(self._time_s + span_s, 12), False
        rotors = np.concatenate([model.delta.v for model in self._models])[self._mass > 0]
        if np.ptp(rotors) > 2 * pi:
            message = f"loss of synchronism at {self._time_s:g} s: a machine of ANDES slips a pole"
            self._collapse.append(Collapse("out of step", message))

    def _frequency(self) -> Floats:
        network, count = self._network, len(self._network.buses)
        speed = network.nominal_hz * (self._system.dae.x[self._speeds] - 1)
        mass = np.bincount(self._at, self._mass, count)
        own = np.bincount(self._at, self._mass * speed, count) / np.where(mass > 0, mass, 1)
        return self._setup.divider(network, network.buses.tolist()).settled(own)

    def _trip(self) -> None:
        while self._stages and self._stages[0].start_s <= self._time_s + SLACK_S:
            stage = self._stages.pop(0)
            if stage.islanding:
                message = f"islanding at {stage.start_s:g} s: {stage.islanding}"
                self._collapse.append(Collapse("islanded", message))
                return
            self._switch_off(stage)
            self._network, self._left, self._jumped = stage.network, stage.left, True

    def _switch_off(self, stage: Stage) -> None:
        system, static = self._system, self._system.StaticGen
        for unit in self._left.machines.drop(stage.left.machines.index).itertuples():
            for at, (model, idx) in enumerate(self._units):
                name = machine_id(static.get("subidx", model.get("gen", idx)))
                if model.get("bus", idx) == unit.bus and name == unit.id:
                    system.set_status(model.class_name, idx, 0)
                    self._mass[at] = 0
                    break
            else:
                raise InputError(f"ANDES has no machine to trip at bus {unit.bus}, id {unit.id}")
        lines = system.Line
        for line in self._left.lines.drop(stage.left.lines.index).itertuples():
            ends = {line.from_bus, line.to_bus}
            alike = [
                at
                for at in range(lines.n)
                if {lines.bus1.v[at], lines.bus2.v[at]} == ends and lines.u.v[at]
            ]
            if not alike:
                raise InputError(f"ANDES has no line to trip between {listing(sorted(ends))}")
            nearest = alike[np.abs(lines.x.v[alike] - line.reactance_pu).argmin()]
            system.set_status("Line", lines.idx.v[nearest], 0)
        system.vars_to_models()
        system.TDS.custom_event = True
        system.TDS.do_switch()


def _require_supported(scenario: Scenario) -> None:
    network, where = scenario.network, 'simulation.plant = "andes"'
    for key, ending in (("case", ".raw"), ("dynamics", ".dyr")):
        if not str(getattr(network, key)).lower().endswith(ending):
            raise InputError(f"{where} needs a {ending} file as network.{key}")
    for index, each in enumerate(scenario.disturbance):
        if each.kind not in _KINDS:
            raise InputError(
                f"{where} takes steps and trips, and disturbance.{index} is a {each.kind}"
            )
    changed = {
        "network.units": network.units != "physical",
        "network.nominal_hz": network.nominal_hz is not None,
        "network.governors": network.governors in (False, "linear"),
        "network.loading": network.loading != 1,
        "network.inertia_scale": network.inertia_scale != 1,
        "simulation.initial_deviation_hz": bool(scenario.simulation.initial_deviation_hz),
    }
    for key in filter(changed.get, changed):
        raise InputError(f"{where} runs the files as they are, and cannot follow {key}")


def _loaded(scenario: Scenario, notes: list[str]) -> Any:
    try:
        import andes
    except ImportError:
        raise InputError(
            'simulation.plant needs ANDES: pip install ".[andes]" in the pmpc checkout'
        ) from None
    logging.getLogger("andes").setLevel(logging.CRITICAL)
    raw, dyr = Path(scenario.network.case), Path(scenario.network.dynamics or "")
    found = list(records(dyr, read_text(dyr)))
    kept = [
        f"{f[0]} '{model}' {' '.join(f[2:])} /" for _, model, f in found if model not in _EVENTS
    ]
    if events := len(found) - len(kept):
        notes.append(f"Left out {counted(events, 'event')} of {dyr.name}.")
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "grid.raw"), Path(folder, "grid.dyr")
        files[0].write_text(re.sub(r"[^\x00-\x7f]", "?", read_text(raw)), "ascii")
        files[1].write_text("\n".join(kept) + "\n", "utf-8")
        try:
            system = andes.load(
                str(files[0]),
                addfile=str(files[1]),
                setup=False,
                no_output=True,
                default_config=True,
            )
        except Exception as error:
            raise InputError(f"ANDES cannot read {raw.name} and {dyr.name}: {error!r}") from None
    if system is None:
        raise InputError(f"ANDES cannot read {raw.name} and {dyr.name}")
    return system

"""ANDES's full model of a raw and dyr pair, as a plant."""

import logging
from math import ceil, inf, pi
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, ints
from pmpc.basics.errors import InputError, NotCopyable
from pmpc.basics.structs import EMPTY
from pmpc.network.measurement import Measurement, block_of
from pmpc.network.network import Network
from pmpc.plant.andes.dynamics import add_dynamics, correct_dashpots
from pmpc.plant.andes.network import add_network
from pmpc.plant.pmu import PhaseHistory
from pmpc.plant.state import Collapse, GridState, Log, add_subsamples
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem
from pmpc.scenario.trips import Stage

_STEP_S = 0.01  # at most
_JUMP_S = 1e-4  # a short step, over which the network takes up a change of power
_FASTEST_PU_PER_S = 2.0  # of any rotor: four times its rating on an H of 1 s
_KINDS = ("step", "random-step", "generator-trip", "line-trip", "device-trip", "meter-outage")


class AndesGrid:
    """The grid as ANDES simulates it.

    Steps and devices are loads of constant power. A bus without a machine shows the settled
    frequency of the machines.

    ANDES's angles come from a network with losses and voltages, and do not balance the swing model.
    So `injection_pu` is the injection with which each bus would move in the swing model as it does
    in ANDES.
    """

    diagrams = None

    def __init__(
        self,
        scenario: Scenario,
        ours: PowerSystem,
        responses: sparse.csr_array,
        phases: PhaseHistory,
    ) -> None:
        """`responses` says at which nodes each frequency response puts its power in."""
        _require_supported(scenario)
        if not ours.network_at(inf).energized.all():
            raise InputError(
                'simulation.plant = "andes" cannot follow an island that has no machine'
            )
        for bus, _ in ours.network.forming_labels:
            raise InputError(
                f'simulation.plant = "andes" cannot run the grid-forming unit at bus {bus}, as it '
                "lacks REGFMA1"
            )
        self._ours, self._network, self._stages = ours, ours.network, list(ours.stages)
        self._system = system = _empty_system()
        network, files = ours.network, scenario.network
        steady, self.warnings = add_network(system, Path(files.case), ours.running)
        notes, warnings = add_dynamics(system, Path(files.dynamics or ""), ours.running)
        self.notes = ["The plant is ANDES, with its own damping, governors and losses.", *notes]
        self.warnings += warnings

        driven = abs(ours.schedule.directions).sum(axis=0) + abs(responses).sum(axis=0)
        controlled = network.terminal[network.positions(scenario.control.actuated)]
        self._fed = np.union1d(np.flatnonzero(driven), controlled)
        loads = [
            system.add("PQ", bus=bus, Vn=1.0, p0=0, q0=0)
            for bus in network.homes[self._fed].tolist()
        ]
        self._loads = ints(system.PQ.idx2uid(loads))
        self._start(ints(system.PQ.idx2uid(steady)), scenario.simulation.andes_loads)
        self._angles = ints(system.Bus.idx2uid(network.homes.tolist()))

        self._models = [model for model in system.SynGen.models.values() if model.n]
        self._units = ints([row for model in self._models for row in model.gen.v])
        self._at = network.positions(bus for model in self._models for bus in model.bus.v)
        self._speeds = np.concatenate([model.omega.a for model in self._models])
        self._mass = np.concatenate([model.M.v for model in self._models])
        self._time_s, self._held, self._power = 0.0, *np.zeros((2, len(network.buses)))
        self._left, self._jumped = ours.running, False
        self.collapse: Collapse | None = None
        self.state = GridState(EMPTY, EMPTY, EMPTY, phases)
        if phases.buses:
            phases.begin(self._phase_rad(), self._frequency())
        self._trip()
        self._show()

    @property
    def network(self) -> Network:
        return self._network

    def serve(self, request: int, log: Log, power_pu: Floats, until_s: float) -> None:
        """The only request is for a drive."""
        subsamples = self._drive(power_pu, until_s)
        add_subsamples(log, len(subsamples))[:] = subsamples
        log.filled += len(subsamples)
        self._show()

    def _show(self) -> None:
        state = self.state
        state.truth, state.machine_pu = block_of(self._measure()).copy(), self._machine_pu()
        state.time_s, state.has_collapsed = self._time_s, self.collapse is not None

    def _measure(self) -> Measurement:
        network, frequency = self._network, self._frequency()
        angle = self._phase_rad()
        acceleration = self._system.dae.f[self._speeds] * (self._mass > 0)
        needed = np.bincount(self._at, acceleration, len(angle)) + network.friction @ frequency
        injection = network.outflow(angle) + needed - self._held
        return Measurement(self._time_s, network, angle - angle[0], frequency, injection)

    def _phase_rad(self) -> Floats:
        """Of each node's bus, against the nominal clock."""
        return floats(self._system.dae.y[self._system.Bus.a.a[self._angles]])

    def _machine_pu(self) -> Floats:
        count, running = len(self._network.buses), self._mass > 0
        power = np.concatenate([model.Pe.v for model in self._models]) * running
        return np.where(self._network.has_machine, np.bincount(self._at, power, count), np.nan)

    def _drive(self, power_pu: Floats, until_s: float) -> Floats:
        if self.collapse:
            raise self.collapse
        schedule, self._held, subsamples = (
            self._ours.schedule,
            power_pu[len(power_pu) // 2],
            [self._frequency()],
        )
        while self._time_s < until_s - SLACK_S and not self.collapse:
            events = [*schedule.breaks_s, *(stage.start_s for stage in self._stages), until_s]
            end_s = min(each for each in events if each > self._time_s + SLACK_S)
            from_s, left_s = self._time_s, end_s - self._time_s
            self._inject()
            self._integrate(left_s / ceil(left_s / _STEP_S - 1e-6))
            subsamples.append(self._frequency())
            if (phases := self.state.phases).buses:
                phases.add(from_s, self._time_s, self._phase_rad(), floats(subsamples[-2:]))
            self._trip()
        return floats(subsamples)

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        raise NotCopyable(
            "ANDES's state cannot be copied; make another plant with pmpc.make_plant, and give it "
            "the same commands"
        )

    def _start(self, steady: Ints, kind: str) -> None:
        """Solve the power flow and initialize ANDES. The `steady` loads have constant power,
        whatever the `kind` of the others."""
        system, loads = self._system, self._system.PQ
        system.setup()
        for model in system.models.values():
            if "fn" in model.params and model.n:
                model.fn.v[:] = self._network.nominal_hz
        # Half of each kind, so that each load can then be made wholly one or the other.
        loads.config.p2p, loads.config.p2i, loads.config.p2z = 0.5, 0.0, 0.5
        if not system.PFlow.run():
            raise InputError("simulation.plant: ANDES finds no power flow for this grid")
        system.TDS.config.no_tqdm = 1
        system.TDS.init()
        correct_dashpots(system)
        if system.TDS.test_ok is False:
            self.notes.append(
                "ANDES does not start at rest: some of its models begin past a limit."
            )
        constant = np.isin(np.arange(loads.n), steady) | (kind == "power")
        loads.Ppf.v *= 2 * constant
        loads.Req.v *= 2 * ~constant
        self.notes.append(f"Its loads are of constant {kind}.")

    def _inject(self) -> None:
        power = self._held + self._ours.schedule.change(floats([self._time_s]))[0]
        self._system.PQ.Ppf.v[self._loads] = -2 * power[self._fed]
        self._jumped = self._jumped or bool((power != self._power).any())
        self._power = power

    def _integrate(self, span_s: float) -> None:
        """Advance ANDES by `span_s`. After a jump it starts with a short step, since the
        trapezoidal rule would spread the jump over a whole one."""
        system, first_s = self._system, min(_JUMP_S, span_s / 2) * self._jumped
        before = system.dae.x[self._speeds].copy()
        for step_s in filter(None, (first_s, span_s - first_s)):
            system.TDS.h = step_s
            system.dae.t += step_s
            if not system.TDS.itm_step():
                self._fail("fails to converge")
        change = np.abs(system.dae.x[self._speeds] - before)[self._mass > 0]
        if not (change <= _FASTEST_PU_PER_S * _STEP_S).all():
            self._fail("diverges")
        self._time_s, self._jumped = round(self._time_s + span_s, 12), False
        rotors = np.concatenate([model.delta.v for model in self._models])[self._mass > 0]
        islands = self._network.island[self._at][self._mass > 0]
        if any(np.ptp(rotors[islands == each]) > 2 * pi for each in np.unique(islands)):
            message = f"loss of synchronism at {self._time_s:g} s: a machine of ANDES slips a pole"
            self.collapse = Collapse("out of step", message)

    def _fail(self, how: str) -> NoReturn:
        """End the run with a collapse. Nothing of the failed step is shown."""
        self.collapse = Collapse("failed", f"ANDES {how} at {self._time_s:.4g} s")
        raise self.collapse

    def _frequency(self) -> Floats:
        network, count = self._network, len(self._network.buses)
        speed = network.nominal_hz * (self._system.dae.x[self._speeds] - 1)
        mass = np.bincount(self._at, self._mass, count)
        own = np.bincount(self._at, self._mass * speed, count) / np.where(mass > 0, mass, 1)
        return self._ours.divider(network, network.buses.tolist()).settled(own)

    def _trip(self) -> None:
        while self._stages and self._stages[0].start_s <= self._time_s + SLACK_S:
            stage = self._stages.pop(0)
            if stage.islanding:
                message = f"islanding at {stage.start_s:g} s: {stage.islanding}"
                self.collapse = self.collapse or Collapse("islanded", message)
                return
            self._switch_off(stage)
            self._network, self._left, self._jumped = stage.network, stage.left, True

    def _switch_off(self, stage: Stage) -> None:
        system = self._system
        for row in self._left.machines.index.difference(stage.left.machines.index).tolist():
            system.set_status(system.StaticGen.idx2model(row).class_name, row, 0)
            for model in (*self._models, *system.RenGen.models.values()):
                for idx in (
                    idx for idx, gen in zip(model.idx.v, model.gen.v, strict=True) if gen == row
                ):
                    system.set_status(model.class_name, idx, 0)
            self._mass[self._units == row] = 0
        for row in self._left.lines.index.difference(stage.left.lines.index).tolist():
            system.set_status("Line", row, 0)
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
        "network.inverter_share": network.inverter_share != 0,
        "network.dispatch": network.dispatch is not None,
        "[[unit]]": bool(scenario.unit),
        "simulation.initial_deviation_hz": bool(scenario.simulation.initial_deviation_hz),
    }
    for key in filter(changed.get, changed):
        raise InputError(f"{where} runs the files as they are, and cannot follow {key}")


def _empty_system() -> Any:
    try:
        import andes
    except ImportError:
        raise InputError(
            'simulation.plant needs ANDES: pip install ".[andes]" in the pmpc checkout'
        ) from None
    logging.getLogger("andes").setLevel(logging.CRITICAL)
    return andes.System(no_output=True, default_config=True)

"""A scenario resolved against its grid, and the parts of the loop that are built from it."""

from dataclasses import dataclass, replace
from math import inf

from pmpc.adapter.controller import Idle, Predictive
from pmpc.adapter.decision import Controller
from pmpc.assessment.recorder import Recorder
from pmpc.assessment.steps import ControlledBuses
from pmpc.assessment.verdict.judge import Judge
from pmpc.assessment.verdict.one_mass import project
from pmpc.basics.errors import InputError, listing
from pmpc.basics.jit import compile_on_another_core
from pmpc.design.beliefs import Beliefs
from pmpc.design.choice import checked
from pmpc.design.design import Compiler, Design, design_of
from pmpc.plant.andes.grid import AndesGrid
from pmpc.plant.meters import meters_for
from pmpc.plant.plant import GridModel, SimulatedPlant
from pmpc.plant.pmu import phase_history
from pmpc.plant.responses import responses_for
from pmpc.plant.sampling import measure, run_samples
from pmpc.plant.swing_grid import SwingGrid
from pmpc.scenario.equipment import Equipment, equipment_of
from pmpc.scenario.recharging import Charger, chargers_of
from pmpc.scenario.response_units import ResponseUnits, response_units_of
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import PowerSystem, system_of
from pmpc.solvers.compiler import compile_problem


@dataclass(frozen=True, eq=False)
class Setup:
    """A scenario with its power system, equipment and controller design.

    Only the studies take the whole setup. Each part of the loop gets what it needs."""

    scenario: Scenario  # with its defaults filled in
    system: PowerSystem
    equipment: Equipment
    response_units: ResponseUnits
    chargers: dict[int, Charger]
    design: Design

    @property
    def assumptions(self) -> list[str]:
        notes = [*self.system.notes, *self.equipment.notes, *self.response_units.notes]
        if lost := _lost(self.scenario, self.system):
            what = "machine" if self.system.network_at(inf).energized.all() else "machine or island"
            notes.append(f"The controller and band at bus {listing(lost)} go with its {what}.")
        return [*notes, *self.design.assumptions]

    @property
    def warnings(self) -> list[str]:
        of_grid = [*self.instabilities, *self.system.warnings, *self.response_units.warnings]
        return [*of_grid, *self.equipment.lines.warnings, *self.design.warnings]

    @property
    def instabilities(self) -> list[str]:
        """A warning if the grid is unstable without its controller."""
        secondary, found = self.response_units.secondary, self.system.instabilities
        return found if found or not secondary.units else self.system.instabilities_under(secondary)

    @property
    def buses(self) -> ControlledBuses:
        return ControlledBuses(self.scenario.control, self.system, self.design.settling)

    def checked(self) -> "Setup":
        """A copy with the controller settings that the stability check chooses."""
        return _filled(replace(self, design=checked(self.design)))

    def controller(self, compiler: Compiler = compile_problem) -> Controller:
        return Idle() if self.scenario.control.scheme == "none" else self.predictive(compiler)

    def predictive(self, compiler: Compiler = compile_problem) -> Predictive:
        return Predictive(self.design, self.system, compiler)

    def plant(self) -> SimulatedPlant:
        scenario, system, equipment = self.scenario, self.system, self.equipment
        step_s, seed = scenario.control.step_s, scenario.simulation.seed
        read = (bus for unit in self.response_units.units for bus in unit.meter)
        phases = phase_history(equipment, system.network, step_s, read)
        grid: GridModel = (
            AndesGrid(scenario, system, self.response_units.directions, phases)
            if scenario.simulation.plant == "andes"
            else SwingGrid(scenario, system, phases)
        )
        return SimulatedPlant(
            system,
            scenario.control,
            equipment.devices,
            responses_for(self.response_units, system, equipment.meters, step_s, seed, phases),
            grid,
            meters_for(equipment, system, self.buses.positions, step_s, seed, phases),
            self.chargers,
        )

    def judge(self, own_plant: bool = True) -> Judge:
        return Judge(self.scenario, self.buses, self.response_units, own_plant)

    def recorder(self, own_plant: bool = True) -> Recorder:
        return Recorder(self.scenario, self.buses, self.equipment, self.judge(own_plant), own_plant)

    def uncontrolled(self, scenario: Scenario) -> "Setup":
        """A copy with no devices and no meters, sampled as the given scenario is."""
        return replace(self, scenario=scenario, equipment=Equipment())


def resolve(scenario: Scenario, check: bool = True) -> Setup:
    """Build a scenario's setup. Skip the stability `check` if its controller will not run."""
    compile_on_another_core(run_samples, measure, project)
    system = system_of(scenario)
    equipment = equipment_of(scenario, system)
    response_units = response_units_of(scenario, system, equipment.devices)
    protected = set(scenario.control.protected)
    if protected and protected <= set(_lost(scenario, system)):
        dark = ~system.network_at(inf).energized[system.network.positions(protected)]
        cause, remedy = "trips", "protect another, or set control.devices_stay"
        if dark.any():
            cause, remedy = "trips or is cut off", "protect a bus that keeps its supply"
        raise InputError(f"control.protected: every protected machine {cause}; {remedy}")
    beliefs = Beliefs.of(equipment, system.equilibrium)
    design = design_of(scenario.control, beliefs, scenario.rocof_limit)
    chargers = chargers_of(scenario, system, equipment.devices, response_units)
    setup = _filled(Setup(scenario, system, equipment, response_units, chargers, design))
    return setup.checked() if check else setup


def _filled(setup: Setup) -> Setup:
    scenario = setup.scenario.model_copy(update={"control": setup.design.control})
    return replace(setup, scenario=scenario)


def _lost(scenario: Scenario, system: PowerSystem) -> list[int]:
    """The controlled buses whose device a trip takes."""
    return sorted(system.lost(system.network_at(inf), scenario.control.actuated))

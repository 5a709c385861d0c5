"""One region's controller as records of fixed size: a frozen design, and a small memory.

A part that the equipment does not need is empty, so the step is the same for all of them.
"""

from math import inf, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Flags, Indices, Matrix, Table, Vector, blank_records, floats
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.device_model import DeviceMemory, DeviceModel, start_devices
from pmpc.control.edges import Edges
from pmpc.control.filters import Estimate, EstimateLayout, Filter, FilterMemory, start_filter
from pmpc.control.guard import Guard, GuardMemory, start_guard
from pmpc.control.line_caps import CapMemory, LineCaps, start_caps
from pmpc.control.phase_screening import PhaseScreen, PmuHistory
from pmpc.control.program import ParameterPlaces, Program, Workspace
from pmpc.control.screening import MeterHistory, Screen, ScreenLog, start_log
from pmpc.control.sharing import Sharing, SharingMemory, start_sharing
from pmpc.control.timing import TimingFinder, TimingMemory, start_timing
from pmpc.control.trend import Trend, TrendMemory, start_trend
from pmpc.models import Problem
from pmpc.solvers.compiler import Compiled


class Softening(NamedTuple):
    """When one band's κ is 1."""

    column: int  # of its actuator
    below_hz: float  # the frequencies beyond which its bus counts as outside the band
    above_hz: float
    is_always: bool


class Posing(Struct):
    """How a region's devices and estimate enter its problem."""

    places: ParameterPlaces
    present: Indices  # the devices that no trip has taken: the actuators of the problem
    modelled: Indices  # the present devices whose delay, lag and storage the problem models
    settling: Indices  # the actuators that watch a settled frequency
    bands: Table[Softening]


class RegionDesign(Struct):
    """All that is worked out before a run, apart from the problem."""

    step_s: float
    devices: DeviceModel
    filter: Filter
    posing: Posing
    screen: Screen = EMPTY
    phase_screen: PhaseScreen = EMPTY
    trend: Trend = EMPTY
    guard: Guard = EMPTY
    sharing: Sharing = EMPTY
    edges: Edges = EMPTY
    caps: LineCaps = EMPTY
    timing: TimingFinder = EMPTY
    commands_kept: int = 3  # by its device model: enough for any timing that it may come to use


class Memory(Struct):
    """All that one step hands on to the next."""

    devices: DeviceMemory
    meters: Table[MeterHistory]
    pmus: Table[PmuHistory]
    log: ScreenLog
    filter: FilterMemory
    estimate: Estimate
    trend: TrendMemory
    guard: GuardMemory
    sharing: SharingMemory
    past_hz: Matrix  # for the edges
    caps: CapMemory
    timing: TimingMemory
    # The plant slips past a band that the model holds exactly. Softening the band for that would
    # let go of it, so a band that was hard at one sample is held hard at the next.
    held: Flags
    carried: Vector  # the states that an extension carries from sample to sample
    command: Vector  # the last one, by device
    time_s: float = -inf  # of the last sample. It never goes back, whatever the clock does
    span_s: float = inf  # since the sample before
    clock_s: float = nan  # what the clock showed
    has_jumped: bool = False  # whether the clock did so
    first_jump_s: float = nan


class Inputs(Struct):
    """What a region is given at a sample."""

    readings: Vector  # NaN where there is none
    reports: Vector  # of each device's power
    across_rad: Vector  # the watched lines
    forecast: Matrix = EMPTY  # of the injection, by step and bus, unless it is taken to stay
    charges: Vector = EMPTY  # each device's state of charge, if the devices report it
    available: Vector = EMPTY  # 0 for a device that has tripped, if the devices report that


class RegionState(Struct):
    """All that the step works on."""

    design: RegionDesign
    memory: Memory
    inputs: Inputs
    program: Program
    work: Workspace


def start_memory(design: RegionDesign, problem: Problem, compiled: Compiled) -> Memory:
    devices, layout = len(design.devices.devices), EstimateLayout.of(problem)
    meters, pmus = len(design.screen.meters), len(design.phase_screen.sudden_rad)
    return Memory(
        devices=start_devices(design.devices, design.commands_kept),
        meters=blank_records(MeterHistory, meters),
        pmus=blank_records(PmuHistory, pmus),
        log=start_log(meters + pmus),
        filter=start_filter(design.filter),
        estimate=layout.split(np.zeros(layout.watched.stop)),
        trend=start_trend(design.trend),
        guard=start_guard(design.guard),
        sharing=start_sharing(devices),
        past_hz=np.zeros((design.edges.window + 1, devices)),
        caps=start_caps(design.caps, devices),
        timing=start_timing(design.timing),
        held=np.zeros(len(problem.bands), dtype=bool),
        carried=floats(compiled.carrying.start),
        command=np.zeros(devices),
    )

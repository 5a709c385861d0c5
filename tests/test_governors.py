"""Block diagrams, limits and losses, against ANDES's figures and against transfer functions."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import pmpc
from pmpc.components.governors import MODELS, diagram_of
from pmpc.components.governors.blocks import Blocks
from pmpc.components.governors.diagram import Shaft

S = np.poly1d([1, 0])
IEEEG1 = "0 0 20 .2 .1 .3 1 -1 1 0 .3 .3 0 7 .4 0 .5 .3 0 0 0 0"
STEAM = (
    20 * (1 + 0.1 * S) * (0.3 * (1 + 7 * S) * (1 + 0.5 * S) + 0.4 * (1 + 0.5 * S) + 0.3),
    (1 + 0.2 * S) * (1 + 0.3 * S) ** 2 * (1 + 7 * S) * (1 + 0.5 * S),
)
GGOV1 = (
    "0 .05 1 .05 -.05 10 2 0 1 1 .15 .5 1.5 .2 .1 0 0 3 2 .67 1 0 .1 -.1 0 .01 10 .1 0 0 4 5 99 -99"
)
PI, VALVE = 10 * S + 2, (1 + 0.5 * S) * (1 + 0.1 * S)
# From a fall of speed to power, at an output of 0.6.
LINEAR = {
    "TGOV1 .05 .5 1 0 2 7 0": (20 * (1 + 2 * S), (1 + 0.5 * S) * (1 + 7 * S)),
    "GAST .05 .4 .1 3 1 2 1 0 0": (20 + 0 * S, (1 + 0.4 * S) * (1 + 0.1 * S)),
    "IEESGO .2 0 .1 .25 8 0 20 .7 0 1 0": (
        20 * (1 + 2.4 * S),
        (1 + 0.2 * S) * (1 + 0.1 * S) * (1 + 0.25 * S) * (1 + 8 * S),
    ),
    f"IEEEG1 {IEEEG1}": STEAM,
    f"WSIEG1 {IEEEG1}{' 0' * 14}": STEAM,
    "HYGOV .05 .4 5 .05 .2 .2 1 0 1.2 1 0 0": (
        (1 + 5 * S) * (1 - 0.72 * S),
        (2 * S * (1 + 0.05 * S) + 0.05 * (1 + 5 * S)) * (1 + 0.2 * S) * (1 + 0.36 * S),
    ),
    f"GGOV1 1 {GGOV1}": (1.5 * PI * (1 + S), S * VALVE * (1 + S) + 0.075 * PI),
    f"GGOV1 -1 {GGOV1}": (1.5 * PI, (S * (1 + 0.5 * S) + 0.05 * PI) * (1 + 0.1 * S)),
    f"GGOV1 -2 {GGOV1}": (1.5 * PI, (S + 0.05 * PI) * VALVE),
    f"GGOV1 0 {GGOV1}": (1.5 * PI, S * VALVE),
    "PST1 25 1 .1 .5 0 1.25 5": (25 * (1 + 1.25 * S), (1 + 0.1 * S) * (1 + 0.5 * S) * (1 + 5 * S)),
    "PST2 .05 .4 1 .16 -.16 .06 3 .2 8 1": (
        (1 + 8 * S) * (1 - S),
        ((S * (1 + 0.02 * S) + 0.05) * (1 + 8 * S) + 3.2 * S) * (1 + 0.2 * S) * (1 + 0.5 * S),
    ),
    "REPCA1 .5 1 .05 0 0 99 -99 1 0 .1 20 20": (
        20 * (0.5 * S + 1) * (1 + 0.05 * S),
        S * (1 + 0.1 * S) * (1 + 0.04 * S) * (1 + 0.05 * S) + 0.5 * S + 1,
    ),
}
# A small step meets none of the converter's limits.
PLANT = next(text for text in LINEAR if text.startswith("REPCA1"))
LINEAR[PLANT.replace("REPCA1", "REPCA1-REEC") + " 1 -1 0.9 0"] = LINEAR[PLANT]
# With a dead band of 0, a variant is its plain model.
for text, function in list(LINEAR.items()):
    name, _, constants = text.partition(" ")
    if f"{name}D" in MODELS and not constants.startswith(("-", "0 0 .05")):
        LINEAR[f"{name}D {constants} 0 0" + " 0" * (name != "GGOV1")] = function


def response(text, speed, seconds=20):
    diagram, blocks, power = diagram_of(text), Blocks(), [0.6]
    assert diagram.power(blocks, Shaft(np.float64(0), 0.6, 0.6)) == pytest.approx(0.6)
    for _ in range(100 * seconds):
        blocks.begin(0.01)
        power.append(diagram.power(blocks, Shaft(np.float64(speed), 0.6, power[-1])))
    return np.array(power[1:]) - 0.6


@pytest.mark.parametrize("text", LINEAR, ids=lambda text: text[:8])
def test_a_small_step_follows_the_transfer_function(text):
    _, expected = signal.step([part.coeffs for part in LINEAR[text]], T=np.arange(4000) / 200)
    assert response(text, -1e-4) / 1e-4 == pytest.approx(expected[1::2], abs=0.02 * expected.max())


def test_every_model_is_tested():
    assert {text.split()[0] for text in LINEAR} == set(MODELS)


@pytest.mark.parametrize("text", LINEAR, ids=lambda text: text[:8])
def test_a_large_step_ends_at_the_limit(text):
    assert 0.6 + response(text, -0.1, 80)[-1] == pytest.approx(diagram_of(text).most(0.6), abs=2e-3)


def test_a_rate_limit_a_dead_band_and_a_valve_curve():
    direct = "0 0 20 0 0 .1 .05 -.05 1 0 0 1" + " 0" * 10
    assert response(f"IEEEG1 {direct}", -0.01, 2)[-1] == pytest.approx(0.1, abs=1e-3)
    banded = f"WSIEG1 {direct} .001 0 0 .4 .5 .8 .7 1 1 0 0 0 0 0"
    assert not response(banded, -0.0009, 2).any()
    assert response(banded, -0.003, 5)[-1] == pytest.approx(20 * 0.002 * 0.5)


def centre(faults, dynamics, seconds=20, **network):
    scenario = pmpc.Scenario(
        network={"case": faults / "three.raw", "dynamics": dynamics, "load_damping": 0, **network},
        control={"scheme": "none", "protected": [1], "step_s": 0.05},
        disturbance={"kind": "step", "bus": 4, "power_mw": -80},
        simulation={"duration_s": seconds},
    )
    return pmpc.run(scenario)


@pytest.mark.parametrize(
    ("dynamics", "governors", "nadir_hz"),
    [
        ("three.dyr", None, -0.4251),
        ("turbine-damping.dyr", None, -0.3460),
        ("headroom.dyr", None, -0.8334),
        ("hydro.dyr", None, -0.909),
        ("headroom.dyr", "linear", -0.469),
    ],
)
def test_the_nadir_is_that_of_andes_or_of_one_mass(faults, dynamics, governors, nadir_hz):
    result = centre(faults, faults / dynamics, 10, governors=governors)
    assert result.trajectory.coi_deviation_hz.min() == pytest.approx(nadir_hz, rel=0.02)
    assert result.summary["audit"]["energy does not rise"] == (
        "held" if governors else "not applicable"
    )


def two_buses(max_mw, resistance_pu=0.0, **network):
    grid = pmpc.Grid(
        pd.DataFrame({"bus": [1, 2], "load_mw": [0, 100]}),
        pd.DataFrame(
            {"from_bus": [1], "to_bus": 2, "reactance_pu": 0.1, "resistance_pu": resistance_pu}
        ),
        pd.DataFrame({"bus": [1], "generation_mw": 100, "rating_mva": 300, "max_mw": max_mw}),
    )
    scenario = pmpc.Scenario(
        network={"case": grid, "damping_pu_per_hz": 0.1, **network},
        control={"scheme": "none", "protected": [1], "step_s": 0.1},
        disturbance={"kind": "step", "bus": 2, "power_mw": -30},
        simulation={"duration_s": 60},
    )
    return pmpc.run(scenario).summary


def test_a_default_governor_stops_at_its_units_capacity():
    assert two_buses(110)["final_hz"] == pytest.approx(-(0.3 - 0.1) / 0.2, rel=1e-4)
    unlimited = two_buses(None)
    assert unlimited["final_hz"] == pytest.approx(-0.3 / 1.2, rel=1e-3)
    assert "No max_mw is given for 1 governor; took no limit." in unlimited["assumptions"]


def test_losses_add_their_change():
    """Settled, the flow is f = 1.3 + E ω + ½ r (f² − 1), and the machine gives 1 − (K + E) ω."""
    omega = two_buses(None, 0.05, losses=True)["final_hz"]
    flow = (2.3 + (0.1 - 1.1) * omega) / 2
    assert -1.2 * omega == pytest.approx(0.3 + 0.05 * (flow**2 - 1), rel=1e-4)
    assert two_buses(None, 0.05)["final_hz"] == pytest.approx(-0.25, rel=1e-3)


def test_an_edited_droop_overrules_the_diagram(faults):
    grid = pmpc.read_grid(faults / "three.raw", faults / "three.dyr")
    edited = pmpc.Grid(grid.buses, grid.lines, grid.machines.assign(droop_pu=0.1))
    assert pmpc.inspect_grid(edited)["response_mw_per_hz"] == pytest.approx(263.4, abs=0.1)

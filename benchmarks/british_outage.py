"""gb-2019 without control, beside the recorded frequency, over the range of the assumed lag."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import options, panels, save, show

import pmpc

FIRST_FALL_S = 57  # until the second loss


def frequency(lag_s: float, until_s: float) -> pd.Series:
    changes = {
        "control.scheme": "none",
        "response.0.lag_s": lag_s,
        "simulation.duration_s": until_s,
    }
    trajectory = pmpc.run(pmpc.load_scenario("gb-2019", changes)).trajectory
    return 50 + trajectory.set_index("time_s").coi_deviation_hz


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("recording", type=Path, help="a CSV file of time_s and frequency_hz")
    chosen = parser.parse_args()
    recorded = pd.read_csv(chosen.recording).set_index("time_s").frequency_hz
    first = recorded.loc[:FIRST_FALL_S]
    figure, [axes] = panels("frequency, Hz")
    axes.plot(recorded, color="black", label="recorded (National Grid ESO Open Data)")
    rows = []
    for lag_s in [6.5] if chosen.quick else [3, 6.5, 10]:
        ours = frequency(lag_s, float(recorded.index[-1]))
        axes.plot(ours, "--", label=f"pmpc, lag of {lag_s:g} s")
        error = np.interp(first.index, ours.index, ours) - first
        rows.append((lag_s, np.sqrt((error**2).mean()), ours.loc[:FIRST_FALL_S].min(), ours.min()))
    axes.set_xlabel("seconds from 16:52:33 BST")
    axes.legend(frameon=False)
    columns = ["lag_s", "rms_hz", "first_minimum_hz", "lowest_hz"]
    show(pd.DataFrame(rows, columns=columns), chosen.out, "british_outage")
    save(figure, chosen.out, "british_outage")

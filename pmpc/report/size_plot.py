"""A plot of power and energy by scheme, against the lower bound with perfect foresight."""

from matplotlib.figure import Figure

from pmpc.basics.units import energy_text, power_text
from pmpc.report.canvas import BAND, COLOURS, GREY, canvas, label_power
from pmpc.report.requirement import labels
from pmpc.results.data import SizeData

_OTHERS = ("droop", "relay", "grid-forming", "condenser")  # the schemes that pmpc is compared to
_PANELS = {
    "total_mw": ("power of all devices", "W"),
    "energy_mwh": ("energy delivered", "Wh"),
    "storage_mwh": ("storage of one device", "Wh"),
}


def chart(result: SizeData) -> Figure:
    table = result.size.set_index(labels(result.size))
    schemes = table.drop("foresight", errors="ignore") if len(table) > 1 else table
    shown = {
        key: own
        for key, own in _PANELS.items()
        if key in table and (key != "storage_mwh" or (table[key] > 0).any())
    }
    figure, panels = canvas(1, len(shown), height=1.3 + 0.4 * len(schemes), sharey=True)
    shades = [GREY if scheme in _OTHERS else COLOURS[0] for scheme in schemes.scheme]
    for axes, (column, (what, unit)) in zip(panels, shown.items(), strict=True):
        bars = axes.barh(schemes.index, schemes[column].fillna(0), color=shades, height=0.6)
        texts = schemes[column].map(power_text if unit == "W" else energy_text)
        missing = schemes.status.replace({"holds": "none found", "bound": ""})
        texts = texts.where(schemes[column].notna(), missing)
        axes.bar_label(bars, texts, padding=4, bbox={"color": "white", "pad": 1})
        axes.set_xlim(0, 1.3 * table[column].fillna(0).max() or 1)
        label_power(axes.xaxis, what, unit)
        axes.grid(False, axis="y")
    if (bound := table.total_mw.get("foresight", 0)) > 0:
        label = f"least with foresight, {power_text(bound)}"
        panels[0].axvline(bound, color=BAND, linestyle="--", label=label)
        energy = table.energy_mwh["foresight"]
        panels[1].axvline(energy, color=BAND, linestyle=":", label="its energy, which is no bound")
        figure.legend(loc="outside upper center", ncols=2)
    panels[0].invert_yaxis()
    return figure

"""What the report of a sizing says of each hour's own requirement."""

import pandas as pd

from pmpc.basics.errors import counted
from pmpc.basics.units import power_text
from pmpc.report.page import PageTable, Section

_COLUMNS = {
    "label": ("scheme", ""),
    "needing": ("hours that need storage", ",d"),
    "unsized": ("hours without a rating", ",d"),
    "mean_mw": ("mean, MW", ",.4g"),
    "most_mw": ("most, MW", ",.4g"),
}
_METHOD = (
    "Each hour is sized by itself, with the settings found for all hours. A rating 2% smaller "
    "fails. The powers are of all devices together, and the mean goes by the hours' weights."
)


def labels(table: pd.DataFrame) -> pd.Series:
    """Each row's scheme, with its site if there are several."""
    return table.scheme + " at bus " + table.site.astype(str) if "site" in table else table.scheme


def on_hours(hours: pd.DataFrame) -> tuple[list[str], list[Section]]:
    """Lines for the verdict, and sections. There are none unless each hour was sized."""
    if hours.empty:
        return [], []
    weights = hours.weight_h.where(hours.total_mw.notna())
    weighted = hours.assign(weight_h=weights, mwh=weights * hours.total_mw)
    table = weighted.groupby(labels(hours).rename("label"), sort=False).agg(
        count=("total_mw", "size"),
        needing=("total_mw", lambda power: int((power > 0).sum())),
        unsized=("total_mw", lambda power: int(power.isna().sum())),
        most_mw=("total_mw", "max"),
        **{key: (key, "sum") for key in ("mwh", "weight_h")},
    )
    table["mean_mw"] = table.mwh / table.weight_h
    sections = [
        Section("The requirement of each hour", figure="hours", in_terminal=False),
        Section("Hours", _METHOD, table=PageTable.of(table.reset_index(), _COLUMNS, "hours.csv")),
    ]
    real = table[~table.index.str.startswith("foresight")].dropna()
    if real.empty or not real.needing.any():
        return [], sections
    name, best = next(real.sort_values(["unsized", "mean_mw"]).iterrows())
    said = (
        f"Hour by hour, {name} needs storage in {best.needing:,.0f} of "
        f"{counted(int(best['count']), 'hour')}: {power_text(best.mean_mw)} on average over all, "
        f"and at most {power_text(best.most_mw)}"
    )
    if best.unsized:
        said += f". That leaves out {counted(int(best.unsized), 'hour')} without a rating"
    return [f"{said}."], sections

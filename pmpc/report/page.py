"""What a report says, apart from how it is shown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from pmpc.basics.units import prefix_for

Tone = Literal["good", "mixed", "bad"]

_MOST_ROWS = 60


@dataclass(frozen=True)
class PageTable:
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    left_out: str = ""

    @classmethod
    def of(
        cls, table: pd.DataFrame, columns: Mapping[str, tuple[str, str]], file: str
    ) -> "PageTable":
        """Format a data frame for a report. `columns` gives each column's heading and format; text
        has the format ''. A column in MW or MWh is shown in kW or kWh if all its values are
        small."""
        table, columns = table.copy(), dict(columns)
        for key, (heading, spec) in columns.items():
            if heading.endswith(("MW", "MWh")) and len(table):
                letter, factor = prefix_for(table[key].astype(float).abs().max())
                table[key] = factor * table[key].astype(float)
                columns[key] = heading.replace("MW", f"{letter}W"), spec
        formats = [spec for _, spec in columns.values()]
        shown = table[list(columns)].head(_MOST_ROWS).astype(object).to_numpy().tolist()
        rows = [[number(*each) for each in zip(row, formats, strict=True)] for row in shown]
        more = f"{len(table) - len(rows):,} more rows are in {file}." * (len(table) > len(rows))
        return cls([name for name, _ in columns.values()], rows, list(map(bool, formats)), more)


@dataclass(frozen=True)
class Section:
    heading: str
    text: str = ""
    facts: Sequence[tuple[str, str]] = ()
    figure: str = ""  # its name among the result's figures
    table: PageTable | None = None
    items: Sequence[str] = ()
    in_terminal: bool = True


@dataclass(frozen=True)
class Page:
    title: str
    tone: Tone
    verdict: list[str]
    sections: list[Section]
    warnings: list[str] = field(default_factory=list)  # what must not go unseen


def number(value: Any, spec: str) -> str:
    """A value in a format, a dash if there is none, and never a negative zero."""
    if pd.isna(value):
        return "–"
    if spec.startswith(",.") and spec.endswith("g") and 1e3 <= abs(value) < 1e15:
        spec = ",.0f"  # and no exponent
    if spec.endswith(("f", "%")):
        spec = spec.replace(",", "z,") if "," in spec else spec.replace(".", "z.")
    return format(value, spec) if spec else str(value)


def amount(value: float) -> str:
    """Three or four digits, without an exponent where the value is of a usual size."""
    return number(value, ",.0f" if abs(value) >= 999.5 else ".4g")


def cautions(summary: Mapping[str, Any]) -> list[str]:
    """The warnings of a result: why it is partial, if it is, and those on its settings."""
    ending = [f"The result is partial: {summary['message']}."] if summary["partial"] else []
    return [*ending, *summary["warnings"]]


def assumptions(summary: Mapping[str, Any]) -> Section:
    return Section("Assumptions", items=summary["assumptions"] or ["None beyond the scenario."])


def tally(statuses: pd.Series) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in statuses.value_counts().items())

"""Plain text for the terminal."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from math import inf
from typing import Any

import pandas as pd

from pmpc.basics.errors import listing, printable
from pmpc.basics.units import power_text
from pmpc.report.gap_page import gap_page
from pmpc.report.margins_page import margins_page
from pmpc.report.page import Page, PageTable, Section, amount, assumptions
from pmpc.report.paper_page import paper_page
from pmpc.report.replay_page import replay_page
from pmpc.report.run_page import run_page
from pmpc.report.size_page import size_page
from pmpc.report.sweep_page import sweep_page
from pmpc.results.data import (
    Data,
    GapData,
    MarginsData,
    PaperData,
    ReplayData,
    RunData,
    SizeData,
    SweepData,
)

_WIDTH = 100
_MOST_NAMES = 120
_KINDS = {
    "index": ("kind", ""),
    "units": ("units", ",.0f"),
    "generation_mw": ("MW", ",.4g"),
    "inertia_mws": ("MW·s", ",.0f"),
    "guessed_units": ("guessed: units", ",.0f"),
    "guessed_mw": ("MW", ",.4g"),
    "guessed_mws": ("MW·s", ",.0f"),
}
_ON_GUESSES = "Where the file gives no inertia, it is guessed. A table of machines overrules that."
_PAGES: dict[type, Any] = {
    RunData: run_page,
    GapData: gap_page,
    SweepData: sweep_page,
    SizeData: size_page,
    MarginsData: margins_page,
    PaperData: paper_page,
    ReplayData: replay_page,
}


def page_of(result: Data) -> Page:
    return next(page for kind, page in _PAGES.items() if isinstance(result, kind))(result)


def result_text(result: Data) -> str:
    page = page_of(result)
    sections = [section for section in page.sections if section.in_terminal]
    return _text([page.title, "", *page.verdict, *page.warnings], sections).rstrip()


def grid_text(grid: Mapping[str, Any]) -> str:
    def counts(kind: str) -> str:
        return f"{grid[kind]:,} as read, {grid[f'model_{kind}']:,} in the model"

    def called(bus: int) -> str:
        return f"{bus} ({names[bus]})" if bus in names else str(bus)

    names, other_mw = grid["bus_names"], grid["other_sources_mw"]
    margin = grid["synchronization_margin"]
    facts = [
        ("Buses", counts("buses")),
        ("Lines", counts("lines")),
        ("Machines", f"{counts('machines')}, {grid['governors']:,} with a governor"),
        ("Base", f"{grid['nominal_hz']:g} Hz, {grid['base_mva']:g} MVA"),
        ("Load in the model", f"{power_text(grid['load_mw'])}"),
        *[("Other sources", f"{power_text(other_mw)} net, as constant power")] * bool(other_mw),
        ("Largest unit", f"{power_text(grid['largest_unit_mw'])}"),
        (
            "Headroom",
            f"{power_text(spare)}" if (spare := grid["headroom_mw"]) < inf else "no limit",
        ),
        ("Inertia", f"{amount(grid['inertia_mws'])} MW·s"),
        ("Frequency response", f"{amount(grid['response_mw_per_hz'])} MW/Hz, once settled"),
        ("Largest line angle", f"{grid['largest_angle_deg']:.1f}°"),
        ("Synchronization", f"{margin:.3f}; the paper's condition asks for less than 1"),
    ]
    modes = [
        f"{mode['frequency_hz']:.2f} Hz, damping ratio {mode['damping_ratio']:z.1%}, "
        f"most at bus {called(mode['bus'])}"
        for mode in grid["modes"] or ()
    ] or ["none" if grid["modes"] is not None else "not worked out, as the grid is too large"]
    facts += [("Slowest modes" * (at == 0), text) for at, text in enumerate(modes)]
    listed = listing(map(called, names), _MOST_NAMES) + "; see --json" * (len(names) > _MOST_NAMES)
    kinds = PageTable.of(pd.DataFrame(grid["kinds"]).T.reset_index(), _KINDS, "")
    sections = [
        Section("", facts=facts),
        Section("Units", _ON_GUESSES, table=kinds),
        *[Section("Buses by name", listed)] * bool(names),
    ]
    return _text([f"Grid: {grid['name']}", *grid["warnings"]], [*sections, assumptions(grid)])


def solvers_text(solvers: pd.DataFrame) -> str:
    sections = [
        Section(
            f"{row.solver}: {'found' if row.found else 'not found'}",
            items=[f"for {row.used_for}", row.detail],
        )
        for row in solvers.itertuples()
    ]
    return _text([], sections).lstrip()


def _text(head: Sequence[str], sections: Sequence[Section]) -> str:
    lines = [line for each in head for line in textwrap.wrap(each, _WIDTH) or [""]]
    for section in sections:
        lines += ["", section.heading] if section.heading else [""]
        lines += (f"  {line}".rstrip() for line in _body(section))
    return printable("\n".join(lines)) + "\n"


def _body(section: Section) -> Iterator[str]:
    yield from textwrap.wrap(section.text, _WIDTH - 2)
    width = max((len(name) for name, _ in section.facts), default=0)
    yield from (f"{name:<{width}}  {value}" for name, value in section.facts)
    if section.table is not None:
        yield from _table(section.table)
    for item in section.items:
        yield from textwrap.wrap(
            f"- {item}",
            _WIDTH - 2,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )


def _table(table: PageTable) -> Iterator[str]:
    """Lay a table out as lines of text. The last column wraps if it holds text."""
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    indent = sum(widths[:-1]) + 2 * (len(widths) - 1)
    for row in rows:
        cells = [
            cell.rjust(width) if numeric else cell.ljust(width)
            for cell, width, numeric in zip(row, widths, table.numeric, strict=True)
        ]
        last = (
            cells[-1:]
            if table.numeric[-1]
            else textwrap.wrap(row[-1], max(40, _WIDTH - 2 - indent))
        )
        yield "  ".join(cells[:-1] + last[:1])
        yield from (" " * indent + line for line in last[1:])
    if table.left_out:
        yield table.left_out

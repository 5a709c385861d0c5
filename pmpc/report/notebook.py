"""Results, scenarios and grids as short tables, for a notebook."""

from html import escape

import pandas as pd

from pmpc.basics.html_tables import facts_html
from pmpc.report.terminal import page_of
from pmpc.results.data import Data

_MOST_ROWS = 10


def result_html(result: Data) -> str:
    """The verdict, the main figures and the start of the first table."""
    page = page_of(result)
    parts = [f"<p><b>{escape(page.title)}</b></p>"]
    parts += (f"<p>{escape(line)}</p>" for line in (*page.verdict, *page.warnings))
    shown = [each for each in page.sections if each.in_terminal]
    if facts := next((each.facts for each in shown if each.facts), None):
        parts.append(facts_html("", facts))
    elif table := next((each.table for each in page.sections if each.table), None):
        frame = pd.DataFrame(table.rows, columns=table.header)
        parts.append(frame.to_html(index=False, max_rows=_MOST_ROWS, border=0))
    return "\n".join(parts)

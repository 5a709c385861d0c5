"""A short table of names and values, as a notebook shows it."""

from collections.abc import Iterable
from html import escape

_LONGEST = 200  # characters of a value


def facts_html(caption: str, facts: Iterable[tuple[str, object]]) -> str:
    def cell(tag: str, value: object) -> str:
        text = str(value)
        text = text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"
        return f'<{tag} style="text-align: left">{escape(text)}</{tag}>'

    rows = "".join(f"<tr>{cell('th', name)}{cell('td', value)}</tr>" for name, value in facts)
    return f"<table>{cell('caption', caption) if caption else ''}{rows}</table>"

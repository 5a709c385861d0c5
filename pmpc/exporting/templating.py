"""The files of an export that are written from templates."""

from functools import cache
from typing import Any


def rendered(template: str, facts: dict[str, Any]) -> str:
    return str(_environment().get_template(template).render(facts))


@cache
def _environment() -> Any:
    from jinja2 import Environment, PackageLoader, StrictUndefined  # which a run need not load

    return Environment(
        loader=PackageLoader("pmpc.exporting"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
